from datetime import date, datetime

import pytest

from harvester.engine.stop import Stop
from harvester.result import Flagged, Stalled
from harvester.sandbox import Outage
from harvester.timeline import ZONE
from tests.support.desk import HOURLY, MONTHLY
from tests.support.feed import OTHER_POINT, POINT, READINGS

TODAY, TOMORROW = date(2023, 5, 20), date(2023, 5, 21)
FIVE_MINUTES, NO_DATA = "medidas_cinco_minutos", 90_000_001
FOUND = {"contracts": {"from": "contratos"}, "periods": "2023-04"}


def shown_everywhere(desk, text):
    summary = desk.command("run", "feed.yaml").stdout
    status = desk.command("status", "--html", "page.html").stdout
    page = (desk.folder / "page.html").read_text("utf-8")
    return all(text in " ".join(each.split()) for each in (summary, status, page))


def test_flagged_hours_are_counted_once_and_fail_nothing(feed, desk):
    desk.behaviour.missed_hours = "flagged"
    hour = datetime(2023, 4, 3, 5, tzinfo=ZONE)
    desk.market.restate(READINGS, POINT, hour, changes={"status": "HCI"})
    both = {READINGS: {"tipo_medicao": ["COLETA", "INSPECAO"]}}
    feed.write(both, "medidas_faltantes", pontos=POINT, medidores=f"{POINT}P", periods="2023-04")

    result = feed.run(TODAY, strict=True)

    expected = [Flagged(POINT, "HCI", 1), Flagged(POINT, "HIF", 2)]
    assert (result.exit_status, [each.flagged for each in result.datasets]) == (0, [expected, []])
    listed = result.to_dict()["datasets"][0]["flagged"]
    assert listed == feed.status()["datasets"][0]["flagged"] == list(map(vars, expected))
    assert shown_everywhere(desk, f"{POINT} has 2 hours with status HIF")
    desk.behaviour.missed_hours = "estimated"
    desk.market.restore()
    assert feed.run(TOMORROW).datasets[0].flagged == []
    assert "flagged" not in feed.troubles()


def test_a_run_counts_only_the_flagged_hours_of_its_own_ids_and_periods(feed, desk):
    desk.behaviour.missed_hours = "flagged"
    feed.run(TODAY, desk.job(READINGS, pontos=[POINT, OTHER_POINT], periods="2023-03..2023-04"))
    result = feed.run(TODAY, desk.job(READINGS, pontos=POINT, periods="2023-04"))

    assert result.datasets[0].flagged == [Flagged(POINT, "HIF", 2)]


@pytest.mark.parametrize(
    ("periods", "stops", "last"),
    [
        ("this month", date(2023, 5, 13), "2023-05-12T23:00:00-03:00"),
        ("this month", date(2023, 5, 14), None),
        ("last month", date(2023, 4, 24), "2023-04-23T23:00:00-03:00"),
        ("last month", date(2023, 4, 25), None),
        ("2023-05", date(2023, 5, 2), None),
    ],
)
def test_a_feeds_point_is_stalled_after_seven_days(feed, desk, periods, stops, last):
    desk.behaviour.stalled_points = {POINT: stops}
    feed.write(READINGS, pontos=[POINT, OTHER_POINT], periods=periods)

    result = feed.run(TODAY, strict=True)

    assert result.datasets[0].stalled == [Stalled(POINT, last)] * bool(last)
    assert (result.exit_status, list(feed.troubles())) == ((1, ["stalled"]) if last else (0, []))


def test_a_stalled_meter_is_named_after_its_readings_have_left_the_periods(feed, desk):
    desk.behaviour.stalled_points = {POINT: date(2023, 5, 10)}
    feed.write(FIVE_MINUTES, medidores=f"{POINT}P", periods="yesterday")
    feed.run(date(2023, 5, 10))

    assert feed.run(TODAY).exit_status == 0
    assert shown_everywhere(desk, f"{POINT}P, last read at 2023-05-09 23:55")
    desk.behaviour.stalled_points = {}
    feed.run(TODAY, desk.job(FIVE_MINUTES, medidores=f"{POINT}P", periods="today"))
    assert "stalled" not in feed.troubles()


def test_an_outage_stalls_no_point(feed, desk):
    feed.run(date(2023, 5, 2), feed.write(READINGS, pontos=POINT, periods="this month"))
    desk.behaviour.outage = Outage()

    assert feed.run(TODAY).datasets[0].stalled == []


@pytest.mark.parametrize(
    ("dataset", "option", "remedy"),
    [
        (READINGS, {"tipo_medicao": "INSPECAO"}, "--set tipo_medicao=INSPECAO"),
        (HOURLY, {"nao_validados": True}, "--set nao_validados=true"),
    ],
)
def test_a_second_version_of_the_same_hours_is_named(feed, desk, dataset, option, remedy):
    keys = {"pontos": POINT, "contracts": 1, "periods": "2023-04-03"}
    feed.run(TODAY, feed.write(dataset, **keys))
    feed.run(TODAY, feed.write({dataset: option}, **keys | {"periods": "2023-04-04"}))
    assert feed.troubles() == {}

    feed.write({dataset: option}, **keys)

    assert shown_everywhere(desk, f"harvester drop {dataset} {remedy}")


def test_versions_that_come_in_one_answer_are_named(feed, desk):
    desk.market.add(READINGS, POINT, date(2023, 4, 3), changes={"subTipo": "B"})
    result = feed.run(TODAY, feed.write(READINGS, pontos=POINT, periods="2023-04"))

    assert any("sub_tipo is B or L" in warning for warning in result.warnings)


def test_a_filter_that_returns_the_same_rows_makes_no_version(feed, desk):
    entries = READINGS, {READINGS: {"status_medida": "HCC"}}
    result = feed.run(TODAY, feed.write(*entries, pontos=POINT, periods="2023-04"))

    assert (result.warnings, feed.troubles()) == ([], {})


def test_a_contract_that_is_no_longer_found_is_named_until_it_returns(feed, desk):
    feed.run(TODAY, feed.write("contratos", MONTHLY, **FOUND))
    desk.market.withdraw("contratos", 610003)
    feed.run(TOMORROW)

    assert shown_everywhere(desk, f"harvester drop {MONTHLY} --contracts 610003")
    desk.market.restore()
    assert (feed.run(date(2023, 5, 22)).warnings, feed.troubles()) == ([], {})


def test_an_id_that_leaves_a_feed_with_its_period_is_not_orphaned(feed, desk):
    datasets = "parcelas_ativo", "modelagens", "parcelas_carga"
    entry = {datasets[0]: {"ativos": 3501, "perfil": 75001}}
    feed.write(entry, *datasets[1:], ativos={"from": datasets[0]}, periods="this month")
    for day in (date(2024, 6, 30), date(2024, 7, 1), date(2024, 11, 1), date(2024, 11, 2)):
        assert feed.run(day).complete

    assert desk.rows("modelagens") and desk.rows("parcelas_carga")
    assert "orphaned" not in feed.troubles()


def test_a_contract_that_another_job_lists_is_not_orphaned(feed, desk):
    feed.run(TODAY, feed.write("contratos", MONTHLY, **FOUND))
    desk.market.withdraw("contratos", 610003)
    feed.run(TOMORROW)
    feed.run(TOMORROW, feed.write(MONTHLY, name="own.yaml", contracts=610003, periods="2023-04"))

    assert (feed.troubles(), feed.run(TOMORROW).warnings) == ({}, [])


@pytest.mark.parametrize("dataset", [MONTHLY, "pld_semanal", "contratos"])
def test_rows_under_a_profile_that_the_job_has_left_are_named(feed, desk, dataset):
    keys = {"contracts": 1, "periods": "2023-04"}
    feed.run(TODAY, feed.write(dataset, **keys))
    feed.write(dataset, perfil=72001, **keys)

    assert shown_everywhere(desk, f"harvester drop {dataset} --set perfil={desk.market.profile}")


@pytest.mark.parametrize(
    "edit",
    [{"contracts": 1}, {"periods": "2022-04", "contracts": [1, 3]}, {"datasets": ["pld_semanal"]}],
)
def test_a_failure_and_an_empty_id_end_when_they_leave_their_job(feed, desk, edit):
    job = desk.job(MONTHLY, contracts=[1, 2, NO_DATA], periods="2023-04")
    desk.behaviour.bad_ids = {2: "3006"}
    feed.run(TODAY, desk.write(job, "job.yaml"))
    for other in (job | edit, desk.write(job | edit, "other.yaml")):
        feed.run(TODAY, other)
        assert list(feed.troubles()) == ["failures", "empty"]

    feed.run(TODAY, desk.write(job | edit, "job.yaml"))

    assert feed.troubles() == {}
    assert all(
        "failed" not in own for d in feed.status()["datasets"] for own in d["months"].values()
    )


def test_a_failed_day_ends_once_it_is_no_longer_followed(feed, desk):
    feed.write(READINGS, pontos=POINT, periods="yesterday", lookback=1)
    desk.behaviour.outage = Outage()
    feed.run(date(2023, 3, 2))
    desk.behaviour.outage = None
    feed.run(TODAY)

    assert feed.troubles() == {}


def test_a_mistake_in_a_job_outlasts_the_runs_of_other_jobs(feed, desk):
    def report(name):
        entry = {"resultados_relatorio": {"relatorios": name, "tipos_evento": 1, "quadros": "Q1"}}
        return feed.write(entry, agentes=520, periods="2022-05")

    feed.run(TODAY, report("XYZ999"))
    assert len(feed.troubles()["job"]) == 1
    feed.run(TODAY, desk.job(MONTHLY, contracts=1, periods="2023-04"))
    assert len(feed.troubles()["job"]) == 1
    feed.run(TODAY, report("SUM001"))
    assert feed.troubles() == {}


def test_an_unfinished_refresh_is_hidden_while_its_id_is_away(feed, desk):
    def write(*contracts):
        entry = {MONTHLY: {"ids_per_request": 1}}
        return feed.write(entry, contracts=contracts, periods="2021", concurrency=1)

    feed.run(TODAY, write(1, 2, 3, 4, 5))
    stop = Stop()
    desk.behaviour.script = lambda request: stop.request()
    assert feed.run(TODAY, stop=stop, refresh=True).interrupted
    desk.behaviour.script = None
    assert list(feed.troubles()) == ["unfinished"]

    feed.run(TODAY, write(1, 2, 3, 4))
    assert feed.troubles() == {}
    feed.run(TODAY, write(1, 2, 3, 4, 5))
    assert desk.asked() == {5}


def test_a_doubted_withdrawal_ends_only_by_an_answer(feed, desk):
    feed.run(TODAY, feed.write(HOURLY, contracts=1, periods="2023-04-03"))
    desk.market.withdraw(HOURLY, 1)
    feed.run(TOMORROW)
    feed.run(TOMORROW, feed.write(HOURLY, contracts=2, periods="2023-04-03"))
    assert list(feed.troubles()) == ["doubts"]

    desk.market.restore()
    feed.run(TOMORROW, feed.write(HOURLY, contracts=1, periods="2023-04-04"))

    assert feed.troubles() == {}
