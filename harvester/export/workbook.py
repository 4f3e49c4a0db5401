"""Excel workbooks: a zip of XML parts, streamed a batch of rows at a time.

Libraries that control cell types make a Python call for every cell, at several times the cost of
CSV. Here each distinct value of a column is written out once, and Arrow assembles the rows.
"""

import re
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import BinaryIO

import pyarrow as pa
import pyarrow.compute as pc

from harvester.errors import JobError
from harvester.export import workbook_parts as parts
from harvester.export.cells import EXCEL_ROWS, converted
from harvester.export.workbook_cells import Cells, width_of

_LONGEST_TITLE = 31
_LARGEST_PART = zipfile.ZIP64_LIMIT
_READ_BYTES = 2**20
_NARROW_IT = "narrow it with --periods or an id list, or export to a plain .csv or .jsonl"


@dataclass(frozen=True)
class Sheet:
    title: str
    headings: Sequence[str]
    """One for each column of the batches, in order. They may repeat."""
    batches: Iterable[pa.Table]


def write_workbook(file: BinaryIO, sheets: Sequence[Sheet], notice: str | None) -> None:
    cells, last_cells = Cells(), []
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as book:
        _write_part(book, "[Content_Types].xml", [parts.content_types(len(sheets))])
        for number, sheet in enumerate(sheets, 1):
            writer = _SheetWriter(sheet, cells)
            _write_part(book, parts.sheet_path(number), writer.xml())
            last_cells.append(writer.last_cell)
        _write_part(book, parts.STRINGS_PATH, parts.shared_strings(cells.strings))
        for name, xml in parts.frame(_titles(sheets), last_cells, notice).items():
            _write_part(book, name, [xml])


def _write_part(book: zipfile.ZipFile, name: str, pieces: Iterable[str | bytes]) -> None:
    size = 0
    with book.open(name, "w") as part:
        for piece in chain([parts.DECLARATION], pieces):
            data = piece.encode() if isinstance(piece, str) else piece
            if (size := size + len(data)) > _LARGEST_PART:
                raise JobError(f"this is more than the 2 GiB that a sheet can take: {_NARROW_IT}")
            part.write(data)


def _titles(sheets: Sequence[Sheet]) -> list[str]:
    """Excel calls a workbook damaged for a long or repeated title, or one with a `/`."""
    titles: dict[str, str] = {}
    for sheet in sheets:
        plain = re.sub(r"[\[\]:*?/\\'\x00-\x1f]", " ", sheet.title).strip() or "Sheet"
        title, copies = plain[:_LONGEST_TITLE], 1
        while title.casefold() in titles:
            suffix = f" ({(copies := copies + 1)})"
            title = plain[: _LONGEST_TITLE - len(suffix)] + suffix
        titles[title.casefold()] = title
    return list(titles.values())


class _SheetWriter:
    def __init__(self, sheet: Sheet, cells: Cells) -> None:
        self._sheet = sheet
        self._cells = cells
        self._letters = [_column_letters(place) for place in range(len(sheet.headings))]
        self._last_row = 0

    @property
    def last_cell(self) -> tuple[str, int]:
        return self._letters[-1], self._last_row

    def xml(self) -> Iterator[str | bytes]:
        headings = self._sheet.headings
        batches = filter(len, self._sheet.batches)
        first = next(batches, None)
        # Widths stand before the rows in the file, so the first batch decides them.
        samples = [None] * len(headings) if first is None else first.columns
        widths = list(map(width_of, headings, samples))
        # So does the sheet's size, which streaming readers need. Until it is known, the rows
        # wait in memory, compressed.
        waiting = pa.BufferOutputStream()
        with pa.CompressedOutputStream(waiting, "zstd") as stream:
            for rows in self._all_rows(chain([] if first is None else [first], batches)):
                stream.write(rows.encode())
        yield parts.sheet_start(widths, self.last_cell)
        with pa.CompressedInputStream(pa.BufferReader(waiting.getvalue()), "zstd") as stream:
            yield from iter(partial(stream.read, _READ_BYTES), b"")
        yield parts.sheet_end(self.last_cell)

    def _all_rows(self, batches: Iterable[pa.Table]) -> Iterator[str]:
        headings = self._sheet.headings
        yield self._rows([[self._cells.heading(heading)] for heading in headings])
        for rows in batches:
            named = zip(headings, rows.columns, strict=True)
            yield self._rows([converted(c, self._cells.writer(name, c.type)) for name, c in named])

    def _rows(self, columns: list[list[str | None]]) -> str:
        start, self._last_row = self._last_row + 1, self._last_row + len(columns[0])
        if self._last_row > EXCEL_ROWS + 1:
            raise too_many_rows(self._sheet.title)
        numbers = pa.array(range(start, self._last_row + 1)).cast(pa.large_string())
        cells = [
            _joined(f'<c r="{letters}', numbers, '"', pa.array(column, pa.large_string()))
            for letters, column in zip(self._letters, columns, strict=True)
        ]
        filled = (column.fill_null("") for column in cells)
        return "".join(_joined('<row r="', numbers, '">', *filled, "</row>").to_pylist())


def too_many_rows(place: object) -> JobError:
    limit = f"the {EXCEL_ROWS:,} rows that an Excel sheet holds"
    return JobError(f"{place}: this is more than {limit}: {_NARROW_IT}")


def _joined(*pieces: str | pa.Array) -> pa.Array:
    """Row by row, and null where any piece is."""
    typed = (pa.scalar(p, pa.large_string()) if isinstance(p, str) else p for p in (*pieces, ""))
    return pc.binary_join_element_wise(*typed)


def _column_letters(place: int) -> str:
    before, letter = divmod(place, 26)
    return (_column_letters(before - 1) if before else "") + chr(ord("A") + letter)
