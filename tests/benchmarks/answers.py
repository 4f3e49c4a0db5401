"""What `load` and `totals` cost, and whether their memory grows with the data."""

import json

import sqlalchemy as sa

from harvester.sandbox import Market
from tests.benchmarks.bench import HERE, HOURLY, LIFTED, amounts
from tests.database import servers


def load(bench):
    """Each figure is that of the whole client process, including its start."""
    bench.serve()
    with servers.postgresql() as server:
        url, runs = f"{server}/postgres", {}
        for name, periods in (("small", "2021-01"), ("large", "2021-01..2021-10")):
            bench.harvester("run", name, amounts(140, periods, rate=LIFTED))
            command = ("load", name, "--database", url, "--schema", name, "--json")
            run = runs[name] = bench.python("-m", "harvester", *command)
            rows = json.loads(run.stdout)["rows"]
            yield f"{rows:,} rows: {run.cpu:.1f} s of CPU, {run.megabytes:.0f} MB"
        yield f"memory, large over small: {run.megabytes / runs['small'].megabytes:.2f}"

        engine = servers.engine_for(url)
        peer_url = engine.url.render_as_string(hide_password=False)
        peer = bench.python(HERE / "peer_to_sql.py", f"large/{HOURLY}", peer_url)
        with engine.connect() as connection:
            ours, theirs = (
                connection.execute(
                    sa.text(
                        f"SELECT count(*), round(sum(quantidade_valor::numeric), 3) FROM {table}"
                    )
                ).one()
                for table in (f"large.{HOURLY}", "by_pandas")
            )
        assert ours == theirs
        yield (
            f"pandas' to_sql, {theirs[0]:,} rows: {peer.cpu:.1f} s of CPU "
            f"({peer.cpu / run.cpu:.1f} times ours), {peer.megabytes:.0f} MB"
        )


def totals(bench):
    """One meter's five-minute readings, for one year and for ten."""
    dataset, years = "medidas_cinco_minutos", ("2024", "2015..2024")
    bench.serve()
    job = {
        "datasets": [dataset],
        "medidores": Market.medidores[0],
        "periods": years[1],
        "rate": LIFTED,
    }
    rows = bench.harvester("run", "totals", job).rows
    assert rows > 1_000_000, rows
    for by in ("hour", "month"):
        command = (
            "-m",
            "harvester",
            "totals",
            dataset,
            "-o",
            "totals",
            "--by",
            by,
            "--to",
            "a.csv",
        )
        one, ten = (bench.python(*command, "--periods", periods) for periods in years)
        yield (
            f"by {by}, {rows:,} rows: {ten.cpu:.1f} s of CPU; {ten.megabytes:.0f} MB over "
            f"{one.megabytes:.0f} MB for one year: {ten.megabytes / one.megabytes:.2f}"
        )
