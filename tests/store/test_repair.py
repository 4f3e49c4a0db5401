import errno
import json
import shutil
import sqlite3
from contextlib import closing
from dataclasses import replace
from datetime import date
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from harvester.catalog import DATASETS
from harvester.store.opening import writing
from tests.support.desk import HOURLY
from tests.support.truth import MARCH, assert_holds_truth, held_amounts


@pytest.fixture
def file(desk):
    """March of two contracts, harvested."""
    desk.run(desk.march([1, 2]))
    return desk.output / HOURLY / "ano=2021" / "mes=3" / "part-0.parquet"


def journal(desk, sql):
    with (
        closing(sqlite3.connect(desk.output / "_harvester" / "journal.sqlite")) as database,
        database,
    ):
        return database.execute(sql).fetchall()


def flip_a_byte(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 3] ^= 0x10
    path.write_bytes(content)


def rewrite(change):
    return lambda path: pq.write_table(change(pq.ParquetFile(path).read()), path)


DAMAGE = {
    "missing": Path.unlink,
    "damaged": flip_a_byte,
    "cannot be read": lambda path: path.write_bytes(path.read_bytes()[:-20]),
    "duplicate": rewrite(lambda rows: pa.concat_tables([rows, rows.slice(0, 3)])),
    "lacks 5 rows": rewrite(lambda rows: rows.slice(5)),
    "not the file": rewrite(
        lambda rows: rows.set_column(0, "contrato_id", pa.array([9] * len(rows)))
    ),
}


@pytest.mark.parametrize("finding", DAMAGE)
@pytest.mark.parametrize("mend", ["run", "rebuild"])
def test_damage_is_found_by_verify_and_mended_offline(desk, file, finding, mend):
    before = desk.table()
    DAMAGE[finding](file)

    verified = desk.command("verify")
    assert verified.exit_code == 1
    assert finding in verified.stdout

    desk.sandbox.requests.clear()
    arguments = [desk.write(desk.march([1]))] if mend == "run" else []
    assert desk.command(mend, *arguments).exit_code == 0
    assert (desk.table(), desk.sandbox.requests) == (before, [])
    assert desk.command("verify").exit_code == 0


def test_a_rebuild_keeps_revisions_and_reports_no_changes_of_its_own(desk, file):
    desk.market.withdraw(HOURLY, 1, date(2021, 3, 3), date(2021, 3, 4))
    desk.market.restate(HOURLY, 1, date(2021, 3, 5), date(2021, 3, 6), value="2.5")
    desk.run(desk.job(contracts=[1], periods="2021-03-02..2021-03-09"), refresh=True)
    before = desk.table()
    shutil.rmtree(desk.output / HOURLY)

    assert desk.command("rebuild", desk.output).exit_code == 0

    assert desk.table() == before
    assert len(json.loads(desk.command("changes", "--json").stdout)) == 48


def test_a_new_column_reaches_old_data_through_a_rebuild(desk, monkeypatch):
    today = DATASETS[HOURLY]
    older = replace(today, columns=tuple(c for c in today.columns if c.name != "situacao_nome"))
    with monkeypatch.context() as earlier_release:
        earlier_release.setitem(DATASETS, HOURLY, older)
        desk.run(desk.march([1]))

    desk.run(desk.job(contracts=[1], periods="2021-04"))
    assert len({pq.read_schema(path).to_string() for path in desk.output.rglob("*.parquet")}) == 1
    assert desk.table()["situacao_nome"].null_count == 744

    desk.command("rebuild")
    assert desk.table()["situacao_nome"].null_count == 0
    assert desk.table()["_extra"].null_count == 744 + 720


def test_losing_the_journal_costs_no_rows(desk, file):
    shutil.rmtree(desk.output / "_harvester")
    assert desk.command("verify").exit_code == 1
    assert desk.command("rebuild").exit_code == 1

    desk.run(desk.march([2, 3]))
    desk.run(desk.march([3]), refresh=True)
    desk.command("rebuild")

    assert_holds_truth(desk, [1, 2, 3], *MARCH)
    assert desk.command("verify").exit_code == 0


def test_a_refresh_removes_withdrawn_rows_that_predate_the_journal(desk, file):
    shutil.rmtree(desk.output / "_harvester")
    desk.market.withdraw(HOURLY, 1, date(2021, 3, 3), date(2021, 3, 4))

    desk.run(desk.march([1]), refresh=True)

    assert_holds_truth(desk, [1, 2], *MARCH)


def test_a_damaged_journal_is_named_with_a_remedy(desk, file):
    (desk.output / "_harvester" / "journal.sqlite").write_bytes(b"not a database" * 100)

    done = desk.command("run", desk.write(desk.march([3])))

    assert done.exit_code == 1
    assert "journal is damaged" in done.stderr
    assert_holds_truth(desk, [1, 2], *MARCH)


@pytest.mark.parametrize("command", ["run", "plan", "verify", "rebuild", "prune"])
def test_a_newer_journal_is_refused(desk, file, command):
    journal(desk, "PRAGMA user_version = 99")

    done = desk.command(command, *[desk.write(desk.march([3]))] * (command in ("run", "plan")))

    assert done.exit_code == 2
    assert "format 99" in done.stderr


@pytest.mark.parametrize("journal_lost", [False, True])
def test_a_folder_refuses_another_hosts_data(desk, file, journal_lost):
    if journal_lost:
        shutil.rmtree(desk.output / "_harvester")

    with pytest.raises(Exception, match="holds sandbox data"), writing(desk.output, "production"):
        pass


def test_a_second_run_on_the_same_output_is_refused(desk, file):
    with writing(desk.output):
        second = desk.start("run", desk.write(desk.march([3])))
        _, errors = second.communicate()

    assert second.returncode == 2
    assert "another harvester run" in errors


def test_a_stray_copy_of_a_file_makes_the_run_incomplete(desk, file):
    shutil.copy(file, file.with_name("part-0 - Copia.parquet"))

    assert "Copia" in desk.run(desk.march([1, 2])).failures[0].message
    assert desk.command("verify").exit_code == 1


def test_pruning_keeps_the_rows_and_a_lost_partition_is_then_asked_for_again(desk, file):
    transaction = desk.rows()[0]["_transaction_id"]

    assert "Dropped 3 " in desk.command("prune", "--all").stdout

    assert "pruned" in desk.command("trace", transaction).stdout
    assert desk.command("rebuild").exit_code == desk.command("verify").exit_code == 0
    assert desk.run(desk.march([1, 2])).requests == 0
    assert_holds_truth(desk, [1, 2], *MARCH)
    file.unlink()
    assert '"requests": 3' in desk.command("plan", desk.write(desk.march([1, 2])), "--json").stdout
    assert desk.command("rebuild").exit_code == 1
    assert desk.run(desk.march([1, 2])).requests == 3
    assert_holds_truth(desk, [1, 2], *MARCH)
    assert desk.command("verify").exit_code == 0


def test_pruning_by_default_keeps_every_reply_that_a_row_rests_on(desk, file):
    desk.run(desk.march([1, 2]), refresh=True)

    assert "Dropped 0 " in desk.command("prune").stdout
    assert "Dropped 0 " in desk.command("prune", "--before", "2021").stdout

    file.unlink()
    assert desk.run(desk.march([1, 2])).requests == 0
    assert_holds_truth(desk, [1, 2], *MARCH)


def test_a_damaged_archived_reply_is_never_turned_into_rows(desk, file):
    journal(desk, "UPDATE reply SET body = zeroblob(99) WHERE page = 2")

    assert desk.command("verify").exit_code == desk.command("rebuild").exit_code == 1
    assert_holds_truth(desk, [1, 2], *MARCH)


def test_trace_shows_the_query_and_reply_behind_a_row(desk, file):
    traced = desk.command("trace", desk.rows()[-1]["_transaction_id"]).stdout

    assert all(part in traced for part in (HOURLY, "1, 2", "2021-03", "2021-03-31T23:00:00"))
    assert desk.command("trace", "no-such-id").exit_code == 1


def test_hours_missing_from_the_calendar_are_notes(desk):
    desk.market.withdraw(HOURLY, 2, date(2019, 2, 3), date(2019, 2, 4))
    desk.run(desk.job(contracts=[1, 2], periods="2018-11..2019-02"))

    verified = desk.command("verify")

    notes = [line for line in verified.stdout.splitlines() if line.startswith("Note")]
    assert verified.exit_code == 0
    assert notes == [f"Note: {HOURLY}: 2 in 2019-02 is missing 24 of 673 hours"]


def refuse(number):
    def raise_it(*arguments, **keywords):
        raise OSError(number, "refused by the test")

    return raise_it


@pytest.mark.parametrize(
    ("step", "number", "advice"),
    [
        ("harvester.store.write.writer.spool", errno.ENOSPC, "disk is full"),
        ("pyarrow.parquet.ParquetWriter.write_table", errno.ENOSPC, "disk is full"),
        ("os.fsync", errno.EROFS, "writable"),
        ("pathlib.Path.replace", errno.EACCES, "close the program"),
    ],
)
def test_a_disk_that_refuses_harms_nothing(desk, file, monkeypatch, step, number, advice):
    before = held_amounts(desk)
    with monkeypatch.context() as broken:
        broken.setattr(step, refuse(number))
        broken.setattr("harvester.store.files._RENAME_WAITS", ())
        done = desk.command("run", desk.write(desk.march([3])))

    assert (done.exit_code, held_amounts(desk)) == (1, before)
    assert advice in done.stderr
    assert desk.run(desk.march([3])).requests == 0
    assert_holds_truth(desk, [1, 2, 3], *MARCH)


@pytest.mark.posix
@pytest.mark.slow
def test_a_journal_that_cannot_grow_ends_the_run_cleanly(desk, file):
    import resource

    job = desk.write(desk.march(range(1, 60)))

    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (300_000, 300_000))

    process = desk.start("run", job, preexec_fn=limit_files)
    _, errors = process.communicate()

    assert process.returncode == 1
    assert "cannot use the output" in errors
    assert "Traceback" not in errors
    assert desk.command("run", job).exit_code == 0
    assert_holds_truth(desk, range(1, 60), *MARCH)


def test_an_output_that_is_not_a_folder_is_refused_before_anything_is_sent(desk):
    (desk.folder / "taken").write_text("a file")

    done = desk.command("run", desk.write(desk.march([1])), "--output", "taken")

    assert (done.exit_code, desk.sandbox.requests) == (2, [])
    assert "writable folder" in done.stderr
