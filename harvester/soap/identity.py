"""Computes the key, the content and the period of each row, so that rows can be compared."""

from collections.abc import Sequence
from datetime import date
from functools import cache
from hashlib import blake2b

import orjson
import pyarrow as pa
import pyarrow.compute as pc

from harvester.catalog.columns import Asked, Field
from harvester.catalog.model import Dataset, Kind
from harvester.soap.schema import MICROS, plain_values
from harvester.timeline import ALWAYS, start_of

_SEPARATOR = "\x1f"  # XML text cannot hold it.
_YEARS = range(1900, 2200)


def content_columns(dataset: Dataset) -> list[str]:
    """Return the columns that hold CCEE's data: all except provenance and `added_columns`."""
    added = added_columns(dataset)
    return [name for name in (*dataset.column_names, "_extra") if name not in added]


@cache
def added_columns(dataset: Dataset) -> tuple[str, ...]:
    """Return the columns outside the key whose values come only from the request.

    Two queries can return the same row with different values in these columns.
    """
    settled = {*dataset.key, *(c.name for c in dataset.columns if isinstance(c, Field))}
    asked = (c for c in dataset.columns if isinstance(c, Asked) and not c.of)
    return tuple(column.name for column in asked if column.name not in settled)


def keys_of(dataset: Dataset, rows: pa.Table) -> pa.Array:
    """Return each row's key as one text.

    If the key columns cannot identify a row, as when one is null, a hash of its content is added.
    """
    keys = _joined(rows, dataset.key)
    required = [name for name in dataset.key if name not in dataset.key_may_lack]
    lacking = [rows[name].is_null() for name in required if rows[name].null_count]
    if dataset.whole_record_key:
        return _with_digest(dataset, rows, keys)
    if not lacking:
        return keys
    incomplete = any_of(lacking).combine_chunks()
    whole = _with_digest(dataset, rows.filter(incomplete), keys.filter(incomplete))
    return pc.replace_with_mask(keys, incomplete, whole)


def contents_of(dataset: Dataset, rows: pa.Table) -> pa.Array:
    """Return one text for each row. Two texts are equal if CCEE's data in the rows is equal."""
    return _joined(rows, content_columns(dataset))


def any_of(masks: Sequence[pa.ChunkedArray]) -> pa.ChunkedArray:
    """Combine boolean masks with OR."""
    return masks[0] if len(masks) == 1 else pc.or_(masks[0], any_of(masks[1:]))


def first_positions(values: pa.Array) -> pa.Array:
    """Return, for each value, the position where it first occurs."""
    return pc.index_in(values, values)


def has_repeats(values: pa.Array) -> bool:
    return len(pc.unique(values)) < len(values)


def keys_ascend(dataset: Dataset, rows: pa.Table) -> bool:
    """Return True if the keys are in strictly ascending order, which proves that none repeats.

    This is much faster than building the keys, and most answers are in that order. False proves
    nothing.
    """
    ascends, tied = pa.scalar(False), pa.scalar(True)
    for name in dataset.key:
        column = rows[name].combine_chunks()
        if column.null_count or pa.types.is_nested(column.type):
            return False
        if not column[1:].equals(column[:-1]):
            ascends = pc.or_(ascends, pc.and_(tied, pc.less(column[:-1], column[1:])))
            tied = pc.and_(tied, pc.equal(column[:-1], column[1:]))
    return isinstance(ascends, pa.Array) and not ascends.false_count


def spans_of(dataset: Dataset, rows: pa.Table) -> tuple[pa.Array, pa.Array]:
    """Return each row's start and end in epoch seconds. Both are null if the start is unknown."""
    if not dataset.span:
        return (pa.nulls(len(rows), pa.int64()),) * 2
    stated = _span(dataset, rows, dataset.span[:2])
    if dataset.placed_by is None:
        return stated
    start, end = map(pc.coalesce, stated, _span(dataset, rows, (dataset.placed_by,)))
    return start, end


def placed_at(dataset: Dataset, rows: pa.Table) -> pa.Array:
    """Return the epoch second that decides each row's partition, or null if it is unknown."""
    if dataset.placed_by is None:
        return spans_of(dataset, rows)[0]
    return _span(dataset, rows, (dataset.placed_by,))[0]


def _span(dataset: Dataset, rows: pa.Table, names: Sequence[str]) -> tuple[pa.Array, pa.Array]:
    """Return starts and ends in epoch seconds, from a year column or one or two time columns.

    A row with no end lasts for ever in a register or a dataset with `placed_by`, and otherwise for
    one second.
    """
    first, *last = (rows[name].combine_chunks() for name in names)
    if pa.types.is_integer(first.type):
        year = pc.index_in(first, pa.array(_YEARS, pa.int64()))
        return _year_starts().take(year), _year_starts()[1:].take(year)
    start = _seconds(first)
    end = _seconds(last[0]) if last else pa.nulls(len(rows), pa.int64())
    lasts = dataset.kind is Kind.REGISTER or dataset.placed_by is not None
    open_end = pa.scalar(ALWAYS.end) if lasts else pc.add(start, 1)
    return start, pc.if_else(start.is_null(), start, pc.coalesce(end, open_end))


@cache
def _year_starts() -> pa.Array:
    """Return the epoch second at which each year from 1900 to 2200 starts."""
    # This is not built at import, because the first `pa.array` may load pandas, which is slow.
    return pa.array([start_of(date(year, 1, 1)) for year in (*_YEARS, _YEARS.stop)], pa.int64())


def _seconds(times: pa.Array) -> pa.Array:
    """Convert timestamps to whole epoch seconds."""
    return pc.divide(times.cast(pa.int64()), MICROS)


def _joined(rows: pa.Table, names: Sequence[str]) -> pa.Array:
    """Join the values of these columns into one text for each row."""
    texts = [_as_text(rows[name].combine_chunks()) for name in names]
    return pc.binary_join_element_wise(*texts, _SEPARATOR, null_handling="replace")


def _as_text(column: pa.Array) -> pa.Array:
    """Convert a column to text for comparison: lists as JSON, and times as epoch microseconds."""
    if pa.types.is_list(column.type):
        return pa.array([_json(value).decode() for value in plain_values(column)], pa.string())
    return (column.cast(pa.int64()) if pa.types.is_timestamp(column.type) else column).cast(
        "string"
    )


def _with_digest(dataset: Dataset, rows: pa.Table, keys: pa.Array) -> pa.Array:
    """Append a hash of each row's content to its key."""
    columns = {name: plain_values(rows[name]) for name in content_columns(dataset)}
    # Nulls are left out, so that a column added later changes no key.
    records = (
        {name: column[row] for name, column in columns.items() if column[row] is not None}
        for row in range(len(rows))
    )
    digests = [blake2b(_json(record), digest_size=16).hexdigest() for record in records]
    return pc.binary_join_element_wise(keys, pa.array(digests, pa.string()), _SEPARATOR)


def _json(value: object) -> bytes:
    """Return a value as JSON with sorted keys, so that equal values give equal bytes."""
    return orjson.dumps(value, default=str, option=orjson.OPT_SORT_KEYS)
