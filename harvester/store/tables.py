"""Small operations on Arrow tables, under the names that SQL gives them."""

from collections.abc import Collection, Iterable, Iterator
from itertools import pairwise
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from harvester.soap.schema import plain_values

_FEW_RUNS = 32

Values = Iterable[object]
"""An Arrow array, or any other collection."""


def with_columns(table: pa.Table, **columns: pa.Array) -> pa.Table:
    """Replace the columns of these names, and append those that the table lacks."""
    for name, values in columns.items():
        place = table.schema.get_field_index(name)
        table = (
            table.append_column(name, values)
            if place < 0
            else table.set_column(place, name, values)
        )
    return table


def with_constants(table: pa.Table, **values: object) -> pa.Table:
    """Set each named column to one value in every row."""
    return with_columns(table, **{n: pa.repeat(value, len(table)) for n, value in values.items()})


def conform(rows: pa.Table, schema: pa.Schema) -> pa.Table:
    """Return the rows under this schema. A column that they lack is null."""
    present = set(rows.column_names)
    columns = [
        rows[f.name].cast(f.type) if f.name in present else pa.nulls(len(rows), f.type)
        for f in schema
    ]
    return pa.Table.from_arrays(columns, schema=schema)


def is_in(column: pa.Array, values: Values) -> pa.Array:
    if not isinstance(values, pa.Array | pa.ChunkedArray):
        values = pa.array(list(values), column.type)
    return flat(pc.is_in(column, _value_set(column, values)))


def semi_join(table: pa.Table, column: str, values: Values) -> pa.Table:
    """Keep the rows whose `column` is one of the values."""
    return where(table, is_in(table[column], values))


def anti_join(table: pa.Table, column: str, values: Values) -> pa.Table:
    """Keep the rows whose `column` is none of the values."""
    return where(table, pc.invert(is_in(table[column], values)))


def look_up(wanted: pa.Array, keys: pa.Array, values: pa.Array | pa.Table) -> Any:
    """Return, for each wanted key, the value or row beside its first match in `keys`, or null."""
    return values.take(positions_in(wanted, keys))


def positions_in(column: pa.Array, values: pa.Array) -> pa.Array:
    """Return where each item of the column first occurs in `values`, or null if it does not."""
    return flat(pc.index_in(column, _value_set(column, values)))


def _value_set(column: pa.Array, values: pa.Array) -> pa.Array:
    # Arrow hashes all the values, even when there is nothing to look for.
    return flat(values if len(column) else values.slice(0, 0))


def first_of_each(table: pa.Table, column: str) -> pa.Table:
    """Keep the first row of each distinct value in `column`."""
    first = positions_in(table[column], table[column]).cast(pa.int64())
    return where(table, pc.equal(first, numbers(len(table))))


def distinct(table: pa.Table, *names: str) -> list[tuple[Any, ...]]:
    """Return the distinct combinations of these columns, with times as epoch microseconds."""
    groups = table.select(names).group_by(list(names), use_threads=False).aggregate([])
    return list(zip(*(plain_values(groups[name]) for name in names), strict=True))


def flat(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column


def numbers(count: int, start: int = 0) -> pa.Array:
    """Return `count` consecutive integers, from `start` on."""
    return pc.cumulative_sum(pa.repeat(1, count), start=start - 1)


def taken(table: pa.Table, positions: pa.Array) -> pa.Table:
    """Do as `Table.take`, but copy nothing if the positions form a few long runs."""
    positions = flat(positions).cast(pa.int64())
    breaks = pc.indices_nonzero(pc.not_equal(pc.subtract(positions[1:], positions[:-1]), 1))
    if not len(positions) or len(breaks) > _FEW_RUNS:
        return table.take(positions)
    edges = [0, *(place + 1 for place in breaks.to_pylist()), len(positions)]
    runs = (table.slice(positions[a].as_py(), b - a) for a, b in pairwise(edges))
    return pa.concat_tables(runs)


def where(table: pa.Table, mask: pa.Array) -> pa.Table:
    """Do as `Table.filter`, but copy nothing if every row passes."""
    return table if flat(mask).true_count == len(table) else table.filter(mask)


def sorted_by(table: pa.Table, names: Collection[str]) -> pa.Table:
    """Sort by these columns. Rows that tie keep their order."""
    keys = table.select(list(names)).combine_chunks()
    return taken(table, pc.sort_indices(keys, [(name, "ascending") for name in names]))


def joined_ranges(table: pa.Table, start: str, end: str) -> Iterator[dict[str, Any]]:
    """Join neighbouring rows whose ranges touch and whose other columns are equal.

    For example, the rows ("a", 1, 2) and ("a", 2, 5) become the one row ("a", 1, 5).
    """
    if not len(table):
        return
    table = table.combine_chunks()
    continues = pc.equal(table[start][1:], table[end][:-1])
    for name in set(table.column_names) - {start, end}:
        if (column := table[name]).null_count < len(column):
            both_null = pc.and_(column[1:].is_null(), column[:-1].is_null())
            is_equal = pc.coalesce(pc.equal(column[1:], column[:-1]), both_null)
            continues = pc.and_(continues, is_equal)
    breaks, always = pc.invert(flat(continues)), pa.array([True])
    ends = table[end].filter(pa.concat_arrays([breaks, always]))
    firsts = table.filter(pa.concat_arrays([always, breaks]))
    yield from with_columns(firsts, **{end: ends}).to_pylist()
