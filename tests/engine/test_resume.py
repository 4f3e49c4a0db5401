import random
import signal
import sqlite3
import time
from contextlib import closing
from datetime import date

import pyarrow.parquet as pq
import pytest

from harvester.engine.stop import Stop
from tests.support.desk import HOURLY
from tests.support.truth import MARCH, assert_holds_truth, held_amounts

CONTRACTS = list(range(1, 13))
HALF_YEAR = date(2021, 1, 1), date(2021, 7, 1)


def wait_until(condition, process):
    while not condition() and process.poll() is None:
        time.sleep(0.002)


def page_of(request):
    return request.ids, request.start, request.page


def archived_transactions(desk):
    with closing(sqlite3.connect(desk.output / "_harvester" / "journal.sqlite")) as journal:
        return {id for (id,) in journal.execute("SELECT transaction_id FROM reply")}


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.slow
def test_a_run_killed_again_and_again_ends_equal_to_the_truth(desk, seed):
    chance, requests = random.Random(seed), desk.sandbox.requests
    job = desk.write(desk.job(contracts=CONTRACTS, periods="2021-01..2021-06", concurrency=4))
    fetched, kills = set(), 0
    while True:
        requests.clear()
        process, goal = desk.start("run", job), chance.randint(1, 40)
        wait_until(lambda goal=goal: len(requests) >= goal, process)
        time.sleep(chance.uniform(0, 0.05))
        process.kill()
        process.communicate()

        assert not fetched & set(map(page_of, requests))
        archived = archived_transactions(desk)
        assert sum(r.transaction_id not in archived for r in requests) <= 4
        fetched |= {page_of(r) for r in requests if r.transaction_id in archived}
        for file in desk.output.rglob("*.parquet"):
            assert len(pq.read_table(file)) >= len(CONTRACTS) * 672
        if process.returncode == 0:
            break
        kills += 1

    assert kills >= 2
    assert_holds_truth(desk, CONTRACTS, *HALF_YEAR)
    assert desk.command("verify").exit_code == 0


class Killed(BaseException):
    pass


@pytest.mark.parametrize(
    "step",
    [
        "write.writer.PartitionWriter.stage",
        "write.commit.PendingCommit.commit",
        "write.events.EventLog.blocks",
        "journal.states.States.put",
        "files.Files.swap_in",
        "files._replace",
    ],
)
def test_a_refresh_cut_short_at_any_step_of_publishing_counts_once(desk, monkeypatch, step):
    desk.run(desk.march([1, 2]))
    desk.market.restate(HOURLY, 1, date(2021, 3, 5), date(2021, 3, 6), value="9.5")
    desk.market.withdraw(HOURLY, 2, date(2021, 3, 7), date(2021, 3, 8))

    def die(*arguments):
        raise Killed

    def die_once_fetching(request):
        dying.setattr(f"harvester.store.{step}", die)

    desk.behaviour.script = die_once_fetching
    with monkeypatch.context() as dying, pytest.raises(BaseExceptionGroup):
        desk.run(desk.march([1, 2]), refresh=True)
    desk.behaviour.script = None

    assert desk.run(desk.march([1, 2])).requests == 0
    assert_holds_truth(desk, [1, 2], *MARCH)
    assert desk.command("changes", "--json").stdout.count('"new_transaction_id"') == 48


def test_pages_of_a_failed_query_are_not_asked_for_again(desk):
    desk.behaviour.script = lambda request: "503" if request.page == 2 else None
    assert not desk.run(desk.march([1])).complete
    desk.behaviour.script = None

    desk.run(desk.march([1]))

    assert [request.page for request in desk.sandbox.requests] == [2]
    assert_holds_truth(desk, [1], *MARCH)


@pytest.mark.parametrize("refresh", [False, True])
def test_old_pages_are_not_mixed_with_data_that_has_moved(desk, refresh):
    stop = Stop()
    desk.behaviour.script = lambda request: stop.request()
    assert desk.run(desk.march([1, 2], concurrency=1), stop).interrupted
    desk.behaviour.script = None
    if refresh:
        desk.market.restate(HOURLY, 1, value="3")
    else:
        desk.market.withdraw(HOURLY, 1, date(2021, 3, 1), date(2021, 3, 2))

    assert desk.run(desk.march([1, 2]), refresh=refresh).complete

    assert_holds_truth(desk, [1, 2], *MARCH)


@pytest.mark.posix
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
@pytest.mark.slow
def test_the_first_signal_drains_and_publishes_what_is_whole(desk, name):
    desk.behaviour.latency = 0.05
    singly = {HOURLY: {"ids_per_request": 1}}
    job = desk.write(
        desk.job(singly, contracts=list(range(1, 41)), periods="2021-03", concurrency=2)
    )
    process = desk.start("run", job)
    wait_until(lambda: len(desk.sandbox.requests) >= 12, process)

    process.send_signal(getattr(signal, name))
    summary, _ = process.communicate()

    assert process.returncode == 130
    assert "Interrupted" in summary
    whole = {request.ids[0] for request in desk.sandbox.requests if request.page == 2}
    assert len(held_amounts(desk)) == 744 * len(whole) > 0
    desk.behaviour.latency = 0
    assert desk.command("run", job).exit_code == 0
    assert len(desk.sandbox.requests) == 80


@pytest.mark.posix
@pytest.mark.slow
def test_the_second_signal_stops_at_once(desk):
    desk.behaviour.mishaps = ["stall"]
    process = desk.start("run", desk.write(desk.march([1])))
    wait_until(lambda: desk.sandbox.requests, process)

    process.send_signal(signal.SIGINT)
    time.sleep(0.2)
    process.send_signal(signal.SIGINT)
    summary, _ = process.communicate()

    assert (process.returncode, summary) == (130, "")
    assert desk.run(desk.march([1])).rows == 744
