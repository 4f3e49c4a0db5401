"""Outputs and a lake that release 0.2 wrote: see data/make_release_output.py."""

import json
import shutil
import sqlite3
import zipfile
from contextlib import closing
from datetime import date, datetime, timedelta
from pathlib import Path

import pyarrow.parquet as pq
import pytest

import harvester
from tests.lake.lakes import FILE, files_in, read, said, truth, year
from tests.support.desk import MONTHLY

SETTLED_JOBS = ("amounts.yaml", "others.yaml", "ativos.yaml")


@pytest.fixture(autouse=True)
def released(desk, on_day):
    with zipfile.ZipFile(Path(__file__).with_name("data") / "release-0.2.zip") as archive:
        archive.extractall(desk.folder)
    desk.behaviour.contratos_vigencia = "periodo"
    desk.market.restate(MONTHLY, 1, date(2021, 3, 1), value="9.5")
    desk.market.withdraw(MONTHLY, 2, date(2021, 4, 1))
    on_day(*(datetime.fromisoformat(max(stored("past"))) + timedelta(2)).timetuple()[:3])


def stored(name):
    return json.loads(Path(f"{name}.json").read_text(encoding="utf-8"))


def tables(root):
    return {f.name: pq.read_table(f) for f in Path(root).iterdir() if not f.name.startswith("_")}


def format_of(output):
    with closing(sqlite3.connect(Path(output, "_harvester", "journal.sqlite"))) as journal:
        return journal.execute("PRAGMA user_version").fetchone()[0]


def assert_says_the_same(desk, output, prefix=""):
    assert said(desk, "changes", output) == stored(f"{prefix}changes") != []
    status, then = said(desk, "status", output), stored(f"{prefix}status")
    asked = [failure for failure in then["failures"] if failure["ids"]]
    assert [failure for failure in status["failures"] if failure["ids"]] == asked != []
    for ours, theirs in zip(status["datasets"], then["datasets"], strict=True):
        assert ours | theirs | {name: ours[name] for name in ("size", "failures")} == ours
    assert said(desk, "plan", "amounts.yaml", "--output", output)["requests"] == 0
    assert said(desk, "verify", output)["faults"] == []


def assert_has_the_past(desk, output):
    for moment, rows in stored("past").items():
        desk.command("export", MONTHLY, "--output", output, "--as-of", moment, "--to", "past.csv")
        assert Path("past.csv").read_text(encoding="utf-8") == rows
        Path("past.csv").unlink()


def assert_all_is_there(desk):
    assert_says_the_same(desk, desk.output)
    assert_has_the_past(desk, desk.output)
    assert tables(desk.output) == tables("lake")
    assert len(harvester.read_report("SUM001", "Q1")) > 0
    failure, change = stored("status")["failures"][0], stored("changes")[0]
    row = desk.rows()[0]
    for id in (change["old_transaction_id"], failure["transaction_id"], row["_transaction_id"]):
        assert "Envelope" in desk.command("trace", id).stdout


def test_every_reading_command_works_before_the_upgrade(desk):
    assert_all_is_there(desk)

    assert desk.command("status", "--html", "status.html").exit_code == 0
    assert format_of(desk.output) == 2


@pytest.mark.parametrize(
    "command",
    [
        ("run", *SETTLED_JOBS),
        *(pytest.param((name,), marks=pytest.mark.slow) for name in ("rebuild", "prune")),
    ],
)
def test_the_upgrade_keeps_everything_and_asks_for_nothing(desk, command):
    before = harvester.partitions(MONTHLY)

    assert desk.command(*command).exit_code == 0

    assert (format_of(desk.output), desk.sandbox.requests) == (3, [])
    assert_all_is_there(desk)
    assert harvester.partitions(MONTHLY) == before


def test_an_output_that_the_release_itself_upgraded_is_whole(desk):
    rows = read("upgraded")
    assert_says_the_same(desk, "upgraded", "upgraded-")

    assert desk.run("amounts.yaml", output=Path("upgraded")).requests == 0

    assert_says_the_same(desk, "upgraded", "upgraded-")
    shutil.rmtree(Path("upgraded", MONTHLY))
    assert desk.command("rebuild", "upgraded").exit_code == 0
    assert read("upgraded") == rows == truth(desk, [1, 2], 2020)


@pytest.mark.parametrize("step", ["_convert_file", "finish"])
@pytest.mark.slow
def test_a_kill_during_the_upgrade_loses_nothing(desk, monkeypatch, step):
    def die(*arguments):
        raise SystemExit(137)

    with monkeypatch.context() as dying:
        dying.setattr(f"harvester.store.legacy.journal._Conversion.{step}", die)
        assert desk.command("run", "amounts.yaml").exit_code == 137
    assert format_of(desk.output) == 2

    assert desk.run("amounts.yaml").requests == 0
    assert_all_is_there(desk)


def test_settlement_results_are_not_asked_for_again(desk):
    assert desk.run("reports.yaml").complete

    assert {request.dataset for request in desk.sandbox.requests} <= {"eventos_contabeis"}


def test_a_half_fetched_query_is_finished(desk):
    assert desk.run("paged.yaml").complete

    assert len(read(desk.output, contracts=4, periods=2018)) == 12
    assert [4] not in [failure["ids"] for failure in said(desk, "status")["failures"]]


def test_a_refresh_after_the_upgrade_rewrites_and_sends_no_file(desk):
    before = files_in(desk.output / MONTHLY)

    result = desk.run(["amounts.yaml", "reports.yaml"], refresh=True, publish="lake")

    assert (result.complete, result.restatements, result.published_files) == (True, 0, 0)
    assert files_in(desk.output / MONTHLY) == before


def test_deleted_files_come_back_from_the_releases_archive(desk):
    for name in tables(desk.output):
        shutil.rmtree(desk.output / name)

    assert desk.command("rebuild").exit_code == 0

    assert tables(desk.output) == tables("lake")


@pytest.mark.parametrize(
    "was_used_as_an_output", [False, pytest.param(True, marks=pytest.mark.slow)]
)
def test_the_releases_lake_gains_the_state_when_its_output_publishes(desk, was_used_as_an_output):
    rows = tables("lake")
    assert read("lake") == truth(desk, [1, 2], 2020)
    if was_used_as_an_output:
        assert desk.run("amounts.yaml", output=Path("lake")).complete

    result = desk.run("amounts.yaml", publish="lake")

    assert (result.complete, result.requests, result.published_files) == (True, 0, 0)
    assert tables("lake") == rows
    if was_used_as_an_output:  # Its own past stands, so the changes date from their arrival.
        assert len(said(desk, "changes", "lake")) == len(stored("changes"))
    else:
        assert_says_the_same(desk, "lake")
    assert_has_the_past(desk, desk.output if was_used_as_an_output else "lake")
    assert desk.run(list(SETTLED_JOBS), output=Path("lake")).requests == 0


@pytest.mark.parametrize("options", [{"output": Path("lake")}, {"publish": "lake"}])
def test_a_file_that_the_release_sends_to_a_lake_with_state_costs_no_row(desk, options):
    """Its file has contract 5 and a restated row, and lacks contract 6, as after a lost race."""
    desk.run(year(desk, [6]), publish="lake")
    desk.market.restate(MONTHLY, 2, date(2021, 7, 1), value="7.5")
    shutil.copy(Path("sent later", "part-0.parquet"), Path("lake", FILE))
    shutil.copy(Path("sent later", "_harvester_lake.json"), "lake")
    with pytest.raises(harvester.OutputError, match="has lost"):
        read("lake", contracts=6)

    assert desk.run(year(desk, [6]), **options).complete

    assert read("lake", periods=2021) == truth(desk, [1, 2, 5, 6])
    assert desk.run(year(desk, [1, 2, 5, 6]), output=Path("lake")).complete
    assert read("lake", periods=2021) == truth(desk, [1, 2, 5, 6])
    assert said(desk, "verify", "lake")["faults"] == []
