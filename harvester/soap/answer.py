"""An answer's pages as one table."""

from collections.abc import Sequence

import pyarrow as pa
import pyarrow.compute as pc

from harvester.soap.identity import contents_of, first_positions, has_repeats, keys_of
from harvester.soap.query import Query
from harvester.soap.schema import schema_of


def distinct_rows(query: Query, pages: Sequence[pa.Table]) -> tuple[pa.Table, int]:
    """The pages' rows with identical ones collapsed, and how many more still share a key."""
    dataset = query.dataset
    rows = pa.concat_tables(pages).combine_chunks() if pages else schema_of(dataset).empty_table()
    if not has_repeats(keys_of(dataset, rows)):
        return rows, 0
    rows = rows.take(pc.unique(first_positions(contents_of(dataset, rows))))
    return rows, len(rows) - len(pc.unique(keys_of(dataset, rows)))
