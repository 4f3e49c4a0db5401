"""Keeps memory flat, however large a partition is.

Rows wait on disk in *batches*. They are read back in *chunks*: a chunk has all the rows of a few
values of the first key column, such as a few contracts, from every batch that holds any.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, partial
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from harvester.catalog.values import Id
from harvester.store.tables import conform, is_in, taken

CHUNK_ROWS = 32_768
PARQUET_OPTIONS = {"compression": "zstd", "write_page_checksum": True, "write_batch_size": 8192}
_LZ4 = pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)
_ONE_THREAD = pa.ipc.IpcReadOptions(use_threads=False)

FirstKey = Id | None


@dataclass(frozen=True, eq=False)
class Batch:
    column: str
    """The column that holds the first key."""
    counts: dict[FirstKey, int]
    load: Callable[[], pa.Table]

    def rows_of(self, first_keys: set[FirstKey]) -> pa.Table:
        rows = self.load()
        if first_keys.issuperset(self.counts):
            return rows
        is_wanted = is_in(rows[self.column], first_keys.intersection(self.counts))
        return taken(rows, pc.indices_nonzero(is_wanted))


@dataclass
class Chunk:
    first_keys: set[FirstKey] = field(default_factory=set)
    holders: set[Batch] = field(default_factory=set)

    def read(self, batches: Sequence[Batch], schema: pa.Schema) -> pa.Table:
        """Return this chunk's rows from the given batches, in their order."""
        tables = [batch.rows_of(self.first_keys) for batch in batches if batch in self.holders]
        return pa.concat_tables(tables) if tables else schema.empty_table()


def chunks(batches: Sequence[Batch]) -> Iterator[Chunk]:
    """Divide the first keys, in sorted order, into chunks of about `CHUNK_ROWS` rows."""
    totals: Counter[FirstKey] = Counter()
    holders: dict[FirstKey, list[Batch]] = defaultdict(list)
    for batch in batches:
        totals.update(batch.counts)
        for key in batch.counts:
            holders[key].append(batch)
    chunk, rows = Chunk(), 0
    for key in sorted(totals, key=lambda key: (key is None, key)):
        chunk.first_keys.add(key)
        chunk.holders.update(holders[key])
        rows += totals[key]
        if rows >= CHUNK_ROWS:
            yield chunk
            chunk, rows = Chunk(), 0
    if rows:
        yield chunk


def spool(file: Path, rows: pa.Table, column: str) -> Batch:
    """Append rows to a scratch file, and return the batch that reads them back."""
    with file.open("ab") as sink:
        offset = sink.tell()
        buffer = pa.BufferOutputStream()
        with pa.ipc.new_stream(buffer, rows.schema, options=_LZ4) as stream:
            stream.write_table(rows)
        size = sink.write(buffer.getvalue())
    return Batch(column, _counts(rows[column]), partial(_read_spooled, file, offset, size))


def _read_spooled(file: Path, offset: int, size: int) -> pa.Table:
    with file.open("rb") as source:
        source.seek(offset)
        return pa.ipc.open_stream(source.read(size), options=_ONE_THREAD).read_all()


def row_groups(file: pq.ParquetFile, schema: pa.Schema, column: str) -> list[Batch]:
    """Return one batch for each row group of a Parquet file."""

    @lru_cache(maxsize=1)  # Neighbouring chunks share a row group.
    def load(group: int) -> pa.Table:
        return conform(file.read_row_group(group, use_threads=False), schema)

    def counts(group: int) -> dict[FirstKey, int]:
        return _counts(file.read_row_group(group, [column], use_threads=False)[column])

    return [Batch(column, counts(g), partial(load, g)) for g in range(file.num_row_groups)]


def _counts(column: pa.ChunkedArray) -> dict[FirstKey, int]:
    return {pair["values"]: pair["counts"] for pair in pc.value_counts(column).to_pylist()}
