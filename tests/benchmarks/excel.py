"""What an export to Excel costs, beside one of the same rows to CSV."""

from statistics import median

from tests.benchmarks.bench import HOURLY, LIFTED, amounts


def excel(bench):
    """The CPU of an export that matches no row is that of starting, and is taken off."""

    def cpu(name, *options):
        command = ("-m", "harvester", "export", HOURLY, "--output", "excel", "--to", name)
        return bench.python(*command, *options).cpu

    bench.serve()
    rows = bench.harvester("run", "excel", amounts(100, "2021-01..2021-03", rate=LIFTED)).rows
    rounds = [(cpu("a.xlsx"), cpu("a.csv"), cpu("b.csv", "--periods", "2020")) for _ in range(3)]
    xlsx, csv, start = map(median, zip(*rounds, strict=True))
    yield (
        f"{rows:,} rows: {xlsx:.1f} s of CPU for xlsx over {csv:.1f} s for CSV: {xlsx / csv:.2f}; "
        f"less {start:.1f} s to start: {(xlsx - start) / (csv - start):.2f}"
    )
