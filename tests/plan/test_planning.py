import json
import math

import pytest

from harvester.client.access import Destination, warnings_about
from harvester.job.loader import load_job
from harvester.settings.values import Settings
from tests.support.desk import HOURLY


def plan(desk, job, *flags):
    desk.sandbox.requests.clear()
    done = desk.command("plan", desk.write(job), "--json", *flags)
    assert (done.exit_code, desk.sandbox.requests) == (0, [])
    return json.loads(done.stdout)


@pytest.mark.parametrize(
    ("dataset", "contracts", "periods", "page_size"),
    [
        (HOURLY, 40, "2021-01..2021-03", 500),
        (HOURLY, 1, "2021..2022", 500),
        ("montantes_mensais", 200, "2019..2023", 100),
        ("montantes_mensais", 7, "2015..2023", 100),
    ],
)
@pytest.mark.slow
def test_pages_come_back_full_as_the_plan_said(desk, dataset, contracts, periods, page_size):
    job = desk.job(dataset, contracts=list(range(1, contracts + 1)), periods=periods)
    planned = plan(desk, job)

    result = desk.run(job)

    assert result.complete
    assert result.requests <= 1.1 * math.ceil(result.rows / page_size)
    assert (planned["requests"], planned["exact"]) == (result.requests, True)


@pytest.mark.parametrize(
    "dataset",
    [
        {"medidas_finais": {"pontos": "SINTET3101-01"}},
        {"medidas_cinco_minutos": {"medidores": "SINTET3101-01P", "periods": "2021-03"}},
        "pld_horario",
        "pld_semanal",
        {"montantes_anuais": {"contracts": list(range(1, 90))}},
    ],
    ids=lambda dataset: dataset if isinstance(dataset, str) else next(iter(dataset)),
)
@pytest.mark.slow
def test_the_plan_of_every_kind_of_series_is_within_a_tenth(desk, dataset):
    job = desk.job(dataset, periods="2020-07..2021-08")

    assert plan(desk, job)["requests"] == pytest.approx(desk.run(job).requests, rel=0.1)


def test_the_plan_shows_what_is_held_and_what_is_missing(desk):
    desk.run(desk.march([1]))
    job = desk.march([1, 2])

    (shown,) = plan(desk, job)["datasets"]

    assert (shown["rows_held"], shown["held_share"], shown["missing_ids"]) == (744, 0.5, 1)
    assert (shown["missing_periods"], shown["requests"]) == (["2021-03"], 2)
    assert plan(desk, job, "--refresh")["requests"] == 3
    assert plan(desk, desk.march([1]))["requests"] == 0


def test_the_plan_writes_nothing_and_says_what_it_cannot_know(desk):
    job = desk.job("contratos", HOURLY, contracts={"from": "contratos"}, periods="2021")

    text = desk.command("plan", desk.write(job)).stdout

    assert "unknown until contratos" in text
    assert "At least" in text
    assert not desk.output.exists()


def test_the_plans_time_is_that_of_the_busiest_service(desk):
    job = {"datasets": [HOURLY, "pld_horario"], "contracts": list(range(1, 201)), "periods": "2021"}

    planned = plan(desk, job)

    busiest = planned["datasets"][0]["requests"]
    assert busiest / 10 - 60 <= planned["seconds"] <= busiest / 10


def test_adding_a_contract_rewrites_only_the_partitions_that_it_touches(desk):
    desk.run(desk.job(contracts=[1, 2], periods="2021-01..2021-04"))
    before = {file: file.stat().st_mtime_ns for file in desk.output.rglob("*.parquet")}

    desk.run(desk.march([3]))

    rewritten = [file for file, time in before.items() if file.stat().st_mtime_ns != time]
    assert [file.parent.name for file in rewritten] == ["mes=3"]


def test_a_slow_query_holds_up_neither_the_others_nor_their_partitions(desk):
    def hold_january_until_march_is_written(request):
        march_is_written = any(desk.output.glob(f"{HOURLY}/ano=2021/mes=3/*.parquet"))
        return "3002" if request.start.month == 1 and not march_is_written else None

    desk.behaviour.script = hold_january_until_march_is_written
    retry = {"attempts": 100, "first_wait": 0.2, "max_wait": 0.2}

    assert desk.run(desk.job(contracts=[1], periods=["2021-01", "2021-03"], retry=retry)).complete
    assert desk.outcomes()["3002"]


@pytest.mark.parametrize(
    ("environment", "requests", "seconds", "warned"),
    [
        ("production", 600, 60, False),
        ("production", 10, 1, False),
        ("production", 601, 60, True),
        ("pilot", 11, 1, True),
        ("sandbox", 5000, 1, False),
    ],
)
def test_a_rate_above_ccees_quota_is_warned_of(environment, requests, seconds, warned):
    rate = {"requests": requests, "seconds": seconds}
    job = load_job({"datasets": ["representados"], "environment": environment, "rate": rate})

    warnings = list(warnings_about(job, Destination.of(job, Settings()), None))

    assert any("above CCEE's quota" in warning for warning in warnings) == warned
