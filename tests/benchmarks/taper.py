"""What `recheck: taper` saves in a year, and how much later it sees a restatement."""

import os
from collections import defaultdict
from contextlib import chdir, contextmanager
from datetime import date, timedelta
from statistics import mean

import pytest

from tests.benchmarks.bench import HOURLY, LIFTED
from tests.support.desk import Desk
from tests.support.feed import POINT, READINGS, Feed, days

DAYS = int(os.environ.get("DAYS", 365))
FIRST_DAY = date(2021, 1, 1)
AGES = (1, 2, 3, 5, 10, 20, 40, 60, 80)
# Each point and each meter has requests of its own, so one is harvested and counted 20 times.
FEEDS = {
    "20 points, hourly": (READINGS, {"pontos": POINT}, 20),
    "20 meters, five-minute": ("medidas_cinco_minutos", {"medidores": f"{POINT}P"}, 20),
    "100 contracts, hourly": (HOURLY, {"contracts": list(range(1, 101))}, 1),
}


@contextmanager
def virtual_feed(bench):
    bench.serve()
    with pytest.MonkeyPatch.context() as patch, chdir(bench.folder):
        for name, value in bench.sandbox.settings().items():
            patch.setenv(name, value)
        patch.setenv("HARVESTER_STATE_DIR", str(bench.folder / "state"))
        yield Feed(Desk(bench.sandbox, bench.folder), patch)


def taper(bench):
    """`daily` repeats itself every month, so it runs for one month and `taper` for the year."""
    with virtual_feed(bench) as feed:
        for name, (dataset, ids, times) in FEEDS.items():
            tapered, asked = _run(feed, dataset, ids, "taper", DAYS)
            daily, _ = _run(feed, dataset, ids, "daily", min(DAYS, 31))
            yield (
                f"{name}: {daily * times:,.0f} requests a day under daily, {tapered * times:,.1f} "
                f"under taper: {daily / tapered:.1f} times fewer"
            )
            yield f"  days late, as age: mean (most): {', '.join(_days_late(asked))}"


def _run(feed, dataset, ids, recheck, count):
    """Return the mean requests a day after the first download, and when each day was asked for."""
    keys = {"periods": "last 4 months..today", "recheck": recheck, "rate": LIFTED}
    feed.write(dataset, output=f"{dataset}-{recheck}", **ids, **keys)
    requests, asked = [], defaultdict(list)
    for today in days(FIRST_DAY - timedelta(1), count + 1):
        result = feed.run(today)
        assert result.complete
        requests.append(result.requests)
        for day in feed.asked_days():
            asked[day].append((today - day).days)
    return mean(requests[1:]), {day: ages for day, ages in asked.items() if day >= FIRST_DAY}


def _days_late(asked):
    """A restatement at some age is seen by the first request for its day from then on."""
    settled = [ages for ages in asked.values() if ages[-1] >= 89]
    for age in AGES if settled else ():
        late = [next(each for each in ages if each >= age) - age for ages in settled]
        yield f"{age}: {mean(late):.1f} ({max(late)})"
