"""A lake in a folder, and what a user would read from it."""

import json
import time
from datetime import date, datetime
from pathlib import Path

import pyarrow.parquet as pq

import harvester
from harvester.timeline import ZONE
from tests.support.desk import MONTHLY
from tests.support.truth import true_amounts

FILE = f"{MONTHLY}/ano=2021/part-0.parquet"
STATE = f"_harvester/state/{MONTHLY}/ano=2021.zip"


def year(desk, contracts, periods="2021"):
    return desk.job(MONTHLY, contracts=list(contracts), periods=periods)


def truth(desk, contracts, first_year=2021):
    return true_amounts(desk, contracts, date(first_year, 1, 1), date(2022, 1, 1), MONTHLY)


def amounts(table):
    """Return each row's contract, epoch second and value, sorted. A doubled row shows twice."""
    return sorted(
        (
            row["contrato_id"],
            int(row["periodo_referencia_inicio"].timestamp()),
            row["quantidade_valor"],
        )
        for row in table.to_pylist()
    )


def read(output, **filters):
    return amounts(harvester.read(MONTHLY, output, **filters))


def now():
    return datetime.fromtimestamp(time.time(), ZONE)


def said(desk, *arguments):
    """Return what a command prints as JSON."""
    return json.loads(desk.command(*arguments, "--json").stdout)


def files_in(folder):
    files = (file for file in Path(folder).rglob("*") if file.is_file() and file.suffix != ".lock")
    return {file.relative_to(folder).as_posix(): file.read_bytes() for file in files}


class LakeInFolder:
    def __init__(self, desk, name="lake"):
        self.desk, self.path = desk, desk.folder / name
        self.uri = self.path.as_uri()

    def run(self, job, **options):
        """Run a job with the lake as its output."""
        return self.desk.run(job, output=self.uri, **options)

    def amounts(self):
        """Return the rows as another program finds them in the dataset's folder."""
        folder = self.path / MONTHLY
        return amounts(pq.read_table(folder)) if any(folder.rglob("*.parquet")) else []

    def changes(self):
        return said(self.desk, "changes", self.uri)

    def is_sound(self):
        return said(self.desk, "verify", self.uri)["faults"] == []
