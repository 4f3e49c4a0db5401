"""A report read back, and exported, as CCEE lays it out."""

import csv
from datetime import date
from decimal import Decimal
from pathlib import Path

import openpyxl
import pyarrow as pa
import pytest
from ruamel.yaml import YAML

import harvester
from harvester.errors import JobError
from harvester.export.report import export_report
from harvester.store.read.reports import read_quadros, report_selection
from tests.support.desk import BRISK

REPORTS = "resultados_relatorio"
RESULT = "RESULTADO (R$)"


def harvest(desk, periods, agentes=520, relatorios="SUM001", tipos_evento=1, **settings):
    entry = {REPORTS: {"relatorios": relatorios, "tipos_evento": tipos_evento, **settings}}
    assert desk.run(desk.job(entry, periods=periods, agentes=agentes)).complete


def quadros(desk, relatorio, quadro=None, periods=None, agentes=None, events="latest"):
    return read_quadros(desk.output, report_selection(periods, agentes), relatorio, quadro, events)


def table(*arguments, **filters):
    (quadro,) = quadros(*arguments, **filters)
    return quadro.table


def test_versions_are_lined_up_by_name_with_amounts_as_decimals_and_codes_as_text(desk):
    harvest(desk, "2023-12..2024-01", quadros="Q1")
    rows = table(desk, "sum001", "q1")
    days = date(2023, 12, 1), date(2024, 2, 1)
    truth = desk.market.truth(REPORTS, [520], *days, quadros="Q1", tipos_evento=1)
    assert truth[0]["cabecalho"] != truth[-1]["cabecalho"]
    assert rows.column_names == ["evento_id", "agente_id", *truth[-1]["cabecalho"]]
    for name, type in zip(rows.column_names[2:], rows.schema.types[2:], strict=True):
        assert type == (pa.decimal128(38, 12) if name.endswith(")") else pa.string()), name
        cells = (dict(zip(r["cabecalho"], r["celulas"], strict=True)).get(name) for r in truth)
        read = Decimal if name.endswith(")") else str
        assert rows[name].to_pylist() == [read(cell) if cell else None for cell in cells]


def test_latest_is_the_last_run_that_has_rows_for_each_kind_and_agent(desk):
    """Agent 540 has no rows in the re-run of August."""
    harvest(desk, "2024-07..2024-08", [530, 540], tipos_evento=[1, 98], quadros="Q1")

    def events(**filters):
        rows = table(desk, "SUM001", "Q1", periods="2024-08", **filters).to_pylist()
        return [(row["evento_id"] % 1_000_000, row["agente_id"]) for row in rows]

    assert events() == [(1000, 540), (1001, 530), (98000, 530), (98000, 540)]
    assert events(events="all", agentes=530) == [(1000, 530), (1001, 530), (98000, 530)]


def test_a_row_that_does_not_fit_stays_in_sight(desk):
    desk.behaviour.ragged_row = "short"
    harvest(desk, "2024-05", quadros="Q1")
    (quadro,) = quadros(desk, "SUM001")
    unfit, whole = quadro.table.to_pylist()
    assert (unfit[RESULT], whole["_extra"]) == (None, None)
    assert "72001" in unfit["_extra"]
    assert "1 row do not match" in quadro.warning


def test_names_that_ccee_never_listed_are_errors_and_the_rest_are_empty(desk):
    assert table(desk, "SUM001", "Q1").column_names == ["evento_id", "agente_id"]
    harvest(desk, "2024-05", quadros="Q1")
    assert len(table(desk, "SUM001", "Q3")) == len(table(desk, "SUM001", "Q1", periods=2020)) == 0
    for arguments, message in [
        (("SUM002", "Q1"), "no report 'SUM002': it knows SUM001"),
        (("SUM001", "Q7"), "no quadro 'Q7': it has Q1, Q2, Q3"),
        (("SUM001", "Q1", None, None, "last"), "use latest or all"),
    ]:
        with pytest.raises(JobError, match=message):
            quadros(desk, *arguments)


def test_a_workbook_has_a_sheet_for_each_quadro_and_a_csv_takes_one(desk):
    harvest(desk, "2024-05", relatorios=["SUM001", "LFN001"], tipos_evento=[1, 10])
    summary = quadros(desk, "SUM001")
    assert export_report(desk.output, summary, Path("sum.xlsx"), False, None) == 2 + 4 + 6
    book = openpyxl.load_workbook("sum.xlsx")
    assert book.sheetnames == ["Q1", "Q2", "Q3"]
    headings, first, second, *_ = book["Q3"].values
    assert first == second
    row = dict(zip(headings, first, strict=True))
    assert row["NOME DO AJUSTE"] == "Multa, SANTA BÁRBARA D'OESTE"
    assert (row["CNPJ DO AGENTE"][:2], row["JUROS, MULTA (R$)"]) == ("00", None)
    assert row["TOTAL (R$)"] == float(summary[2].table["TOTAL (R$)"][0].as_py()) < 0
    with pytest.raises(JobError, match="Q1, Q2, Q3: choose one with --quadro"):
        export_report(desk.output, summary, Path("sum.csv"), False, None)

    due = quadros(desk, "LFN001")
    assert due[0].table.column_names[-3:-1] == ["VALOR (R$)", "VALOR (R$) (2)"]
    export_report(desk.output, due, Path("due.csv"), False, None)
    headings, cells = csv.reader(Path("due.csv").read_text(encoding="utf-8").splitlines())
    assert headings[-3:-1] == ["VALOR (R$)"] * 2
    assert Decimal(cells[-3]) + Decimal(cells[-2]) == Decimal(cells[-1])


def test_a_heading_like_a_formula_stays_text(desk):
    desk.market.restate(REPORTS, 520, changes={"cabecalho/0": "=1+1"})
    harvest(desk, "2024-05")

    for name in ("sum.csv", "sum.xlsx"):
        assert desk.command("export", "SUM001", "--quadro", "Q1", "--to", name).exit_code == 0

    assert Path("sum.csv").read_text(encoding="utf-8").startswith("evento_id,agente_id,'=1+1,")
    heading = openpyxl.load_workbook("sum.xlsx")["Q1"]["C1"]
    assert (heading.value, heading.data_type) == ("=1+1", "s")


@pytest.mark.slow
def test_the_shipped_job_leads_to_a_table_and_a_workbook(desk):
    path = Path(__file__).parents[2] / "jobs" / "settlement.yaml"
    job = YAML(typ="base").load(path.read_text(encoding="utf-8"))
    del job["environment"]
    assert desk.run({**job, **BRISK, "periods": "2024-01"}).complete
    summary = harvester.read_report("SUM001", "Q1", periods="2024")
    totals = harvester.read("resultados_acronimo")
    assert summary[RESULT].to_pylist() == totals["valor"].to_pylist()
    assert len(summary) == len(desk.market.profiles)
    assert desk.command("export", "SUM001", "--to", "sum.xlsx").exit_code == 0
    assert openpyxl.load_workbook("sum.xlsx")["Q1"].max_row == 1 + len(summary)
    done = desk.command("export", "LFN001", "--quadro", "Q1", "--agentes", 520, "--to", "lfn.csv")
    assert "Wrote 1 row" in done.stdout
