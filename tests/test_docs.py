"""The manual, followed as it is written."""

import re
import runpy
import shlex
import textwrap
from datetime import date
from pathlib import Path

import duckdb
import openpyxl
import pandas
import polars
import pytest

import harvester

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]


def text_of(page):
    return (ROOT / page).read_text(encoding="utf-8")


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def blocks(page, language):
    return map(textwrap.dedent, re.findall(rf"(?s)```{language}\n(.*?) *```", text_of(page)))


def type_commands(desk, page, leave_out=()):
    lines = [line for block in blocks(page, "console") for line in block.splitlines()]
    assert lines
    for line in (line for line in lines if line not in leave_out):
        done = desk.command(*shlex.split(line.removeprefix("$ harvester ")))
        assert done.exit_code == 0, f"{line}\n{done.output}"


def run_python(desk, page):
    script = desk.folder / "script.py"
    script.write_text("".join(blocks(page, "python")), encoding="utf-8")
    return runpy.run_path(str(script))


def save_job_and_spreadsheet(desk, page):
    (desk.folder / "job.yaml").write_text(next(blocks(page, "yaml")), encoding="utf-8")
    book = openpyxl.Workbook()
    for row in (["Carteira"], [], ["Contrato", "Cliente"], [1024568, "A"], [1025763, "B"]):
        book.active.append(row)
    book.save(desk.folder / "carteira.xlsx")


def data_rows(workbook):
    return sum(1 for _ in openpyxl.load_workbook(workbook, read_only=True).worksheets[0].rows) - 1


@pytest.mark.slow
def test_the_guides_lead_from_a_spreadsheet_to_a_chart_a_status_page_and_exports(
    desk, monkeypatch, on_day
):
    on_day(2024, 4, 10)
    monkeypatch.setenv("MPLBACKEND", "agg")
    save_job_and_spreadsheet(desk, "docs/getting-started.md")
    type_commands(desk, "docs/getting-started.md")
    assert run_python(desk, "docs/getting-started.md")["days"].shape == (91, 2)
    assert (desk.folder / "energia.png").read_bytes().startswith(b"\x89PNG")
    desk.market.restate("montantes_modularizados", 1024568, date(2024, 3, 5), value="9.5")
    on_day(2024, 4, 11)
    type_commands(desk, "docs/status.md")
    assert "1025763" in (desk.folder / "status.html").read_text(encoding="utf-8")
    type_commands(desk, "docs/export.md")
    assert data_rows(desk.folder / "march.xlsx") == 2 * 744
    invoiced = pandas.read_csv(desk.folder / "invoiced.csv")["quantidade_valor"]
    now = harvester.read_pandas("montantes_modularizados", periods="2024-03")["quantidade_valor"]
    assert (len(invoiced), (invoiced != now).sum()) == (2 * 744, 24)


def test_the_upkeep_page_drops_one_month_of_one_contract_and_fetches_it_again(desk):
    job = desk.job(contracts=[1024568, 1025763], periods="2024-02-29..2024-03-01")
    desk.command("run", desk.write(job))
    desk.sandbox.requests.clear()

    type_commands(desk, "docs/upkeep.md")

    assert (desk.asked(), len(desk.rows())) == ({1025763}, 2 * 48)
    assert sum(request.rows for request in desk.sandbox.requests) == 24


def test_the_python_page_runs_and_names_the_whole_api(desk):
    names = run_python(desk, "docs/python.md")
    assert (names["table"].num_rows, len(names["frame"])) == (1, 24)
    assert names["then"] == harvester.read("montantes_mensais")
    text = text_of("docs/python.md")
    assert [name for name in harvester.__all__ if not re.search(rf"[` ]{name}[`(]", text)] == []


def test_the_incremental_load_copies_only_the_partitions_that_changed(desk):
    update_copy, copy = run_python(desk, "docs/python.md")["update_copy"], desk.folder / "copy"
    job = desk.job("montantes_mensais", contracts=[1024568, 1025763], periods="2022..2023")
    desk.run(job)
    assert update_copy(copy) == ["2022"]

    desk.run(job, refresh=True)
    assert update_copy(copy) == []

    desk.market.withdraw("montantes_mensais", 1024568, date(2023, 5, 1))
    desk.run(job, refresh=True)
    assert update_copy(copy) == ["2023"]
    listed = harvester.partitions("montantes_mensais")
    assert [len(pandas.read_csv(copy / f"{year}.csv")) for year in (2022, 2023)] == [24, 23]
    assert (
        [len(pandas.read_parquet(p.path)) for p in listed] == [p.rows for p in listed] == [24, 23]
    )


def test_the_totals_page_runs(desk):
    ids = {"contracts": 1024568, "pontos": desk.market.pontos[0]}
    datasets = ("medidas_finais", "montantes_modularizados", "pld_horario")
    desk.run(desk.job(*datasets, periods="2024-01-31..2024-02-01", **ids))
    type_commands(desk, "docs/totals.md")
    names = run_python(desk, "docs/totals.md")
    assert (data_rows("days.xlsx"), len(names["months"]), len(names["prices"])) == (2, 2, 8)


@pytest.mark.slow
def test_the_fetch_page_and_the_readmes_fetch_run(desk):
    type_commands(desk, "docs/fetch.md")
    names = run_python(desk, "docs/fetch.md")
    assert (data_rows("may.xlsx"), len(names["hours"])) == (2 * 744, 744)
    assert set(names["plants"]["ativo_id"]) == {3101}
    (line,) = re.findall(r"harvester (fetch .*)", "".join(blocks("README.md", "sh")))
    assert desk.command(*line.split()).exit_code == 0
    assert data_rows("pld.xlsx") == 4 * 744


def test_the_reading_lines_give_rows_in_time_order(desk):
    job = desk.job(contracts=[1], periods=["2021-02-01", "2021-10-01"], output="output/production")
    desk.run(job)
    page = text_of("docs/python.md")
    lines = re.findall(r"(?m)^\| (?:pandas|Polars|DuckDB) \| `(.*)` \|$", page)
    first, second, sql = (line.replace("pld_horario", "montantes_modularizados") for line in lines)

    frames = [
        run_python(desk, "README.md")["hours"],
        eval(first),
        eval(second, {"polars": polars}).collect(),
    ]
    for rows in (*frames, duckdb.sql(sql).df()):
        assert list(rows["mes"]) == [2] * 24 + [10] * 24


JOB_PAGES = [page for page in PAGES if re.search(r"(?m)^datasets:", text_of(page))]


@pytest.mark.slow
@pytest.mark.parametrize("page", JOB_PAGES, ids=name_of)
def test_every_example_of_a_job_gives_rows_in_the_sandbox(desk, page):
    save_job_and_spreadsheet(desk, page)
    (desk.folder / "carteira.csv").write_text("Contrato\n1024568\n", encoding="utf-8")
    for job in blocks(page, "yaml"):
        # The last month of a range is enough, and takes a fraction of the time.
        shortened = re.sub(r"\d{4}-\d\d\.\.", "", job).replace(": 2024\n", ": 2024-12\n")
        (desk.folder / "job.yaml").write_text(shortened, encoding="utf-8")
        result = harvester.run("job.yaml", strict=True)
        assert [each.dataset for each in result.datasets if not each.rows_held] == []


def test_the_point_that_getting_started_names_has_readings(desk):
    (point,) = re.findall(r"`pontos: \[(.*)\]`", text_of("docs/getting-started.md"))
    assert len(harvester.fetch("medidas_finais", pontos=point, periods="2024-01-01")) == 24


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", text_of(page))
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def links(page):
    """Yield the file and the anchor of each link that stays in the repository."""
    for path, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", text_of(page)):
        yield (page.parent / path if path else page).resolve(), anchor


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    for target, anchor in links(page):
        assert target.exists(), target
        assert not anchor or anchor in anchors(target), f"{target}#{anchor}"


@pytest.mark.parametrize(
    ("readme", "folder"), [("README.md", "docs"), ("README.pt-BR.md", "docs/pt-BR")]
)
def test_each_readme_links_every_page_in_its_language(readme, folder):
    linked = {target for target, _ in links(ROOT / readme)}
    assert set((ROOT / folder).resolve().glob("*.md")) - linked == set()
