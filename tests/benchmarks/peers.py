"""The harvester beside what people use today, on one job and one sandbox."""

from decimal import Decimal

import pyarrow as pa
import pyarrow.parquet as pq

from tests.benchmarks.bench import HERE, HOURLY, LIFTED, amounts

CONTRACTS = 100


def peers(bench):
    for setting, quota, latency in (("quota", (600, 60), 0.1), ("lifted", None, 0)):
        yield f"{setting}, {latency} s latency"
        ours = our_rows = None
        for name in ("harvester", "script", "dlt"):
            bench.serve(quota, latency)
            output = bench.folder / f"{name}-{setting}"
            run = _run(bench, name, output, quota)
            files = list(output.rglob("*.parquet"))
            rows = _essence(files)
            ours, our_rows = ours or run, our_rows or rows
            assert rows == our_rows, f"{name} got other rows"
            journal = sum(file.stat().st_size for file in output.rglob("journal.sqlite"))
            yield (
                f"  {name}: {len(rows):,} rows, {run.seconds:.1f} s, {len(run.arrivals)} requests, "
                f"{run.refused} refused, {run.cpu:.1f} s of CPU ({run.cpu / ours.cpu:.1f} times "
                f"ours), {run.megabytes:.0f} MB, {sum(f.stat().st_size for f in files) / 1e6:.1f} "
                f"MB of Parquet, {journal / 1e6:.1f} MB of journal"
            )


def _run(bench, name, output, quota):
    if name == "harvester":
        rate = {} if quota else {"rate": LIFTED}
        return bench.harvester("run", output, amounts(CONTRACTS, "2021-01..2021-06", **rate))
    per_minute = quota[0] if quota else 10**6
    return bench.python(HERE / f"peer_{name}.py", output, CONTRACTS, per_minute)


def _essence(files):
    rows = []
    for table in (pq.ParquetFile(file).read() for file in files if HOURLY in str(file)):
        hours = table["periodo_referencia_inicio"].cast(pa.timestamp("s", "UTC")).cast("int64")
        values = (Decimal(str(value)) for value in table["quantidade_valor"].to_pylist())
        rows += zip(table["contrato_id"].to_pylist(), hours.to_pylist(), values, strict=True)
    assert rows
    return sorted(rows)
