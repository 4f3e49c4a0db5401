"""Columns as the cells of a flat table."""

from collections.abc import Callable, Iterator
from typing import Any

import orjson
import pyarrow as pa
import pyarrow.compute as pc

from harvester.soap.schema import plain_values
from harvester.store.plain import moment, shower
from harvester.timeline import HOUR

EXCEL_ROWS = 1_048_575
"""Below the header."""
FORMULA_STARTS = ("=", "+", "-", "@")
_HOUR_COLUMN = "intervalo_inicio"
BATCH_ROWS = 8192


def in_batches(rows: pa.Table) -> Iterator[pa.Table]:
    return (rows.slice(start, BATCH_ROWS) for start in range(0, len(rows), BATCH_ROWS))


def converted(column: pa.ChunkedArray, convert: Callable[[Any], Any]) -> list[Any]:
    """`convert` of each value that is not null, once for each distinct one."""
    if pa.types.is_list(column.type):
        return [None if value is None else convert(value) for value in plain_values(column)]
    distinct = pc.unique(column)
    cells = [None if value is None else convert(value) for value in plain_values(distinct)]
    return [cells[place] for place in pc.index_in(column, distinct).to_pylist()]


def as_json(type: pa.DataType) -> Callable[[Any], Any]:
    """For orjson. A decimal is a number with all of its digits."""
    return shower(type, orjson.Fragment)


def as_json_text(type: pa.DataType) -> Callable[[Any], str]:
    show = as_json(type)
    return lambda value: orjson.dumps(show(value)).decode()


def with_offsets(rows: pa.Table) -> pa.Table:
    """Excel's times have no zone, so the hour that the clocks repeated would look doubled."""
    if _HOUR_COLUMN not in rows.column_names:
        return rows
    return rows.append_column(
        "_utc_offset", pa.array(converted(rows[_HOUR_COLUMN], _offset), "int64")
    )


def _offset(micros: int) -> int | None:
    offset = moment(micros).utcoffset()
    return None if offset is None else round(offset.total_seconds() / HOUR)
