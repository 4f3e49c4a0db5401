"""An output that is in use, that is on a full disk, or that may not be read."""

import errno
import os
import re
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import pytest
from filelock import FileLock

import harvester
from harvester.store.opening import reading
from tests.lake.lakes import read, truth, year
from tests.support.desk import MONTHLY

READERS = [
    ("status",),
    ("verify",),
    ("changes",),
    ("plan", "job.yaml"),
    ("export", MONTHLY, "--to", "rows.csv"),
    ("load", "--database", "sqlite:///ccee.db"),
]


@pytest.fixture
def job(desk):
    name = desk.write(year(desk, [1], "2020..2021"))
    assert desk.run(name).complete
    return name


def lock_of(desk):
    return FileLock(desk.output / "_harvester" / "lock", thread_local=False)


@pytest.mark.parametrize("command", [("run", "job.yaml"), ("drop", MONTHLY, "--yes")])
def test_a_command_waits_for_a_folder_in_use_only_if_asked_to(desk, job, command):
    (lock := lock_of(desk)).acquire()
    refused = desk.command(*command)
    assert (refused.exit_code, "--wait SECONDS" in refused.stderr) == (2, True)
    threading.Timer(0.8, lock.release).start()  # That is later than the refusal came.

    assert desk.command(*command, "--wait", 60).exit_code == 0


def test_a_wait_that_is_too_short_says_so(desk, job):
    with lock_of(desk), pytest.raises(harvester.JobError, match="a longer --wait"):
        harvester.run(job, wait=0.1)


def test_readers_work_during_a_run(desk, job):
    has_arrived, may_answer = threading.Event(), threading.Event()

    def hold(arrival):
        has_arrived.set()
        may_answer.wait(15)

    desk.behaviour.script = hold
    with ThreadPoolExecutor() as pool:
        running = pool.submit(desk.run, year(desk, [2], "2020..2021"))
        assert has_arrived.wait(15)
        statuses = [desk.command(*command).exit_code for command in READERS]
        may_answer.set()

    assert (statuses, running.result().complete) == ([0] * len(READERS), True)


def test_a_reader_in_the_middle_of_its_work_holds_up_no_run(desk, job):
    with reading(desk.output) as output, output.database.transaction(only_reads=True):
        assert output.datasets()

        assert desk.run(year(desk, [2], "2020..2021")).complete

    assert read(desk.output) == truth(desk, [1, 2], 2020)


@pytest.mark.parametrize(
    ("output", "full"), [("new", "new"), ("new", "running"), ("{folder}/new", "harvester-")]
)
def test_a_disk_that_is_full_at_the_start_is_status_1(desk, monkeypatch, output, full):
    """It is the disk of the output, of the quota ledger, or of a lake's temporary folder."""
    mkdir = os.mkdir

    def refuse(path, *arguments, **keys):
        if Path(path).name.startswith(full):
            raise OSError(errno.ENOSPC, "No space left on device", str(path))
        mkdir(path, *arguments, **keys)

    job = desk.write(year(desk, [1]))
    monkeypatch.setattr(os, "mkdir", refuse)

    done = desk.command("run", job, "--output", output.format(folder=desk.folder.as_uri()))

    assert (done.exit_code, "the disk is full" in done.stderr, desk.asked()) == (1, True, set())


@contextmanager
def denied(monkeypatch, folder):
    """Do as the system does for a folder with no permissions, which cannot stop root."""

    def guard(name, with_itself):
        original = getattr(os, name)

        def guarded(path=".", *arguments, **keys):
            own = Path(path).absolute() if isinstance(path, str | Path) else Path()
            if folder in own.parents or (with_itself and own == folder):
                raise PermissionError(errno.EACCES, "Permission denied", str(path))
            return original(path, *arguments, **keys)

        patch.setattr(os, name, guarded)

    with monkeypatch.context() as patch:
        for name in ("stat", "scandir", "listdir"):
            guard(name, with_itself=name != "stat")
        yield


@pytest.mark.parametrize("is_lake", [False, True])
@pytest.mark.parametrize("name", ["", "_harvester", MONTHLY, f"{MONTHLY}/ano=2020"])
def test_a_folder_that_may_not_be_read_is_named_by_every_command(desk, monkeypatch, is_lake, name):
    folder = desk.folder / "rows"
    output = folder.as_uri() if is_lake else folder
    desk.run(desk.write(year(desk, [1], "2020..2021")), output=output)
    writers = [("run", "job.yaml"), ("drop", MONTHLY, "--yes"), ("rebuild",)][: 3 - is_lake]
    named = str(Path("rows", name))

    with denied(monkeypatch, folder / name):
        done = {c[0]: desk.command(*c, "--output", output) for c in (*READERS, *writers)}
        for function in (harvester.read, harvester.partitions):
            with pytest.raises(harvester.HarvesterError, match=re.escape(named)):
                function(MONTHLY, output)

    if name.startswith(MONTHLY):  # The history is whole without the rows.
        del done["changes"]
    assert {c: d.output for c, d in done.items() if not (d.exit_code and named in d.output)} == {}
    assert read(output) == truth(desk, [1], 2020)


@pytest.mark.parametrize("is_lake", [False, True])
def test_a_scratch_file_that_cannot_be_deleted_stops_no_run(desk, job, monkeypatch, is_lake):
    output, unlink = (desk.folder / "lake").as_uri() if is_lake else desk.output, os.unlink
    monkeypatch.setattr(tempfile, "tempdir", str(desk.folder))
    (desk.output / "_harvester" / "scratch" / "old.tmp").touch()

    def refuse(path, **keys):
        if str(path).endswith((".tmp", ".rows")):
            raise PermissionError(errno.EACCES, "The file is in use", str(path))
        unlink(path, **keys)

    with monkeypatch.context() as patch:
        patch.setattr(os, "unlink", refuse)
        for refresh in (False, True):
            assert desk.run(
                year(desk, [1, 2], "2020..2021"), output=output, refresh=refresh
            ).complete

    assert read(output) == truth(desk, [1, 2], 2020)
    assert desk.run(job).complete
    assert list((desk.output / "_harvester" / "scratch").iterdir()) == []
