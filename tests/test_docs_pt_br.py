"""The manual in Portuguese, followed as it is written."""

import re
import shlex
import sqlite3
from contextlib import closing

import openpyxl
import pytest

import harvester
from tests.test_docs import (
    blocks,
    data_rows,
    run_python,
    save_job_and_spreadsheet,
    text_of,
    type_commands,
)


@pytest.mark.slow
def test_the_readme_fetches_prices(desk):
    # The demo takes long, and has a test of its own.
    type_commands(desk, "README.pt-BR.md", leave_out=["$ harvester demo"])
    assert len(run_python(desk, "README.pt-BR.md")["pld"]) == data_rows("pld.xlsx") == 4 * 744


@pytest.mark.slow
def test_the_first_steps_end_in_a_workbook(desk):
    page = "docs/pt-BR/primeiros-passos.md"
    save_job_and_spreadsheet(desk, page)
    type_commands(desk, page)
    assert data_rows("montantes.xlsx") == 2 * 91 * 24
    assert len(run_python(desk, page)["por_mes"]) == 2 * 3


def test_the_jobs_page_exports_a_report_with_a_sheet_for_each_quadro(desk):
    page = "docs/pt-BR/jobs.md"
    *_, reports = blocks(page, "yaml")
    (desk.folder / "job.yaml").write_text(reports, encoding="utf-8")
    harvester.run("job.yaml")
    type_commands(desk, page)
    assert {"Q1", "Q2", "Q3"} <= set(openpyxl.load_workbook("sumario.xlsx").sheetnames)


@pytest.mark.slow
def test_the_daily_feed_is_scheduled_audited_and_trimmed(desk, on_day):
    page = "docs/pt-BR/carga-diaria.md"
    (desk.folder / "diario.yaml").write_text(next(blocks(page, "yaml")), encoding="utf-8")
    (scheduled,) = set(re.findall(r"harvester (run .*?) >", text_of(page)))
    on_day(2024, 4, 10)
    assert desk.command(*shlex.split(scheduled)).exit_code == 0

    on_day(2024, 4, 11)
    type_commands(desk, page)

    assert data_rows("faturado.xlsx") == 2 * 744
    assert {row["contrato_id"] for row in desk.rows()} == {1024568}


def test_the_totals_equal_the_sums_in_the_database(desk):
    page = "docs/pt-BR/totais-e-banco.md"
    type_commands(desk, page)
    assert (len(run_python(desk, page)["meses"]), data_rows("diario.xlsx")) == (2, 29)

    headings, *months = openpyxl.load_workbook("mensal.xlsx").active.values
    with closing(sqlite3.connect("ccee.db")) as database:
        sums = [row[-1] for row in database.execute(*blocks(page, "sql"))]
    assert len(sums) == 4
    assert sorted(sums) == pytest.approx(sorted(row[headings.index("mwh")] for row in months))
