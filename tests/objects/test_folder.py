"""A lake in a folder: races, kills, links and permissions."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from harvester.objects import folder
from harvester.objects.address import address_of
from harvester.objects.base import INCOMING, Conflict, StoreError

COUNT_UP = """
import sys
from harvester.objects.address import address_of
from harvester.objects.base import Conflict

objects, added = address_of(sys.argv[1]).connect(), 0
print(flush=True), sys.stdin.read()
while added < 40:
    content, tag = objects.read("count", 10)
    try:
        objects.write("count", b"%05d" % (int(content) + 1), tag)
        added += 1
    except Conflict:
        pass
"""
PAUSE_IN_A_WRITE = """
import os, sys
from harvester.objects.address import address_of

os.fsync = lambda _: (print(flush=True), sys.stdin.read())
address_of(sys.argv[1]).connect().write("amounts/a", b"new", None)
"""


@pytest.fixture
def root(tmp_path):
    return tmp_path / "lake"


@pytest.fixture
def objects(root):
    return address_of(str(root)).connect()


def start(script, root):
    """Start a script, and wait until it prints a line. It goes on when its input is closed."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    child = subprocess.Popen([sys.executable, "-c", script, root], **pipes)
    assert child.stdout.readline()
    return child


def temporary_files(root):
    return list((root / INCOMING).glob("*.tmp"))


@pytest.mark.slow
def test_processes_that_race_lose_no_write(objects, root):
    objects.write("count", b"00000", "")
    children = [start(COUNT_UP, root) for _ in range(3)]

    for child in children:
        child.stdin.close()

    assert [child.wait() for child in children] == [0, 0, 0]
    assert objects.read("count", 10)[0] == b"00120"


@pytest.mark.slow
def test_the_file_of_a_killed_write_is_removed_and_that_of_a_live_one_is_not(objects, root):
    objects.write("amounts/a", b"old", "")
    live, killed = start(PAUSE_IN_A_WRITE, root), start(PAUSE_IN_A_WRITE, root)
    killed.kill()
    killed.communicate()
    assert (len(temporary_files(root)), list(objects.listing(""))) == (2, ["amounts/a"])
    assert objects.read("amounts/a", 10)[0] == b"old"

    address_of(str(root)).connect().write("other", b"", None)

    assert len(temporary_files(root)) == 1
    live.communicate()
    assert (objects.read("amounts/a", 10)[0], temporary_files(root)) == (b"new", [])


def test_a_tag_never_comes_back(objects):
    assert len({objects.write("a", b"same", None) for _ in range(200)}) == 200


def test_a_refused_write_leaves_no_file(objects, root):
    objects.write("a", b"old", "")

    with pytest.raises(Conflict):
        objects.write("a", b"new", "")

    assert (temporary_files(root), objects.local_path("a").read_bytes()) == ([], b"old")


@pytest.mark.posix
@pytest.mark.parametrize("link", ["amounts", "_harvester"])
def test_a_write_does_not_follow_a_link_out_of_the_lake(objects, root, tmp_path, link):
    for path in (root, outside := tmp_path / "outside"):
        path.mkdir()
    (root / link).symlink_to(outside)

    with pytest.raises(StoreError, match="leads outside the lake"):
        objects.write("amounts/ano=2021/a", b"rows", None)

    assert list(outside.iterdir()) == []


@pytest.mark.posix
def test_the_root_may_be_a_link_and_a_linked_file_is_replaced_not_changed(root, tmp_path):
    (tmp_path / "real").mkdir()
    (tmp_path / "theirs").write_bytes(b"theirs")
    root.symlink_to(tmp_path / "real")
    (root / "a").symlink_to(tmp_path / "theirs")

    address_of(str(root)).connect().write("a", b"ours", None)

    assert [path.read_bytes() for path in (root / "a", tmp_path / "theirs")] == [b"ours", b"theirs"]


def test_a_folder_that_may_not_be_read_is_an_error_that_names_it(objects, monkeypatch):
    def refusing(path, scandir=os.scandir):
        if str(path).endswith("ano=2021"):
            raise PermissionError(13, "Permission denied", path)
        return scandir(path)

    objects.write("amounts/ano=2021/a", b"rows", None)
    monkeypatch.setattr(os, "scandir", refusing)

    with pytest.raises(StoreError, match=r"Permission denied: .*ano=2021.*right to read") as error:
        objects.listing("amounts")

    assert not error.value.is_unreachable


def test_a_file_in_the_place_of_the_lake_is_named(objects, root):
    root.write_bytes(b"")

    for operation in (objects.top_names, lambda: objects.write("a", b"", None)):
        with pytest.raises(StoreError, match=r"lake: cannot "):
            operation()


@pytest.mark.parametrize("refusals", [2, 3])
def test_a_rename_waits_a_while_for_a_reader_as_on_windows(objects, monkeypatch, refusals):
    def busy(path, target, replace=Path.replace):
        if next(attempts, None) is not None:
            raise PermissionError(13, "Access is denied", str(target))
        return replace(path, target)

    attempts, tag = iter(range(refusals)), objects.write("a", b"old", "")
    monkeypatch.setattr(folder, "_BUSY_WAITS", (0, 0))
    monkeypatch.setattr(Path, "replace", busy)

    if refusals == 3:
        with pytest.raises(StoreError, match="close any program"):
            objects.write("a", b"new", tag)
    else:
        objects.write("a", b"new", tag)

    assert objects.read("a", 10)[0] == (b"old" if refusals == 3 else b"new")
