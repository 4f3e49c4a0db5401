from datetime import date, timedelta

import pytest

from harvester.sandbox import Outage
from tests.support.desk import HOURLY, MONTHLY
from tests.support.feed import OTHER_POINT, POINT, READINGS, days

MAY = date(2023, 5, 1)


def may(day):
    return MAY.replace(day=day)


@pytest.mark.parametrize("recheck", ["daily", "taper"])
@pytest.mark.parametrize("periods", ["this month", "this year", "today"])
def test_the_last_day_of_a_period_comes_after_the_period_has_moved_on(feed, periods, recheck):
    feed.write(READINGS, pontos=POINT, periods=periods, recheck=recheck)
    for day in (date(2022, 12, 31), date(2023, 1, 1)):
        feed.readings_end_before(day)
        assert feed.run(day).complete

    assert feed.held_days()[-1] == date(2022, 12, 31)


@pytest.mark.slow
def test_what_has_left_is_followed_on_the_taper_until_it_settles(feed, desk):
    feed.write(MONTHLY, contracts=list(range(1, 102)), periods="this month", lookback=1)
    runs = [may(31), *(date(2023, 6, day) for day in (1, 2, 3, 4, 5, 16, 17))]
    runs += [date(2023, 7, 1), date(2023, 7, 20), date(2023, 9, 1)]

    asked = [day for day in runs if feed.run(day).complete and may(15) in feed.asked_days()]

    assert [f"{day:%m-%d}" for day in asked] == [
        "05-31",
        "06-01",
        "06-02",
        "06-04",
        "06-16",
        "07-01",
    ]


def test_days_between_two_runs_are_fetched_as_far_back_as_lookback(feed):
    feed.write(READINGS, pontos=POINT, periods="yesterday", lookback=1)
    for day in (may(2), may(6), date(2023, 8, 10)):
        feed.run(day)

    assert feed.held_days() == [*days(MAY, 5), *days(date(2023, 7, 10), 31)]


def test_the_time_between_two_periods_of_a_job_is_not_a_gap(feed):
    feed.write(READINGS, pontos=POINT, periods=["2023-04-10", "last month", "today"])
    for day in (may(20), may(22)):
        feed.run(day)

    assert feed.held_days() == [*days(date(2023, 4, 1), 30), *days(may(20), 3)]


def test_a_dict_and_another_file_have_no_previous_run(feed, desk):
    keys = {"pontos": POINT, "periods": "yesterday"}
    feed.run(may(2), feed.write(READINGS, name="job.yaml", **keys))
    feed.run(may(5), desk.job(READINGS, **keys))
    feed.run(may(8), desk.job(READINGS, **keys))
    feed.run(may(11), feed.write(READINGS, name="other.yaml", **keys))

    assert feed.held_days() == [may(1), may(4), may(7), may(10)]


def test_a_new_id_gets_no_past_and_a_removed_id_is_not_followed(feed, desk):
    feed.run(may(2), feed.write(READINGS, pontos=POINT, periods="yesterday"))
    feed.run(may(6), feed.write(READINGS, pontos=OTHER_POINT, periods="yesterday"))

    assert (desk.asked(), feed.asked_days()) == ({OTHER_POINT}, {may(5)})


def test_an_edited_period_keeps_following(feed):
    feed.run(may(2), feed.write(READINGS, pontos=POINT, periods="yesterday"))
    feed.run(may(9), feed.write(READINGS, pontos=POINT, periods="last 2 days"))

    assert feed.held_days() == days(MAY, 8)


def test_a_contract_that_is_registered_late_gets_the_month_that_has_left(feed, desk):
    feed.write("contratos", MONTHLY, contracts={"from": "contratos"}, periods="this month")
    desk.market.withdraw("contratos", 610003)
    feed.run(may(31))
    desk.market.restore()
    feed.run(date(2023, 6, 1))

    rows = [row for row in desk.rows(MONTHLY) if row["contrato_id"] == 610003]
    assert [row["periodo_referencia_inicio"].month for row in rows] == [5, 6]


def test_last_months_results_are_fetched_when_they_come_after_it_has_left(feed, desk):
    report = {"resultados_relatorio": {"relatorios": "SUM001", "quadros": "Q1", "tipos_evento": 1}}
    feed.write(report, agentes=520, periods="this month")
    for day in (may(31), date(2023, 6, 2)):
        assert feed.run(day).complete

    assert {row["evento_id"] for row in desk.rows("resultados_relatorio")} == {202305001000}


@pytest.mark.parametrize("wrong", [may(6), may(4), date(2024, 5, 5), date(2022, 5, 5)])
@pytest.mark.parametrize("recheck", ["daily", "taper"])
def test_a_run_under_a_wrong_clock_loses_no_day_and_leaves_no_trouble(feed, wrong, recheck):
    feed.write(READINGS, pontos=POINT, periods="yesterday", recheck=recheck)
    for day, shown in ((may(2), may(2)), (may(5), wrong), (may(9), may(9))):
        feed.readings_end_before(day)
        feed.run(shown)

    assert set(days(MAY, 8)) <= set(feed.held_days())
    assert feed.troubles() == {}


def test_a_day_that_failed_and_then_left_is_fetched(feed, desk):
    feed.write(READINGS, pontos=POINT, periods="yesterday")
    desk.behaviour.outage = Outage()
    assert not feed.run(may(2)).complete
    desk.behaviour.outage = None
    feed.run(may(3))

    assert (feed.held_days(), feed.troubles()) == (days(MAY, 2), {})


@pytest.mark.parametrize("recheck", ["daily", "taper"])
@pytest.mark.parametrize("periods", ["last 2 months", "last month"])
@pytest.mark.parametrize("days_left_out", [31, 1])
def test_rows_left_out_on_the_day_they_settle_come_back(
    feed, desk, periods, recheck, days_left_out
):
    feed.write(HOURLY, contracts=[1, 2, 3], periods=periods, lookback=1, recheck=recheck)
    feed.run(date(2023, 4, 30))
    first = date(2023, 3, 1)
    desk.market.withdraw(HOURLY, 1, first, first + timedelta(days_left_out))

    def march():
        return sum((row["contrato_id"], row["mes"]) == (1, 3) for row in desk.rows())

    assert (feed.run(MAY, accept_withdrawals=True).complete, march()) == (
        True,
        744 - 24 * days_left_out,
    )
    desk.market.restore()
    assert (feed.run(may(2)).complete, march()) == (True, 744)
    feed.run(may(3))
    assert "2023-03" not in feed.asked_months(HOURLY)
