"""Rows on disk in small pieces, regrouped by id so that a partition never sits in memory whole."""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from harvester.catalog.model import Id
from harvester.soap.schema import plain_values

CHUNK_ROWS = 32_768
WRITING = {"compression": "zstd", "write_page_checksum": True, "write_batch_size": 8192}
"""For all the Parquet that the store writes."""
_FEW_RUNS = 32
_LZ4 = pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)
_ONE_THREAD = pa.ipc.IpcReadOptions(use_threads=False)
Lead = Id | None


@dataclass(frozen=True, eq=False)
class Piece:
    lead: str
    """The column that rows are grouped by."""
    counts: dict[Lead, int]
    load: Callable[[], pa.Table]

    def rows_of(self, leads: set[Lead]) -> pa.Table:
        rows = self.load()
        if leads.issuperset(self.counts):
            return rows
        is_wanted = is_among(rows[self.lead], leads.intersection(self.counts))
        return taken(rows, pc.indices_nonzero(is_wanted))


def spool(file: Path, rows: pa.Table, lead: str) -> Piece:
    """Append rows to a scratch file."""
    with file.open("ab") as sink:
        offset = sink.tell()
        buffer = pa.BufferOutputStream()
        with pa.ipc.new_stream(buffer, rows.schema, options=_LZ4) as stream:
            stream.write_table(rows)
        size = sink.write(buffer.getvalue())
    return Piece(lead, _counts(rows[lead]), partial(_unspool, file, offset, size))


def _unspool(file: Path, offset: int, size: int) -> pa.Table:
    with file.open("rb") as source:
        source.seek(offset)
        return pa.ipc.open_stream(source.read(size), options=_ONE_THREAD).read_all()


def row_groups(file: pq.ParquetFile, schema: pa.Schema, lead: str) -> list[Piece]:
    @lru_cache(maxsize=1)  # Neighbouring chunks share a row group.
    def load(group: int) -> pa.Table:
        return conform(file.read_row_group(group, use_threads=False), schema)

    def counts(group: int) -> dict[Lead, int]:
        return _counts(file.read_row_group(group, [lead], use_threads=False)[lead])

    return [Piece(lead, counts(g), partial(load, g)) for g in range(file.num_row_groups)]


def conform(rows: pa.Table, schema: pa.Schema) -> pa.Table:
    """The rows under today's schema: a column that they predate is null."""
    columns = [
        rows[f.name].cast(f.type) if f.name in rows.column_names else pa.nulls(len(rows), f.type)
        for f in schema
    ]
    return pa.Table.from_arrays(columns, schema=schema)


def _counts(column: pa.ChunkedArray) -> dict[Lead, int]:
    return {pair["values"]: pair["counts"] for pair in pc.value_counts(column).to_pylist()}


def chunks(pieces: Sequence[Piece]) -> Iterator[tuple[set[Lead], set[Piece]]]:
    """The ids in order, a bounded number of rows at a time, with the pieces that hold them."""
    totals: Counter[Lead] = Counter()
    holders: dict[Lead, list[Piece]] = defaultdict(list)
    for piece in pieces:
        totals.update(piece.counts)
        for lead in piece.counts:
            holders[lead].append(piece)
    for leads in _batches(sorted(totals, key=lambda lead: (lead is None, lead)), totals):
        yield leads, {piece for lead in leads for piece in holders[lead]}


def gather(
    pieces: Sequence[Piece], holders: set[Piece], leads: set[Lead], schema: pa.Schema
) -> pa.Table:
    """One chunk's rows from one source."""
    tables = [piece.rows_of(leads) for piece in pieces if piece in holders]
    return pa.concat_tables(tables) if tables else schema.empty_table()


def _batches(leads: Iterable[Lead], totals: Counter[Lead]) -> Iterator[set[Lead]]:
    batch: set[Lead] = set()
    rows = 0
    for lead in leads:
        batch.add(lead)
        rows += totals[lead]
        if rows >= CHUNK_ROWS:
            yield batch
            batch, rows = set(), 0
    if batch:
        yield batch


def with_columns(table: pa.Table, **columns: pa.Array) -> pa.Table:
    """Each replaces the column of its name, or else goes last."""
    for name, values in columns.items():
        place = table.schema.get_field_index(name)
        table = (
            table.append_column(name, values)
            if place < 0
            else table.set_column(place, name, values)
        )
    return table


def is_among(column: pa.Array, values: Iterable[object] | pa.Array) -> pa.Array:
    if not isinstance(values, pa.Array | pa.ChunkedArray):
        values = pa.array(list(values), column.type)
    return flat(pc.is_in(column, _sought_among(column, values)))


def positions_in(column: pa.Array, values: pa.Array) -> pa.Array:
    """Where each of the column first occurs among the values. Null where it does not."""
    return flat(pc.index_in(column, _sought_among(column, values)))


def _sought_among(column: pa.Array, values: pa.Array) -> pa.Array:
    """Arrow hashes all the values, even where there is nothing to look for."""
    return flat(values if len(column) else values.slice(0, 0))


def flat(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column


def numbers(count: int, start: int = 0) -> pa.Array:
    return pc.cumulative_sum(pa.repeat(1, count), start=start - 1)


def distinct(table: pa.Table, *names: str) -> list[tuple[Any, ...]]:
    groups = table.select(names).group_by(list(names), use_threads=False).aggregate([])
    return list(zip(*(plain_values(groups[name]) for name in names), strict=True))


def taken(table: pa.Table, positions: pa.Array) -> pa.Table:
    """`take`, with no copy where the positions are a few long runs."""
    positions = flat(positions).cast(pa.int64())
    breaks = pc.indices_nonzero(pc.not_equal(pc.subtract(positions[1:], positions[:-1]), 1))
    if not len(positions) or len(breaks) > _FEW_RUNS:
        return table.take(positions)
    edges = [0, *(place + 1 for place in breaks.to_pylist()), len(positions)]
    runs = (table.slice(positions[a].as_py(), b - a) for a, b in pairwise(edges))
    return pa.concat_tables(runs)


def where(table: pa.Table, mask: pa.Array) -> pa.Table:
    """`filter`, with no copy where every row passes."""
    return table if flat(mask).true_count == len(table) else table.filter(mask)


def in_order(table: pa.Table, names: Collection[str]) -> pa.Table:
    keys = table.select(list(names)).combine_chunks()
    return taken(table, pc.sort_indices(keys, [(name, "ascending") for name in names]))
