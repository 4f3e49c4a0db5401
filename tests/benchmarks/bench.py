"""This process serves the sandbox, and each program is measured in a process of its own."""

import json
import os
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from harvester.sandbox import Sandbox
from tests.support.guard import sitecustomize

HERE = Path(__file__).parent
HOURLY = "montantes_modularizados"
LIFTED = {"requests": 1_000_000, "seconds": 1}


@dataclass
class Measured:
    seconds: float
    cpu: float
    megabytes: float
    stdout: str
    arrivals: list

    @property
    def rows(self):
        return sum(arrival.rows or 0 for arrival in self.arrivals)

    @property
    def refused(self):
        return sum(arrival.outcome == "2003" for arrival in self.arrivals)


@dataclass
class Bench:
    sandbox: Sandbox
    folder: Path

    def serve(self, quota=None, latency=0):
        self.sandbox.reset()
        self.sandbox.behaviour.quota, self.sandbox.behaviour.latency = quota, latency

    def python(self, *arguments, source=None):
        """Each gets a quota ledger of its own, and the guard that keeps it on loopback.

        `source` is a folder whose `harvester` stands in for the installed one.
        """
        inherited = {
            k: v for k, v in os.environ.items() if not k.startswith(("CCEE_", "HARVESTER_"))
        }
        environment = inherited | self.sandbox.settings()
        environment["HARVESTER_STATE_DIR"] = tempfile.mkdtemp(dir=self.folder)
        paths = filter(None, (Path(sitecustomize.__file__).parent, source))
        environment["PYTHONPATH"] = os.pathsep.join(map(str, paths))
        report = Path(environment["HARVESTER_STATE_DIR"], "used.json")
        command = [sys.executable, HERE / "stopwatch.py", report, sys.executable, *arguments]
        self.sandbox.requests.clear()
        done = subprocess.run(
            list(map(str, command)),
            cwd=self.folder,
            env=environment,
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stdout + done.stderr[-3000:]
        used = json.loads(report.read_text())
        return Measured(**used, stdout=done.stdout, arrivals=list(self.sandbox.requests))

    def harvester(self, command, output, job, *options, source=None):
        file = self.folder / f"{output}.yaml"
        file.write_text(json.dumps(job))
        arguments = command, file, "--output", output, "--json", *options
        return self.python("-m", "harvester", *arguments, source=source)


def amounts(contracts, periods, dataset=HOURLY, **keys):
    ids = range(1, contracts + 1) if isinstance(contracts, int) else contracts
    return {"datasets": [dataset], "contracts": list(ids), "periods": periods, **keys}


@contextmanager
def fresh_bench():
    with tempfile.TemporaryDirectory() as folder, Sandbox(keep_bodies=False) as sandbox:
        yield Bench(sandbox, Path(folder))
