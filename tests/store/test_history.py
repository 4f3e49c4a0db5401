"""What a feed costs, and what it remembers."""

import csv
import json
import shutil
from datetime import date, datetime
from pathlib import Path

import openpyxl
import pytest

import harvester
from harvester.timeline import ZONE
from tests.support.desk import HOURLY, MONTHLY


def private_size(desk):
    return sum(f.stat().st_size for f in (desk.output / "_harvester").rglob("*") if f.is_file())


@pytest.mark.slow
def test_a_run_that_finds_the_same_values_leaves_only_a_date(desk, on_day):
    job = desk.job(contracts=list(range(1, 31)), periods="2021-03")
    on_day(2021, 4, 5)
    desk.run(job)
    file = next(desk.output.rglob("*.parquet"))
    before, size = (file.stat().st_mtime_ns, file.read_bytes()), private_size(desk)

    on_day(2021, 4, 6)
    assert desk.run(job).rows == 30 * 744

    assert (file.stat().st_mtime_ns, file.read_bytes()) == before
    assert private_size(desk) < 1.02 * size
    (status,) = json.loads(desk.command("status", "--json").stdout)["datasets"]
    assert status["last_harvest"].startswith("2021-04-06")


def test_only_the_replies_that_something_rests_on_are_kept(desk, on_day):
    def is_kept(request):
        return "Envelope" in desk.command("trace", request.transaction_id).stdout

    job = desk.job({MONTHLY: {"ids_per_request": 1}}, contracts=[1, 2, 3], periods="2021")
    desk.behaviour.bad_ids = {3: "3006"}
    on_day(2023, 1, 1)
    desk.run(job)
    first = [request for request in desk.sandbox.requests if request.ids != (3,)]
    desk.market.restate(MONTHLY, 1, value="9.5")
    failure = desk.run(job, refresh=True).failures[0]
    second = {request.ids[0]: request for request in desk.sandbox.requests}
    on_day(2023, 2, 1)
    desk.run(desk.job(MONTHLY, contracts=[4], periods="2021"))

    assert all(map(is_kept, first)) and is_kept(second[1]) and not is_kept(second[2])
    assert "3006" in desk.command("trace", failure.transaction_id).stdout


def test_old_logs_go(desk, monkeypatch):
    monkeypatch.setattr("harvester.engine.runlog._LOGS_KEPT", 2)
    for _ in range(5):
        desk.run(desk.job(MONTHLY, contracts=[1], periods="2021"))

    assert len(list((desk.output / "_harvester" / "logs").iterdir())) == 3


def test_a_feed_asks_for_its_new_day_apart(desk, on_day):
    for day in (9, 10):
        on_day(2021, 6, day)
        desk.run(desk.job(contracts=[1], periods="2021-06..today"))

    assert sorted((r.start.day, r.end.day) for r in desk.sandbox.requests) == [(1, 9), (10, 10)]


@pytest.mark.slow
def test_history_costs_under_50_bytes_a_changed_row(desk):
    job = desk.march(range(1, 6))
    desk.run(job)
    desk.command("prune", "--all")
    before = private_size(desk)
    desk.market.restate(HOURLY, value="9.5")

    changed = desk.run(job, refresh=True).restatements
    desk.command("prune", "--all")

    assert (changed, private_size(desk) - before < 50 * changed) == (5 * 744, True)


@pytest.fixture
def days(desk, on_day):
    """What a read gave at the end of each of three days."""
    job, held = desk.job(MONTHLY, contracts=[1, 2], periods="2020..2021"), {}
    desk.market.withdraw(MONTHLY, 2, date(2021, 5, 1))
    for day in (1, 2, 3):
        on_day(2022, 6, day)
        desk.run(job, refresh=True)
        held[f"2022-06-0{day}T23:00"] = harvester.read(MONTHLY)
        desk.market.restore()
        desk.market.restate(MONTHLY, 1, date(2021, 3, 1), value=str(day))
        desk.market.withdraw(MONTHLY, 2, date(2020, day, 1))
    return held


def test_as_of_gives_the_very_rows_of_that_moment(desk, days):
    desk.command("prune", "--all")

    for moment, table in days.items():
        assert harvester.read(MONTHLY, as_of=moment) == table
    assert len({table.to_string(preview_cols=99) for table in days.values()}) == 3
    assert harvester.read(MONTHLY, as_of=date(2022, 6, 1)) == table.slice(0, 0)


def test_as_of_takes_the_usual_filters_and_opens_only_what_they_touch(desk, days):
    moment = datetime(2022, 6, 2, 23, tzinfo=ZONE)
    (desk.output / MONTHLY / "ano=2020" / "part-0.parquet").write_bytes(b"not Parquet")

    frame = harvester.read_pandas(
        MONTHLY, as_of=moment, contracts=1, periods="2021-03", columns=["quantidade_valor", "ano"]
    )
    options = ("--contracts", 1, "--periods", "2021-03", "--as-of", "2022-06-02T23:00")
    desk.command("export", MONTHLY, "--to", "then.jsonl", *options)

    assert frame.to_dict("records") == [{"quantidade_valor": 1.0, "ano": 2021}]
    assert json.loads(Path("then.jsonl").read_text())["quantidade_valor"] == 1


@pytest.mark.parametrize("moment", ["yesterday noon", 5, "2022-02-30"])
def test_a_bad_as_of_is_refused(desk, days, moment):
    with pytest.raises(harvester.JobError, match=str(moment)):
        harvester.read(MONTHLY, as_of=moment)


def test_a_past_that_went_with_the_journal_is_refused(desk, days):
    shutil.rmtree(desk.output / "_harvester")
    desk.run(desk.job(MONTHLY, contracts=[2], periods="2021"))
    first, _, last = days

    assert harvester.read(MONTHLY, as_of=last) == days[last]
    with pytest.raises(harvester.OutputError, match="exact only from 2022-06-03"):
        harvester.read(MONTHLY, as_of=first)


def test_an_emptied_partition_refuses_the_past_that_went_with_the_journal(desk, on_day):
    job = desk.job(MONTHLY, contracts=[1], periods="2021")
    on_day(2022, 6, 1)
    desk.run(job)
    on_day(2022, 6, 3)
    assert desk.command("drop", MONTHLY, "--yes").exit_code == 0
    shutil.rmtree(desk.output / "_harvester")
    desk.run(desk.job(MONTHLY, contracts=[1], periods="2020"))

    with pytest.raises(harvester.OutputError, match="its past is unknown"):
        harvester.read(MONTHLY, periods="2021", as_of="2022-06-02")


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        (("--contracts", "1"), ["changed"] * 2),
        (("--periods", "2020-01", "--dataset", MONTHLY), ["withdrawn", "added"]),
        (("--contracts", "2", "--periods", "2021"), ["added"]),
        (("--pontos", "X"), []),
    ],
)
def test_changes_takes_the_filters_of_export(desk, days, options, expected):
    found = json.loads(desk.command("changes", "--json", *options).stdout)

    assert [change["kind"] for change in found] == expected


def test_changes_go_to_a_spreadsheet_with_real_numbers(desk, days):
    for name in ("changes.xlsx", "changes.csv"):
        assert "Wrote 2 rows" in desk.command("changes", "--contracts", 1, "--to", name).stdout

    heading, *_, last = openpyxl.load_workbook("changes.xlsx")["changes"].values
    line = dict(zip(heading, last, strict=True))
    assert (line["column"], line["old"], line["new"]) == ("quantidade_valor", 1, 2)
    assert [row["new"] for row in csv.DictReader(Path("changes.csv").read_text().splitlines())] == [
        "1",
        "2",
    ]
