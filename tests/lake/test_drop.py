"""`harvester drop`, on an output folder and on a lake."""

import re
import shlex
import shutil
import sqlite3
from contextlib import closing
from datetime import date
from pathlib import Path

import pyarrow.parquet as pq
import pytest

import harvester
from tests.lake.lakes import FILE, files_in, now, read, said, truth, year
from tests.support.desk import HOURLY, MONTHLY

POINT = "SINTET3101-01"


@pytest.fixture(params=["folder", "lake"])
def output(request, desk, lake):
    return lake.uri if request.param == "lake" else desk.output


def drop(desk, *arguments):
    done = desk.command("drop", *arguments, "--yes")
    assert done.exit_code == 0, done.output
    return done.stdout


def test_dropped_rows_are_history_and_a_job_fetches_them_again(desk, output):
    desk.run(year(desk, [1, 2], "2020..2021"), output=output)
    harvester.load("sqlite:///ccee.db", output)
    moment = now()

    shown = drop(desk, MONTHLY, output, "--contracts", 2)

    assert FILE in shown and "Dropped 24 rows" in shown
    assert read(output) == truth(desk, [1], 2020)
    assert read(output, as_of=moment) == truth(desk, [1, 2], 2020)
    assert str(said(desk, "changes", output)).count("withdrawn") == 24
    assert said(desk, "verify", output)["faults"] == said(desk, "status", output)["troubles"] == []
    harvester.load("sqlite:///ccee.db", output)
    with closing(sqlite3.connect("ccee.db")) as database:
        assert database.execute(f"SELECT DISTINCT contrato_id FROM {MONTHLY}").fetchall() == [(1,)]
    assert desk.run(year(desk, [1], "2020..2021"), output=output).requests == 0
    assert desk.run(year(desk, [1, 2], "2020..2021"), output=output).complete
    assert (desk.asked(), read(output)) == ({2}, truth(desk, [1, 2], 2020))


def test_only_the_named_days_of_the_named_ids_are_dropped_and_asked_for_again(desk):
    job = desk.job(contracts=[1, 2], periods="2021-03-30..2021-04-02")
    desk.run(job)

    drop(desk, HOURLY, "--contracts", 2, "--periods", "2021-03-31..2021-04-01")

    days = {(r["contrato_id"], r["periodo_referencia_inicio"].day) for r in desk.rows()}
    assert days == {(1, 30), (1, 31), (1, 1), (1, 2), (2, 30), (2, 2)}
    assert (desk.run(job).rows, len(desk.rows())) == (48, 192)


def test_a_whole_dataset_leaves_empty_files_and_no_other_is_touched(desk, lake, monkeypatch):
    monkeypatch.setenv("HARVESTER_PUBLISH", lake.uri)
    desk.run(desk.job(MONTHLY, "montantes_anuais", contracts=1, periods=2021))

    drop(desk, MONTHLY)

    assert pq.read_metadata(lake.path / FILE).num_rows == 0
    assert read(desk.output) == read(lake.uri) == []
    assert len(harvester.read("montantes_anuais", lake.uri)) == 1


@pytest.mark.parametrize(
    ("is_terminal", "answer", "status", "contracts"),
    [(False, "y", 2, [1, 2]), (True, "n", 1, [1, 2]), (True, "y", 0, [1])],
)
def test_it_asks_first_and_needs_a_terminal_for_that(
    desk, output, monkeypatch, is_terminal, answer, status, contracts
):
    desk.run(year(desk, [1, 2]), output=output)
    monkeypatch.setattr("click.testing._NamedTextIOWrapper.isatty", lambda self: is_terminal)
    monkeypatch.setattr("click.confirm", lambda *arguments, **keys: answer == "y")

    done = desk.command("drop", MONTHLY, output, "--contracts", 2)

    assert (done.exit_code, "This removes 12 rows" in done.stdout) == (status, True)
    assert read(output) == truth(desk, contracts)


@pytest.mark.parametrize(
    "arguments",
    [
        ("montantes",),
        (MONTHLY, "--pontos", POINT),
        (MONTHLY, "--contracts", ""),
        (MONTHLY, "--periods", ""),
        (MONTHLY, "--set", "perfil"),
        (MONTHLY, "--set", "colour=red"),
        (HOURLY, "--set", "nao_validados=perhaps"),
        (MONTHLY, "--set", "perfil=ours"),
    ],
)
def test_a_bad_argument_drops_nothing(desk, arguments):
    desk.run(year(desk, [1]))

    assert desk.command("drop", *arguments, "--yes").exit_code == 2

    assert read(desk.output) == truth(desk, [1])


def test_a_profile_takes_only_the_rows_that_no_other_query_returns(desk):
    desk.run([year(desk, [1, 2]), year(desk, [2, 3]) | {"perfil": 72001}])

    assert "Dropped 12 rows" in drop(desk, MONTHLY, "--set", "perfil=72001")

    assert read(desk.output) == truth(desk, [1, 2])
    assert desk.run(year(desk, [1, 2])).requests == 0


@pytest.mark.parametrize("value", ["true", "false"])
def test_an_option_takes_only_its_version(desk, value):
    desk.run(desk.job(HOURLY, {HOURLY: {"nao_validados": True}}, contracts=1, periods="2021-03-01"))

    drop(desk, HOURLY, "--set", f"nao_validados={value}")

    assert [row["nao_validados"] for row in desk.rows()] == [value == "false"] * 24


def follow_the_remedy(desk, output):
    """Run the command that `status` prints, and check that its trouble ends."""
    remedy = re.search(r"`harvester drop ([^`]+)`", str(said(desk, "status", output)["troubles"]))
    drop(desk, *shlex.split(remedy[1]), "--output", output)
    assert said(desk, "status", output)["troubles"] == []


def test_the_remedy_for_a_second_version_leaves_the_first(desk, output):
    keys = {"pontos": POINT, "periods": "2023-04-03"}
    desk.run(desk.write(desk.job("medidas_finais", **keys)), output=output)
    before = harvester.read("medidas_finais", output)
    other = {"medidas_finais": {"tipo_medicao": "INSPECAO"}}
    desk.run(desk.write(desk.job(other, **keys)), output=output)

    follow_the_remedy(desk, output)

    assert harvester.read("medidas_finais", output) == before


@pytest.mark.parametrize("dataset", [MONTHLY, "contratos"])
def test_the_remedy_for_an_old_profile_leaves_what_the_job_asks_for(desk, output, dataset):
    job = desk.job(dataset, contracts=1, periods="2023-04")
    desk.run(desk.write(job), output=output)
    desk.run(desk.write(job | {"perfil": 72001}), output=output)
    desk.run("job.yaml", output=Path("new"))

    follow_the_remedy(desk, output)

    ours, new = (harvester.read(dataset, each)["contrato_id"] for each in (output, "new"))
    assert ours == new and len(new)


def test_the_remedy_for_a_contract_that_is_no_longer_found_removes_it(desk, output):
    job = desk.write(
        desk.job("contratos", MONTHLY, contracts={"from": "contratos"}, periods="2023-04")
    )
    desk.run(job, output=output)
    desk.market.withdraw("contratos", 610003)
    desk.run(job, output=output, refresh=True)
    before = {row[0] for row in read(output)}

    follow_the_remedy(desk, output)

    assert before - {row[0] for row in read(output)} == {610003}


def test_the_failure_and_the_warning_of_a_dropped_id_end(desk, output):
    desk.behaviour.bad_ids = {2: "3006", 3: "3006"}
    desk.run(desk.write(year(desk, [1, 2, 3, 90_000_001])), output=output)

    drop(desk, MONTHLY, output, "--contracts", "2,90000001")

    status = said(desk, "status", output)
    assert [failure["ids"] for failure in status["failures"]] == [[3]]
    assert "90000001" not in str(status["troubles"])


def test_lost_rows_end_when_they_are_dropped(desk, lake, output):
    desk.run(year(desk, [1, 2]), output=output)
    desk.command("prune", "--all", output)
    ((lake.path if output == lake.uri else output) / FILE).unlink()
    desk.run(year(desk, [1]), output=output)

    assert "Dropped 12 rows" in drop(desk, MONTHLY, output, "--contracts", 2)

    assert read(output) == truth(desk, [1])
    assert said(desk, "verify", output)["faults"] == said(desk, "status", output)["troubles"] == []


@pytest.mark.parametrize("older", ["file", "output", "another output", "lake's file"])
def test_an_older_copy_does_not_undo_a_drop(desk, lake, monkeypatch, older):
    desk.run(year(desk, [1, 2]), output=Path("another"))
    monkeypatch.setenv("HARVESTER_PUBLISH", lake.uri)
    desk.run(year(desk, [1, 2]))
    shutil.copytree(desk.output, "backup")
    drop(desk, MONTHLY, "--contracts", 2)
    if older == "output":
        shutil.rmtree(desk.output)
        shutil.copytree("backup", desk.output)
    elif older == "another output":
        assert desk.run(year(desk, [1]), output=Path("another")).complete
    else:
        shutil.copy(Path("backup", FILE), (desk.output if older == "file" else lake.path) / FILE)

    assert desk.run(year(desk, [1])).complete

    assert read(desk.output) == lake.amounts() == truth(desk, [1])


def test_a_drop_with_no_lake_reaches_it_with_the_next_run(desk, lake):
    desk.run(year(desk, [1, 2, 3]), publish=lake.uri)
    drop(desk, MONTHLY, "--contracts", "2,3")
    desk.market.restate(MONTHLY, 1, date(2021, 3, 1), value="9.5")
    lake.run(year(desk, [1]), refresh=True)

    assert desk.run(year(desk, [1]), publish=lake.uri).requests == 0

    assert read(desk.output) == lake.amounts() == truth(desk, [1])


def test_a_drop_that_is_refused_changes_nothing_in_a_lake(desk, lake):
    lake.run(year(desk, [1]))
    before = files_in(lake.path)

    assert desk.command("drop", MONTHLY, lake.uri).exit_code == 2

    assert files_in(lake.path) == before


def test_dropped_rows_that_are_fetched_again_are_no_restatement(desk):
    job = desk.job(MONTHLY, contracts=[1], periods="2020..2021")
    desk.run(job)
    desk.command("drop", MONTHLY, "--periods", "2020-04", "--yes")

    result = desk.run(job, refresh=True)

    assert (result.restatements, desk.table(MONTHLY).num_rows) == (0, 24)
