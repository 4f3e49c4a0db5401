"""The benchmarks: `python -m tests.benchmarks [NAME...]`. Needs the `bench` extra, and POSIX."""

import argparse
import os
import platform
from importlib.metadata import version

from tests.benchmarks import (
    answers,
    excel,
    feed,
    lake,
    left_alone,
    limits,
    peers,
    regression,
    taper,
    targets,
)
from tests.benchmarks.bench import fresh_bench

BENCHMARKS = {
    each.__name__: each
    for each in (
        *(targets.requests, targets.quota, targets.small_jobs, targets.cpu, targets.growth),
        *(limits.limits, feed.feed, feed.history, excel.excel, peers.peers, regression.regression),
        *(answers.load, answers.totals, lake.lake, taper.taper, left_alone.left_alone),
    )
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(BENCHMARKS)}")
names = parser.parse_args().names or list(BENCHMARKS)
if unknown := set(names) - BENCHMARKS.keys():
    parser.error(f"{min(unknown)} is not one of {', '.join(BENCHMARKS)}")

libraries = ", ".join(f"{name} {version(name)}" for name in ("pyarrow", "lxml", "pandas"))
print(f"{os.cpu_count()} cores, Python {platform.python_version()}, {libraries}")
for name in names:
    print(f"\n{name}", flush=True)
    with fresh_bench() as bench:
        for line in BENCHMARKS[name](bench):
            print(f"  {line}", flush=True)
