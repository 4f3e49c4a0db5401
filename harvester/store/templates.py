"""Identifies query templates. A template is all of a query except its ids and its window."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from functools import lru_cache
from hashlib import blake2b

import orjson

from harvester.catalog.model import Dataset
from harvester.catalog.values import Id
from harvester.soap.query import Query, QueryTemplate
from harvester.timeline import Span

Templates = Mapping[int, QueryTemplate]


def fields_of(template: QueryTemplate) -> tuple[str, str, int]:
    """Return what must be stored of a template, beside its dataset's name."""
    return template.by or "", template.filters_json, template.profile


def id_of_fields(*dataset_and_fields: object) -> int:
    return int.from_bytes(blake2b(orjson.dumps(dataset_and_fields), digest_size=7).digest())


@lru_cache(maxsize=65_536)
def template_id(template: QueryTemplate) -> int:
    """Return the template's hash. Every output thus gives one template the same id."""
    return id_of_fields(template.dataset.name, *fields_of(template))


def unknown_template(dataset: Dataset) -> QueryTemplate:
    """Return the stand-in template for rows whose file does not say which query returned them."""
    return QueryTemplate(dataset, None, "{}", 0)


def queries_of(template: QueryTemplate, spans: Mapping[str, Iterable[Span]]) -> Iterator[Query]:
    """Turn the spans of each requested id into queries. Ids with the same span share one."""
    ids: dict[Span, list[Id]] = defaultdict(list)
    for requested_id, own in spans.items():
        for span in template.windows(own):
            ids[span].append(template.id_of(requested_id))
    return (Query(template, tuple(own), span) for span, own in ids.items())
