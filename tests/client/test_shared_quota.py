"""The quota as the sandbox counts it, with real processes."""

import time

import pytest

from tests.support.traffic import busiest_window

SINGLY = {"montantes_mensais": {"ids_per_request": 1}}


def job(desk, contracts, requests, seconds):
    rate = {"requests": requests, "seconds": seconds}
    return desk.job(SINGLY, contracts=list(contracts), periods="2021", rate=rate)


def times(desk):
    return [request.time for request in desk.sandbox.requests]


@pytest.mark.slow
def test_two_runs_at_once_share_one_quota(desk):
    desk.behaviour.quota = 20, 1
    name = desk.write(job(desk, range(1, 41), 20, 1))

    runs = [desk.start("run", name, "--output", folder) for folder in "ab"]

    for run in runs:
        run.communicate()
    assert [run.returncode for run in runs] == [0, 0]
    assert desk.outcomes() == {"ok": 80}
    assert busiest_window(times(desk), 1) <= 20


@pytest.mark.slow
def test_a_restart_counts_what_the_killed_run_had_sent(desk):
    desk.behaviour.quota, desk.behaviour.mishaps = (4, 5), [None, "stall", "stall", "stall"]
    name = desk.write(job(desk, range(1, 5), 4, 5))
    killed = desk.start("run", name)
    while len(desk.sandbox.requests) < 4 and killed.poll() is None:
        time.sleep(0.01)
    killed.kill()
    killed.communicate()

    assert desk.command("run", name).exit_code == 0

    assert len(times(desk)) == 7
    assert busiest_window(times(desk), 5) == 4
