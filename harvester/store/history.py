"""Each version of a row that came to an end, and each that was added late.

An event has the old row in the dataset's own columns and the new one under `new.`, with when
it happened (`_at`) and when the old row had come (`_came`). `_kind` is null where the output
changed and CCEE restated nothing. `changes` and `as_of` are two queries of this one table.
"""

from collections.abc import Iterator, Sequence
from functools import cache

import pyarrow as pa
import pyarrow.compute as pc

from harvester.catalog.model import Dataset
from harvester.soap.schema import schema_of
from harvester.store.journal.records import Records
from harvester.store.layout import Partition
from harvester.store.parquet import open_parquet
from harvester.store.pieces import conform, where

NEW = "new."


@cache
def events_schema(dataset: Dataset) -> pa.Schema:
    rows = schema_of(dataset)
    about = dict.fromkeys(("_run", "_at", "_came"), pa.int64())
    about |= dict.fromkeys(("_kind", "_also"), pa.string())
    return pa.schema(
        [*rows, *(field.with_name(NEW + field.name) for field in rows), *about.items()]
    )


def read_events(dataset: Dataset, blob: bytes, names: Sequence[str] | None = None) -> pa.Table:
    schema, file = events_schema(dataset), open_parquet(pa.BufferReader(blob))
    wanted = pa.schema(map(schema.field, names or schema.names))
    return conform(file.read([n for n in wanted.names if n in file.schema_arrow.names]), wanted)


def events_after(
    records: Records, partition: Partition, moment: int, names: Sequence[str] | None = None
) -> Iterator[pa.Table]:
    """`moment` is in epoch microseconds. `names` must include `_at`."""
    for blob in records.history(partition, moment):
        events = read_events(partition.dataset, blob, names)
        yield where(events, pc.greater(events["_at"], moment))
