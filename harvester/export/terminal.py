"""Lays rows out as a table that fits a terminal."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import pyarrow as pa

from harvester.export.cells import as_json_text, converted
from harvester.store.plain import moment, shower
from harvester.text import counted, printable

ROWS_SHOWN = 200
_LONGEST_CELL = 60
_GAP = "  "


def table_lines(rows: pa.Table, count: int, key: Sequence[str], width: int) -> Iterator[str]:
    """Yield the lines of a table of `rows`, which are the first of `count`.

    Columns that do not fit the width continue in another table below. Each of those tables starts
    with the `key` columns, so that its rows can be recognised.
    """
    if not count:
        return
    names = [n for n in rows.column_names if n[0] != "_" and rows[n].null_count < len(rows)]
    columns = {name: _aligned(name, rows[name]) for name in names}
    leading = [columns.pop(name) for name in key if name in columns]
    blocks = [list(leading)]
    for column in columns.values():
        line = _GAP.join(each[0] for each in (*blocks[-1], column))
        if len(line) > width and len(blocks[-1]) > len(leading):
            blocks.append(list(leading))
        blocks[-1].append(column)
    for block in blocks:
        yield from (_GAP.join(cells).rstrip() for cells in zip(*block, strict=True))
        yield ""
    shown = (
        counted(count, "row") if count == len(rows) else f"The first {len(rows)} of {count:,} rows"
    )
    is_whole = count == len(rows) and len(names) == rows.num_columns
    yield f"{shown}." if is_whole else f"{shown}. --to FILE writes every row and column."


def _aligned(name: str, column: pa.ChunkedArray) -> list[str]:
    """Return a column's heading, rule and cells, all of one width."""
    cells = [printable(cell or "", _LONGEST_CELL) for cell in converted(column, _text(column.type))]
    width = max(map(len, [name, *cells]))
    kinds = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal)
    align = str.rjust if any(is_kind(column.type) for is_kind in kinds) else str.ljust
    return [align(text, width) for text in (name, "-" * width, *cells)]


def _text(type: pa.DataType) -> Callable[[Any], str]:
    if pa.types.is_timestamp(type):
        return lambda micros: moment(micros).isoformat(" ", "minutes")
    if pa.types.is_floating(type):
        return lambda number: f"{number:.6f}".rstrip("0").rstrip(".")
    if pa.types.is_boolean(type) or pa.types.is_list(type):
        return as_json_text(type)
    show = shower(type)
    return lambda value: str(show(value))
