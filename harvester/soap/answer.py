"""Joins the pages of one answer into one table."""

from collections.abc import Sequence

import pyarrow as pa
import pyarrow.compute as pc

from harvester.soap.identity import (
    contents_of,
    first_positions,
    has_repeats,
    keys_ascend,
    keys_of,
    spans_of,
)
from harvester.soap.query import Query
from harvester.soap.schema import schema_of
from harvester.soap.tables import numbered
from harvester.timeline import HOUR, Unit, widen


def distinct_rows(query: Query, pages: Sequence[pa.Table]) -> tuple[pa.Table, int]:
    """Join an answer's pages into one table, and keep one of each set of identical rows.

    Also return the number of its rows that repeat the key of an earlier row. Hours that came only
    because the request had a margin are dropped. In a report's table, equal lines are kept, and
    numbered.
    """
    dataset = query.dataset
    if dataset.table_key and pages:
        return numbered(dataset, pages), 0
    rows = pa.concat_tables(pages).combine_chunks() if pages else schema_of(dataset).empty_table()
    if query.reach != query.window:
        rows = _without_neighbours(query, rows)
    if keys_ascend(dataset, rows) or not has_repeats(keys_of(dataset, rows)):
        return rows, 0
    rows = rows.take(pc.unique(first_positions(contents_of(dataset, rows))))
    return rows, len(rows) - len(pc.unique(keys_of(dataset, rows)))


def _without_neighbours(query: Query, rows: pa.Table) -> pa.Table:
    """Drop the hours outside the window, which came because the request asked for a margin."""
    window, days = query.window, widen(query.reach, Unit.DAY)
    hours = [*range(days.start - HOUR, window.start, HOUR)]
    if days.end > window.end:
        hours += range(window.end, days.end + HOUR, HOUR)
    start = spans_of(query.dataset, rows)[0]
    return rows.filter(pc.invert(pc.is_in(start, pa.array(hours, pa.int64()))))
