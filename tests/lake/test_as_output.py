"""A lake's URI as the output of a run, and of every command that reads."""

import os
import shutil
import sqlite3
import tempfile
from contextlib import closing
from datetime import date
from importlib.resources import files
from pathlib import Path
from urllib.parse import quote

import pytest
from ruamel.yaml import YAML

import harvester
from harvester.catalog import DATASETS
from harvester.engine.stop import Stop
from harvester.objects.base import Objects
from tests.lake.lakes import FILE, amounts, files_in, now, read, said, truth, year
from tests.support.desk import BRISK, HOURLY, MONTHLY
from tests.support.s3 import ACCESS_KEY, SECRET_KEY

REPORT = {"resultados_relatorio": {"agentes": 510, "periods": "2024-02", "relatorios": "SUM001"}}
ONE_DAY = {HOURLY: {"contracts": 1, "periods": "2021-03-01"}}


@pytest.fixture
def transfers(monkeypatch):
    """The names of the objects that were read from any lake, and of those that were written."""
    seen = {"read": [], "write": []}

    def record(method, kind):
        original = getattr(Objects, method)

        def recorded(self, name, *arguments):
            seen[kind].append(name)
            return original(self, name, *arguments)

        monkeypatch.setattr(Objects, method, recorded)

    for method, kind in (("read", "read"), ("download", "read"), ("write", "write")):
        record(method, kind)
    return seen


def forget_credentials(monkeypatch):
    for name in [name for name in os.environ if name.startswith("CCEE_")]:
        if name not in ("CCEE_URL", "CCEE_PERFIL"):  # `plan` needs to know what a run would ask.
            monkeypatch.delenv(name)


@pytest.mark.parametrize(
    "store",
    ["lake", *(pytest.param(name, marks=pytest.mark.slow) for name in ("moto_s3", "rclone_s3"))],
)
def test_every_command_works_on_a_lake(desk, request, monkeypatch, transfers, store):
    uri = request.getfixturevalue(store).uri
    with_keys = uri.replace("s3://", f"s3://{ACCESS_KEY}:{quote(SECRET_KEY, safe='')}@")
    job = desk.write(desk.job({MONTHLY: {"contracts": [1, 2], "periods": 2021}}, ONE_DAY, REPORT))

    first = said(desk, "run", job, "--output", with_keys)
    assert (first["complete"], first["output"], "secret" in str(first)) == (True, uri, False)
    assert {each["path"] for each in first["datasets"]} >= {f"{uri}/{MONTHLY}"}
    assert harvester.run(year(desk, [1, 2]), output=uri).requests == 0
    before, moment = truth(desk, [1, 2]), now()
    desk.market.restate(MONTHLY, 2, date(2021, 5, 1), value="9.5")
    fetched = harvester.fetch(MONTHLY, contracts=2, periods=2021, output=uri, refresh=True)
    assert amounts(fetched) == truth(desk, [2])
    asked = desk.command("fetch", MONTHLY, "--contracts", 3, "--periods", 2021, "--output", uri)
    assert len(asked.stdout.splitlines()) == 13
    job = desk.write(year(desk, [1, 2, 3]))
    assert said(desk, "plan", job, "--output", uri)["requests"] == 0

    forget_credentials(monkeypatch)
    transfers["write"].clear()
    assert read(first["output"]) == truth(desk, [1, 2, 3])
    assert read(uri, as_of=moment) == before
    assert len(harvester.read_report("SUM001", "Q1", uri)) > 0
    assert harvester.totals(HOURLY, uri, by="day")["horas_com_dados"].to_pylist() == [24]
    assert len(desk.command("totals", HOURLY, "--output", uri).stdout.splitlines()) == 2
    (partition,) = harvester.partitions(MONTHLY, with_keys)
    assert (partition.path, partition.rows) == (f"{uri}/{FILE}", 36)
    for name, lines in ((MONTHLY, 37), (HOURLY, 25)):
        assert desk.command("export", name, "--output", uri, "--to", "rows.csv").exit_code == 0
        assert len(Path("rows.csv").read_text().splitlines()) == lines
    assert desk.command("export", "SUM001", "--output", uri, "--to", "sum.xlsx").exit_code == 0
    assert desk.command("load", uri, "--database", "sqlite:///ccee.db").exit_code == 0
    with closing(sqlite3.connect("ccee.db")) as database:
        assert database.execute(f"SELECT count(*) FROM {MONTHLY}").fetchone() == (36,)
    assert desk.command("plan", job, "--output", uri).exit_code == 0
    status = said(desk, "status", with_keys)
    assert ({d["dataset"]: d["rows"] for d in status["datasets"]}[MONTHLY]) == 36
    assert desk.command("status", with_keys, "--html", "page.html").exit_code == 0
    page = Path("page.html").read_text(encoding="utf-8")
    assert MONTHLY in page and "secret-key" not in page + str(status)
    assert len(said(desk, "changes", uri)) == 1
    assert said(desk, "verify", uri)["faults"] == []
    assert transfers["write"] == []


def test_a_run_leaves_nothing_on_the_machine_but_the_ledger(desk, lake, monkeypatch):
    (temporary := desk.folder / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(temporary))

    assert lake.run(year(desk, [1])).complete
    assert read(lake.uri) == truth(desk, [1])

    assert {path.name for path in desk.folder.iterdir()} == {"lake", "temporary"}
    assert list(temporary.iterdir()) == []


def test_a_run_transfers_only_the_partitions_of_its_periods(desk, lake, transfers):
    lake.run(year(desk, [1], "2018..2021"))
    for names in transfers.values():
        names.clear()

    assert lake.run(year(desk, [1, 2])).published_files == 1

    partitions = [name for names in transfers.values() for name in names if "ano=" in name]
    assert {name.partition("ano=")[2][:4] for name in partitions} == {"2021"}


def test_a_refresh_that_finds_nothing_new_sends_no_dataset_file(desk, lake, transfers):
    lake.run(year(desk, [1, 2]))
    transfers["write"].clear()

    result = lake.run(year(desk, [1, 2]), refresh=True)

    assert (result.rows, result.published_files) == (24, 0)
    assert [name for name in transfers["write"] if not name.startswith("_")] == []


def test_a_folder_is_a_lake_or_an_output_by_what_it_holds(desk, lake):
    lake.run(year(desk, [1]))
    desk.run(year(desk, [1]))

    as_path = desk.run(year(desk, [1, 2]), output=lake.path)
    as_uri = desk.run(year(desk, [1, 2]), output=desk.output.as_uri())

    assert (as_path.output, as_uri.output) == (lake.uri, desk.output)
    assert not list(lake.path.rglob("*.sqlite")) and not list(desk.output.rglob("*.zip"))
    assert read(lake.path) == read(desk.output.as_uri()) == truth(desk, [1, 2])


@pytest.mark.parametrize("command", [("trace", "an-id"), ("rebuild",), ("prune",)])
def test_a_command_that_needs_the_archive_says_that_a_lake_has_none(desk, lake, command):
    lake.run(year(desk, [1]))

    done = desk.command(*command, lake.uri)

    assert (done.exit_code, "a lake keeps no archived replies" in done.stderr) == (2, True)


def test_an_empty_folder_that_publishes_imports_the_rows_and_their_history(desk, lake):
    lake.run(year(desk, [1, 2], "2020..2021"))
    before, moment = truth(desk, [1, 2], 2020), now()
    desk.market.restate(MONTHLY, 1, date(2020, 5, 1), value="9.5")
    desk.market.withdraw(MONTHLY, 2, date(2020, 6, 1))
    lake.run(year(desk, [1, 2], "2020"), refresh=True)

    result = desk.run(year(desk, [1]), publish=lake.uri)

    assert (result.requests, result.published_files) == (0, 0)
    assert read(desk.output) == truth(desk, [1, 2], 2020)
    assert read(desk.output, as_of=moment) == before
    assert said(desk, "changes") == lake.changes() and len(lake.changes()) == 2
    assert harvester.partitions(MONTHLY)[0].version == versions(lake.uri)[0]


@pytest.mark.parametrize("option", ["output", "publish"])
def test_a_failure_stays_in_the_lake_until_a_run_gets_past_it(desk, lake, option):
    desk.behaviour.bad_ids = {2: "3006"}
    assert desk.run(year(desk, [1, 2]), **{option: lake.uri}).exit_status == 1
    assert [each["ids"] for each in said(desk, "status", lake.uri)["failures"]] == [[2]]
    desk.behaviour.bad_ids = {}

    assert lake.run(year(desk, [1, 2])).complete

    assert (desk.asked(), said(desk, "status", lake.uri)["failures"]) == ({2}, [])
    assert lake.amounts() == truth(desk, [1, 2])


def test_a_plain_run_finishes_an_interrupted_refresh(desk, lake):
    job = year(desk, [1, 2, 3]) | {"datasets": [{MONTHLY: {"ids_per_request": 1}}]}
    job, stop = job | {"concurrency": 1}, Stop()
    lake.run(job)
    for contract in (1, 2, 3):
        desk.market.restate(MONTHLY, contract, date(2021, 5, 1), value="9.5")
    desk.behaviour.script = lambda arrival: stop.request() if 2 in arrival.ids else None
    assert lake.run(job, stop=stop, refresh=True).interrupted
    assert lake.amounts() != truth(desk, [1, 2, 3])
    desk.behaviour.script = None

    assert lake.run(job).complete

    assert lake.amounts() == truth(desk, [1, 2, 3])
    assert lake.run(job).requests == 0


@pytest.mark.parametrize("option", ["output", "publish"])
def test_a_false_no_data_to_a_new_machine_empties_nothing(desk, lake, option):
    lake.run(year(desk, [1, 2, 3]))
    desk.behaviour.script = lambda arrival: "3001"
    if option == "publish":  # This output gets its empty answers before it meets the lake.
        desk.run(year(desk, [1, 2, 3]))

    result = desk.run(year(desk, [1, 2, 3]), refresh=option == "output", **{option: lake.uri})

    assert (result.exit_status, lake.amounts()) == (1, truth(desk, [1, 2, 3]))
    desk.behaviour.script = None
    assert lake.run(year(desk, [1, 2, 3])).complete
    assert (lake.amounts(), lake.changes()) == (truth(desk, [1, 2, 3]), [])


def test_files_that_were_removed_from_the_machine_are_downloaded_again(desk, lake, monkeypatch):
    monkeypatch.setattr("harvester.lake.working_copy._BYTES_KEPT", 0)
    lake.run([year(desk, [1], "2019..2021"), year(desk, [2], "2019..2021")])
    before, moment = truth(desk, [1, 2], 2019), now()
    desk.market.restate(MONTHLY, 1, date(2019, 5, 1), value="9.5")
    desk.market.withdraw(MONTHLY, 2, date(2020, 6, 1))

    result = lake.run(year(desk, [1, 2, 3], "2019..2021"), refresh=True, publish="copy")

    assert (result.complete, result.restatements, len(lake.changes())) == (True, 2, 2)
    assert lake.amounts() == read(lake.uri) == read("copy") == truth(desk, [1, 2, 3], 2019)
    assert read(lake.uri, as_of=moment) == before
    assert harvester.load("sqlite:///ccee.db", lake.uri).rows == 107
    assert lake.is_sound()


@pytest.mark.slow
def test_every_dataset_is_the_same_in_a_lake_as_in_a_kept_output(desk, lake, on_day, monkeypatch):
    monkeypatch.setattr("harvester.lake.working_copy._BYTES_KEPT", 0)
    demo = YAML(typ="safe").load((files("harvester.cli") / "demo.yaml").read_text(encoding="utf-8"))
    job = demo | BRISK | {"periods": "2024-12-01..2024-12-02"}
    job["datasets"] = [
        {name: (own or {}) | {"periods": job["periods"]} for name, own in entry.items()}
        for entry in (each if isinstance(each, dict) else {each: {}} for each in demo["datasets"])
    ]

    def asked(output):
        assert desk.run(job, output=output).failures == []
        requests = desk.sandbox.requests
        return {(r.dataset, id, r.start, r.end) for r in requests for id in r.ids or [None]}

    for day in ((2025, 3, 20), (2025, 3, 20)):
        on_day(*day)
        assert asked(lake.uri) == asked(desk.output)

    for name in DATASETS:
        ours, kept = (harvester.read(name, output) for output in (lake.uri, desk.output))
        marks = ["_transaction_id", "_harvested_at"]
        assert ours.drop_columns(marks) == kept.drop_columns(marks), name
    assert lake.is_sound()
    assert said(desk, "status", lake.uri)["troubles"] == said(desk, "status")["troubles"]


def versions(output):
    return [partition.version for partition in harvester.partitions(MONTHLY, output)]


@pytest.mark.parametrize("is_lake", [False, True])
def test_a_version_changes_with_its_rows(desk, lake, is_lake):
    output, job = lake.uri if is_lake else desk.output, year(desk, [1, 2], "2020..2021")
    desk.run(job, output=output)
    seen = [versions(output)]
    desk.run(job, output=output, refresh=True)
    desk.run(year(desk, [90_000_001]), output=output)
    assert versions(output) == seen[0]

    for revise, keys in ((desk.market.restate, {"value": "9.5"}), (desk.market.withdraw, {})):
        revise(MONTHLY, 1, date(2021, 5, 1), **keys)
        desk.run(job, output=output, refresh=True)
        seen.append(versions(output))

    assert [len(set(each)) for each in zip(*seen, strict=True)] == [1, 3]


@pytest.mark.parametrize("upkeep", ["rebuild", "deleted file", "older file", "lost journal"])
def test_a_version_stays_while_its_rows_do(desk, lake, upkeep):
    desk.run(year(desk, [1]))
    older = files_in(desk.output)[FILE]
    desk.run(year(desk, [1, 2]), publish=lake.uri)
    before = versions(desk.output)
    if upkeep == "deleted file":
        (desk.output / FILE).unlink()
    elif upkeep == "older file":
        (desk.output / FILE).write_bytes(older)
    elif upkeep == "lost journal":
        shutil.rmtree(desk.output / "_harvester")
    else:
        desk.command("rebuild")
    assert versions(desk.output) == before

    assert desk.run(year(desk, [1, 2])).complete
    assert desk.run(year(desk, [1, 2]), publish=lake.uri).complete

    assert versions(desk.output) == versions(lake.uri) == before
