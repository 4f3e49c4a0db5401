"""The harvester against its own targets. Each benchmark yields the lines of its report."""

import json
import math
import time
from statistics import mean, median

from lxml import etree

from harvester.store.opening import reading
from tests.benchmarks.bench import HOURLY, LIFTED, amounts
from tests.support.traffic import busiest_window


def requests(bench):
    bench.serve()
    for name, page_size, job in (
        ("hourly", 500, amounts(40, "2021-01..2021-03", rate=LIFTED)),
        ("monthly", 100, amounts(200, "2019..2023", "montantes_mensais", rate=LIFTED)),
    ):
        run = bench.harvester("run", name, job)
        floor = math.ceil(run.rows / page_size)
        sent = len(run.arrivals)
        yield f"{name}: {sent} requests over a floor of {floor}: {sent / floor:.2f}"


def quota(bench):
    """A slot taken once in every window is 100%. The first window's burst does not count."""
    for limit, window, latency, windows in ((30, 3, 0.02, 12), (600, 3, 0.02, 12), (600, 60, 2, 4)):
        bench.serve((limit, window), latency)
        # Small pages, so that two cores can both serve and read 200 of them a second.
        job = amounts(
            math.ceil(limit * windows / 31),
            "2021-03",
            {HOURLY: {"page_size": 24}},
            rate={"requests": limit, "seconds": window},
        )
        output = f"{limit}-{window}"
        plan = json.loads(bench.harvester("plan", output, job).stdout)
        run = bench.harvester("run", output, job)
        times = sorted(arrival.time for arrival in run.arrivals)
        used = window / mean(b - a for a, b in zip(times, times[limit:], strict=False))
        yield (
            f"{limit}/{window} s, {latency} s latency: {used:.1%} used, busiest window "
            f"{busiest_window(times, window)}, {run.refused} refused; {len(times)} requests in "
            f"{run.seconds:.1f} s, planned {plan['requests']} in {plan['seconds']:.1f} s"
        )


def small_jobs(bench):
    bench.serve((600, 60), 0.02)
    run = bench.harvester("run", "300", amounts(202, "2021-03"))
    yield f"{len(run.arrivals)} requests at the default quota: {run.seconds:.1f} s"
    job = amounts(5, "2021-01..2021-03")
    bench.harvester("run", "held", job)
    held = [bench.harvester("run", "held", job) for _ in range(9)]
    assert not any(run.arrivals for run in held)
    yield f"a job already held: {median(run.seconds for run in held):.2f} s"
    helps = [bench.python("-m", "harvester", "--help") for _ in range(9)]
    yield f"--help: {median(run.seconds for run in helps):.2f} s"


def cpu(bench):
    """Five rounds, since a shared machine's speed drifts."""
    bench.serve()
    for round in range(5):
        small = bench.harvester("run", f"200-{round}", amounts(200, "2021-03", rate=LIFTED))
        large = bench.harvester("run", f"2000-{round}", amounts(2017, "2021-03", rate=LIFTED))
        bare = _bare_parse(bench.folder / f"2000-{round}")
        yield (
            f"{large.rows:,} rows: {large.cpu:.1f} s of CPU over {bare:.1f} s for lxml: "
            f"{large.cpu / bare:.2f}; peak {large.megabytes:.0f} MB over {small.megabytes:.0f} MB "
            f"for 200 contracts: {large.megabytes / small.megabytes:.2f}"
        )


def _bare_parse(output):
    spent = 0
    with reading(output) as opened:
        for (answer,) in opened.database.rows("SELECT id FROM answer"):
            for page in opened.journal.pages(answer):
                started = time.thread_time()
                etree.fromstring(page.body)
                spent += time.thread_time() - started
    return spent


def growth(bench):
    bench.serve()
    held = bench.harvester("run", "large", amounts(172, "2014..2023", rate=LIFTED))
    bench.harvester("run", "small", amounts(172, "2021-03", rate=LIFTED))
    yield f"{held.rows:,} rows: {held.seconds:.0f} s, peak {held.megabytes:.0f} MB"
    for contract, output, periods in (
        (1001, "small", "2021-03"),
        (1001, "large", "2021-03"),
        (1002, "large", "2021"),
        (1003, "large", "2014..2023"),
    ):
        before = _stamps(bench.folder / output)
        run = bench.harvester("run", output, amounts([contract], periods, rate=LIFTED))
        written = len(_stamps(bench.folder / output) - before)
        yield (
            f"one more contract for {periods}: {written} of {len(before)} partitions written, "
            f"{run.cpu:.1f} s of CPU"
        )


def _stamps(output):
    return {(file, file.stat().st_mtime_ns) for file in output.rglob("*.parquet")}
