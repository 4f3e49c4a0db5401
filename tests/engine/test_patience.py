"""Outages, bad ids and refused logins, at the default retry waits and on a virtual clock."""

import json
from collections import Counter
from datetime import date
from itertools import pairwise

import pytest

from harvester.client.problems import Problem, Unreachable
from harvester.client.transport import Transport
from harvester.sandbox import Outage
from tests.support.desk import HOURLY
from tests.support.traffic import busiest_window
from tests.support.truth import assert_holds_truth

MONTHLY = "montantes_mensais"
SINGLY = {MONTHLY: {"ids_per_request": 1}}
YEAR = date(2021, 1, 1), date(2022, 1, 1)
MINUTE = 60


def job(*datasets, contracts=1, **keys):
    ids = list(range(1, contracts + 1))
    return {"datasets": list(datasets), "contracts": ids, "periods": "2021", **keys}


def failed_ids(result):
    return sorted(id for failure in result.failures for id in failure.ids)


@pytest.mark.slow
def test_a_job_comes_through_three_outages_of_twenty_minutes_within_the_quota(desk, clock):
    desk.behaviour.quota = 60, MINUTE
    ways, outages, served = ["503", "1001", "stall"], [], 0

    def fail_after_each_hundred(request):
        nonlocal served
        if served == 100 and ways:
            outages.append((request.time, request.time + 20 * MINUTE, ways.pop()))
            served = 0
        if outages and request.time < outages[-1][1]:
            return outages[-1][2]
        served += 1
        return None

    desk.behaviour.script = fail_after_each_hundred

    result = desk.run(job(SINGLY, contracts=400, rate={"requests": 60}))

    assert (result.exit_status, result.failures, len(outages)) == (0, [], 3)
    assert_holds_truth(desk, range(1, 401), *YEAR, MONTHLY)
    times = [request.time for request in desk.sandbox.requests]
    assert (busiest_window(times, MINUTE), desk.outcomes()["2003"]) == (60, 0)
    assert result.requests == len(times)
    for start, end, _ in outages:
        assert sum(start + 5 * MINUTE < time < end for time in times) < 2 * 15
        assert sum(end <= time < end + 5 * MINUTE for time in times) > 90


@pytest.mark.parametrize("how", ["503", "3002", "reset"])
def test_one_lone_query_waits_out_an_outage_and_keeps_its_pages(desk, clock, how):
    desk.behaviour.outage = Outage(how, after=1, seconds=10 * MINUTE)

    result = desk.run(job(HOURLY, periods="2021-03"))

    assert (result.exit_status, result.rows) == (0, 744)
    assert [r.page for r in desk.sandbox.requests if r.outcome == "ok"] == [1, 1, 2]


@pytest.mark.parametrize(("retry", "minutes"), [({}, 30), ({"patience": 300}, 5)])
@pytest.mark.slow
def test_an_outage_longer_than_the_patience_ends_the_run(desk, clock, retry, minutes):
    desk.behaviour.outage = Outage("503", after=20)

    result = desk.run(job(SINGLY, contracts=200, retry=retry))

    assert result.exit_status == 1
    assert minutes * MINUTE <= clock.now < (minutes + 2) * MINUTE
    assert "retry.patience" in result.failures[0].message
    assert failed_ids(result) == list(range(21, 201))


def test_a_dataset_that_starts_during_an_outage_waits_too(desk, clock):
    def drop_the_network(request):
        clock.is_offline = lambda: clock.now < 20 * MINUTE

    desk.behaviour.script = drop_the_network
    datasets = ["participantes", "pld_semanal"]

    assert desk.run({"datasets": datasets, "periods": "2021-03"}).exit_status == 0
    assert clock.now > 20 * MINUTE


def test_a_service_that_is_down_from_the_start_is_waited_for_once_another_answers(desk, clock):
    desk.behaviour.only = ["MontanteEnergia"]
    desk.behaviour.outage = Outage("1001", seconds=10 * MINUTE)

    assert desk.run(job(MONTHLY, "pld_semanal")).exit_status == 0


def test_the_time_that_a_machine_sleeps_is_no_part_of_an_outage(desk, clock):
    desk.behaviour.outage = Outage("503", after=1, requests=12)

    def sleep_through_the_night():
        if len(desk.sandbox.requests) == 9:
            clock.skip(8 * 60 * MINUTE)

    clock.is_offline = sleep_through_the_night

    assert desk.run(job(HOURLY, periods="2021-03")).exit_status == 0


def test_a_captive_portal_in_the_middle_of_a_run_is_an_outage(desk, clock, monkeypatch):
    direct = Transport.post

    async def intercepted(*arguments):
        if desk.sandbox.requests and clock.now < 5 * MINUTE:
            raise Unreachable(Problem("tls", "the certificate is not trusted"))
        return await direct(*arguments)

    monkeypatch.setattr(Transport, "post", intercepted)

    assert desk.run(job(SINGLY, contracts=3)).exit_status == 0


@pytest.mark.parametrize("dataset", [MONTHLY, SINGLY], ids=["lists", "singly"])
@pytest.mark.parametrize("how", ["503", "1001"])
def test_a_run_that_never_got_in_fails_fast(desk, clock, how, dataset):
    desk.behaviour.outage = Outage(how)

    result = desk.run(job(dataset, contracts=300))

    assert (result.exit_status, failed_ids(result)) == (1, list(range(1, 301)))
    assert clock.now < 90
    assert result.requests < 50


@pytest.mark.parametrize("how", ["503", "reset", "stall", "3002", "1001"])
@pytest.mark.parametrize("bad", [[7], [1, 2, 3], [5, 30, 55, 80]], ids=str)
def test_ids_that_always_fail_are_isolated_in_that_run(desk, clock, bad, how):
    desk.behaviour.bad_ids = dict.fromkeys(bad, how)

    result = desk.run(job(MONTHLY, contracts=100, timeout=10))

    assert failed_ids(result) == bad
    assert_holds_truth(desk, set(range(1, 101)) - set(bad), *YEAR, MONTHLY)
    assert clock.now < 5 * MINUTE


@pytest.mark.parametrize("good", [[], [3101, 3103]], ids=["alone", "among good ones"])
@pytest.mark.parametrize("how", ["4001", "503"])
def test_three_bad_ids_starve_no_other_dataset_and_cost_little_time(desk, clock, how, good):
    bad = [9001, 9002, 9003]
    desk.behaviour.bad_ids = dict.fromkeys(bad, how)
    datasets = [{"parcelas_ativo": {"ativos": [*bad, *good]}}, "parcelas_contrato", MONTHLY]

    result = desk.run(job(*datasets, contracts=3))

    assert [dataset.complete for dataset in result.datasets] == [False, True, True]
    assert failed_ids(result) == bad
    assert clock.now < 3 * MINUTE


@pytest.mark.slow
def test_what_failed_for_a_passing_reason_is_asked_for_at_the_end_of_the_run(desk, clock):
    def process_for_ten_minutes(request):
        is_affected = request.dataset == MONTHLY and 2 in request.ids
        return "3002" if is_affected and request.time < 10 * MINUTE else None

    desk.behaviour.script = process_for_ten_minutes
    long = {"parcelas_usina": {"ativos": list(range(1, 151))}}

    result = desk.run(job(MONTHLY, long, contracts=3, rate={"requests": 10}))

    assert (result.exit_status, result.failures) == (0, [])
    assert desk.sandbox.requests[-1].ids == (2,)
    assert "3002" not in desk.command("status").stdout


@pytest.mark.slow
def test_a_quota_that_another_program_takes_for_a_while_is_waited_for_and_regained(desk, clock):
    desk.behaviour.outage = Outage("2003", after=10, seconds=10 * MINUTE)

    result = desk.run(job(SINGLY, contracts=500, rate={"requests": 100}))

    assert result.exit_status == 0
    assert busiest_window([r.time for r in desk.sandbox.requests[-200:]], MINUTE) == 100


@pytest.mark.parametrize("refusal", ["2003", "429"])
@pytest.mark.slow
def test_a_server_at_two_thirds_of_the_rate_refuses_little(desk, clock, refusal):
    desk.behaviour.quota, desk.behaviour.quota_refusal = (40, MINUTE), refusal

    result = desk.run(job(SINGLY, contracts=200, rate={"requests": 60}))

    assert (result.complete, result.rows) == (True, 200 * 12)
    assert desk.outcomes()[refusal] < 0.1 * result.requests


def test_a_squeeze_on_the_quota_is_reported_and_slows_no_later_run(desk, clock):
    desk.behaviour.quota = 5, MINUTE
    squeezed = desk.run(job(SINGLY, contracts=30))
    desk.behaviour.quota = None
    started = clock.now

    later = desk.run(job(SINGLY, contracts=130))

    assert squeezed.complete
    assert "lowered to 5 requests in 60 s" in squeezed.warnings[0]
    assert (later.requests, later.warnings) == (100, [])
    assert clock.now - started < 5


@pytest.mark.parametrize("order", [1, -1])
def test_an_operation_that_was_not_granted_fails_alone_in_any_order(desk, clock, order):
    desk.behaviour.not_granted = ["PLD"]

    result = desk.run(job(*["pld_semanal", MONTHLY][::order]))

    assert (result.exit_status, desk.outcomes()) == (1, {"2001": 1, "ok": 1})
    assert [failure.dataset for failure in result.failures] == ["pld_semanal"]


def test_a_job_of_one_operation_that_was_not_granted_is_refused_access(desk, clock):
    desk.behaviour.not_granted = ["MontanteEnergia"]

    result = desk.run(job(SINGLY, HOURLY, contracts=9))

    assert (result.exit_status, result.requests) == (3, 1)


@pytest.mark.parametrize(("refusal", "attempts"), [("explicit", 1), ("vague", 2)])
def test_a_wrong_password_costs_two_attempts_at_most(desk, clock, monkeypatch, refusal, attempts):
    monkeypatch.setenv("CCEE_PASSWORD", "wrong")
    desk.behaviour.login_refusal = refusal

    result = desk.run(job(SINGLY, HOURLY, "pld_semanal", "participantes", "contratos", contracts=9))

    assert (result.exit_status, len(desk.sandbox.requests)) == (3, attempts)


@pytest.mark.parametrize("code", [2001, 3001, 3006, 4001, None])
def test_a_refused_profile_is_recognised_under_any_code(desk, clock, code):
    desk.behaviour.profile_refusal_code = code
    stranger = desk.market.unrepresented_profile

    result = desk.run(
        job({MONTHLY: {"perfil": stranger, "ids_per_request": 1}}, SINGLY, contracts=9)
    )

    assert Counter(r.profile for r in desk.sandbox.requests)[stranger] == 1
    assert {failure.profile for failure in result.failures} == {stranger}
    assert len(desk.rows(MONTHLY)) == 9 * 12


def progress_lines(done):
    events = map(json.loads, done.stderr.splitlines())
    return [event for event in events if event["event"] == "progress"]


def test_a_line_each_minute_gives_a_time_left_that_allows_for_the_quota(desk, clock):
    name = desk.write(job(SINGLY, contracts=110, rate={"requests": 20, "seconds": 70}))

    lines = progress_lines(desk.command("run", name))

    assert len(lines) == clock.now // MINUTE == 5
    for minutes, line in enumerate(lines, 1):
        assert (line["waiting_for"], line["total"]) == ("quota", 110)
        assert line["seconds_left"] == pytest.approx(clock.now - minutes * MINUTE, abs=8)
    assert lines[0]["wait_seconds"] == pytest.approx(10, abs=1)


def test_progress_names_an_outage_and_promises_no_time(desk, clock):
    desk.behaviour.outage = Outage("503", after=5, seconds=4 * MINUTE)

    lines = progress_lines(desk.command("run", desk.write(job(SINGLY, contracts=40))))

    assert {(line["waiting_for"], line["seconds_left"]) for line in lines} == {("outage", None)}
    assert {b["wait_seconds"] - a["wait_seconds"] for a, b in pairwise(lines)} <= {59, 60, 61}


def test_progress_names_another_run_that_holds_the_quota(desk, clock):
    rate = {"requests": 10, "seconds": 100}
    desk.run(job(SINGLY, contracts=10, rate=rate))

    lines = progress_lines(desk.command("run", desk.write(job(SINGLY, contracts=11, rate=rate))))

    assert [line["waiting_for"] for line in lines] == ["another run"]
