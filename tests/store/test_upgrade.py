"""An output and a lake that release 0.1 wrote: see data/make_release_output.py."""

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
from harvester.timeline import ZONE
from tests.support.desk import HOURLY, MONTHLY
from tests.support.truth import assert_holds_truth

YEARS = date(2020, 1, 1), date(2022, 1, 1)


@pytest.fixture(autouse=True)
def released(desk, on_day):
    with zipfile.ZipFile(Path(__file__).with_name("data") / "release-0.1.zip") as archive:
        archive.extractall(desk.folder)
    desk.behaviour.contratos_vigencia = "periodo"
    desk.market.restate(MONTHLY, 1, date(2021, 3, 1), value="9.5")
    desk.market.withdraw(MONTHLY, 2, date(2021, 4, 1))
    on_day(*(harvested_at(MONTHLY)[-1] + timedelta(2)).timetuple()[:3])


def harvested_at(dataset):
    return sorted(pq.read_table(f"output/sandbox/{dataset}")["_harvested_at"].to_pylist())


def tables(root):
    """Less the one column that has been added since."""
    found = {f.name: pq.read_table(f) for f in Path(root).iterdir() if not f.name.startswith("_")}
    names = [name for name in found["ativos"].column_names if name != "perfil_id"]
    return found | {"ativos": found["ativos"].select(names)}


def version(desk):
    with closing(sqlite3.connect(desk.output / "_harvester" / "journal.sqlite")) as journal:
        return journal.execute("PRAGMA user_version").fetchone()[0]


def run(desk, *arguments):
    desk.sandbox.requests.clear()
    return desk.command("run", *arguments)


def assert_all_is_there(desk):
    said = {name: json.loads(desk.command(name, "--json").stdout) for name in ("changes", "status")}
    changes, status = (json.loads(Path(f"{name}.json").read_text()) for name in said)
    assert said["changes"] == changes != []
    assert said["status"]["failures"] == status["failures"] != []
    for now, then in zip(said["status"]["datasets"], status["datasets"], strict=True):
        assert now | then | {"size": 0} == now | {"size": 0}
    assert tables(desk.output) == tables("lake")
    transactions = [changes[0]["old_transaction_id"], status["failures"][0]["transaction_id"]]
    for transaction in (*transactions, desk.rows()[0]["_transaction_id"]):
        assert "Envelope" in desk.command("trace", transaction).stdout
    assert json.loads(desk.command("plan", "amounts.yaml", "--json").stdout)["requests"] == 0
    assert desk.command("verify").exit_code == 0
    assert len(harvester.read(MONTHLY, contracts=2, periods=2021)) == 11


def test_every_reading_command_works_before_the_upgrade(desk):
    assert_all_is_there(desk)

    assert desk.command("status", "--html", "status.html").exit_code == 0
    assert version(desk) == 1


@pytest.mark.parametrize("command", [("run", "amounts.yaml"), ("rebuild",), ("prune",)])
def test_the_upgrade_keeps_everything_and_asks_for_nothing(desk, command):
    assert desk.command(*command).exit_code == 0

    assert (version(desk), desk.sandbox.requests) == (3, [])
    assert_all_is_there(desk)


def test_the_upgrade_changes_no_version(desk):
    before = harvester.partitions(MONTHLY)

    assert run(desk, "amounts.yaml", "--publish", "lake").exit_code == 0

    assert harvester.partitions(MONTHLY) == before
    assert [p.version for p in harvester.partitions(MONTHLY, "lake")] == [p.version for p in before]


def test_a_refresh_after_the_upgrade_finds_nothing_new(desk):
    before = tables(desk.output)[MONTHLY]

    done = run(desk, "amounts.yaml", "others.yaml", "--refresh", "--json", "--publish", "lake")

    restated = {d["dataset"]: d["restatements"] for d in json.loads(done.stdout)["datasets"]}
    # The sandbox has gained contracts since.
    assert (done.exit_code, {name for name in restated if restated[name]}) == (0, {"contratos"})
    assert tables(desk.output)[MONTHLY] == before
    assert tables(desk.output) == tables("lake")


@pytest.mark.parametrize(
    "step",
    [
        "legacy.format1.converted_sources",
        "journal.archive.Journal.keep",
        "write.commit.PendingCommit.commit",
    ],
)
@pytest.mark.slow
def test_a_kill_during_the_upgrade_loses_nothing(desk, monkeypatch, step):
    def die(*arguments):
        raise SystemExit(137)

    with monkeypatch.context() as dying:
        dying.setattr(f"harvester.store.{step}", die)
        assert run(desk, "amounts.yaml").exit_code == 137
    assert_all_is_there(desk)

    assert run(desk, "amounts.yaml").exit_code == 0
    assert_all_is_there(desk)


@pytest.mark.parametrize("upgraded_first", [False, True])
def test_deleted_files_come_back_from_the_releases_archive(desk, upgraded_first):
    if upgraded_first:
        desk.command("prune")
    for name in tables(desk.output):
        shutil.rmtree(desk.output / name)

    assert desk.command("rebuild").exit_code == 0

    assert tables(desk.output) == tables("lake")


def test_a_row_of_two_profiles_is_found_by_either_after_the_upgrade(desk):
    desk.command("prune")

    for profile in (72001, 73001):
        assert 620002 in harvester.read("contratos", perfis=profile)["contrato_id"].to_pylist()


def test_a_fresh_output_carries_on_from_the_releases_lake(desk):
    shutil.rmtree(desk.output)
    desk.market.withdraw(MONTHLY, 1, date(2021, 5, 1))
    job = desk.job(MONTHLY, contracts=[1], periods="2021")

    assert desk.run(job | {"contracts": [90_000_001]}, publish="lake").complete
    assert desk.run(job, publish="lake").restatements == 1

    assert_holds_truth(desk, [1, 2], *YEARS, MONTHLY)
    assert tables("lake")[MONTHLY] == desk.table(MONTHLY)


@pytest.mark.parametrize("upgraded", [False, True])
def test_the_past_is_exact_or_refused(desk, upgraded):
    first, *_, last = harvested_at(MONTHLY)
    if upgraded:
        desk.command("prune")
    between = first + (last - first) * 0.99

    assert len(harvester.read(MONTHLY, as_of=first - timedelta(hours=1))) == 0
    assert harvester.read(MONTHLY, as_of=datetime.now(ZONE) + timedelta(9999)) == harvester.read(
        MONTHLY
    )
    assert len(harvester.read(HOURLY, as_of=between)) == 48
    with pytest.raises(harvester.OutputError, match="exact only from"):
        harvester.read(MONTHLY, periods=2021, as_of=between)


@pytest.mark.parametrize("from_the_lake", [False, True])
def test_assets_that_the_release_asked_for_by_agent_are_replaced(desk, from_the_lake):
    if from_the_lake:
        shutil.rmtree(desk.output)
        desk.run(desk.job("ativos", agentes=[520], periods="2019-01"), publish="lake")
    assert "asked for wrongly" in desk.command("verify").stdout
    desk.market.withdraw("ativos", 3102)

    done = run(desk, "ativos.yaml", "--json")

    assert (done.exit_code, json.loads(done.stdout)["restatements"]) == (0, 0)
    assets = {
        (row["agente_id"], row["ativo_id"]) for row in desk.rows("ativos") if row["ano"] == 2021
    }
    assert assets == {(510, 3101), (510, 3103)}
    assert "asked for wrongly" not in desk.command("verify").stdout
    assert (run(desk, "ativos.yaml").exit_code, desk.sandbox.requests) == (0, [])


def test_the_releases_failures_end_when_their_job_succeeds(desk):
    def failing():
        status = json.loads(desk.command("status", "--json").stdout)
        return {failure["dataset"] for failure in status["failures"]}

    assert failing() == {MONTHLY, "ativos"}

    assert run(desk, "failing.yaml").exit_code == 0

    assert failing() == set()
