"""Containers, network homes, older Pythons and Windows, as far as any machine can imitate them."""

import ast
import errno
import io
import os
import re
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from datetime import date
from decimal import Decimal, localcontext
from pathlib import Path, PurePosixPath

import pyarrow as pa
import pytest

import harvester
from harvester import sqlite_files, timeline
from harvester.cli import process
from harvester.client.state import open_state
from harvester.engine.runlog import run_log
from harvester.job.model import Rate
from harvester.settings.keystore import _PEM_KEY
from harvester.soap.cells import split_cells
from harvester.store.plain import json_rows

SOURCES = sorted(Path(harvester.__file__).parent.rglob("*.py"))


def test_no_pattern_is_possessive_or_atomic():
    """Python 3.11.2, as Debian 12 first shipped it, matches those wrongly."""
    found = [
        f"{path.name}:{node.lineno}"
        for path in SOURCES
        for node in ast.walk(ast.parse(path.read_bytes()))
        if isinstance(node, ast.Constant) and re.search(r"(?<!\\)[*+?}]\+|\(\?>", str(node.value))
    ]
    assert found == []


def test_patterns_take_linear_time_on_text_that_almost_matches():
    started = time.process_time()
    for line in ("'" * 100_001, "'a'," * 50_000 + "'", "'a'," + " " * 200_000 + "x'"):
        assert split_cells(line, 2) is None
    assert _PEM_KEY.findall((b"-----BEGIN PRIVATE KEY-----" + b"a-" * 500) * 500) == []
    assert time.process_time() - started < 5


@pytest.fixture
def without_home(desk, monkeypatch):
    def no_such_user(uid):
        raise KeyError(uid)

    for name in ("HOME", "XDG_STATE_HOME", "HARVESTER_STATE_DIR"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr("pwd.getpwuid", no_such_user)
    return desk.write(desk.march([1]))


@pytest.mark.posix
@pytest.mark.parametrize("command", ["run", "plan", "check"])
def test_with_no_home_the_ledgers_setting_is_named(desk, without_home, monkeypatch, command):
    done = desk.command(command, without_home)
    assert (done.exit_code, "set HARVESTER_STATE_DIR" in done.output) == (2, True)
    monkeypatch.setenv("HARVESTER_STATE_DIR", "state")
    assert desk.command(command, without_home).exit_code == 0


@pytest.mark.posix
def test_with_no_home_the_built_in_sandbox_needs_no_setting(desk, without_home, monkeypatch):
    monkeypatch.delenv("CCEE_URL")
    job = desk.write(desk.march([1], environment="sandbox"))
    assert desk.command("run", job).exit_code == 0
    done = desk.command("run", job, "--output", "~/data")
    assert (done.exit_code, "no home folder" in done.output) == (2, True)


@pytest.mark.posix
@pytest.mark.parametrize(("filesystem", "mode"), [("nfs4", "delete"), ("ext4", "wal")])
def test_the_ledger_has_no_write_ahead_log_on_a_share(tmp_path, monkeypatch, filesystem, mode):
    home = tmp_path.resolve() / "my home"
    with open_state(home, "peer") as (earlier, _):
        earlier.replied(earlier.take("service", Rate())[0])
    mount = str(home).replace(" ", r"\040")
    (tmp_path / "mounts").write_text(f"disk / ext4 rw 0 0\nserver:/a {mount} {filesystem} rw 0 0\n")
    monkeypatch.setattr(sqlite_files, "_MOUNTS", tmp_path / "mounts")

    with open_state(home, "peer") as (first, _), open_state(home, "peer") as (second, _):
        first.take("service", Rate())
        assert second.used("service", Rate()) == 2
    with closing(sqlite3.connect(next(home.glob("*.sqlite")))) as ledger:
        assert ledger.execute("PRAGMA journal_mode").fetchone() == (mode,)


def test_a_unc_path_is_a_share_and_has_a_uri():
    path = PurePosixPath("//server/share/a #1.sqlite")
    assert sqlite_files.is_on_a_share(path)
    assert sqlite_files.uri_of(path) == "file:////server/share/a%20%231.sqlite"


@pytest.mark.parametrize(("contract", "status"), [(1, 0), ("x", 2)])
def test_readers_that_have_gone_do_not_change_the_exit_status(desk, contract, status):
    reading, writing = os.pipe()
    os.close(reading)
    with desk.start(
        "run", desk.write(desk.march([contract])), stdout=writing, stderr=writing
    ) as run:
        os.close(writing)
    assert (run.returncode, len(desk.rows())) == (status, 0 if status else 744)


@pytest.mark.posix
def test_a_run_may_start_with_its_streams_closed(desk):
    with desk.start(
        "run", desk.write(desk.march([1])), preexec_fn=lambda: os.closerange(1, 3)
    ) as run:
        pass
    assert (run.returncode, len(desk.rows())) == (0, 744)


def test_only_a_closed_pipe_is_ignored_on_standard_output():
    class Failing(io.FileIO):
        def write(self, data):
            raise OSError(self.code, os.strerror(self.code))

    class Output(process._Output, Failing):
        pass

    with Output(os.devnull, "w") as output:
        output.code = errno.EINVAL  # what Windows raises for a closed pipe
        assert output.write(b"abc") == 3
        output.code = errno.ENOSPC
        with pytest.raises(OSError, match="space"):
            output.write(b"abc")


def test_an_old_log_that_cannot_be_deleted_does_not_stop_a_run(tmp_path):
    (tmp_path / "00.jsonl").mkdir()  # No system can unlink this.
    for number in range(1, 25):
        (tmp_path / f"{number:02}.jsonl").touch()
    with run_log(tmp_path, 1, lambda *_: None) as log:
        log.info("started")
    assert len(list(tmp_path.iterdir())) == 22


def test_the_calendar_reaches_before_1970_without_the_system(monkeypatch):
    class LikeWindows(timeline.datetime):
        @classmethod
        def fromtimestamp(cls, *_):
            raise OSError(errno.EINVAL, "Invalid argument")

    monkeypatch.setattr(timeline, "datetime", LikeWindows)
    for day in (date(1900, 1, 1), date(1969, 12, 31), date(9999, 12, 30)):
        assert timeline.day_of(timeline.start_of(day)) == day
    repeated_hour = timeline.start_of(date(2019, 2, 17)) - timeline.HOUR
    assert timeline.iso_time(repeated_hour) == "2019-02-16T23:00:00-03:00"


@pytest.mark.parametrize("text", ["-98765432109876543210987654.000000000321", "1000", "0", "0.5"])
def test_a_decimal_keeps_every_digit_whatever_the_callers_precision(text):
    table = pa.table({"valor": pa.array([Decimal(text)], pa.decimal128(38, 12))})
    with localcontext(prec=3):
        assert json_rows(table) == [{"valor": text}]


@pytest.mark.parametrize(
    "lack", ["sys.modules['ctypes'] = None", "import ctypes; ctypes.CDLL = lambda name: object()"]
)
def test_the_command_starts_where_the_allocator_cannot_be_tuned(lack):
    code = f"import sys; {lack}; from harvester.cli import main; main()"

    done = subprocess.run([sys.executable, "-c", code, "--version"], capture_output=True, text=True)

    assert (done.returncode, done.stderr, "version" in done.stdout) == (0, "", True)
