"""The XML of a workbook, but for its rows (ECMA-376, SpreadsheetML)."""

import re
from collections.abc import Iterable, Iterator, Sequence
from enum import IntEnum
from html import escape

DECLARATION = '<?xml version="1.0" encoding="UTF-8" standalone="yes"?>\n'
STRINGS_PATH = "xl/sharedStrings.xml"

_SCHEMAS = "http://schemas.openxmlformats.org"
_MAIN = f"{_SCHEMAS}/spreadsheetml/2006/main"
_PACKAGE = f"{_SCHEMAS}/package/2006"
_RELATIONS = f"{_SCHEMAS}/officeDocument/2006/relationships"
_MEDIA = "application/vnd.openxmlformats-"
# Excel reads `_x0041_` as `A`, which is also how it spells what XML cannot carry.
_NEEDS_CODE = re.compile("_(?=x[0-9A-Fa-f]{4}_)|[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


class Style(IntEnum):
    """Places in `cellXfs` below."""

    PLAIN = 0
    HEADING = 1
    QUOTED = 2
    TIME = 3
    INTEGER = 4


_FONT = '<sz val="11"/><name val="Calibri"/>'
_STYLES = f"""<styleSheet xmlns="{_MAIN}">
<numFmts count="1"><numFmt numFmtId="164" formatCode="yyyy-mm-dd hh:mm:ss"/></numFmts>
<fonts count="2"><font>{_FONT}</font><font><b/>{_FONT}</font></fonts>
<fills count="2"><fill><patternFill patternType="none"/></fill>
<fill><patternFill patternType="gray125"/></fill></fills>
<borders count="1"><border><left/><right/><top/><bottom/><diagonal/></border></borders>
<cellStyleXfs count="1"><xf numFmtId="0" fontId="0" fillId="0" borderId="0"/></cellStyleXfs>
<cellXfs count="5">
<xf numFmtId="0" fontId="0" fillId="0" borderId="0" xfId="0"/>
<xf numFmtId="0" fontId="1" fillId="0" borderId="0" xfId="0" quotePrefix="1" applyFont="1"/>
<xf numFmtId="0" fontId="0" fillId="0" borderId="0" xfId="0" quotePrefix="1"/>
<xf numFmtId="164" fontId="0" fillId="0" borderId="0" xfId="0" applyNumberFormat="1"/>
<xf numFmtId="1" fontId="0" fillId="0" borderId="0" xfId="0" applyNumberFormat="1"/>
</cellXfs>
<cellStyles count="1"><cellStyle name="Normal" xfId="0" builtinId="0"/></cellStyles>
</styleSheet>"""


def sheet_path(number: int) -> str:
    return f"xl/worksheets/sheet{number}.xml"


def sheet_start(widths: Sequence[int], last_cell: tuple[str, int]) -> str:
    column, row = last_cell
    columns = "".join(
        f'<col min="{place}" max="{place}" width="{width}" customWidth="1"/>'
        for place, width in enumerate(widths, 1)
    )
    return (
        f'<worksheet xmlns="{_MAIN}"><dimension ref="A1:{column}{row}"/>'
        '<sheetViews><sheetView workbookViewId="0">'
        '<pane ySplit="1" topLeftCell="A2" activePane="bottomLeft" state="frozen"/>'
        f"</sheetView></sheetViews><cols>{columns}</cols><sheetData>"
    )


def sheet_end(last_cell: tuple[str, int]) -> str:
    column, row = last_cell
    return f'</sheetData><autoFilter ref="A1:{column}{row}"/></worksheet>'


def shared_strings(texts: Iterable[str]) -> Iterator[str]:
    yield f'<sst xmlns="{_MAIN}">'
    for text in texts:
        yield f'<si><t xml:space="preserve">{_escaped(text)}</t></si>'
    yield "</sst>"


def content_types(sheets: int) -> str:
    kinds = {"xl/workbook.xml": "sheet.main"} | _book_parts(sheets)
    media = {path: f"officedocument.spreadsheetml.{kind}" for path, kind in kinds.items()}
    media["docProps/core.xml"] = "package.core-properties"
    overrides = "".join(
        f'<Override PartName="/{path}" ContentType="{_MEDIA}{kind}+xml"/>'
        for path, kind in media.items()
    )
    return (
        f'<Types xmlns="{_PACKAGE}/content-types">'
        f'<Default Extension="rels" ContentType="{_MEDIA}package.relationships+xml"/>'
        f'<Default Extension="xml" ContentType="application/xml"/>{overrides}</Types>'
    )


def frame(
    titles: Sequence[str], last_cells: Sequence[tuple[str, int]], notice: str | None
) -> dict[str, str]:
    """The parts that make a workbook of the sheets, by path."""
    within_book = {
        path.removeprefix("xl/"): f"{_RELATIONS}/{kind}"
        for path, kind in _book_parts(len(titles)).items()
    }
    within_package = {
        "xl/workbook.xml": f"{_RELATIONS}/officeDocument",
        "docProps/core.xml": f"{_PACKAGE}/relationships/metadata/core-properties",
    }
    return {
        "_rels/.rels": _relationships(within_package),
        "docProps/core.xml": _properties(notice),
        "xl/workbook.xml": _book(titles, last_cells),
        "xl/_rels/workbook.xml.rels": _relationships(within_book),
        "xl/styles.xml": _STYLES,
    }


def _book_parts(sheets: int) -> dict[str, str]:
    """Sheets first, so that each one's number is also that of its relationship."""
    kinds = {sheet_path(number): "worksheet" for number in range(1, sheets + 1)}
    return kinds | {"xl/styles.xml": "styles", STRINGS_PATH: "sharedStrings"}


def _book(titles: Sequence[str], last_cells: Sequence[tuple[str, int]]) -> str:
    sheets, filters = "", ""
    for place, (title, (column, row)) in enumerate(zip(titles, last_cells, strict=True)):
        name = _escaped(title)
        sheets += f'<sheet name="{name}" sheetId="{place + 1}" r:id="rId{place + 1}"/>'
        filters += (
            f'<definedName name="_xlnm._FilterDatabase" localSheetId="{place}" hidden="1">'
            f"'{name}'!$A$1:${column}${row}</definedName>"
        )
    return (
        f'<workbook xmlns="{_MAIN}" xmlns:r="{_RELATIONS}"><bookViews><workbookView/></bookViews>'
        f"<sheets>{sheets}</sheets><definedNames>{filters}</definedNames></workbook>"
    )


def _relationships(kinds: dict[str, str]) -> str:
    listed = "".join(
        f'<Relationship Id="rId{number}" Type="{kind}" Target="{path}"/>'
        for number, (path, kind) in enumerate(kinds.items(), 1)
    )
    return f'<Relationships xmlns="{_PACKAGE}/relationships">{listed}</Relationships>'


def _properties(notice: str | None) -> str:
    description = f"<dc:description>{_escaped(notice)}</dc:description>" if notice else ""
    return (
        f'<cp:coreProperties xmlns:cp="{_PACKAGE}/metadata/core-properties" '
        'xmlns:dc="http://purl.org/dc/elements/1.1/">'
        f"<dc:creator>ccee-harvester</dc:creator>{description}</cp:coreProperties>"
    )


def _escaped(text: str) -> str:
    coded = _NEEDS_CODE.sub(lambda found: f"_x{ord(found[0]):04X}_", text)
    return escape(coded).replace("\r", "&#13;")
