import asyncio
import logging
import pickle
import signal
import subprocess
import sys
import threading
from pathlib import Path

import pytest

import harvester
from tests.support.truth import MARCH, assert_holds_truth


def test_the_public_names():
    assert harvester.__all__ == [
        *("DatasetResult", "Failure", "HarvesterError", "Hole", "IncompleteLoad", "IncompleteRun"),
        *("JobError", "LoadResult", "LoadedTable", "OutputError", "Result"),
        *("afetch", "arun", "fetch", "fetch_pandas", "load", "partitions", "read", "read_pandas"),
        *("read_report", "run", "totals", "totals_pandas"),
    ]
    assert all(getattr(harvester, name).__doc__ for name in harvester.__all__)


@pytest.mark.slow
def test_importing_loads_nothing_heavy_and_a_run_configures_no_logging(desk):
    script = """
import logging, sys, harvester
assert not {"pyarrow", "pandas", "aiohttp", "structlog"} & set(sys.modules)
assert harvester.run("job.yaml").rows == 744
import structlog
assert not structlog.is_configured()
assert not logging.root.handlers and not logging.getLogger("harvester").handlers
"""
    desk.write(desk.march([1]))

    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)

    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


def test_a_job_is_a_path_a_dict_or_a_list_of_them(desk):
    name = desk.write(desk.march([1]))

    results = [harvester.run(job) for job in (name, Path(name), [name, desk.march([2])])]

    assert [(result.complete, result.rows) for result in results] == [
        (True, 744),
        (True, 0),
        (True, 744),
    ]
    assert_holds_truth(desk, [1, 2], *MARCH)


def test_the_options_are_those_of_the_command(desk):
    job = desk.job(contracts=[1], periods="2021-03..2021-04")
    harvester.run(job, output="elsewhere")

    assert harvester.run(job, output="elsewhere", refresh_since="2021-04").rows == 720
    result = harvester.run(job, output=Path("elsewhere"), refresh=True, publish=Path("lake"))

    assert (result.rows, result.published_files) == (744 + 720, 2)
    assert not desk.output.exists()


async def test_run_works_inside_a_running_loop(desk):
    assert harvester.run(desk.march([1])).rows == 744


async def test_arun_leaves_the_loop_free(desk):
    loop, loop_ran = asyncio.get_running_loop(), []

    def ask_the_loop(request):
        loop_ran.append(asyncio.run_coroutine_threadsafe(asyncio.sleep(0, True), loop).result(20))

    desk.behaviour.script = ask_the_loop

    assert (await harvester.arun(desk.march([1]))).rows == 744
    assert set(loop_ran) == {True}


def long_job(desk, at_third_request):
    seen = []

    def script(request):
        seen.append(request)
        if len(seen) == 3:
            at_third_request()

    desk.behaviour.script, desk.behaviour.latency = script, 0.1
    return desk.march(range(1, 31), concurrency=1)


def assert_stopped_and_resumable(desk):
    assert len(desk.sandbox.requests) < 30
    desk.behaviour.latency = 0
    assert harvester.run(desk.march(range(1, 31))).complete
    assert_holds_truth(desk, range(1, 31), *MARCH)


async def test_a_cancelled_arun_stops_and_lets_go_of_the_output(desk):
    loop = asyncio.get_running_loop()
    job = long_job(desk, lambda: loop.call_soon_threadsafe(task.cancel))
    task = asyncio.create_task(harvester.arun(job))

    with pytest.raises(asyncio.CancelledError):
        await task

    assert_stopped_and_resumable(desk)


@pytest.mark.posix
@pytest.mark.slow
def test_an_interrupted_run_stops_and_lets_go_of_the_output(desk):
    here = threading.get_ident()
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)

    with pytest.raises(KeyboardInterrupt):
        harvester.run(long_job(desk, lambda: signal.pthread_kill(here, signal.SIGINT)))

    signal.signal(signal.SIGINT, previous)
    assert_stopped_and_resumable(desk)


def test_an_incomplete_run_raises_with_its_result(desk):
    desk.behaviour.bad_ids = {2: "3006"}

    with pytest.raises(harvester.IncompleteRun, match="3006") as raised:
        harvester.run(desk.march([1, 2]))

    result = pickle.loads(pickle.dumps(raised.value)).result
    assert (result.rows, [failure.ids for failure in result.failures]) == (744, [(2,)])
    assert not harvester.run(desk.march([1, 2]), allow_incomplete=True).complete


async def test_a_refused_login_raises_without_the_password(desk, monkeypatch):
    monkeypatch.setenv("CCEE_PASSWORD", "not-the-password")

    with pytest.raises(harvester.IncompleteRun, match="2001") as raised:
        await harvester.arun(desk.march([1]))

    assert raised.value.exit_status == 3
    assert "not-the-password" not in f"{raised.value} {raised.value.result!r}"


@pytest.mark.parametrize(
    ("job", "cause"),
    [({"datasets": ["pld_horaro"]}, "did you mean pld_horario"), ([], "empty"), (7, "type int")],
)
def test_a_bad_job_sends_nothing(desk, job, cause):
    with pytest.raises(harvester.JobError, match=cause):
        harvester.run(job)

    assert not desk.sandbox.requests


def test_warnings_and_the_log_reach_the_callers_logging(desk, caplog):
    desk.behaviour.latin1 = True
    caplog.set_level(logging.INFO, "harvester")

    result = harvester.run(desk.job("participantes", periods="2021"))

    warned = [r.getMessage() for r in caplog.records if r.levelno == logging.WARNING]
    assert warned == result.warnings != []
    assert '"event":"run_finished"' in caplog.text
