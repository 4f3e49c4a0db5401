"""Reads a text file, a CSV file or a workbook as rows of text."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from harvester.job.files import MIB, decode, read_bytes
from harvester.job.ids import SCIENTIFIC, SPREADSHEET_ERROR, clean
from harvester.job.problems import Mistake, name_of, shown, suggest
from harvester.job.workbooks import Sheet, sheets_of

MAX_FILE_BYTES = 20 * MIB
MAX_CELLS = 1_000_000

_NO_DELIMITER = "\x1f"
_SAMPLE_LINES = 200
_LONGEST_CELL = 300


class Row(NamedTuple):
    number: int
    cells: dict[int, str]
    """The cells that are not blank, by column."""


@dataclass(frozen=True)
class Table:
    rows: list[Row]
    """The rows that are not blank."""
    sheet: str | None = None
    delimiter: str | None = None


def read_tables(path: Path, sheet: str | None) -> list[Table]:
    """Read a text file as one table. Of a workbook, read `sheet`, or else every visible sheet."""
    data = read_bytes(path, MAX_FILE_BYTES)
    try:
        if (sheets := sheets_of(data)) is not None:
            return _read_sheets(sheets, sheet)
    except Mistake:
        raise
    except Exception:
        raise Mistake(
            "is damaged, has a password or is not a workbook: save it as .xlsx or CSV, with none"
        ) from None
    if sheet is not None:
        raise Mistake("is not a workbook, so it has no sheets: remove `sheet`")
    return [_read_delimited(decode(data))]


class _CellLimit:
    """Counts the cells that are read, and raises `Mistake` when there are too many."""

    def __init__(self) -> None:
        self._cells = 0

    def add(self, cells: int) -> None:
        self._cells += max(cells, 1)
        if self._cells > MAX_CELLS:
            raise Mistake(f"has more than {MAX_CELLS:,} cells: copy the ids to a file of their own")


def _row(number: int, cells: dict[int, str]) -> Iterator[Row]:
    """Yield the row without its blank cells, or nothing if all of them are blank."""
    # A workbook can show one huge text in every cell. No id is that long.
    cut = {c: f"{t[:_LONGEST_CELL]}..." if len(t) > _LONGEST_CELL else t for c, t in cells.items()}
    if filled := {column: cell for column, cell in cut.items() if cell and clean(cell)}:
        yield Row(number, filled)


def _read_delimited(text: str) -> Table:
    _CellLimit().add(sum(map(text.count, "\n,;\t|")))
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
            rows += _row(start, dict(enumerate(cells)))
            start = reader.line_num + 1
    except (csv.Error, ValueError):
        raise Mistake(f"row {start} has a quote that is not closed, or is too long") from None
    return Table(rows, delimiter=delimiter)


def _is_comment(line: str) -> bool:
    """Return True if a line starts with `#`, except for a lone `#` or an error like `#N/D`."""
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
    """Return True if the line is one number with a decimal comma, such as `123,00`."""
    return bool(re.fullmatch("[0-9.]+,00?", line.strip()) or SCIENTIFIC.fullmatch(line.strip()))


def _read_sheets(sheets: list[Sheet], wanted: str | None) -> list[Table]:
    visible = [sheet for sheet in sheets if sheet.is_visible]
    limit, tables = _CellLimit(), []
    for sheet in visible if wanted is None else [_named(sheets, wanted)]:
        rows: list[Row] = []
        for number, cells in sheet.rows:
            limit.add(len(cells))
            rows += _row(number, cells)
        tables.append(Table(rows, sheet.name))
    return tables


def _named(sheets: list[Sheet], wanted: str) -> Sheet:
    for spelling in (str, name_of):
        for sheet in sheets:
            if spelling(sheet.name) == spelling(wanted):
                return sheet
    raise Mistake(f"has no sheet {shown(wanted)}: {suggest(wanted, (s.name for s in sheets))}")
