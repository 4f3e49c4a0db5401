import io
from datetime import datetime
from decimal import Decimal

import openpyxl
import pyarrow as pa
import pytest
from python_calamine import CalamineWorkbook

from harvester.errors import JobError
from harvester.export.workbook import Sheet, write_workbook
from harvester.timeline import ZONE

NOON = datetime(2021, 3, 1, 12, 5, tzinfo=ZONE)


def written(*sheets):
    file = io.BytesIO()
    write_workbook(file, sheets, None)
    file.seek(0)
    return file


def one_column(values, type=None):
    return Sheet("a", ["value"], [pa.table([pa.array(values, type)], ["value"])])


def by_openpyxl(file):
    return [list(row) for row in openpyxl.load_workbook(file).active.values]


def by_calamine(file):
    rows = CalamineWorkbook.from_filelike(file).get_sheet_by_index(0).to_python()
    return [[None if cell == "" else cell for cell in row] for row in rows]


@pytest.mark.parametrize("read", [by_openpyxl, by_calamine])
@pytest.mark.parametrize(
    ("values", "type", "cells"),
    [
        ([1, None, -(10**15) + 1, 10**15], None, [1, None, -(10**15) + 1, "1000000000000000"]),
        ([True, None, False], None, [True, None, False]),
        ([0.1, 1e-20, float("inf"), float("nan")], None, [0.1, 1e-20, "inf", "nan"]),
        ([None, Decimal("-1234.5678901234")], pa.decimal128(28, 10), [None, -1234.5678901234]),
        ([NOON], pa.timestamp("us", ZONE.key), [NOON.replace(tzinfo=None)]),
        ([[{"a": 1}], None, []], None, ['[{"a":1}]', None, "[]"]),
        *(
            ([text], None, [text])
            for text in ("007", " a\r\n\tb ", "</t>&amp;\"'", "a_x0041_b", "=1+1", "#N/A", "ç😀")
        ),
    ],
)
def test_both_readers_find_each_value(read, values, type, cells):
    assert read(written(one_column(values, type))) == [["value"], *([cell] for cell in cells)]


def test_a_character_that_xml_cannot_carry_is_spelt_as_excel_does():
    assert by_calamine(written(one_column(["a\x01b"])))[1] == ["a\x01b"]


def test_text_like_a_formula_stays_text_when_edited():
    sheet = openpyxl.load_workbook(written(one_column(["=1+1", " -2", "#N/A", "a"]))).active

    assert [(cell.data_type, cell.quotePrefix) for cell in sheet["A"][1:]] == [
        *[("s", True)] * 3,
        ("s", False),
    ]


def test_header_is_frozen_with_filters_and_columns_fit():
    rows = pa.table({"n": [1], "time": [NOON], "name": ["n" * 30], "note": ["n" * 900]})
    headings = ["a heading of some length", "time", "name", "note"]

    sheet = openpyxl.load_workbook(written(Sheet("a", headings, [rows, rows[:0], rows]))).active

    assert (sheet.freeze_panes, sheet.auto_filter.ref, sheet["A1"].font.b) == ("A2", "A1:D3", True)
    assert [sheet.column_dimensions[letter].width for letter in "ABCD"] == [29, 21, 32, 62]


def test_sheets_may_be_empty_wide_and_named_anyhow_and_headings_may_repeat():
    wide = pa.table([[place] for place in range(30)], ["n"] * 30)
    long = "Q1: 'a' <b> / " + "c" * 30
    file = written(Sheet(long, ["=n"] * 30, [wide]), Sheet(long.upper(), ["empty"], []))

    book = openpyxl.load_workbook(file)

    assert book.sheetnames == ["Q1   a  <b>   " + "c" * 17, "Q1   A  <B>   " + "C" * 13 + " (2)"]
    assert [list(sheet.values) for sheet in book] == [
        [("=n",) * 30, tuple(range(30))],
        [("empty",)],
    ]
    assert [sheet.auto_filter.ref for sheet in book] == ["A1:AD2", "A1:A1"]
    file.seek(0)
    assert CalamineWorkbook.from_filelike(file).sheet_names == book.sheetnames


@pytest.mark.parametrize(("limit", "said"), [("EXCEL_ROWS", "rows"), ("_LARGEST_PART", "GiB")])
def test_a_sheet_past_a_limit_is_refused(monkeypatch, limit, said):
    monkeypatch.setattr(f"harvester.export.workbook.{limit}", 2)

    with pytest.raises(JobError, match=said):
        written(one_column([1, 2, 3]))


def test_a_streaming_reader_is_told_the_size_of_each_sheet():
    rows = pa.table({"a": range(20_000), "b": [None] * 20_000}, pa.schema({"a": "i8", "b": "i8"}))
    file = written(Sheet("full", ["a", "b"], iter([rows, rows[:2]])), Sheet("empty", ["a"], []))
    full, empty = openpyxl.load_workbook(file, read_only=True)
    assert (full.calculate_dimension(), empty.calculate_dimension()) == ("A1:B20003", "A1:A1")
    assert list(full.values)[-3:] == [(19_999, None), (0, None), (1, None)]
