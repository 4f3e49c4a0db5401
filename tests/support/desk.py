"""A user's desk: a working folder, a sandbox, and the ways to run the product against it."""

import json
import subprocess
import sys
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import pyarrow.parquet as pq
from click.testing import CliRunner

from harvester.cli import cli
from harvester.engine.run import run_jobs
from harvester.engine.stop import Stop
from harvester.job.loader import load_jobs
from harvester.plan.options import Options
from harvester.sandbox import Sandbox
from harvester.settings.values import load_settings

HOURLY = "montantes_modularizados"
MONTHLY = "montantes_mensais"
BRISK = {
    "rate": {"requests": 100_000, "seconds": 1},
    "retry": {"attempts": 6, "first_wait": 0.005, "max_wait": 0.02},
    "timeout": 20,
    "concurrency": 6,  # each connection costs a TLS handshake
}


@dataclass
class Desk:
    sandbox: Sandbox
    folder: Path

    @property
    def output(self):
        return self.folder / "output" / "sandbox"

    @property
    def behaviour(self):
        return self.sandbox.behaviour

    @property
    def market(self):
        return self.sandbox.market

    def job(self, *datasets, **keys):
        """A job that waits for nothing. Hourly amounts unless datasets are named."""
        return {"datasets": list(datasets or [HOURLY]), **BRISK, **keys}

    def march(self, contracts, **keys):
        return self.job(contracts=list(contracts), periods="2021-03", **keys)

    def asked(self):
        """The ids that reached the sandbox."""
        return {id for request in self.sandbox.requests for id in request.ids}

    def outcomes(self):
        return Counter(request.outcome for request in self.sandbox.requests)

    def write(self, job, name="job.yaml"):
        (self.folder / name).write_text(json.dumps(job, indent=1), encoding="utf-8")
        return name

    def run(self, job, stop=None, **options):
        """Run in this process. The sandbox's log then holds this run's requests alone."""
        self.sandbox.requests.clear()
        jobs = load_jobs(job if isinstance(job, list) else [job])
        return run_jobs(jobs, Options(load_settings(), **options), stop or Stop())

    def command(self, *arguments):
        """Run a command in this process. A traceback fails the test."""
        return CliRunner().invoke(cli, list(map(str, arguments)), catch_exceptions=False)

    def start(self, *arguments, **popen):
        """Start a command in a process of its own."""
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "encoding": "utf-8"}
        command = [sys.executable, "-m", "harvester", *map(str, arguments)]
        return subprocess.Popen(command, **{**pipes, **popen})

    def table(self, dataset=HOURLY):
        """The dataset's folder, as a user would read it."""
        return pq.read_table(self.output / dataset)

    def rows(self, dataset=HOURLY):
        return self.table(dataset).to_pylist() if (self.output / dataset).is_dir() else []
