"""Id lists in the workbooks of several programs."""

import io
import re
import zipfile
from datetime import date

import openpyxl
import pytest
import xlwt
from odf import opendocument, table, text

from harvester.catalog.model import ID_LISTS
from harvester.job.id_files import read_id_file
from harvester.job.problems import Mistake

IDS = (1024568, 999)
ROWS = [
    ["Carteira"],
    [],
    [None, "Nome", " código "],
    [None, "A", 1024568.0],
    [],
    [1, 1, "999"],
    [None, "Total"],
    [],
    ["Filtros aplicados:\nAno é 2023"],
]


@pytest.fixture
def read(tmp_path):
    def read(content, name="contracts", column="Código"):
        (tmp_path / "ids").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_id_file(tmp_path / "ids", ID_LISTS[name], column)

    return read


def saved(book):
    file = io.BytesIO()
    book.save(file)
    return file.getvalue()


def xlsx(rows, format="General"):
    book = openpyxl.Workbook()
    book.active.title = "A"
    for row in rows:
        book.active.append(row)
    book.active["A2"].number_format = format
    book.create_sheet("Old").append(["Código"])
    book["Old"].sheet_state = "hidden"
    return saved(book)


def xls(rows, format="General"):
    book = xlwt.Workbook()
    sheet, hidden = book.add_sheet("A"), book.add_sheet("Old")
    for number, row in enumerate(rows):
        for column, value in enumerate(row):
            style = xlwt.easyxf(num_format_str="DD/MM/YY" if isinstance(value, date) else format)
            if value == "#N/A":
                sheet.row(number).set_cell_error(column, 0x2A)
            else:
                sheet.write(number, column, value, style)
    hidden.write(0, 0, "Código")
    hidden.visibility = 1
    return saved(book)


def ods(rows, format=""):
    book, sheet = opendocument.OpenDocumentSpreadsheet(), table.Table(name="A")
    book.spreadsheet.addElement(sheet)
    for row in rows:
        sheet.addElement(line := table.TableRow())
        for value in row:
            kind = {"valuetype": "float", "value": value} if type(value) in (int, float) else {}
            kind = {"valuetype": "date", "datevalue": value} if isinstance(value, date) else kind
            line.addElement(cell := table.TableCell(**kind))
            cell.addElement(text.P(text=str(value or "").zfill(len(format))))
        line.addElement(table.TableCell(numbercolumnsrepeated=16_000))
    sheet.addElement(table.TableRow(numberrowsrepeated=1_048_000))
    return saved(book)


def edited(content, *changes, name=str):
    file = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as source, zipfile.ZipFile(file, "w") as target:
        before = parts = {each: source.read(each).decode() for each in source.namelist()}
        for old, new in changes:
            parts = {each: re.sub(old, new, part) for each, part in parts.items()}
        assert parts != before or not changes
        for each, part in parts.items():
            target.writestr(name(each), part)
    return file.getvalue()


@pytest.mark.parametrize("write", [xlsx, xls, ods])
def test_each_format_reads_like_the_clean_file(read, write):
    assert read(write(ROWS)) == IDS


@pytest.mark.parametrize("write", [xlsx, xls, ods])
def test_number_keeps_the_zeros_that_it_shows(read, write):
    assert read(write([["Código"], [123]], "00000"), "pontos") == ("00123",)


@pytest.mark.parametrize("write", [xlsx, xls, ods])
@pytest.mark.parametrize(
    ("cell", "said"),
    [("#N/A", "an error"), (date(2024, 1, 1), "a date"), (1.024, "whole number")],
)
def test_cell_that_is_no_id_is_refused(read, write, cell, said):
    with pytest.raises(Mistake, match=f"sheet 'A', row 3: .*{said}"):
        read(write([["Código"], [1], [cell]]))


def test_formula_counts_by_its_saved_result(read):
    content = xlsx([["Código"], [1], ["=1+1"]])
    assert read(edited(content, ("<v ?/>|<v></v>", "<v>2</v>"))) == (1, 2)
    assert read(edited(content, ("><f>", ' t="str"><f>'))) == (1,)
    with pytest.raises(Mistake, match=r"row 3: .*no saved result"):
        read(content)


OTHER_PROGRAMS = {
    "strict": [
        (
            r"schemas.openxmlformats.org/(spreadsheetml|officeDocument)/2006",
            r"purl.oclc.org/ooxml/\1",
        )
    ],
    "styles that break the schema": [("<fill>.*?</fill>", "<fill/>"), ("<font>", '<font x="1">')],
    "no styles": [("<Relationship [^>]*styles[^>]*>", "")],
    "too small a size declared": [('<dimension ref="[^"]*"', '<dimension ref="A1"')],
    "no row numbers": [('<row r="[0-9]+"', "<row")],
    "relative paths": [('Target="/xl/', 'Target="../xl/')],
    "rich text": [("<t>999</t>", "<r><t>9</t></r><r><t>99</t></r><rPh><t>1</t></rPh>")],
    "a coded line end": [("<t>999</t>", "<t>999_x000D_</t>")],
    "an exponent": [("<v>1024568</v>", "<v>1.024568E6</v>")],
}


@pytest.mark.parametrize("quirk", OTHER_PROGRAMS)
def test_xlsx_of_another_program(read, quirk):
    assert read(edited(xlsx(ROWS), *OTHER_PROGRAMS[quirk])) == IDS


def test_xlsx_with_no_addresses_and_with_windows_names(read):
    content = xlsx([["Nome", "Código"], ["A", 1024568], ["B", 999]])
    changed = edited(content, (' r="[A-Z0-9]+"', ""), name=lambda n: n.upper().replace("/", "\\"))
    assert read(changed) == IDS


@pytest.mark.slow
def test_repeated_cells_of_an_ods_keep_their_columns_and_cannot_flood(read):
    content = ods([["a", "b", "Código"], ["twice", 7]])
    twice = "><text:p>twice", ' table:number-columns-repeated="2"><text:p>twice'
    assert read(edited(content, twice)) == (7,)
    flood = '<table:table-row table:number-rows-repeated="999999999">'
    wide = twice[0], twice[1].replace("2", "999999999")
    with pytest.raises(Mistake, match="1,000,000 cells"):
        read(edited(content, ("<table:table-row>", flood), wide))


@pytest.mark.parametrize(
    "content",
    [
        """<html><table><tr><td><table><tr><th colspan=2>Nome<th>C&oacute;digo
        <tr><td rowspan=2>A<td>1<td><b>1024568</b><tr><td>2<td>999&nbsp;</table></table>""",
        """<?xml version="1.0" encoding="UTF-8"?><?mso-application progid="Excel.Sheet"?>
        <Workbook xmlns="urn:s" xmlns:ss="urn:s"><Worksheet ss:Name="A"><Table>
        <Row><Cell ss:MergeAcross="1"/><Cell><Data ss:Type="String">Código</Data></Cell></Row>
        <Row><Cell ss:Index="3"><Data ss:Type="Number">1024568</Data></Cell></Row>
        <Row><Cell/><Cell/><Cell><Data ss:Type="Number">999</Data></Cell></Row>
        </Table></Worksheet></Workbook>""",
    ],
    ids=["html", "xml"],
)
def test_what_web_sites_export_as_xls(read, content):
    assert read(content) == IDS


def test_a_huge_cell_is_refused_as_an_id_and_harmless_elsewhere(read):
    assert read(xlsx([["Nota", "Código"], ["a " * 9000, 7]])) == (7,)
    with pytest.raises(Mistake, match="row 2"):
        read(xlsx([["Código"], ["7" + " " * 9000 + "8"]]))


def test_binary_workbook_is_named(read):
    with pytest.raises(Mistake, match=r"\.xlsb"):
        read(edited(xlsx(ROWS), name=lambda name: name.replace("workbook.xml", "workbook.bin")))


@pytest.mark.parametrize("stated", [0, 1, 2001, 2002, 2**31 - 1])
def test_xls_is_read_whatever_count_of_strings_it_states(read, stated):
    codes = tuple(f"PONTO-{number:05}" for number in range(2000))
    book = xlwt.Workbook()
    sheet = book.add_sheet("a")
    for row, cell in enumerate(("Código", *codes)):
        sheet.write(row, 0, cell)
    before, counts, after = saved(book).partition((2001).to_bytes(4, "little") * 2)
    assert counts

    assert read(before + stated.to_bytes(4, "little") * 2 + after, "pontos") == codes
