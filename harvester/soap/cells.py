"""Reads the tables of CCEE's reports, whose lines are quoted cells such as `'a','b'`.

A cell may hold commas and apostrophes, and an apostrophe may or may not be doubled. So a line is
split in several ways, and the first that gives as many cells as the header is used.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from lxml import etree

from harvester.catalog.model import TablePaths

Cells = tuple[str, ...]

_DOUBLED_CELL = re.compile(r"'([^']*(?:''[^']*)*)'")
_COMMA, _SPACED_COMMA = ",", ",[ \t\r\n]*"


@dataclass(frozen=True)
class Table:
    record: etree._Element
    header: str
    headings: Cells
    lines: Sequence[tuple[str, Cells | None]]
    """The text of each line, with its cells, or with None if they do not match the headings."""


def read_table(record: etree._Element, paths: TablePaths) -> Table:
    """Read one record's header and lines, and split each into cells.

    A line gets None for its cells if it cannot be split into as many as the header has.
    """
    header = ", ".join(map(_text, elements_at(record, paths.header)))
    headings = split_cells(header) or ()
    lines = map(_text, elements_at(record, paths.lines))
    return Table(record, header, headings, [(t, split_cells(t, len(headings))) for t in lines])


def elements_at(record: etree._Element, path: str) -> list[etree._Element]:
    """Return the elements at a path such as `a/b`, in any namespace."""
    return record.findall("/".join(f"{{*}}{name}" for name in path.split("/")))


def _text(element: etree._Element) -> str:
    """Return an element's text without the white space around it, or "" if it has none."""
    return (element.text or "").strip(" \t\r\n")


def split_cells(line: str, width: int | None = None) -> Cells | None:
    """Split a line such as `'a','b'` into its cells, without the quotes.

    Return None if it is not in that form, or if `width` is given and no way of splitting gives that
    many cells.
    """
    commas = (_SPACED_COMMA,) if width is None else (_COMMA, _SPACED_COMMA)
    readings = (
        read(line, comma) for comma in commas for read in (_split_doubled, _split_unescaped)
    )
    return next((cells for cells in readings if cells and width in (None, len(cells))), None)


def _split_doubled(line: str, comma: str) -> Cells | None:
    """Split a line in which each apostrophe inside a cell is written twice.

    `comma` is the separator's regular expression. Return None if the line is not in that form.
    """
    cell = _DOUBLED_CELL.pattern
    if not re.fullmatch(f"{cell}(?:{comma}{cell})*", line):
        return None
    return tuple(text.replace("''", "'") for text in _DOUBLED_CELL.findall(line))


def _split_unescaped(line: str, comma: str) -> Cells | None:
    """Split a line of quoted cells whose apostrophes are not escaped.

    `comma` is the separator's regular expression. Return None if the line is not quoted, or is
    ambiguous.
    """
    if len(line) < 2 or line[0] != "'" or line[-1] != "'":
        return None
    cells = tuple(re.split(f"'{comma}'", line[1:-1]))
    # Of two separators that share an apostrophe, either could be part of a cell.
    overlap = len(re.findall(f"(?='{comma}')", line[1:-1])) >= len(cells)
    return None if overlap else cells
