import json
import re
import shutil
from collections import defaultdict
from datetime import date
from pathlib import Path

import pytest
from lxml import html

from harvester.engine.stop import Stop
from harvester.status.charts import round_ticks
from harvester.status.troubles import CALM
from tests.support.desk import HOURLY

NO_DATA = 90_000_001
MONTHLY = "montantes_mensais"
OWNED, STRANGER = 610001, 72001


def status(desk):
    return json.loads(desk.command("status", "--json").stdout)


def page(desk):
    done = desk.command("status", "--html", "page.html")
    assert (done.exit_code, "Status page: page.html" in done.stdout) == (0, True)
    return html.parse("page.html").getroot()


def troubles(desk):
    return {each["kind"]: each for each in status(desk)["troubles"]}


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
    listed = page(mixed).get_element_by_id("failures").text_content()
    assert dataset["failures"]
    for failure in dataset["failures"]:
        assert failure["transaction_id"] in shown
        assert failure["transaction_id"] in listed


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


@pytest.mark.parametrize("is_older", [True, False])
@pytest.mark.parametrize(
    ("failing", "code", "other"),
    [
        ({}, "4001", {"perfil": STRANGER}),
        ({}, "3006", {"nao_validados": True}),
        ({"perfil": 79001}, "2001", {}),
    ],
)
def test_no_empty_answer_hides_a_failure(desk, failing, code, other, is_older):
    asked = {"contracts": OWNED, "periods": "2021-03"}

    def answer_with_nothing():
        desk.behaviour.bad_ids = {}
        desk.market.withdraw(HOURLY, OWNED)
        assert desk.run(desk.job({HOURLY: other}, **asked)).complete

    def fail():
        desk.behaviour.bad_ids = {} if failing else {OWNED: code}
        desk.run(desk.job({HOURLY: failing}, {MONTHLY: {"contracts": 1}}, **asked))

    for step in (answer_with_nothing, fail) if is_older else (fail, answer_with_nothing):
        step()

    assert [(each["code"], each["ids"]) for each in status(desk)["failures"]] == [(code, [OWNED])]
    assert grid(page(desk))[f"contract {OWNED}"] == ["2021-03: failed"]


def test_another_profiles_rows_make_up_for_a_failure_only_where_they_are(desk):
    job = desk.job(MONTHLY, contracts=1, periods="2021-01..2021-04")
    desk.behaviour.bad_ids = {1: "3006"}
    desk.run(job | {"perfil": STRANGER})
    desk.behaviour.bad_ids = {}
    desk.market.withdraw(MONTHLY, 1, date(2021, 3, 1), date(2021, 5, 1))
    desk.run(job)

    assert [each["periods"] for each in status(desk)["failures"]] == [["2021-03..2021-04"]]


def test_a_sound_output_is_calm_and_says_when_it_was_last_confirmed(desk, on_day):
    job = desk.job(MONTHLY, contracts=1, periods="2021-03")
    for day in (15, 20):
        on_day(2021, 7, day)
        desk.run(job, refresh=True)

    root, shown = page(desk), desk.command("status").stdout

    assert root.find(".//section").text_content().strip() == CALM
    assert (CALM in shown, troubles(desk)) == (True, {})
    for text in (shown, root.get_element_by_id("datasets").text_content()):
        assert re.search(r"(?is)last confirmed.*2021-07-20 12:00", text)


def test_every_kind_of_trouble_comes_first_with_what_to_do(desk):
    def run(contracts, periods, **options):
        desk.run(desk.job(MONTHLY, contracts=contracts, periods=periods), **options)

    run(5, "2018")
    desk.command("prune", "--all")
    run([6, 7], "2019")
    desk.market.withdraw(MONTHLY, None, date(2019, 1, 1), date(2020, 1, 1))
    run([6, 7], "2019", refresh=True)
    desk.behaviour.bad_ids = {2: "3006"}
    desk.market.withdraw(MONTHLY, 1, date(2021, 2, 1), date(2021, 3, 1))
    run([1, 2, NO_DATA], "2021")
    (desk.output / MONTHLY / "ano=2018/part-0.parquet").unlink()
    expected = {
        "lost": ("12 lost rows", "Run the jobs", "[5; 2018"),
        "failures": ("1 failure", "Run the job again", "[2; 2021"),
        "doubts": ("1 unconfirmed deletion", "--accept-withdrawals", "[6, 7; 2019"),
        "empty": ("1 empty id", "typos", f"[{NO_DATA}]"),
        "holes": ("1 hole", "--refresh-since", "1 from 2021-02-01 00:00 to 2021-03-01 00:00"),
    }

    root, shown = page(desk), desk.command("status").stdout

    first = {each.get("id"): each.text_content() for each in root.find(".//section")}
    assert list(first) == list(troubles(desk)) == list(expected)
    for kind, parts in expected.items():
        assert [part for part in parts if part not in first[kind] or part not in shown] == []
    assert CALM not in shown + root.text_content()
    assert grid(root, MONTHLY)["contract 5"][0] == "2018-01..2018-12: lost"
    assert root.xpath("//p[@class='legend']/i[@class='lost']")[0].tail.strip() == "lost"
    assert status(desk)["datasets"][0]["lost_rows"] == 12


def test_a_run_that_did_not_get_in_is_not_called_calm(desk, monkeypatch):
    job = desk.job(MONTHLY, contracts=1, periods="2021")
    desk.run(job)
    with monkeypatch.context() as wrong:
        wrong.setenv("CCEE_PASSWORD", "expired")
        desk.run(job, refresh=True)
    assert list(troubles(desk)) == ["access"]

    desk.run(job, refresh=True)

    assert troubles(desk) == {}


def test_a_run_that_stopped_early_is_not_called_calm(desk):
    stop = Stop()
    desk.behaviour.script = lambda request: stop.request()
    job = desk.job({MONTHLY: {"ids_per_request": 1}}, contracts=[1, 2, 3], periods="2021")

    assert desk.run(job | {"concurrency": 1}, stop).interrupted
    assert list(troubles(desk)) == ["unfinished"]
    assert "3; 2021]" in troubles(desk)["unfinished"]["cases"][0]


def test_empty_ids_outlast_other_jobs_until_they_have_rows_or_leave_their_job(desk):
    def run(name, contracts, *flags):
        job = desk.job(MONTHLY, contracts=contracts, periods="2021")
        desk.command("run", desk.write(job, name), *flags)
        return status(desk)["datasets"][0]["empty_ids"]

    desk.market.withdraw(MONTHLY, 2)
    assert run("first.yaml", [1, 2, NO_DATA]) == [2, NO_DATA]
    assert run("second.yaml", [3, NO_DATA + 1]) == [2, NO_DATA, NO_DATA + 1]
    desk.market.restore()
    assert run("second.yaml", [2, 3], "--refresh") == [NO_DATA]
    assert run("first.yaml", [1, 2]) == []


def test_bars_stand_in_the_columns_of_their_months(desk):
    desk.market.withdraw(MONTHLY, 1, date(2020, 11, 1), date(2021, 1, 1))
    desk.run(desk.job(MONTHLY, "montantes_anuais", contracts=1, periods="2020-11..2021-02"))
    root = page(desk)

    def columns(dataset):
        section = root.get_element_by_id(dataset)
        (count,) = set(section.xpath(".//*[@class='grid' or @class='plot']/@style"))
        return count, [(bar.get("x"), bar.get("width")) for bar in section.iter("rect")]

    assert columns(MONTHLY) == ("--months:4", [("21", "8"), ("31", "8")])
    assert columns("montantes_anuais") == ("--months:24", [("1", "118"), ("121", "118")])


@pytest.mark.parametrize(
    ("low", "high", "figures"),
    [
        (0, 18657.288, "20,000 15,000 10,000 5,000 0"),
        (0, 600, "600 400 200 0"),
        (-12.5, 31, "40 20 0 -20"),
        (0, 0.0003, "0.0003 0.0002 0.0001 0"),
        (0, 0, "1 0.5 0"),
    ],
)
def test_axis_figures_are_round(low, high, figures):
    assert [f"{tick:,f}" for tick in round_ticks(low, high)] == figures.split()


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


def test_a_dataset_with_no_month_to_draw_keeps_its_section(desk):
    desk.run(desk.job("montantes_medios", contracts=1, periods="2021-03"))
    shutil.rmtree(desk.output / "_harvester")

    root = page(desk)

    assert [each.tag for each in root.get_element_by_id("montantes_medios")] == ["h2"]
    assert "no recorded state" in root.get_element_by_id("files").text_content()


def test_totals_convert_units_and_keep_versions_apart(desk):
    desk.market.restate(HOURLY, 3, changes={"quantidade/unidadeMedida": "kWh"})
    desk.run(desk.job(contracts=[1, 2, 3], periods="2021-03-31..2021-04-01"))
    desk.run(desk.job({HOURLY: {"nao_validados": True}}, contracts=[1], periods="2021-03-31"))
    expected = defaultdict(lambda: defaultdict(float))
    for row in desk.rows():
        version = ", nao_validados true" if row["nao_validados"] else ""
        title = f"Monthly total, in MWh quantidade_valor{version}"
        per_mwh = 1000 if row["quantidade_unidade_medida"] == "kWh" else 1
        expected[title][f"2021-0{row['mes']}"] += float(row["quantidade_valor"]) / per_mwh

    assert len(expected) == 2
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

    assert "has the unit '<img src=...'" in root.text_content()
    assert list(grid(root, "medidas_finais")) == ["metering point <b>P</b>"]
    assert root.xpath("//script | //img | //link | //*[@src]") == []
    assert all(link.startswith("#") for link in root.xpath("//@href"))
    assert not re.search(r"https?:|url\(|@import", Path("page.html").read_text("utf-8"))


@pytest.mark.slow
def test_five_thousand_ids_make_a_small_page_with_the_trouble_on_top(desk):
    desk.behaviour.bad_ids = {4321: "3006"}
    desk.run(desk.job("montantes_anuais", contracts=list(range(1, 5001)), periods="2021"))

    root = page(desk)

    assert list(grid(root, "montantes_anuais")) == ["contract 4321", "4,999 contracts"]
    assert " 2500 " in root.find(".//div[@class='line']/details").text_content()
    assert Path("page.html").stat().st_size < 100_000
