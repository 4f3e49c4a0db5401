"""Finds the rows that were read under another `hour_label`, and so must be asked for again.

An option that *relabels* changes only how replies are read. A dataset's rows are all read one way,
so an answer under one reading replaces the rows that the same query gave under another.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator

from harvester.catalog.model import Dataset
from harvester.catalog.values import Filters
from harvester.soap.query import Query, QueryTemplate
from harvester.store.data_ranges import data_ranges
from harvester.store.entries import State
from harvester.store.journal import Journal
from harvester.store.output import Output
from harvester.store.sources import window_around
from harvester.store.templates import queries_of
from harvester.timeline import Span


def replaced_by(journal: Journal, template: QueryTemplate) -> set[int]:
    """Return the ids of the templates that ask the same as this one, and read it differently."""
    if not any(option.relabels for option in template.dataset.options):
        return set()
    others = journal.templates(template.dataset).items()
    return {id for id, other in others if other != template == read_as(other, template)}


def held_reading(output: Output, dataset: Dataset) -> Filters:
    """Return the relabelling options of the rows that are held, if they are not the default."""
    for template, _ in _held(output, dataset, lambda template: bool(_reading(template))):
        return _reading(template)
    return {}


def misread_queries(output: Output, model: QueryTemplate) -> Iterator[Query]:
    """Yield the queries that replace all that is held under another reading than the model's."""
    for template, spans in _held(output, model.dataset, lambda t: _reading(t) != _reading(model)):
        yield from queries_of(read_as(template, model), spans)


def read_as(template: QueryTemplate, model: QueryTemplate) -> QueryTemplate:
    """Return the template with the model's relabelling options in place of its own."""
    asked = {name: v for name, v in template.filters.items() if name not in _reading(template)}
    return QueryTemplate.of(
        template.dataset, template.by, {**asked, **_reading(model)}, template.profile
    )


def _held(
    output: Output, dataset: Dataset, is_wanted: Callable[[QueryTemplate], bool]
) -> Iterator[tuple[QueryTemplate, dict[str, list[Span]]]]:
    """Yield each wanted template with the spans that it has coverage or rows for."""
    known = output.journal.templates(dataset).values()
    templates = [template for template in known if template.profile and is_wanted(template)]
    ranges = data_ranges(output, dataset) if templates else {}
    for template in templates:
        spans: dict[str, list[Span]] = defaultdict(list)
        for requested_id, own in output.coverage.entries(template, State.HELD).items():
            spans[requested_id] += [each.span for each in own]
        for (requested_id, _), rows in ranges.get(template, {}).items():
            if requested_id not in spans:
                spans[requested_id] = [window_around(dataset, span) for span in rows]
        if spans:
            yield template, spans


def _reading(template: QueryTemplate) -> Filters:
    names = [option.name for option in template.dataset.options if option.relabels]
    return {name: template.filters[name] for name in names if name in template.filters}
