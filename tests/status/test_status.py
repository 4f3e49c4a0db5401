import json
import re
import shutil
from collections import defaultdict
from datetime import date
from pathlib import Path

import pytest
from lxml import html

from tests.support.desk import HOURLY

NO_DATA = 90_000_001


def status(desk):
    return json.loads(desk.command("status", "--json").stdout)


def page(desk):
    done = desk.command("status", "--html", "page.html")
    assert (done.exit_code, "Status page: page.html" in done.stdout) == (0, True)
    return html.parse("page.html").getroot()


def grid(root, dataset=HOURLY):
    lines = root.xpath(f"//section[@id='{dataset}']//div[@class='line']")
    return {line.xpath("string(span | .//summary)"): line.xpath(".//i/@title") for line in lines}


def charts(root, dataset=HOURLY):
    return {
        figure.xpath("string(figcaption)"): {
            month: float(value.replace(",", ""))
            for month, value in (title.split(": ") for title in figure.xpath(".//title/text()"))
        }
        for figure in root.xpath(f"//section[@id='{dataset}']//figure")
    }


@pytest.fixture
def mixed(desk, on_day):
    on_day(2021, 7, 15)
    desk.behaviour.bad_ids = {2: "3006"}
    desk.market.withdraw(HOURLY, 1, date(2021, 2, 1), date(2021, 3, 1))
    desk.run(desk.job(contracts=[1, 2, NO_DATA], periods="2021-01..2021-04"))
    desk.run(desk.job(contracts=[3], periods=["2021-01-10..2021-01-31", "2021-03"]))
    return desk


def test_the_grid_tells_each_state_apart(mixed):
    assert list(grid(page(mixed)).items()) == [
        ("contract 2", ["2021-01..2021-04: failed"]),
        (
            "contract 3",
            [
                "2021-01: held, some days only",
                "2021-02: missing",
                "2021-03: held",
                "2021-04: not asked",
            ],
        ),
        (
            "contract 1",
            ["2021-01: held", "2021-02: empty", "2021-03: held", "2021-04: provisional"],
        ),
        (f"contract {NO_DATA}", ["2021-01..2021-03: empty", "2021-04: provisional"]),
    ]


def test_the_table_has_each_datasets_figures_and_failures(mixed):
    (dataset,) = status(mixed)["datasets"]
    shown = mixed.command("status", "--output", mixed.output).stdout

    size = sum(file.stat().st_size for file in (mixed.output / HOURLY).rglob("*.parquet"))
    assert (dataset["rows"], dataset["ids"], dataset["size"]) == (len(mixed.table()), 2, size)
    assert dataset["months"]["2021-02"] == {"empty": 2, "failed": 1, "missing": 1}
    assert re.search(rf"{HOURLY} +3,480 +2 +2021-01..2021-04 +\d+ kB +2021-07-15 12:00", shown)
    assert "failed in 2021-01..2021-04 [2]; missing in 2021-02 [3]" in shown
    assert dataset["failures"]
    for failure in dataset["failures"]:
        assert failure["transaction_id"] in shown
        assert failure["transaction_id"] in page(mixed).get_element_by_id("failures").text_content()


def test_a_failure_goes_once_it_is_mended(mixed):
    mixed.behaviour.bad_ids = {}
    mixed.run(mixed.job(contracts=[2], periods="2021-01..2021-04"))

    assert status(mixed)["failures"] == []


def test_a_failure_under_a_wrong_profile_goes_once_another_has_answered(desk):
    desk.run(
        desk.job(
            {HOURLY: {"contracts": 1}},
            {HOURLY: {"contracts": 2, "perfil": 79001}},
            periods="2021-03",
        )
    )
    assert [failure["profile"] for failure in status(desk)["failures"]] == [79001]

    desk.run(desk.march([2]))

    assert status(desk)["failures"] == []
    assert grid(page(desk))["contract 2"] == ["2021-03: held"]


def test_a_failed_publication_is_among_the_failures(desk):
    Path("lake").write_text("a file")
    desk.run(desk.march([1]), publish="lake")

    assert [failure["code"] for failure in status(desk)["failures"]] == ["publish"]


@pytest.mark.parametrize("harm", [Path.unlink, lambda file: file.write_bytes(b"junk")])
def test_a_file_that_is_gone_or_damaged_is_not_called_held(desk, harm):
    desk.run(desk.job(contracts=[1], periods="2021-03..2021-04"))
    harm(desk.output / HOURLY / "ano=2021/mes=4/part-0.parquet")

    assert grid(page(desk)) == {"contract 1": ["2021-03: held", "2021-04: missing"]}
    assert status(desk)["datasets"][0]["rows"] == 744
    assert "harvester rebuild" in desk.command("status").stdout


def test_without_its_journal_the_rows_are_still_counted(desk):
    desk.run(desk.march([1]))
    shutil.rmtree(desk.output / "_harvester")

    assert list(charts(page(desk)).popitem()[1]) == ["2021-03"]
    assert status(desk)["datasets"][0]["rows"] == 744
    assert not (desk.output / "_harvester").exists()


def test_totals_add_neither_units_nor_versions(desk):
    desk.market.restate(HOURLY, 3, changes={"quantidade/unidadeMedida": "kWh"})
    desk.run(desk.job(contracts=[1, 2, 3], periods="2021-03..2021-04"))
    desk.run(desk.job({HOURLY: {"nao_validados": True}}, contracts=[1], periods="2021-03"))
    expected = defaultdict(lambda: defaultdict(float))
    for row in desk.rows():
        version = ", nao_validados true" if row["nao_validados"] else ""
        title = f"Monthly total, in {row['quantidade_unidade_medida']} quantidade_valor{version}"
        expected[title][f"2021-0{row['mes']}"] += float(row["quantidade_valor"])

    assert len(expected) == 3
    assert charts(page(desk)) == {t: pytest.approx(dict(m), abs=1e-3) for t, m in expected.items()}


def test_prices_are_averaged(desk):
    desk.run(desk.job("pld_horario", periods="2021-03-01..2021-03-02"))
    prices = [float(row["valor"]) for row in desk.rows("pld_horario")]

    ((title, months),) = charts(page(desk), "pld_horario").items()

    assert title.startswith("Monthly mean")
    assert months == {"2021-03": pytest.approx(sum(prices) / len(prices), abs=1e-3)}


def test_the_page_shows_restatements_and_the_rate_of_the_last_run_that_asked(desk):
    job = desk.march([1], rate={"requests": 40, "seconds": 60})
    desk.run(job)
    desk.market.restate(HOURLY, 1, date(2021, 3, 5), value="9.5")
    requests = desk.run(job, refresh=True).requests
    desk.run(job)

    root = page(desk)

    assert "-> 9.5" in root.get_element_by_id("restatements").text_content()
    assert dict(root.find(".//meter").attrib) == {"max": "40", "value": str(requests)}
    assert root.xpath("//section[@id='rate']//title/text()")[-1].endswith(f": {requests}")


def test_the_page_loads_nothing_and_text_stays_text(desk):
    markup = "<img src=x><script>alert(1)</script>"
    job = desk.job(
        HOURLY, "medidas_finais", contracts=[1], pontos=["<b>P</b>"], periods="2021-03-01"
    )
    desk.run(job)
    desk.market.restate(HOURLY, 1, changes={"quantidade/unidadeMedida": markup})
    desk.run(job, refresh=True)

    root = page(desk)

    assert f"Monthly total, in {markup}" in root.text_content()
    assert list(grid(root, "medidas_finais")) == ["metering point <b>P</b>"]
    assert root.xpath("//script | //img | //link | //*[@src]") == []
    assert all(link.startswith("#") for link in root.xpath("//@href"))
    assert not re.search(r"https?:|url\(|@import", Path("page.html").read_text("utf-8"))


def test_five_thousand_ids_make_a_small_page_with_the_trouble_on_top(desk):
    desk.behaviour.bad_ids = {4321: "3006"}
    desk.run(desk.job("montantes_anuais", contracts=list(range(1, 5001)), periods="2021"))

    root = page(desk)

    assert list(grid(root, "montantes_anuais")) == ["contract 4321", "4,999 contracts"]
    assert " 2500 " in root.find(".//details").text_content()
    assert Path("page.html").stat().st_size < 100_000
