"""Excel workbooks, with real dates and numbers, and text that stays text."""

import math
import re
from collections.abc import Callable, Iterable
from datetime import datetime
from typing import Any, BinaryIO

import pyarrow as pa
from openpyxl import Workbook
from openpyxl.cell import WriteOnlyCell
from openpyxl.cell.cell import ERROR_CODES
from openpyxl.utils import get_column_letter

from harvester.errors import JobError
from harvester.export.cells import FORMULA_STARTS, as_json_text, converted
from harvester.store.plain import moment

_LONGEST_TEXT = 32_767
_LARGEST_EXACT = 10**15
_FIRST_DAY = datetime.fromisoformat("1900-03-01")
_LAST_SECOND = datetime.max.replace(microsecond=0)  # noqa: DTZ901
_ESCAPE = re.compile("_(?=x[0-9A-Fa-f]{4}_)")  # Excel reads `_x0041_` as `A`.
_NARROWEST = 19


def write_workbook(
    file: BinaryIO, title: str, schema: pa.Schema, batches: Iterable[pa.Table], notice: str | None
) -> None:
    book = Workbook(write_only=True)
    book.properties.creator, book.properties.description = "ccee-harvester", notice
    sheet = book.create_sheet(title)
    sheet.freeze_panes = "A2"
    for place, name in enumerate(schema.names, 1):
        sheet.column_dimensions[get_column_letter(place)].width = max(len(name), _NARROWEST) + 2
    sheet.append(schema.names)
    cells = [_cell(field.name, field.type) for field in schema]
    try:
        for rows in batches:
            for row in zip(*map(converted, rows.columns, cells), strict=True):
                sheet.append([_kept(sheet, v) if type(v) is _Literal else v for v in row])
    except BaseException:
        sheet.close()
        raise
    book.save(file)


class _Literal(str):
    """Text that openpyxl would take for a formula or an error, or Excel once it is edited."""


def _kept(sheet: Any, text: str) -> Any:
    cell = WriteOnlyCell(sheet, str(text))
    cell.data_type, cell.quotePrefix = "s", True
    return cell


def _cell(name: str, type: pa.DataType) -> Callable[[Any], Any]:
    if pa.types.is_timestamp(type):
        return _time
    if pa.types.is_string(type):
        return lambda text: _text(name, text)
    if pa.types.is_list(type):
        show = as_json_text(type)
        return lambda items: _text(name, show(items))
    if pa.types.is_integer(type):
        return lambda number: number if abs(number) < _LARGEST_EXACT else str(number)
    if pa.types.is_boolean(type):
        return bool
    return lambda number: float(number) if math.isfinite(number) else _text(name, str(number))


def _time(micros: int) -> datetime | str:
    shown = moment(micros).replace(tzinfo=None)
    return min(shown, _LAST_SECOND) if shown >= _FIRST_DAY else shown.isoformat(" ")


def _text(column: str, text: str) -> str:
    text = _ESCAPE.sub("_x005F_", text)
    if len(text) > _LONGEST_TEXT:
        raise JobError(
            f"a value of {column} has {len(text):,} characters, and an Excel cell holds "
            f"{_LONGEST_TEXT:,}: leave the column out with --columns, or export to .jsonl"
        )
    return _Literal(text) if text.startswith(FORMULA_STARTS) or text in ERROR_CODES else text
