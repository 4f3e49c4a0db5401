"""This checkout beside another commit: BASE, or else release 0.1.

Both run each job at the same time, so that a machine whose speed drifts treats them alike.
"""

import compileall
import os
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from statistics import median

from tests.benchmarks.bench import HERE, LIFTED, amounts

BASE = os.environ.get("BASE", "9a79ee7")
ROUNDS = 3


def regression(bench):
    sources = sources_of(bench.folder, BASE)
    bench.serve()

    def both(output, contracts, periods, *options):
        job = amounts(contracts, periods, rate=LIFTED)

        def run(source):
            return bench.harvester("run", f"{source.name}-{output}", job, *options, source=source)

        with ThreadPoolExecutor() as pool:
            return list(pool.map(run, sources))

    rounds = range(ROUNDS)
    for contracts in (200, 2017):
        runs = [both(f"{contracts}-{n}", contracts, "2021-03") for n in rounds]
        yield _line(f"{contracts:,} contracts, a month", runs)
    runs = [both(f"200-{n}", 200, "2021-03", "--refresh") for n in rounds]
    yield _line("200 contracts, refreshed", runs)
    yield _line("172 contracts, ten years", [both("large", 172, "2014..2023")])
    for step, periods in enumerate(("2021-03", "2021", "2014..2023"), 1):
        runs = [both("large", [1000 * step + n], periods) for n in rounds]
        yield _line(f"one more contract for {periods}", runs)


def sources_of(folder, commit):
    """Both compiled, as an installed package is."""
    ours, base, root = folder / "ours", folder / "base", HERE.parents[1]
    shutil.copytree(root / "harvester", ours / "harvester")
    archive = folder / "base.zip"
    subprocess.run(["git", "archive", "-o", archive, commit, "harvester"], cwd=root, check=True)
    shutil.unpack_archive(archive, base)
    for source in (ours, base):
        compileall.compile_dir(source, quiet=1, force=True)
    return ours, base


def _line(job, runs):
    def compared(name, unit):
        ours, base = ([getattr(run, name) for run in side] for side in zip(*runs, strict=True))
        ratios = [a / b for a, b in zip(ours, base, strict=True)]
        return (
            f"{median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f}), "
            f"{median(ours):.1f} over {median(base):.1f} {unit}"
        )

    return f"{job}: CPU {compared('cpu', 's')}; peak memory {compared('megabytes', 'MB')}"
