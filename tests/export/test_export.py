import csv
import json
import zipfile
from datetime import date, datetime
from decimal import Decimal
from pathlib import Path

import openpyxl
import pytest

from tests.support.desk import HOURLY

FORMULAS = ["=1+1", "+55 11", "-2", "@SUM(A1)"]


@pytest.fixture
def held(desk):
    """The weekend when the clocks went back, with one negative amount of many digits."""
    desk.market.restate(HOURLY, 1, date(2019, 2, 17), value="-123456789012.0123456789")
    desk.run(desk.job(contracts=[1, 2], periods="2019-02-16..2019-02-17"))
    return desk


def export(desk, name, *options, dataset=HOURLY):
    done = desk.command("export", dataset, "--to", name, *options)
    assert done.exit_code == 0, done.output
    return Path(name)


def csv_rows(path, **dialect):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file, **dialect))


def sheet_rows(path):
    header, *rows = openpyxl.load_workbook(path).active.rows
    return [{name.value: cell for name, cell in zip(header, row, strict=True)} for row in rows]


def essence(rows, number=lambda value: value, time=lambda value: value):
    return [
        (
            int(r["contrato_id"]),
            time(r["intervalo_inicio"]).timestamp(),
            number(r["quantidade_valor"]),
        )
        for r in rows
    ]


def test_jsonl_has_exact_numbers_and_times_with_their_offset(held):
    lines = export(held, "rows.jsonl").read_text("utf-8").splitlines()

    rows = [json.loads(line, parse_float=Decimal) for line in lines]
    assert essence(rows, time=datetime.fromisoformat) == essence(held.rows())
    assert list(rows[0]) == held.table().column_names


def test_csv_has_the_same(held):
    path = export(held, "new/folder/rows.CSV")

    assert path.read_bytes().startswith(b"contrato_id,")
    assert essence(csv_rows(path), Decimal, datetime.fromisoformat) == essence(held.rows())


def test_csv_for_brazilian_excel(held):
    path = export(held, "rows.csv", "--excel-br", "--contracts", 1)

    assert path.read_bytes().startswith(b"\xef\xbb\xbfcontrato_id;")
    rows = csv_rows(path, delimiter=";")
    assert [(row["intervalo_inicio"], row["_utc_offset"]) for row in rows[23:26]] == [
        ("2019-02-16 23:00:00", "-2"),
        ("2019-02-16 23:00:00", "-3"),
        ("2019-02-17 00:00:00", "-3"),
    ]
    assert rows[25]["quantidade_valor"] == "-123456789012,0123456789"


def test_xlsx_has_real_dates_in_brasilia_time_and_real_numbers(held):
    rows = sheet_rows(export(held, "rows.xlsx"))

    assert [(r["intervalo_inicio"].value, r["quantidade_valor"].value) for r in rows] == [
        (
            r["intervalo_inicio"].replace(tzinfo=None),
            pytest.approx(float(r["quantidade_valor"]), 1e-14),
        )
        for r in held.rows()
    ]
    assert rows[0]["intervalo_inicio"].is_date
    assert "Synthetic" in openpyxl.load_workbook("rows.xlsx").properties.description


def test_xlsx_keeps_cnpjs_as_text_and_groups_as_json(desk):
    desk.run(desk.job("participantes", periods="2021"))

    rows = sheet_rows(export(desk, "rows.xlsx", dataset="participantes"))

    cnpjs = [row["cnpj"].value for row in rows]
    assert cnpjs == [row["cnpj"] for row in desk.rows("participantes")]
    assert any(cnpj.startswith("0") for cnpj in filter(None, cnpjs))
    group = "parte_pessoa_juridica_identificacoes"
    assert json.loads(rows[0][group].value) == desk.rows("participantes")[0][group]


def with_names(desk, names):
    for id, name in enumerate(names, 1):
        desk.market.restate("montantes_anuais", id, changes={"situacao/nome": name})
    desk.run(desk.job("montantes_anuais", contracts=list(range(1, len(names) + 1)), periods="2021"))
    return {"dataset": "montantes_anuais"}


def test_text_stays_text_in_a_spreadsheet(desk):
    names = [*FORMULAS, "#N/A", 'São "João";\nI, II']
    dataset = with_names(desk, names)

    cells = [row["situacao_nome"] for row in sheet_rows(export(desk, "a.xlsx", **dataset))]
    plain = csv_rows(export(desk, "a.csv", **dataset))
    brazilian = csv_rows(export(desk, "b.csv", "--excel-br", **dataset), delimiter=";")
    lines = export(desk, "a.jsonl", **dataset).read_text("utf-8").splitlines()

    assert [(cell.value, cell.data_type) for cell in cells] == [(name, "s") for name in names]
    for rows in (plain, brazilian):
        assert [r["situacao_nome"] for r in rows] == [*(f"'{f}" for f in FORMULAS), *names[4:]]
    assert [json.loads(line)["situacao_nome"] for line in lines] == names


def test_text_that_looks_like_an_excel_escape_is_escaped(desk):
    path = export(desk, "a.xlsx", **with_names(desk, ["a_x0041_b"]))

    with zipfile.ZipFile(path) as book:
        assert any(b"a_x005F_x0041_b" in book.read(name) for name in book.namelist())


def test_text_too_long_for_a_cell_is_refused_not_cut(desk):
    with_names(desk, ["a" * 40_000])

    done = desk.command("export", "montantes_anuais", "--to", "a.xlsx")

    assert (done.exit_code, "situacao_nome has 40,000" in done.stderr) == (2, True)
    assert [path.name for path in desk.folder.iterdir()] == ["output"]


def test_dates_at_the_ends_of_the_calendar_are_exported(desk):
    ends = {"periodoVigencia/inicio": "1800-01-01T00:00:00-03:00"}
    ends["periodoVigencia/fim"] = "9999-12-31T23:59:59-03:00"
    desk.market.restate(HOURLY, 1, changes=ends)
    desk.run(desk.job(contracts=[1], periods="2021-03-01"))

    row = sheet_rows(export(desk, "a.xlsx"))[0]

    assert row["periodo_vigencia_inicio"].value.startswith(("1799", "1800"))
    assert row["periodo_vigencia_fim"].value.isoformat() == "9999-12-31T23:59:59"
    assert csv_rows(export(desk, "a.csv"))[0]["periodo_vigencia_fim"] == ends["periodoVigencia/fim"]


def test_filters_and_columns(held):
    options = ("--contracts", "2,9", "--periods", "17/02/2019", "--columns", "contrato_id, mes")

    assert csv_rows(export(held, "a.csv", *options)) == [{"contrato_id": "2", "mes": "2"}] * 24


def test_no_match_leaves_a_header_and_says_so(held):
    done = held.command("export", HOURLY, "--to", "a.csv", "--periods", "2020")

    assert (done.exit_code, "No row" in done.stderr) == (0, True)
    assert Path("a.csv").read_text("utf-8").splitlines() == [",".join(held.table().column_names)]


@pytest.mark.parametrize("options", [("a.xlsx",), ("a.csv", "--excel-br")])
def test_more_rows_than_excel_holds_are_refused(held, monkeypatch, options):
    monkeypatch.setattr("harvester.export.tables.EXCEL_ROWS", 49)
    Path(options[0]).write_text("yesterday's")

    done = held.command("export", HOURLY, "--to", *options)

    assert (done.exit_code, "--periods" in done.stderr) == (2, True)
    assert Path(options[0]).read_text() == "yesterday's"
    export(held, *options, "--contracts", 1)


@pytest.mark.parametrize(
    ("options", "status", "cause"),
    [
        (("--to", "a.xls"), 2, ".csv, .xlsx or .jsonl"),
        (("--to", "a.jsonl", "--excel-br"), 2, "for a .csv"),
        (("--to", f"output/sandbox/{HOURLY}/a.csv"), 2, "save it elsewhere"),
        (("--to", "a.csv", "--contracts", "12a"), 2, "'12a'"),
        (("--to", "a.csv", "--output", "absent"), 2, "no harvest here"),
        (("--to", "output/sandbox/_SYNTHETIC_DATA.txt/a.csv"), 1, "cannot be written"),
    ],
)
def test_a_bad_request_is_worded(held, options, status, cause):
    done = held.command("export", HOURLY, *options)

    assert (done.exit_code, cause in done.stderr) == (status, True)


@pytest.mark.parametrize(
    ("terminal", "quiet_seconds", "shown"), [(True, 0, True), (True, 60, False), (False, 0, False)]
)
def test_only_a_long_export_on_a_terminal_shows_a_bar(
    held, monkeypatch, terminal, quiet_seconds, shown
):
    monkeypatch.setattr("harvester.export.progress._QUIET_SECONDS", quiet_seconds)
    monkeypatch.setattr("harvester.export.cells.BATCH_ROWS", 49)
    monkeypatch.setattr("click.testing._NamedTextIOWrapper.isatty", lambda _: terminal)
    monkeypatch.setenv("TERM", "xterm")

    done = held.command("export", HOURLY, "--to", "a.xlsx")

    assert ["50%" in done.stderr, "100%" in done.stderr] == [shown, shown]
    assert "Wrote 98 rows" in done.stdout
