"""Finding the largest page, list and period that a service takes."""

import json
from collections import Counter
from datetime import date

import pytest

from harvester.sandbox import Behaviour
from tests.benchmarks import limits as benchmark
from tests.benchmarks.bench import Bench
from tests.support.desk import HOURLY
from tests.support.truth import MARCH, assert_holds_truth

pytestmark = pytest.mark.usefixtures("clock")
MONTHLY = "montantes_mensais"
QUARTER = date(2021, 1, 1), date(2021, 4, 1)
MAX = {HOURLY: {"page_size": "max"}}


def serve(desk, **switches):
    desk.sandbox.behaviour = Behaviour(quota=None, **switches)


def quarter(desk, dataset, contracts, **keys):
    return desk.job(dataset, contracts=list(contracts), periods="2021-01..2021-03", **keys)


def answered(desk):
    return [request for request in desk.sandbox.requests if request.outcome == "ok"]


def planned(desk, job):
    return json.loads(desk.command("plan", desk.write(job), "--json").stdout)


@pytest.mark.parametrize(
    "cell",
    [
        benchmark.Cell(50),
        benchmark.Cell(73, "cut"),
        benchmark.Cell(100, ids=2, period=10),
        benchmark.Cell(ids=1, excess="ignore", period=3),
    ],
    ids=str,
)
@pytest.mark.slow
def test_a_job_of_300_requests_sends_at_most_a_tenth_more_than_it_must(desk, cell):
    sent, floor = benchmark.measure(Bench(desk.sandbox, desk.folder), cell)

    assert 300 <= floor <= sent <= 1.1 * floor


@pytest.mark.parametrize(("cap", "least"), [(500, 500), (99, 99), (20, 20), (730, 715)])
def test_a_refused_page_falls_to_the_largest_that_works(desk, cap, least):
    serve(desk, max_page_size=cap)

    result = desk.run(desk.march([1, 2, 3]) | {"datasets": [{HOURLY: {"page_size": 2000}}]})

    size = desk.sandbox.requests[-1].page_size
    assert least <= size <= cap
    assert desk.outcomes()["3006"] <= 8
    assert result.warnings == [
        f"{HOURLY}: limit lowered to {size} records in a page, as the service accepts no more"
    ]
    assert_holds_truth(desk, [1, 2, 3], *MARCH)


@pytest.mark.parametrize(("days", "months"), [(92, 3), (366, 12), (731, 24)])
def test_a_period_of_whole_months_is_as_long_as_the_service_takes(desk, days, months):
    serve(desk, max_period_days=days, max_ids=1)

    result = desk.run(desk.job(MONTHLY, contracts=[1, 2, 3, 4], periods="2015..2020"))

    assert result.rows == 4 * 72
    assert {r.rows for r in answered(desk) if r.ids == (4,)} == {months}


@pytest.mark.parametrize("periods", ["2019..2023", "2020..2023"])
def test_a_leap_year_that_is_refused_does_not_shorten_the_others(desk, periods):
    serve(desk, max_period_days=365, max_ids=1)

    result = desk.run(desk.job(MONTHLY, contracts=[1, 2, 3], periods=periods))

    assert result.complete
    assert "lowered to 365 days" in result.warnings[1]


def test_ids_left_over_in_a_short_period_get_windows_of_their_own(desk):
    serve(desk, max_period_days=3)
    desk.run(desk.march([99]))

    result = desk.run(desk.job(contracts=list(range(1, 17)), periods="2021-04"))

    # Ten contracts fill a page in two days and six in three. All sixteen together need thirty.
    assert (result.rows, result.requests) == (16 * 720, 15 + 10)


def test_a_limit_is_remembered_and_still_reported_until_it_expires(desk, clock):
    serve(desk, max_page_size=99, max_ids=2)
    desk.run(desk.march([1, 2, 3]))

    again = desk.run(desk.march([11, 12, 13]))

    assert (set(desk.outcomes()), len(again.warnings)) == ({"ok"}, 2)
    serve(desk)
    clock.skip(8 * 24 * 3600)
    desk.run(desk.march([21, 22, 23, 24]))
    assert {(len(r.ids), r.page_size) for r in desk.sandbox.requests} == {(4, 500)}


@pytest.mark.parametrize("before", [0, 1, 5])
@pytest.mark.parametrize("burst", [1, 2, 3])
def test_stray_refusals_teach_no_limit(desk, before, burst):
    later = desk.job(contracts=list(range(100, 140)), periods="2020")
    expected = planned(desk, later)["requests"]
    desk.behaviour.mishaps = [None] * before + ["3006"] * burst

    result = desk.run(quarter(desk, HOURLY, [1, 2], concurrency=1))

    assert (result.complete, result.warnings) == (True, [])
    assert planned(desk, later)["requests"] == expected


@pytest.mark.parametrize("bad", [1, 2, 6, 11, 20])
def test_a_refused_id_is_not_taken_for_the_end_of_the_list(desk, bad):
    desk.behaviour.bad_ids = {bad: "3006"}

    result = desk.run(desk.job(MONTHLY, contracts=list(range(1, 21)), periods="2021"))

    assert ([failure.ids for failure in result.failures], result.warnings) == ([(bad,)], [])
    assert len(desk.rows(MONTHLY)) == 19 * 12


def test_a_refused_day_is_not_taken_for_the_end_of_the_period(desk):
    desk.behaviour.script = lambda r: "3006" if r.start.day <= 20 <= r.end.day else None

    result = desk.run(desk.march([1]))

    assert ([f.periods for f in result.failures], result.warnings) == ([("2021-03-20",)], [])
    assert len(desk.rows()) == 30 * 24


def test_a_query_that_is_refused_at_any_size_costs_four_requests(desk):
    desk.behaviour.script = lambda request: "3006"

    result = desk.run(desk.job({"parcelas_usina": {"ativos": [1]}}, periods="2021"))

    assert (result.exit_status, result.requests, result.warnings) == (1, 4, [])


def test_many_refused_ids_cost_about_a_request_each(desk):
    desk.behaviour.bad_ids = dict.fromkeys(range(2, 42), "3006")
    singly = {MONTHLY: {"ids_per_request": 1}}

    result = desk.run(desk.job(singly, contracts=list(range(1, 51)), periods="2021"))

    assert (result.rows, result.warnings) == (10 * 12, [])
    assert result.requests <= 50 + 3 * 3


def test_a_limit_that_falls_during_the_run_is_found(desk):
    def lower_the_cap(request):
        if len(desk.sandbox.requests) == 3:
            desk.behaviour.max_page_size = 200

    desk.behaviour.script = lower_the_cap

    assert desk.run(quarter(desk, HOURLY, [1, 2, 3])).complete
    assert_holds_truth(desk, [1, 2, 3], *QUARTER)


@pytest.mark.parametrize(
    ("switches", "largest"),
    [
        ({}, 10_000),
        ({"max_page_size": 2000}, 2000),
        ({"max_page_size": 1300, "oversize_page": "cut"}, 1300),
    ],
    ids=str,
)
def test_max_finds_the_largest_page_up_to_its_own_bound(desk, switches, largest):
    serve(desk, **switches)

    result = desk.run(quarter(desk, MAX, range(1, 11)))

    assert (result.rows, result.warnings) == (21_600, [])
    assert desk.sandbox.requests[-1].page_size == largest
    assert result.requests < 21_600 / largest + 14


def test_max_stops_short_of_a_page_that_would_be_too_slow(desk):
    serve(desk, seconds_per_record=0.02)

    result = desk.run(quarter(desk, MAX, range(1, 9), timeout=120))

    assert result.rows == 8 * 2160
    assert 1500 < max(request.rows for request in desk.sandbox.requests) <= 2000


@pytest.mark.parametrize("how", ["stall", "503"])
@pytest.mark.slow
def test_max_backs_off_from_a_page_that_is_never_answered(desk, how):
    desk.behaviour.script = lambda request: how if request.page_size > 1500 else None

    result = desk.run(quarter(desk, MAX, range(1, 17), concurrency=1))

    assert (result.complete, result.rows) == (True, 16 * 2160)
    assert Counter(r.page_size for r in desk.sandbox.requests)[2500] < 30
    assert any(r.page_size == 1250 and r.page > 1 for r in answered(desk))


def test_max_does_not_blame_the_page_for_an_id_that_stalls(desk):
    desk.behaviour.bad_ids = {480: "stall"}
    job = desk.job({MONTHLY: {"page_size": "max"}}, contracts=list(range(1, 501)), periods="2021")

    result = desk.run(job)

    assert ([failure.ids for failure in result.failures], result.warnings) == ([(480,)], [])
    assert desk.outcomes()["stall"] < 15


def test_the_plan_of_a_long_job_mentions_max(desk):
    long = {"datasets": [HOURLY], "contracts": list(range(1, 501)), "periods": "2020..2021"}

    assert "page_size: max" in planned(desk, long)["notes"][0]
    assert planned(desk, long | {"contracts": [1]})["notes"] == []
    assert planned(desk, long | {"datasets": [{HOURLY: {"page_size": 400}}]})["notes"] == []
