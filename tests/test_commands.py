"""The commands in processes of their own, on a machine with nothing of Brazil or of POSIX."""

import csv
import json
import os
import subprocess
import sys
from pathlib import Path

import pyarrow.parquet as pq
import pytest

from harvester.catalog import DATASETS
from harvester.cli import cli
from tests.support.desk import HOURLY

FOREIGN = {
    "LC_ALL": "C",
    "PYTHONUTF8": "0",
    "PYTHONCOERCECLOCALE": "0",
    "PYTHONIOENCODING": "cp1251",
    "PYTHONTZPATH": "",
    "TZ": "XXX-14",
}
WITHOUT_POSIX = """
import asyncio, os, signal
for name in ("fork", "mkfifo", "pread", "pwrite", "fdatasync", "killpg"):
    vars(os).pop(name, None)
for name in ("SIGHUP", "SIGKILL", "SIGALRM", "SIGPIPE", "SIGUSR1", "alarm", "setitimer"):
    vars(signal).pop(name, None)
asyncio.SelectorEventLoop.add_signal_handler = None
from harvester.cli import main
main()
"""


def foreign(folder, *arguments):
    command = [sys.executable, "-c", WITHOUT_POSIX, *arguments]
    done = subprocess.run(command, cwd=folder, env=os.environ | FOREIGN, capture_output=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.decode("cp1251")


@pytest.mark.slow
def test_the_demo_fills_every_dataset_and_the_other_commands_read_it(tmp_path):
    said = foreign(tmp_path, "demo")

    output = tmp_path / "output" / "sandbox"
    assert all(len(pq.read_table(output / name)) for name in DATASETS)
    assert f"Status page: {Path('output/sandbox/status.html')}" in said
    assert "Brasília" in (output / "status.html").read_text("utf-8")
    assert "Synthetic" in said
    assert "no fault" in foreign(tmp_path, "verify")
    assert "57,072" in foreign(tmp_path, "status")
    assert "vig" in foreign(tmp_path, "datasets", "montantes_medios")
    foreign(tmp_path, "export", HOURLY, "--to", "a.csv", "--periods", "2024-01-01")
    with (tmp_path / "a.csv").open(encoding="utf-8") as file:
        assert next(csv.DictReader(file))["intervalo_inicio"] == "2024-01-01T00:00:00-03:00"


@pytest.mark.slow
def test_the_starter_job_is_checked_planned_and_run_as_written(tmp_path):
    foreign(tmp_path, "init")

    assert "All steps passed" in foreign(tmp_path, "check", "job.yaml")
    plan = json.loads(foreign(tmp_path, "plan", "job.yaml", "--json"))
    result = json.loads(foreign(tmp_path, "run", "job.yaml", "--json"))

    assert (result["complete"], result["rows"]) == (True, (2 + 4) * 91 * 24)
    assert plan["requests"] == pytest.approx(result["requests"], rel=0.1)


def test_a_run_loads_neither_pandas_nor_numpy(desk):
    job = desk.write(desk.march([1]))
    command = [sys.executable, "-X", "importtime", "-m", "harvester", "run", job]

    done = subprocess.run(command, cwd=desk.folder, capture_output=True, text=True, check=True)

    assert "pyarrow.compute" in done.stderr
    assert "pandas.core" not in done.stderr
    assert "numpy._core" not in done.stderr


def test_help_loads_no_heavy_library():
    command = [sys.executable, "-X", "importtime", "-m", "harvester", "--help"]

    done = subprocess.run(command, capture_output=True, text=True)

    assert all(f"  {name} " in done.stdout for name in cli.list_commands(None))
    assert not [name for name in ("pyarrow", "aiohttp", "lxml", "rich") if name in done.stderr]
