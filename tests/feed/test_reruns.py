import json
from datetime import date, timedelta

import pytest

from harvester.sandbox import Outage
from tests.support.desk import HOURLY, MONTHLY
from tests.support.feed import POINT, READINGS

EVENTS, REPORTS = "eventos_contabeis", "resultados_relatorio"
OLD = date(2022, 5, 1)
FOLLOWING = {"periods": "last month", "lookback": 0, "follow_reruns": True}


def june(day):
    return date(2023, 6, day)


def old_value(desk, contract):
    (row,) = (
        row
        for row in desk.rows(MONTHLY)
        if (row["contrato_id"], row["periodo_referencia_inicio"].date()) == (contract, OLD)
    )
    return row["quantidade_valor"]


def others(desk):
    return [request for request in desk.sandbox.requests if request.dataset != EVENTS]


@pytest.fixture
def history(feed, desk):
    """March 2022 already has a re-run."""
    job = desk.job(
        MONTHLY, READINGS, contracts=[1, 2], pontos=POINT, periods=["2022-03", "2022-05"]
    )
    feed.run(june(1), job)


def test_a_new_rerun_refreshes_its_month_once_for_the_jobs_ids(feed, desk, history):
    feed.write(MONTHLY, READINGS, contracts=[1, 3], pontos=POINT, **FOLLOWING)
    feed.run(june(2))
    assert feed.asked_months(EVENTS) == ["2022-03", "2022-05", "2023-05"]
    assert feed.asked_months(MONTHLY) == ["2023-05"]
    desk.market.restate(MONTHLY, None, OLD, value="7")
    desk.market.rerun(2022, 5)

    result = feed.run(june(3))

    assert feed.asked_months(MONTHLY) == feed.asked_months(READINGS) == ["2022-05"]
    assert {id for request in others(desk) for id in request.ids} == {1, POINT}
    assert old_value(desk, 1) == 7 != old_value(desk, 2)
    assert any("2022-05" in warning for warning in result.warnings)
    assert (feed.run(june(4)).complete, others(desk), feed.troubles()) == (True, [], {})


def test_a_rerun_of_another_kind_refreshes_nothing(feed, desk, history):
    feed.run(june(2), feed.write(MONTHLY, contracts=1, **FOLLOWING))
    desk.market.rerun(2022, 5, kind=10)

    assert (feed.run(june(3)).complete, others(desk)) == (True, [])


@pytest.mark.parametrize("as_dict", [False, True])
def test_each_job_refreshes_its_own_ids(feed, desk, history, as_dict):
    jobs = [desk.job(MONTHLY, contracts=id, **FOLLOWING) for id in (1, 2)]
    jobs = jobs if as_dict else [desk.write(job, f"{n}.yaml") for n, job in enumerate(jobs)]
    feed.run(june(2), jobs)
    desk.market.restate(MONTHLY, None, OLD, value="7")
    desk.market.rerun(2022, 5)
    feed.run(june(2), jobs)

    assert old_value(desk, 1) == old_value(desk, 2) == 7


def test_a_refresh_that_failed_is_shown_and_then_finished(feed, desk, history):
    feed.run(june(2), feed.write(MONTHLY, contracts=1, **FOLLOWING))
    desk.market.restate(MONTHLY, None, OLD, value="7")
    desk.market.rerun(2022, 5)
    desk.behaviour.outage, desk.behaviour.only = Outage(), [MONTHLY]
    assert not feed.run(june(3)).complete
    assert "2022-05" in feed.troubles()["failures"][0]
    desk.behaviour.outage = None

    assert feed.run(june(4)).complete
    assert (old_value(desk, 1), feed.troubles()) == (7, {})


def test_a_failed_listing_holds_up_no_other_dataset(feed, desk):
    desk.behaviour.outage, desk.behaviour.only = Outage(), [EVENTS]
    result = feed.run(june(2), feed.write(MONTHLY, contracts=1, **FOLLOWING))

    assert {each.dataset: each.complete for each in result.datasets} == {
        MONTHLY: True,
        EVENTS: False,
    }


def test_contracts_that_were_found_for_the_old_month_are_refreshed(feed, desk):
    datasets, found = ("contratos", HOURLY), {"contracts": {"from": "contratos"}}
    feed.run(june(1), desk.job(*datasets, periods="2022-05-01", **found))
    feed.run(june(2), feed.write(*datasets, **found, **FOLLOWING | {"periods": "yesterday"}))
    desk.market.restate(HOURLY, 610001, OLD, value="7")
    desk.market.rerun(2022, 5)

    assert feed.run(june(2)).datasets[1].restatements == 24
    assert feed.asked_days(HOURLY) == {OLD}


@pytest.mark.parametrize(
    ("kind", "days"),
    [
        (1, [june(3), june(4)]),
        (10, [june(3), june(4)]),
        (1, [june(3), date(2024, 6, 4)]),
        (1, [date(2022, 6, 3), june(4)]),
    ],
)
def test_an_old_months_new_results_are_asked_for_until_they_come(feed, desk, kind, days):
    report = {REPORTS: {"relatorios": ["SUM001", "LFN001"], "quadros": "Q1"}}
    feed.run(june(1), desk.job(report, agentes=520, periods="2022-05"))
    feed.run(june(2), feed.write(report, agentes=520, **FOLLOWING))
    event = desk.market.rerun(2022, 5, kind)
    desk.market.withdraw(REPORTS, where={"evento": event})

    def has_results():
        return any(row["evento_id"] == event for row in desk.rows(REPORTS))

    for day in days:
        assert (feed.run(day).complete, has_results()) == (True, False)
    desk.market.restore()
    assert (feed.run(june(5)).complete, has_results()) == (True, True)


def test_results_that_never_come_are_not_asked_for_for_ever(feed, desk):
    report = {REPORTS: {"relatorios": "SUM001", "quadros": "Q1", "tipos_evento": 1}}
    feed.run(june(1), desk.job(report, agentes=520, periods="2022-05"))
    feed.run(june(2), feed.write(report, agentes=520, **FOLLOWING | {"periods": "2022-04"}))
    desk.market.withdraw(REPORTS, where={"evento": desk.market.rerun(2022, 5)})

    asked = []
    for week in range(8):
        feed.run(june(3) + timedelta(weeks=week))
        asked.append(bool(others(desk)))

    assert asked == [True] * 6 + [False] * 2


def test_plan_counts_the_listings(feed, desk, history):
    feed.run(june(2), feed.write(MONTHLY, contracts=1, **FOLLOWING))

    plan = json.loads(desk.command("plan", "feed.yaml", "--json").stdout)

    assert plan["requests"] == desk.run("feed.yaml").requests == 3
