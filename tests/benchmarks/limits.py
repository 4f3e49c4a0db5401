"""Requests sent to a service with limits that the run must find, over the fewest that would do.

It only counts, so it runs in this process and on a virtual clock. Each run starts with nothing
learned. The floor is what no client could beat with windows of whole days.
"""

import math
import tempfile
from bisect import bisect_left
from dataclasses import dataclass
from datetime import date, timedelta
from pathlib import Path

import pytest

from harvester.engine.run import run_jobs
from harvester.engine.stop import Stop
from harvester.job.loader import load_job
from harvester.plan.options import Options
from harvester.sandbox import Behaviour
from harvester.settings.values import load_settings
from tests.benchmarks.bench import HOURLY, LIFTED, amounts
from tests.support.virtual import VirtualTime

SMALLEST_JOB = 300
_START = date(2021, 1, 1)
_LONGEST_LIST = 50


def cheapest(total, costs):
    """The least cost of `total` in parts, where a part of size n costs `costs[n - 1]`."""
    least = [0.0]
    for _ in range(total):
        least.append(min(map(sum, zip(costs, reversed(least), strict=False))))
    return least[-1]


@dataclass(frozen=True)
class Cell:
    page: int | None = None
    oversize: str = "refuse"
    ids: int | None = None
    excess: str = "refuse"
    period: int | None = None
    page_size: int | str | None = None
    """The job's."""

    def __str__(self):
        parts = (
            self.page and f"page {self.page} ({self.oversize})",
            self.ids and f"list {self.ids} ({self.excess})",
            self.period and f"period {self.period}",
            self.page_size and f"page_size: {self.page_size}",
        )
        return ", ".join(filter(None, parts))

    def floor(self, contracts, days):
        asked = math.inf if self.page_size == "max" else self.page_size or 500
        page, lists = min(asked, self.page or asked), min(contracts, self.ids or _LONGEST_LIST)
        sizes, lengths = range(1, lists + 1), range(1, min(days, self.period or days) + 1)

        def pages(ids, length):
            return math.ceil(ids * length * 24 / page)

        # Two bounds: each contract's days fall into windows, and each day's contracts into lists.
        of_a_contract = [min(pages(ids, length) / ids for ids in sizes) for length in lengths]
        of_a_day = [min(pages(ids, length) / length for length in lengths) for ids in sizes]
        bound = max(contracts * cheapest(days, of_a_contract), days * cheapest(contracts, of_a_day))
        return math.ceil(round(bound, 6))

    def job_size(self):
        """The fewest contracts, in whole lists, for a job of 300 requests."""
        days = 365 if self.floor(2, 365) < SMALLEST_JOB / 2 else 90
        step = self.ids or 1
        sizes = range(step, 400, step)
        return sizes[bisect_left(sizes, SMALLEST_JOB, key=lambda n: self.floor(n, days))], days


GRID = [
    *(Cell(page, how) for page in (50, 99, 137, 250, 333) for how in ("refuse", "cut")),
    *(Cell(500, how, page_size=2000) for how in ("refuse", "cut")),
    *(
        Cell(page, how, page_size="max")
        for page in (50, 730, 2000, 5000)
        for how in ("refuse", "cut")
    ),
    *(Cell(ids=ids, excess=how) for ids in (1, 3, 10) for how in ("refuse", "ignore")),
    *(Cell(period=days) for days in (3, 10, 30, 45)),
    *(Cell(ids=ids, period=days) for ids, days in ((1, 10), (1, 31), (2, 7), (5, 3))),
    Cell(ids=2, excess="ignore", period=7),
    *(Cell(100, how, ids=5, period=31) for how in ("refuse", "cut")),
    *(Cell(137, how, ids=3, period=17) for how in ("refuse", "cut")),
    Cell(1000, ids=10, period=31, page_size="max"),
    Cell(1000, "cut", ids=2, period=15, page_size="max"),
]


def measure(bench, cell):
    """The requests sent, and the floor."""
    contracts, days = cell.job_size()
    bench.sandbox.reset()
    bench.sandbox.behaviour = Behaviour(
        quota=None,
        max_page_size=cell.page,
        oversize_page=cell.oversize,
        max_ids=cell.ids,
        excess_ids=cell.excess,
        max_period_days=cell.period,
    )
    dataset = {HOURLY: {"page_size": cell.page_size} if cell.page_size else {}}
    job = amounts(contracts, f"{_START}..{_START + timedelta(days - 1)}", dataset, rate=LIFTED)
    with tempfile.TemporaryDirectory(dir=bench.folder) as folder, pytest.MonkeyPatch.context() as p:
        VirtualTime(bench.sandbox, p)
        values = bench.sandbox.settings() | {"HARVESTER_STATE_DIR": folder}
        options = Options(load_settings(values, Path(folder)), Path(folder) / "output")
        result = run_jobs([load_job(job)], options, Stop())
    assert (result.complete, result.datasets[0].rows_held) == (True, contracts * days * 24)
    return len(bench.sandbox.requests), cell.floor(contracts, days)


def limits(bench):
    ratios = []
    for cell in GRID:
        sent, floor = measure(bench, cell)
        ratios.append(sent / floor)
        yield f"{cell}: {sent} requests over a floor of {floor}: {sent / floor:.3f}"
    yield f"{len(GRID)} cells: mean {sum(ratios) / len(ratios):.3f}, worst {max(ratios):.3f}"
