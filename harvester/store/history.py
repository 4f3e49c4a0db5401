"""A partition's history: each version of a row that ended, and each row that was added late.

An *event* has the old row in the dataset's own columns, and the new row in columns that start with
`new.`. `changes` and `as_of` are two queries of this one table.
"""

from collections.abc import Iterable, Sequence
from functools import cache

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from harvester.catalog.model import Dataset
from harvester.soap.schema import TIME, schema_of
from harvester.store.batches import PARQUET_OPTIONS
from harvester.store.parquet import open_parquet
from harvester.store.state import EventBlock
from harvester.store.tables import conform

NEW = "new."
_ABOUT_EVENT = {
    "_run": pa.int64(),
    "_valid_from": pa.int64(),  # The id of the commit that brought the old row.
    "_valid_to": pa.int64(),  # The id of the commit that ended it, which is the event's own.
    "_kind": pa.string(),  # changed, added or withdrawn. Null if CCEE restated nothing.
    "_also": pa.string(),
}


@cache
def events_schema(dataset: Dataset) -> pa.Schema:
    rows = schema_of(dataset)
    new_rows = (field.with_name(NEW + field.name) for field in rows)
    return pa.schema([*rows, *new_rows, *_ABOUT_EVENT.items()])


def read_events(
    dataset: Dataset, block: EventBlock, names: Sequence[str] | None = None
) -> pa.Table:
    schema, file = events_schema(dataset), open_parquet(pa.BufferReader(block.content))
    wanted = pa.schema(map(schema.field, names or schema.names))
    return conform(file.read([n for n in wanted.names if n in file.schema_arrow.names]), wanted)


def all_events(
    dataset: Dataset, blocks: Iterable[EventBlock], names: Sequence[str] | None = None
) -> pa.Table:
    schema = events_schema(dataset)
    empty = schema.empty_table().select(names or schema.names)
    return pa.concat_tables([empty, *(read_events(dataset, block, names) for block in blocks)])


def new_rows_of(dataset: Dataset, events: pa.Table) -> pa.Table:
    """Return the events' new rows, under the dataset's own column names."""
    names = schema_of(dataset).names
    return events.select([NEW + name for name in names]).rename_columns(names)


def packed_events(events: pa.Table) -> EventBlock:
    sink, ids = pa.BufferOutputStream(), ["_run", "_valid_from", "_valid_to"]
    fields = [field for field in events.schema if field.name not in ids]
    whole = [f.name for f in fields if f.type in (pa.int64(), TIME)]
    pq.write_table(
        events,
        sink,
        use_dictionary=[*(f.name for f in fields if f.type == pa.string()), *ids],
        column_encoding=dict.fromkeys(whole, "DELTA_BINARY_PACKED"),
        write_statistics=False,
        store_schema=False,
        **PARQUET_OPTIONS,
    )
    commits = pc.unique(events["_valid_to"]).to_pylist()
    return EventBlock(commits, len(events), sink.getvalue().to_pybytes())
