"""Values as a sheet's cells: real dates and numbers, and text that stays text."""

import math
from collections.abc import Callable
from datetime import datetime, timedelta
from decimal import Decimal
from functools import partial
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from harvester.errors import JobError
from harvester.export.cells import FORMULA_STARTS, as_json_text
from harvester.export.workbook_parts import Style
from harvester.store.plain import moment

_LONGEST_TEXT = 32_767
_LARGEST_EXACT = 10**15
_DAY_ZERO = datetime.fromisoformat("1899-12-30")
_FIRST_DAY = datetime.fromisoformat("1900-03-01")
_LAST_SECOND = datetime.max.replace(microsecond=0)  # noqa: DTZ901
_NARROWEST, _WIDEST = 12, 60
_FILTER_BUTTON = 3


class Cells:
    """Gives each cell's XML from after its address, and gathers the workbook's texts."""

    def __init__(self) -> None:
        self.strings: dict[str, int] = {}

    def heading(self, text: str) -> str:
        return self._text("the header", text, Style.HEADING)

    def writer(self, column: str, type: pa.DataType) -> Callable[[Any], str]:
        if pa.types.is_timestamp(type):
            return partial(self._time, column)
        if pa.types.is_boolean(type):
            return lambda truth: f' t="b"><v>{truth:d}</v></c>'
        if pa.types.is_integer(type):
            return partial(self._integer, column)
        if pa.types.is_decimal(type) or pa.types.is_floating(type):
            return partial(self._fraction, column)
        show = as_json_text(type) if pa.types.is_list(type) else str
        return lambda value: self._text(column, show(value))

    def _time(self, column: str, micros: int) -> str:
        shown = moment(micros).replace(tzinfo=None)
        if shown < _FIRST_DAY:
            return self._text(column, shown.isoformat(" "))
        days = (min(shown, _LAST_SECOND) - _DAY_ZERO) / timedelta(days=1)
        return f' s="{Style.TIME}"><v>{days}</v></c>'

    def _integer(self, column: str, number: int) -> str:
        if abs(number) >= _LARGEST_EXACT:
            return self._text(column, str(number))
        return f' s="{Style.INTEGER}"><v>{number}</v></c>'

    def _fraction(self, column: str, number: Decimal | float) -> str:
        if not math.isfinite(value := float(number)):
            return self._text(column, str(number))
        return f"><v>{value:.16g}</v></c>"

    def _text(self, column: str, text: str, style: Style | None = None) -> str:
        if (length := len(text.encode("utf-16-le")) // 2) > _LONGEST_TEXT:
            raise JobError(
                f"a value of {column} has {length:,} characters, and an Excel cell holds "
                f"{_LONGEST_TEXT:,}: leave the column out with --columns, or export to .jsonl"
            )
        # Excel would take it for a formula or an error, once the cell is edited.
        is_risky = text.lstrip().startswith((*FORMULA_STARTS, "#"))
        style = style or (Style.QUOTED if is_risky else Style.PLAIN)
        return f' s="{style}" t="s"><v>{self.strings.setdefault(text, len(self.strings))}</v></c>'


def width_of(heading: str, sample: pa.ChunkedArray | None) -> int:
    """In characters."""
    content = 0 if sample is None else _longest(sample)
    return min(max(len(heading) + _FILTER_BUTTON, content, _NARROWEST), _WIDEST) + 2


def _longest(sample: pa.ChunkedArray) -> int:
    if pa.types.is_timestamp(sample.type):
        return len("2000-01-01 00:00:00")
    if pa.types.is_list(sample.type):
        return _WIDEST
    if pa.types.is_string(sample.type) or pa.types.is_integer(sample.type):
        return pc.max(pc.utf8_length(sample.cast(pa.string()))).as_py() or 0
    return 0
