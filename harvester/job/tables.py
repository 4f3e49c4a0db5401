"""A text, CSV or xlsx file as rows of text."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Any, NamedTuple

from harvester.job.files import MIB, decode, read_bytes
from harvester.job.ids import SCIENTIFIC, SPREADSHEET_ERROR, clean
from harvester.job.nodes import scalar_text
from harvester.job.problems import Mistake, name_of, shown, suggest

MAX_FILE_BYTES = 20 * MIB
MAX_UNPACKED_BYTES = 50 * MIB
MAX_CELLS = 1_000_000

_NO_DELIMITER = "\x1f"
_SAMPLE_LINES = 200


class Unreadable(str):
    """A cell that cannot be an id, whatever it shows. The text says why."""


class Row(NamedTuple):
    number: int
    cells: dict[int, str]
    """Those that are not blank, by column."""


@dataclass(frozen=True)
class Table:
    rows: list[Row]
    """Those that are not blank."""
    sheet: str | None = None
    delimiter: str | None = None


def read_tables(path: Path, sheet: str | None) -> list[Table]:
    """The file's one table; of a workbook, that sheet, or else each visible one."""
    data = read_bytes(path, MAX_FILE_BYTES)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise Mistake("is an old .xls or has a password: save it as .xlsx or CSV, with none")
    if data.startswith(b"PK\x03\x04"):
        return _workbook(data, sheet)
    if sheet is not None:
        raise Mistake("is not an xlsx workbook, so it has no sheets: remove `sheet`")
    return [_delimited(decode(data))]


class _Budget:
    def __init__(self) -> None:
        self._cells = 0

    def spend(self, cells: int) -> None:
        self._cells += max(cells, 1)
        if self._cells > MAX_CELLS:
            raise Mistake(f"has more than {MAX_CELLS:,} cells: copy the ids to a file of their own")


def _row(number: int, cells: list[str]) -> Iterator[Row]:
    if filled := {column: cell for column, cell in enumerate(cells) if cell and clean(cell)}:
        yield Row(number, filled)


def _delimited(text: str) -> Table:
    _Budget().spend(sum(map(text.count, "\n,;\t|")))
    lines = ["" if _is_comment(line) else line for line in text.split("\n")]
    if declared := re.fullmatch(r'"?sep=(.)"?[,;\s]*', lines[0], re.IGNORECASE):
        lines[0] = ""
    delimiter = declared[1] if declared else _guess_delimiter(lines)
    rows: list[Row] = []
    start = 1
    try:
        reader = csv.reader(
            (line.rstrip(" ") + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True
        )
        for cells in reader:
            # A quote left open swallows the rest of the file, and its ids with it.
            if reader.line_num == len(lines) and cells and cells[-1].endswith("\n"):
                raise csv.Error
            rows += _row(start, cells)
            start = reader.line_num + 1
    except (csv.Error, ValueError):
        raise Mistake(f"row {start} has a quote that is not closed, or is too long") from None
    return Table(rows, delimiter=delimiter)


def _is_comment(line: str) -> bool:
    """`#` alone may head a column of row numbers, and `#N/D` is a damaged cell."""
    first_cell = re.split("[,;\t|]", line, maxsplit=1)[0].strip() if line[:1] == "#" else ""
    return bool(first_cell) and not SPREADSHEET_ERROR.fullmatch(first_cell)


def _guess_delimiter(lines: list[str]) -> str:
    filled = [line for line in lines if line.strip()][:_SAMPLE_LINES]
    sample = [re.sub('"[^"]*"', "", line) for line in filled]
    counts = {mark: sum(mark in line for line in sample) for mark in "\t;|,"}
    if all(_is_comma_number(line) for line in sample if "," in line):
        counts[","] = 0
    delimiter = max(counts, key=counts.__getitem__)
    return delimiter if counts[delimiter] else _NO_DELIMITER


def _is_comma_number(line: str) -> bool:
    return bool(re.fullmatch("[0-9.]+,00?", line.strip()) or SCIENTIFIC.fullmatch(line.strip()))


def _workbook(data: bytes, sheet: str | None) -> list[Table]:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            # zipfile never gives more of a member than the size that it declares.
            if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise Mistake(
                    f"unpacks to more than {MAX_UNPACKED_BYTES // MIB} MiB:"
                    " copy the ids to a file of their own"
                )
        with warnings.catch_warnings(action="ignore"):
            return _sheets(data, sheet)
    except Mistake:
        raise
    except Exception:  # openpyxl meets a damaged file with errors of every kind
        raise Mistake("is damaged or not an xlsx workbook: save it as .xlsx or CSV") from None


def _sheets(data: bytes, wanted: str | None) -> list[Table]:
    from openpyxl import load_workbook

    # openpyxl gives either the formulas or their saved results, and a lost result looks blank.
    results, formulas = (
        load_workbook(io.BytesIO(data), read_only=True, data_only=only, keep_links=False)
        for only in (True, False)
    )
    sheets = [sheet for sheet in results.worksheets if sheet.sheet_state == "visible"]
    if wanted is not None:
        sheets = [_named(results.worksheets, wanted)]
    budget = _Budget()
    return [Table(_sheet_rows(each, formulas[each.title], budget), each.title) for each in sheets]


def _named(sheets: list[Any], wanted: str) -> Any:
    for spelling in (str, name_of):
        for sheet in sheets:
            if spelling(sheet.title) == spelling(wanted):
                return sheet
    raise Mistake(f"has no sheet {shown(wanted)}: {suggest(wanted, (s.title for s in sheets))}")


def _sheet_rows(results: Any, formulas: Any, budget: _Budget) -> list[Row]:
    # Some programs declare too small a sheet, which would hide its last rows.
    results.reset_dimensions()
    formulas.reset_dimensions()
    rows: list[Row] = []
    for number, pair in enumerate(zip(results.rows, formulas.rows, strict=True), 1):
        budget.spend(len(pair[0]))
        rows += _row(number, [_cell_text(*cell) for cell in zip(*pair, strict=True)])
    return rows


def _cell_text(result: Any, formula: Any) -> str:
    if result.value is None:
        lost = formula.data_type == "f" and result.data_type == "n"
        return Unreadable("a formula with no saved result: save it in Excel") if lost else ""
    if isinstance(result.value, date | bool) or result.is_date:
        return Unreadable("a date or a true/false value: format it as text and enter it again")
    text = scalar_text(result.value) or ""
    if result.data_type == "n" and re.fullmatch("0+", result.number_format or ""):
        return text.zfill(len(result.number_format))
    return text
