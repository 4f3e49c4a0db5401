"""Kills, failed writes and overlapping runs, at each write to a lake."""

import itertools
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import date
from pathlib import Path

import pytest

from harvester.objects.base import Objects, StoreError
from tests.lake.lakes import FILE, STATE, now, read, said, truth, year
from tests.support.desk import MONTHLY

WRITE = Objects.write
NEXT = STATE.replace("/state/", "/next/")


class Killed(BaseException):
    pass


class Scene:
    """A lake with contracts 1 and 2, of which CCEE has since restated a row and withdrawn one."""

    def __init__(self, desk, lake, option, monkeypatch):
        self.desk, self.lake, self._option, self._monkeypatch = desk, lake, option, monkeypatch
        assert self.run([1, 2]).complete
        self.before, self.moment = truth(desk, [1, 2]), now()
        desk.market.restate(MONTHLY, 1, date(2021, 3, 1), value="9.5")
        desk.market.withdraw(MONTHLY, 2, date(2021, 4, 1))
        self._saved = [path for path in desk.folder.iterdir() if path.is_dir()]
        for path in self._saved:
            shutil.copytree(path, Path("saved", path.name))

    def start_again(self):
        for name in ("lake", "ours", "theirs"):
            shutil.rmtree(name, ignore_errors=True)
        for path in self._saved:
            shutil.copytree(Path("saved", path.name), path)

    def run(self, contracts, machine="ours", **options):
        places = {"output": Path(machine)} | {self._option: self.lake.uri}
        return self.desk.run(year(self.desk, contracts), **places, **options)

    def refresh(self, around_write):
        """Refresh, and add contract 3. Returns None if the run is killed.

        `around_write` is called for each write, with the object's name and a function that writes.
        """
        with self._monkeypatch.context() as patch:
            patch.setattr(
                Objects,
                "write",
                lambda objects, name, *rest: around_write(
                    name, lambda: WRITE(objects, name, *rest)
                ),
            )
            try:
                return self.run([1, 2, 3], refresh=True)
            except* Killed:
                pass
        return None

    def assert_claims_only_what_it_has(self):
        rows = self.lake.amounts()
        assert rows in (self.before, truth(self.desk, [1, 2, 3]))
        assert read(self.lake.uri) == rows
        job = self.desk.write(year(self.desk, [1, 2, 3]))
        planned = said(self.desk, "plan", job, "--output", self.lake.uri)["requests"]
        assert planned or rows != self.before

    def assert_whole(self, contracts):
        assert self.lake.amounts() == read(self.lake.uri) == truth(self.desk, contracts)
        assert read(self.lake.uri, as_of=self.moment) == self.before
        assert len(self.lake.changes()) == 2
        assert self.lake.is_sound()


@pytest.fixture
def scene(desk, lake, option, monkeypatch):
    return Scene(desk, lake, option, monkeypatch)


class Fault:
    """Acts on one write: the one with that number, or the first of that name."""

    def __init__(self, at, action):
        self._at, self._action, self._numbers = at, action, itertools.count()
        self.name = None
        self._is_dead = False

    def __call__(self, name, write):
        if self._is_dead:
            raise Killed
        if self.name or self._at not in (next(self._numbers), name):
            return write()
        self.name = name
        try:
            return self._action(write)
        except Killed:
            self._is_dead = True
            raise


def each_write(scene, action):
    """Refresh with a fault at the first write, then at the second, and so on. Yield each result."""
    names = set()
    for number in itertools.count():
        scene.start_again()
        fault = Fault(number, action)
        result = scene.refresh(fault)
        if not fault.name:
            break
        print(f"write {number} is of {fault.name}")
        names.add(fault.name)
        yield result
    assert names >= {FILE, STATE, NEXT}


def kill_before(write):
    raise Killed


def kill_after(write):
    write()
    raise Killed


def refuse(write):
    raise StoreError("the write failed")


def lose_the_reply(write):
    write()
    raise StoreError("the reply was lost")


# Where the lake is the output, a kill before a write is the same as one after the previous write.
@pytest.mark.parametrize(
    ("option", "fault"),
    [
        *(("output", fault) for fault in (kill_after, refuse, lose_the_reply)),
        *(("publish", fault) for fault in (kill_before, kill_after, refuse)),
    ],
)
@pytest.mark.slow
def test_the_next_run_finishes_the_work_after_a_fault_at_any_write(scene, fault):
    for result in each_write(scene, fault):
        scene.assert_claims_only_what_it_has()
        if result and result.exit_status == 0:
            scene.assert_whole([1, 2, 3])
        # A refresh that was killed before its first write has left no sign of itself.
        is_forgotten = not result and not list(scene.lake.path.rglob("pending.zip"))

        assert scene.run([1, 2, 3], refresh=is_forgotten).complete

        scene.assert_whole([1, 2, 3])
        assert scene.lake.run(year(scene.desk, [1, 2, 3])).requests == 0


@pytest.mark.parametrize("option", ["output"])
def test_two_kills_in_a_row_lose_no_history(scene):
    scene.refresh(Fault(FILE, kill_after))
    scene.desk.market.restate(MONTHLY, 3, date(2021, 3, 1), value="1.5")
    scene.refresh(Fault(FILE, kill_before))

    assert read(scene.lake.uri, as_of=scene.moment) == scene.before
    assert scene.run([1, 2, 3], refresh=True).complete

    assert len(scene.lake.changes()) == 3
    assert scene.lake.amounts() == truth(scene.desk, [1, 2, 3])


@pytest.mark.parametrize(("option", "name"), [("output", STATE), ("publish", FILE)])
def test_a_write_that_keeps_failing_is_status_1(scene, name):
    result = scene.refresh(lambda own, write: refuse(write) if own == name else write())

    assert (result.exit_status, FILE in result.failures[0].message) == (1, True)
    scene.assert_claims_only_what_it_has()
    assert scene.run([1, 2, 3]).complete
    scene.assert_whole([1, 2, 3])


@pytest.mark.parametrize(
    ("option", "theirs", "refresh"), [("output", [1, 2, 4], True), ("publish", [4], False)]
)
@pytest.mark.slow
def test_a_run_that_another_overtakes_at_any_write_loses_nothing(scene, theirs, refresh):
    def overtake(write):
        with ThreadPoolExecutor() as pool:  # This thread may have an event loop running.
            assert pool.submit(scene.run, theirs, "theirs", refresh=refresh).result().complete
        return write()

    for result in each_write(scene, overtake):
        assert result.failures == []
        scene.assert_whole([1, 2, 3, 4])
        assert scene.lake.run(year(scene.desk, [1, 2, 3, 4])).requests == 0


@pytest.mark.parametrize("option", ["output"])
@pytest.mark.parametrize("ours_waits_at", [NEXT, FILE, STATE])
@pytest.mark.parametrize("theirs_waits_at", [FILE, STATE])
@pytest.mark.slow
def test_two_runs_whose_writes_alternate_lose_nothing(scene, ours_waits_at, theirs_waits_at):
    has_arrived, may_go, started = threading.Event(), threading.Event(), []

    def wait_for_ours(write):
        has_arrived.set()
        assert may_go.wait(60)
        return write()

    def start_theirs(write):
        started.append(pool.submit(scene.run, [4], "theirs"))
        assert has_arrived.wait(60)
        return write()

    ours, theirs = Fault(ours_waits_at, start_theirs), Fault(theirs_waits_at, wait_for_ours)
    with ThreadPoolExecutor() as pool:
        try:
            result = scene.refresh(lambda *write: (theirs if ours.name else ours)(*write))
        finally:
            may_go.set()

    assert (result.failures, started[0].result().failures) == ([], [])
    scene.assert_whole([1, 2, 3, 4])


@pytest.mark.slow
def test_processes_that_fill_one_new_lake_at_once_all_have_their_rows_there(desk, lake):
    options = [("--output", lake.uri), ("--output", "kept", "--publish", lake.uri)]
    runs = [
        desk.start(
            "run", desk.write(year(desk, [n, 9], "2019..2021"), f"{n}.yaml"), *options[n < 2]
        )
        for n in (1, 2, 3)
    ]
    outputs = [run.communicate() for run in runs]

    assert [run.returncode for run in runs] == [0, 0, 0], outputs
    assert lake.amounts() == truth(desk, [1, 2, 3, 9], 2019)
    assert lake.run(year(desk, [1, 2, 3, 9], "2019..2021")).requests == 0
    assert (lake.changes(), lake.is_sound()) == ([], True)


@pytest.mark.parametrize(("method", "name"), [("read", STATE), ("write", NEXT)])
def test_the_newer_answer_stands_whichever_run_ends_last(
    desk, lake, monkeypatch, on_day, method, name
):
    on_day(2024, 5, 1)
    lake.run(year(desk, [1]))
    original = getattr(Objects, method)

    def overtaken(objects, own, *arguments):
        if own == name:
            monkeypatch.setattr(Objects, method, original)
            on_day(2024, 5, 2)
            desk.market.restate(MONTHLY, 2, date(2021, 3, 1), value="9.5")
            assert lake.run(year(desk, [2])).complete
        return original(objects, own, *arguments)

    monkeypatch.setattr(Objects, method, overtaken)

    assert lake.run(year(desk, [2, 3])).complete

    assert getattr(Objects, method) is original
    assert lake.amounts() == truth(desk, [1, 2, 3])
