"""Reads the sheets of a workbook as text: .xlsx, .xls, OpenDocument, Excel 2003 XML or HTML.

A cell that has lost its id must be refused, not skipped. calamine returns an error or an
uncalculated formula as a blank, and openpyxl refuses many programs' files. So the XML is read here.
"""

import io
import posixpath
import re
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

from lxml import etree, html

from harvester.job.files import MIB, decode
from harvester.job.nodes import scalar_text
from harvester.job.problems import Mistake
from harvester.job.xls_repair import with_true_string_count

MAX_UNPACKED_BYTES = 50 * MIB

_Element = etree._Element
_Rows = Iterator[tuple[int, dict[int, str]]]
_SAVE_AGAIN = "save it as .xlsx or CSV"
_BUILT_IN_DATES = (*range(14, 23), *range(27, 37), *range(45, 48), *range(50, 59))
_MOST_COLUMNS = 16_384


class Unreadable(str):
    """A cell that cannot be an id, whatever it shows. The text says why."""


_NO_RESULT = Unreadable("a formula with no saved result: save it in Excel")
_NO_NUMBER = Unreadable("a date or a true/false value: format it as text and enter it again")
_ERROR = Unreadable("an error, such as #N/A: correct it")


class Sheet(NamedTuple):
    name: str
    is_visible: bool
    rows: _Rows
    """Each row's number and its cells by column, read on demand."""


def sheets_of(data: bytes) -> list[Sheet] | None:
    """Return a workbook's sheets, or None if the data is not a workbook.

    A damaged workbook can raise any exception, here or later when its rows are read.
    """
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        return _xls(data)
    if data.startswith(b"PK\x03\x04"):
        return _zipped(_Archive(data))
    # Web sites export these under the name of .xls.
    text = decode(data)
    if not re.match(r"\s*<(\?xml|!|html|head|meta|body|style|div|table|workbook)", text, re.I):
        return None
    markup = re.sub(r"^\s*<\?xml.*?\?>", "", text)
    if re.search(r"<(\w+:)?Workbook\b", markup) and not re.search("<html", markup, re.I):
        return _excel_2003(_parsed(markup.encode()))
    if "<office:document" in markup:
        return _open_document(_parsed(markup.encode()))
    return _web_page(markup)


class _Archive:
    """A zipped workbook, whose parts are found by name without regard to case."""

    def __init__(self, data: bytes) -> None:
        self._zip = zipfile.ZipFile(io.BytesIO(data))
        members = self._zip.infolist()
        # zipfile never gives more of a member than the size that it declares.
        if sum(member.file_size for member in members) > MAX_UNPACKED_BYTES:
            raise Mistake(
                f"unpacks to more than {MAX_UNPACKED_BYTES // MIB} MiB:"
                " copy the ids to a file of their own"
            )
        self._members = {m.filename.replace("\\", "/").lstrip("/").lower(): m for m in members}

    def __contains__(self, name: str) -> bool:
        return name.lower() in self._members

    def tree(self, name: str) -> _Element:
        return _parsed(self._zip.read(self._members[name.lower()]))

    def stream(self, name: str, tag: str) -> Iterator[_Element]:
        """Yield a part's elements with this tag one at a time, to keep memory use low."""
        with self._zip.open(self._members[name.lower()]) as part:
            for _, element in etree.iterparse(part, tag=f"{{*}}{tag}", resolve_entities=False):
                yield element
                element.clear()

    def related(self, name: str) -> dict[str, tuple[str, str]]:
        """Return the kind and the path of each part that this part refers to, by id."""
        folder, file = posixpath.split(name)
        return {
            link.get("Id", ""): (
                posixpath.basename(link.get("Type", "")),
                posixpath.normpath(posixpath.join("/", folder, link.get("Target", "")))[1:],
            )
            for link in self.tree(posixpath.join(folder, "_rels", f"{file}.rels"))
        }


def _parsed(xml: bytes) -> _Element:
    return etree.fromstring(xml, etree.XMLParser(resolve_entities=False))


def _attribute(element: _Element, name: str, default: str = "") -> str:
    """Return the attribute with this name in any namespace."""
    return next((v for k, v in element.items() if k.rpartition("}")[2] == name), default)


def _text_of(element: _Element) -> str:
    return "".join(element.itertext())


def _zipped(archive: _Archive) -> list[Sheet]:
    if "content.xml" in archive:
        return _open_document(archive.tree("content.xml"))
    if "xl/workbook.bin" in archive:
        raise Mistake(f"is a binary workbook (.xlsb): {_SAVE_AGAIN}")
    if "index/document.iwa" in archive:
        raise Mistake("is a file of Apple's Numbers: export it as .xlsx or CSV")
    return _xlsx(archive)


def _number_text(number: float, format: str) -> str:
    """Return a number as text, with any leading zeros of its format. A date is `Unreadable`."""
    if re.search("[dmyhs]", re.sub(r'"[^"]*"|\[[^\]]*\]|[\\_*].', "", format), re.I):
        return _NO_NUMBER
    text = scalar_text(number) or ""
    return text.zfill(len(format)) if re.fullmatch("0+", format) else text


def _xlsx(archive: _Archive) -> list[Sheet]:
    book = dict(archive.related("").values())["officeDocument"]
    parts = archive.related(book)
    paths = {kind: path for kind, path in parts.values() if path in archive}
    shared = archive.stream(paths["sharedStrings"], "si") if "sharedStrings" in paths else ()
    strings = list(map(_xlsx_string, shared))
    formats = _xlsx_formats(archive.tree(paths["styles"])) if "styles" in paths else {}
    return [
        Sheet(
            sheet.get("name", ""),
            sheet.get("state", "visible") == "visible",
            _xlsx_rows(archive.stream(parts[_attribute(sheet, "id")][1], "row"), strings, formats),
        )
        for sheet in archive.tree(book).iterfind("{*}sheets/{*}sheet")
        if _attribute(sheet, "id") in parts
    ]


def _xlsx_string(item: _Element) -> str:
    text = "".join(t.text or "" for path in ("{*}t", "{*}r/{*}t") for t in item.iterfind(path))
    return re.sub("_x([0-9A-Fa-f]{4})_", lambda code: chr(int(code[1], 16)), text)


def _xlsx_formats(styles: _Element) -> dict[str, str]:
    """Return the number format of each cell style."""
    codes = {str(id): "d" for id in _BUILT_IN_DATES}
    for own in styles.iterfind("{*}numFmts/{*}numFmt"):
        codes[own.get("numFmtId", "")] = own.get("formatCode", "")
    used = enumerate(styles.iterfind("{*}cellXfs/{*}xf"))
    return {str(place): codes.get(style.get("numFmtId", ""), "") for place, style in used}


def _xlsx_rows(rows: Iterator[_Element], strings: list[str], formats: dict[str, str]) -> _Rows:
    number = 0
    for row in rows:
        number, column, cells = int(row.get("r", number + 1)), 0, {}
        for cell in row.iterchildren("{*}c"):
            column = _column_number(cell.get("r", "")) or column + 1
            cells[column] = _xlsx_cell(cell, strings, formats.get(cell.get("s", "0"), ""))
        yield number, cells


def _column_number(address: str) -> int:
    """Return the column of a cell address: 1 for `A7`, 28 for `AB7`, and 0 for none."""
    letters = address[:10].rstrip("0123456789").upper()
    return sum((ord(letter) - 64) * 26**power for power, letter in enumerate(reversed(letters)))


def _xlsx_cell(cell: _Element, strings: list[str], format: str) -> str:
    kind, value = cell.get("t", "n"), cell.findtext("{*}v")
    if (inline := cell.find("{*}is")) is not None:
        return _xlsx_string(inline)
    if not value:
        is_blank_text = kind == "str" and value is not None
        return "" if is_blank_text or cell.find("{*}f") is None else _NO_RESULT
    if kind == "s":
        return strings[int(value)]
    if kind == "n":
        with suppress(ValueError):
            return _number_text(int(value) if value.isdigit() else float(value), format)
    return {"b": _NO_NUMBER, "d": _NO_NUMBER, "e": _ERROR}.get(kind, value)


def _xls(data: bytes) -> list[Sheet]:
    import xlrd

    book = xlrd.open_workbook(
        file_contents=with_true_string_count(data),
        logfile=io.StringIO(),
        formatting_info=True,
        ragged_rows=True,
        ignore_workbook_corruption=True,  # what many libraries write, and Excel opens
    )

    def text(cell: Any) -> str:
        if cell.ctype == xlrd.XL_CELL_NUMBER:
            format = book.format_map.get(book.xf_list[cell.xf_index].format_key)
            return _number_text(cell.value, (format and format.format_str) or "")
        if cell.ctype in (xlrd.XL_CELL_DATE, xlrd.XL_CELL_BOOLEAN):
            return _NO_NUMBER
        return _ERROR if cell.ctype == xlrd.XL_CELL_ERROR else str(cell.value)

    def rows(sheet: Any) -> _Rows:
        for number, cells in enumerate(sheet.get_rows(), 1):
            yield number, dict(enumerate(map(text, cells)))

    return [Sheet(sheet.name, not sheet.visibility, rows(sheet)) for sheet in book.sheets()]


def _open_document(content: _Element) -> list[Sheet]:
    hidden = {
        _attribute(style, "name")
        for style in content.iter("{*}style")
        if any(_attribute(p, "display") == "false" for p in style.iter("{*}table-properties"))
    }
    return [
        Sheet(_attribute(t, "name"), _attribute(t, "style-name") not in hidden, _ods_rows(t))
        for t in content.iterfind(".//{*}spreadsheet/{*}table")
    ]


def _ods_rows(table: _Element) -> _Rows:
    """Yield an OpenDocument table's rows, expanding the repeated rows and cells."""
    start = 1
    for row in table.iter("{*}table-row"):
        column, cells = 0, dict[int, str]()
        for cell in row.iterchildren("{*}table-cell", "{*}covered-table-cell"):
            end = min(column + int(_attribute(cell, "number-columns-repeated", "1")), _MOST_COLUMNS)
            if text := _ods_cell(cell):
                cells |= dict.fromkeys(range(column, end), text)
            column = end
        numbers = range(start, start + int(_attribute(row, "number-rows-repeated", "1")))
        yield from ((number, cells) for number in (numbers if cells else ()))
        start = numbers.stop


def _ods_cell(cell: _Element) -> str:
    kinds = {value for name, value in cell.items() if name.endswith("}value-type")}
    if "error" in kinds:
        return _ERROR
    if kinds & {"date", "time", "boolean"}:
        return _NO_NUMBER
    for space in cell.iter("{*}s", "{*}tab", "{*}line-break"):
        space.text = " "
    lines = [_text_of(paragraph) for paragraph in cell.iterchildren("{*}p")]
    shown = "\n".join(lines) or _attribute(cell, "string-value")
    if kinds & {"float", "currency", "percentage"}:
        return _number_text(float(_attribute(cell, "value")), "0" * len(shown) * shown.isdigit())
    return _NO_RESULT if _attribute(cell, "formula") and not (kinds or lines) else shown


def _excel_2003(book: _Element) -> list[Sheet]:
    def rows(sheet: _Element) -> _Rows:
        number = 0
        for row in sheet.iter("{*}Row"):
            number, column, cells = int(_attribute(row, "Index") or number + 1), 0, {}
            for cell in row.iterchildren("{*}Cell"):
                column = int(_attribute(cell, "Index") or column + 1)
                cells[column] = _excel_2003_cell(cell)
                column += int(_attribute(cell, "MergeAcross", "0"))
            yield number, cells

    return [
        Sheet(
            _attribute(sheet, "Name"),
            "Hidden" not in sheet.findtext(".//{*}Visible", ""),
            rows(sheet),
        )
        for sheet in book.iter("{*}Worksheet")
    ]


def _excel_2003_cell(cell: _Element) -> str:
    if (data := cell.find("{*}Data")) is None:
        return _NO_RESULT if _attribute(cell, "Formula") else ""
    unreadable = {"DateTime": _NO_NUMBER, "Boolean": _NO_NUMBER, "Error": _ERROR}
    return unreadable.get(_attribute(data, "Type"), _text_of(data))


def _web_page(markup: str) -> list[Sheet]:
    """Return each innermost table of an HTML page as a sheet."""

    def rows(table: _Element) -> _Rows:
        taken_until: dict[int, int] = {}
        for number, row in enumerate(table.iter("tr"), 1):
            column, cells = 0, {}
            for cell in row.iterchildren("td", "th"):
                while taken_until.get(column, 0) > number:
                    column += 1
                cells[column] = _text_of(cell)
                end = min(column + int(cell.get("colspan") or 1), _MOST_COLUMNS)
                if (height := int(cell.get("rowspan") or 1)) > 1:
                    taken_until |= dict.fromkeys(range(column, end), number + height)
                column = end
            yield number, cells

    page = html.document_fromstring(markup)
    for line_end in page.iter("br"):
        line_end.text = "\n"
    tables = [table for table in page.iter("table") if table.find(".//table") is None]
    if not tables:
        raise Mistake(f"is a web page or XML with no table in it: {_SAVE_AGAIN}")
    return [Sheet(f"Table {n}", True, rows(table)) for n, table in enumerate(tables, 1)]
