"""What a daily feed costs after a year, and what reading a past day costs."""

import os
import random
import shutil
import time
from collections import defaultdict
from contextlib import chdir
from datetime import date, datetime, timedelta
from statistics import median

import pytest
from click.testing import CliRunner

import harvester
from harvester.cli import cli
from harvester.timeline import DAY, ZONE
from tests.benchmarks.bench import HOURLY, LIFTED, amounts
from tests.support.virtual import VirtualTime

CONTRACTS = 10
DAYS = int(os.environ.get("DAYS", 365))
RESTATED_EACH_WEEK = 3


def feed(bench):
    """In this process, on a virtual clock. The sandbox's own CPU is left out."""
    bench.serve()
    with pytest.MonkeyPatch.context() as patch, chdir(bench.folder):
        for name, value in bench.sandbox.settings().items():
            patch.setenv(name, value)
        patch.setenv("HARVESTER_STATE_DIR", str(bench.folder / "state"))
        clock, cpu = VirtualTime(bench.sandbox, patch), _clients_cpu(bench.sandbox, patch)
        daily = amounts(CONTRACTS, "last 4 months..today", rate=LIFTED)
        chance, today = random.Random(0), date(2021, 1, 1)
        for day in range(DAYS):
            today += timedelta(1)
            clock.skip(datetime(*today.timetuple()[:3], 6, tzinfo=ZONE).timestamp() - time.time())
            for _ in range(RESTATED_EACH_WEEK * (day % 7 == 6)):
                contract, when = (
                    chance.randint(1, CONTRACTS),
                    today - timedelta(chance.randint(2, 80)),
                )
                bench.sandbox.market.restate(HOURLY, contract, when, value=str(day))
            harvester.run(daily, output="feed")
        first = harvester.read(HOURLY, "feed", columns=["intervalo_inicio"])[0][0].as_py().date()
        harvester.run(daily | {"periods": f"{first}..{today}"}, output="fresh")
        tables = [
            harvester.read(HOURLY, o, columns=["quantidade_valor"]) for o in ("feed", "fresh")
        ]
        assert tables[0] == tables[1]
        old, new = (_private_size(bench.folder / name) for name in ("feed", "fresh"))
        rows = f"{len(tables[0]):,} rows after {DAYS} days"
        yield f"{rows}: _harvester has {old:,} B over {new:,} B: {old / new:.2f}"

        spent = defaultdict(lambda: ([], []))
        for _ in range(5):
            clock.skip(DAY)
            for side, output in enumerate(("feed", "fresh")):
                root = bench.folder / output
                spent["a day's run"][side].append(cpu(harvester.run, daily, output=output))
                spent["rebuild"][side].append(cpu(_rebuild, root))
                shutil.rmtree(root / HOURLY)
                spent["rebuild, files deleted"][side].append(cpu(_rebuild, root))
                shutil.rmtree(root / HOURLY)
                command = bench.python("-m", "harvester", "rebuild", root)
                spent["the same as a command, start-up included"][side].append(command.cpu)
        for name, sides in spent.items():
            old, new = map(median, sides)
            yield f"{name}: {old:.2f} s of CPU over {new:.2f} s: {old / new:.2f}"


def _clients_cpu(sandbox, patch):
    receive, served = sandbox._desk.receive, [0]

    def timed(call):
        started = time.thread_time()
        try:
            return receive(call)
        finally:
            served[0] += time.thread_time() - started

    def cpu(function, *arguments, **keywords):
        started = time.process_time() - served[0]
        function(*arguments, **keywords)
        return time.process_time() - served[0] - started

    patch.setattr(sandbox._desk, "receive", timed)
    return cpu


def _rebuild(root):
    assert CliRunner().invoke(cli, ["rebuild", str(root)]).exit_code == 0


def _private_size(root):
    return sum(file.stat().st_size for file in (root / "_harvester").rglob("*") if file.is_file())


def history(bench):
    bench.serve()
    job, root = amounts(100, "2021-01..2021-03", rate=LIFTED), bench.folder / "history"

    def run(*options, **keys):
        bench.harvester("run", root, job | keys, *options)
        return _private_size(root)

    def pruned():
        bench.python("-m", "harvester", "prune", "--all", root)
        return _private_size(root)

    first = run()
    yield f"the same values again: {run('--refresh') / first - 1:.2%} more in _harvester"
    moment, size = datetime.now(ZONE), pruned()
    for what, contracts in (("5 contracts", range(1, 101, 20)), ("every row", range(1, 101))):
        for contract in contracts:
            bench.sandbox.market.restate(HOURLY, contract, value=f"{contract}.{len(what)}")
        # A page for each query, as the sandbox revises a query's records anew for every page.
        run("--refresh", datasets=[{HOURLY: {"page_size": 2500, "ids_per_request": 1}}])
        before, size, rows = size, pruned(), len(contracts) * 2160
        plain, past = (_median_seconds(root, as_of=when) for when in (None, moment))
        yield (
            f"{what} restated: {(size - before) / rows:.1f} B a changed row; as_of {past:.3f} s "
            f"over a plain read's {plain:.3f} s: {past / plain:.2f}"
        )


def _median_seconds(root, **filters):
    spent = []
    for _ in range(9):
        started = time.perf_counter()
        assert len(harvester.read(HOURLY, root, **filters)) == 216_000
        spent.append(time.perf_counter() - started)
    return median(spent)
