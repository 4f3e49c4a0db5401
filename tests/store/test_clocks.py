"""A wrong clock costs requests and never rows, and the past is exact or refused."""

import json
import shutil
import time
from datetime import date, datetime

import pytest

import harvester
from harvester.timeline import DAY, ZONE
from tests.support.desk import MONTHLY
from tests.support.virtual import VirtualTime

APRIL = date(2024, 4, 1)
ERRORS = [sign * size for size in (DAY, 365 * DAY) for sign in (1, -1)]


class Machines:
    def __init__(self, desk, monkeypatch):
        monkeypatch.setenv("CCEE_URL", "http://127.0.0.1:1")
        self.desk, self.clock = desk, VirtualTime(desk.sandbox, monkeypatch)
        self.clock.skip(datetime(2024, 5, 10, 6, tzinfo=ZONE).timestamp() - time.time())
        self.clock.sends_date = True

    def run(self, value=None, error=0, days=0, output="a", **options):
        """Let CCEE restate April, and run under a clock that is `error` seconds ahead."""
        if value:
            self.desk.market.restate(MONTHLY, 1, APRIL, value=str(value))
        self.clock.skip(days * DAY + 600)
        self.clock.error = error
        job = self.desk.job(MONTHLY, contracts=[1], periods="2024-01..2024-04")
        result = self.desk.run(job, output=self.desk.folder / output, **options)
        self.clock.error = 0
        self.clock.skip(600)
        assert result.complete, result.failures
        return result

    def april(self, output="a", **filters):
        rows = harvester.read(MONTHLY, output, periods="2024-04", **filters)
        return rows["quantidade_valor"][0].as_py()

    def now(self):
        return datetime.fromtimestamp(time.time(), ZONE)


@pytest.fixture
def machines(desk, monkeypatch):
    return Machines(desk, monkeypatch)


@pytest.mark.parametrize("has_date", [True, False])
@pytest.mark.parametrize("error", [60, -60, *ERRORS])
def test_a_feed_goes_on_after_one_run_under_a_wrong_clock(machines, error, has_date):
    machines.clock.sends_date = has_date
    machines.run(1)
    machines.run(2, error, days=1, refresh=True)

    machines.run(3, days=2)

    assert machines.april() == 3
    changes = json.loads(machines.desk.command("changes", "a", "--json").stdout)
    assert [change["new"]["quantidade_valor"] for change in changes] == ["2", "3"]


@pytest.mark.parametrize("error", ERRORS)
def test_a_feed_keeps_up_under_a_clock_that_is_always_wrong(machines, error):
    for value in (1, 2, 3):
        result = machines.run(value, error, days=1)

        assert machines.april() == value
        assert any("clock" in warning for warning in result.warnings)


@pytest.mark.parametrize("error", ERRORS)
def test_only_the_moments_around_a_wrong_clock_are_refused(machines, error):
    machines.run(1)
    machines.run(2, days=1)
    before = machines.now()
    machines.run(days=1)
    machines.run(3, error, days=1, refresh=True)
    just_after = machines.now()
    machines.run(days=1)
    after = machines.now()
    machines.run(4, days=1)

    assert [machines.april(as_of=moment) for moment in (before, after)] == [2, 3]
    in_doubt = just_after if error > 0 else datetime(2024, 5, 13, 0, tzinfo=ZONE)
    with pytest.raises(harvester.OutputError, match=r"clock was over an hour .* exact only from"):
        machines.april(as_of=in_doubt)
    assert machines.desk.command("changes", "a", "--since", in_doubt.isoformat()).exit_code == 1
    assert "may be wrongly dated" in machines.desk.command("changes", "a").stderr


@pytest.mark.parametrize("error", ERRORS)
@pytest.mark.parametrize("wrong", "ab")
def test_between_two_machines_the_later_answer_stands_whatever_their_clocks(machines, wrong, error):
    errors = {"a": 0, "b": 0, wrong: error}
    machines.run(1, errors["a"], output="a")
    machines.run(2, errors["b"], output="b")
    machines.desk.market.restate(MONTHLY, 1, APRIL, value="2")

    for name in "ba":
        job = machines.desk.job(MONTHLY, contracts=[2], periods="2020")
        machines.desk.run(job, output=machines.desk.folder / name, publish="lake")

    assert [machines.april(name) for name in ("a", "lake")] == [2, 2]


def test_an_answer_is_newer_than_all_that_its_output_had_seen(machines):
    machines.clock.sends_date = False
    machines.run(1, output="a", publish="lake")
    machines.run(2, -365 * DAY, output="b", publish="lake", refresh=True)
    other_job = machines.desk.job(MONTHLY, contracts=[2], periods="2024-01")
    machines.desk.run(other_job, output=machines.desk.folder / "a")

    machines.desk.run(other_job, output=machines.desk.folder / "a", publish="lake")

    assert [machines.april(name) for name in ("a", "lake")] == [2, 2]


@pytest.mark.parametrize("has_run_since", [False, True])
def test_the_days_that_a_restored_backup_lacks_are_refused(machines, has_run_since):
    machines.run(1)
    before = machines.now()
    shutil.copytree("a", "backup")
    machines.run(2, days=1)
    lost = machines.now()
    machines.clock.skip(DAY)
    shutil.rmtree("a")
    shutil.copytree("backup", "a")
    if has_run_since:
        machines.run(3)

    assert machines.april(as_of=before) == machines.april("backup", as_of=before) == 1
    with pytest.raises(harvester.OutputError, match="backup is restored"):
        machines.april(as_of=lost)
    assert "may be missing" in machines.desk.command("changes", "a").stderr


def test_a_change_that_two_outputs_both_saw_is_listed_once(machines):
    machines.run(1, output="a", publish="lake")
    machines.run(output="b", publish="lake")
    before = machines.now()
    for name in "ab":
        machines.run(2, output=name, refresh=True)
    between = machines.now()

    for name in "aba":
        machines.run(output=name, publish="lake")

    for name in ("a", "b", "lake"):
        assert len(json.loads(machines.desk.command("changes", name, "--json").stdout)) == 1
        assert [machines.april(name, as_of=moment) for moment in (before, between)] == [1, 2]
        assert len(harvester.read(MONTHLY, name, as_of=between)) == 4
