"""Handles the rows of release 0.1's files, which do not say which query returned them.

Such rows get a source of the unknown template. Its requested id is the row's own first key, with
the values of any filters that are part of the key.
"""

from dataclasses import replace

import pyarrow as pa

from harvester.catalog.columns import Asked
from harvester.catalog.model import ID_LISTS, Dataset
from harvester.soap.query import Query, QueryTemplate
from harvester.soap.schema import plain_values
from harvester.store.legacy.retired import RETIRED_LISTS
from harvester.store.tables import with_columns, with_constants
from harvester.store.templates import template_id, unknown_template
from harvester.timeline import ALWAYS


def guessed_template(dataset: Dataset) -> QueryTemplate:
    return replace(unknown_template(dataset), by=RETIRED_LISTS.get(dataset.name))


def with_guessed_queries(dataset: Dataset, rows: pa.Table) -> pa.Table:
    """Add the columns that `incoming_schema` has about the query."""
    template, ids = guessed_template(dataset), _ids_of_rows(dataset, rows)
    if template.by:
        ids = [str(id or 0) for id in rows[ID_LISTS[template.by].column].to_pylist()]
    rows = with_constants(
        rows,
        _template=template_id(template),
        _start=ALWAYS.start,
        _until=ALWAYS.end,
        _is_requested=True,
    )
    return with_columns(
        rows, _requested_id=pa.array(ids, pa.string()), _added=pa.nulls(len(rows), pa.string())
    )


def unknown_ids_of(query: Query, incoming: pa.Table, accepts_withdrawals: bool) -> set[str]:
    """Return the unknown template's requested ids that an answer speaks for.

    Those are the ids that it has rows of. If withdrawals are accepted, they are all that it asked.
    """
    dataset, asked = query.dataset, query.template.id_list
    ids = set(_ids_of_rows(dataset, incoming.filter(incoming["_is_requested"])))
    if accepts_withdrawals and asked and asked.column == dataset.key[0]:
        values = [query.template.filters.get(option) for option in _keyed_filters(dataset).values()]
        ids.update("|".join(map(str, (id, *values))) for id in query.ids)
    return ids


def _ids_of_rows(dataset: Dataset, rows: pa.Table) -> list[str]:
    columns = map(plain_values, rows.select([dataset.key[0], *_keyed_filters(dataset)]))
    return ["|".join(map(str, row)) for row in zip(*columns, strict=True)]


def _keyed_filters(dataset: Dataset) -> dict[str, str]:
    asked = (column for column in dataset.columns if isinstance(column, Asked))
    return {c.name: c.option for c in asked if c.option and c.name in dataset.key[1:]}
