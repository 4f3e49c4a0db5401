"""Builds a dataset's Arrow schema from its declared columns."""

from collections.abc import Callable, Iterator
from functools import cache

import pyarrow as pa

from harvester.catalog.columns import Column, Group, Type
from harvester.catalog.model import Dataset
from harvester.timeline import ZONE_NAME

MICROS = 1_000_000
TIME = pa.timestamp("us", ZONE_NAME)
ARROW_TYPES = {
    Type.INT: pa.int64(),
    Type.DECIMAL: pa.decimal128(28, 10),
    Type.WIDE_DECIMAL: pa.decimal128(38, 12),
    Type.DOUBLE: pa.float64(),
    Type.BOOL: pa.bool_(),
    Type.TIME: TIME,
    Type.TEXT: pa.string(),
}
PROVENANCE = {"_transaction_id": pa.string(), "_harvested_at": TIME}


def row_columns(dataset: Dataset) -> Iterator[Column]:
    """Yield the declarations of a row's columns.

    The repeating group whose members become rows is replaced by its own columns. If a name appears
    twice, the later declaration fills the nulls of the earlier one.
    """
    for column in dataset.columns:
        if isinstance(column, Group) and column.name == dataset.rows_from:
            yield from column.members
        else:
            yield column


def arrow_type(column: Column) -> pa.DataType:
    """Return a column's Arrow type. A repeating group is a list of structs."""
    if isinstance(column, Group):
        members = pa.struct([(member.name, arrow_type(member)) for member in column.members])
        # Parquet's own name for it, so that a file reads back with this very type.
        return pa.list_(pa.field("element", members))
    return ARROW_TYPES[column.type]


@cache
def schema_of(dataset: Dataset) -> pa.Schema:
    """Return a dataset's Arrow schema: its own columns, the provenance columns and `_extra`."""
    types = {column.name: arrow_type(column) for column in row_columns(dataset)}
    return pa.schema({**types, **PROVENANCE, "_extra": pa.string()})


def plain_values(column: pa.Array | pa.ChunkedArray) -> list[object]:
    """Return a column as Python values, with times as epoch microseconds."""
    plain = retyped(column.type, pa.types.is_timestamp, pa.int64())
    values: list[object] = column.cast(plain).to_pylist()
    return values


def retyped(
    type: pa.DataType, matches: Callable[[pa.DataType], bool], to: pa.DataType
) -> pa.DataType:
    """Replace each type that `matches` with `to`, also inside lists and structs."""
    if pa.types.is_list(type):
        return pa.list_(retyped(type.value_type, matches, to))
    if pa.types.is_struct(type):
        return pa.struct([(member.name, retyped(member.type, matches, to)) for member in type])
    return to if matches(type) else type
