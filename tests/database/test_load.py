"""Loads into real servers, read back with SQL of the tests' own."""

import asyncio
import json
import math
import re
import subprocess
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, date, datetime
from decimal import Decimal
from importlib.resources import files
from threading import Event

import pyarrow as pa
import pytest
import sqlalchemy as sa
from ruamel.yaml import YAML

import harvester
from harvester.catalog import DATASETS
from harvester.database import loading
from harvester.database.connection import Database
from tests.database.servers import PASSWORD
from tests.support.desk import HOURLY, MONTHLY
from tests.support.harvested import harvest_from_built_in_sandbox

SERVERS = pytest.mark.parametrize("database", ["postgresql", "mysql"], indirect=True)
SQLITE = pytest.mark.parametrize("database", ["sqlite"], indirect=True)
TWO_DAYS = 2 * 2 * 24


def comparable(value, type, kind):
    """Bring a value from Arrow or from a database to one form."""
    if value is None:
        return None
    if pa.types.is_list(type):
        items = json.loads(value, parse_float=Decimal) if isinstance(value, str) else value
        return tuple(comparable(item, type.value_type, "json") for item in items)
    if pa.types.is_struct(type):
        return tuple(comparable(value[each.name], each.type, kind) for each in type)
    if pa.types.is_timestamp(type):
        time = datetime.fromisoformat(value) if isinstance(value, str) else value
        return time.astimezone(UTC) if time.tzinfo else time.replace(tzinfo=UTC)
    if pa.types.is_decimal(type):
        return float(value) if kind == "sqlite" else Decimal(str(value))
    return value


def assert_equal(database, dataset=HOURLY, output=None):
    held = harvester.read(dataset, output)
    loaded = database.rows(f"SELECT * FROM {dataset}")

    def tally(rows, width):
        return Counter(
            tuple(comparable(row[f.name[:width]], f.type, database.kind) for f in held.schema)
            for row in rows
        )

    assert tally(loaded, 63) == tally(held.to_pylist(), None), dataset
    return len(loaded)


@pytest.fixture
def job(desk):
    """Two contracts, with one day in each of two partitions."""
    job = desk.job(contracts=[1, 2], periods="2021-03-31..2021-04-01")
    desk.run(job)
    return job


def written(database, **options):
    result = harvester.load(database.url, **options)
    return result.partitions, result.rows


def restate_both_months(desk, job):
    desk.market.restate(HOURLY, 1, value="7")
    desk.run(job, refresh=True)


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    """Harvest the demo's job, with fewer days of the long series."""
    job = YAML(typ="safe").load((files("harvester.cli") / "demo.yaml").read_text("utf-8"))
    long = (HOURLY, "medidas_finais", "medidas_cinco_minutos", "pld_horario")
    names = (entry if isinstance(entry, str) else next(iter(entry)) for entry in job["datasets"])
    job["datasets"] = [
        {name: {"periods": "2024-01-31..2024-02-01"}} if name in long else entry
        for name, entry in zip(names, job["datasets"], strict=True)
    ]
    return harvest_from_built_in_sandbox(job, tmp_path_factory.mktemp("demo"))


@pytest.mark.slow
def test_all_datasets_read_back_equal(database, demo):
    result = harvester.load(database.url, demo)
    counts = [assert_equal(database, name, demo) for name in DATASETS]
    assert (len(counts), sum(counts)) == (32, result.rows)
    assert all(counts)
    assert written(database, output=demo) == (0, 0)


def test_awkward_values_read_back_equal(desk, database):
    text = 'Ação ✓😀 \'); DROP TABLE x; -- "q" \\N %s :a ?\n\\.\nend'
    changes = {"situacao/nome": text, "novo/campo": "é", "tipo/nome": "NULL"}
    desk.market.restate(HOURLY, 1, value="123456789012345678.0123456789", changes=changes)
    desk.market.restate(HOURLY, 2, value="-0.0000000001")
    desk.run(desk.job(HOURLY, "contratos", contracts=[1, 2], periods="2019-02-16"))

    harvester.load(database.url)

    assert assert_equal(database) >= 50
    assert assert_equal(database, "contratos")
    row = database.rows(f"SELECT * FROM {HOURLY} WHERE contrato_id = 1")[0]
    assert (row["situacao_nome"], "é" in json.loads(row["_extra"]).values()) == (text, True)
    assert database.value(f"SELECT count(DISTINCT intervalo_inicio) FROM {HOURLY}") >= 25


def test_values_that_a_database_cannot_hold_do_not_stop_the_load(desk, database):
    point = desk.market.pontos[0]
    desk.market.restate("medidas_finais", changes={"consumoAtivo": "NaN", "geracaoAtiva": "INF"})
    desk.market.restate(HOURLY, changes={"periodoVigencia/fim": "9999-12-31T23:59:59-03:00"})
    desk.run(desk.job(HOURLY, "medidas_finais", contracts=1, pontos=point, periods="2021-03-01"))

    assert written(database) == (2, 48)

    row = database.rows("SELECT * FROM medidas_finais")[0]
    assert row["geracao_ativa"] == (None if database.kind == "mysql" else math.inf)
    assert str(row["consumo_ativo"]) == ("nan" if database.kind == "postgresql" else "None")
    assert database.count(f"{HOURLY} WHERE periodo_vigencia_fim > '9999-12-31 00:00:00'") == 24


def test_only_the_partitions_that_changed_are_written(desk, job, database):
    assert written(database) == (2, TWO_DAYS)
    desk.run(job, refresh=True)
    assert written(database) == (0, 0)

    desk.market.restate(HOURLY, 1, date(2021, 4, 1), value="9.5")
    desk.run(job, refresh=True)
    assert written(database) == (1, 48)
    assert_equal(database)

    desk.market.withdraw(HOURLY, None, date(2021, 3, 31))
    desk.run(job, refresh=True, accept_withdrawals=True)
    assert written(database) == (1, 0)
    assert assert_equal(database) == 48
    assert written(database) == (0, 0)


def test_a_load_with_nothing_new_sends_no_statement_that_writes(job, database):
    harvester.load(database.url)
    verbs = set()

    def note(connection, cursor, statement, *rest):
        verbs.add(statement.split()[0].upper())

    sa.event.listen(sa.Engine, "before_cursor_execute", note)
    try:
        harvester.load(database.url)
    finally:
        sa.event.remove(sa.Engine, "before_cursor_execute", note)
    assert {"SELECT"} <= verbs <= {"SELECT", "SHOW", "DESCRIBE", "SET", "PRAGMA", "BEGIN"}


@pytest.mark.parametrize(
    ("statement", "partitions"),
    [
        (f"DELETE FROM {HOURLY}", 2),
        (f"DELETE FROM {HOURLY} WHERE mes = 3 AND contrato_id = 1", 1),
        (f"INSERT INTO {HOURLY} (contrato_id) VALUES (9)", 1),
        (f"DROP TABLE {HOURLY}", 2),
        (f"ALTER TABLE {HOURLY} RENAME TO backup", 2),
        ("DROP TABLE _harvester_partitions", 2),
        # The table is now as a release without that column would have made it.
        (f"ALTER TABLE {HOURLY} DROP COLUMN situacao_nome", 2),
    ],
)
def test_the_next_load_undoes_a_change_to_the_table(job, database, statement, partitions):
    harvester.load(database.url)
    database.run(statement)
    assert written(database)[0] == partitions
    assert assert_equal(database) == TWO_DAYS
    assert written(database) == (0, 0)


def test_a_users_view_index_and_column_stay(desk, job, database):
    harvester.load(database.url)
    database.run(
        f"CREATE VIEW sevens AS SELECT contrato_id FROM {HOURLY} WHERE quantidade_valor = 7",
        f"CREATE UNIQUE INDEX mine ON {HOURLY} (contrato_id, intervalo_inicio)",
        f"ALTER TABLE {HOURLY} ADD COLUMN nota TEXT",
    )
    restate_both_months(desk, job)
    harvester.load(database.url)
    assert database.count("sevens") == 48
    assert "mine" in [index["name"] for index in sa.inspect(database.engine).get_indexes(HOURLY)]
    assert database.count(f"{HOURLY} WHERE nota IS NULL") == TWO_DAYS


@pytest.mark.parametrize("kind", ["TABLE", "VIEW"])
def test_a_table_of_the_users_own_is_never_touched_and_stops_no_other(desk, job, database, kind):
    harvester.load(database.url)
    database.run(f"DROP TABLE {HOURLY}", f"CREATE {kind} {HOURLY} AS SELECT 1 AS mine")
    desk.run(desk.job(MONTHLY, contracts=[1], periods="2021"))

    done = desk.command("load", "--database", database.url, "--json")

    assert done.exit_code == 1
    assert "did not create the table" in done.stderr
    assert [failure["dataset"] for failure in json.loads(done.stdout)["failures"]] == [HOURLY]
    assert database.rows(f"SELECT * FROM {HOURLY}") == [{"mine": 1}]
    assert assert_equal(database, MONTHLY) == 12


def test_a_database_refuses_another_hosts_rows_until_its_tables_are_dropped(
    desk, job, database, monkeypatch
):
    with monkeypatch.context() as patch:
        patch.setattr(loading, "origin_of_output", lambda place: "production")
        harvester.load(database.url)
    desk.run(desk.job(MONTHLY, contracts=[1], periods="2021"))

    with pytest.raises(harvester.JobError, match="holds production data and cannot take sandbox"):
        harvester.load(database.url, datasets=MONTHLY)
    assert not sa.inspect(database.engine).has_table(MONTHLY)

    database.run(f"DROP TABLE {HOURLY}")
    assert written(database) == (3, TWO_DAYS + 12)


@SERVERS
def test_a_reader_keeps_its_grant_and_may_have_accents_in_its_password(desk, job, database):
    harvester.load(database.url)
    user, password = f"u{database.url[-8:]}", "coração€"
    clause = "PASSWORD" if database.kind == "postgresql" else "IDENTIFIED BY"
    database.run(f"CREATE USER {user} {clause} '{password}'", f"GRANT SELECT ON {HOURLY} TO {user}")
    restate_both_months(desk, job)
    harvester.load(database.url)

    url = sa.make_url(database.url).set(username=user, password=password)
    with Database(url).connected() as connection:
        assert connection.scalar(sa.text(f"SELECT count(*) FROM {HOURLY}")) == TWO_DAYS
    with pytest.raises(harvester.IncompleteLoad, match="denied"):
        harvester.load(url)


@SERVERS
def test_a_schemas_name_stays_text(job, database):
    schema = f"Aç.\"'`; %s %(a)s :b --{database.url[-6:]}"
    assert written(database, schema=schema) == (2, TWO_DAYS)
    table = sa.Table(HOURLY, sa.MetaData(schema), sa.Column("situacao_nome"))
    quoted = database.engine.dialect.identifier_preparer.format_table(table)
    with database.engine.begin() as connection:
        connection.exec_driver_sql(f"ALTER TABLE {quoted} DROP COLUMN situacao_nome", ())
    assert written(database, schema=schema) == (2, TWO_DAYS)
    assert sa.inspect(database.engine).get_table_names() == []
    with database.engine.connect() as connection:
        assert connection.scalar(sa.select(sa.func.count(table.c.situacao_nome))) == TWO_DAYS


def between_partitions(monkeypatch, action):
    """Call `action` once, when a load has written its first partition and not yet its second."""
    real, calls = loading.partition_rows, []

    def partition_rows(*arguments):
        calls.append(arguments)
        if len(calls) == 2:
            action()
        return real(*arguments)

    monkeypatch.setattr(loading, "partition_rows", partition_rows)


KILLED_LOAD = """
import os, sys, harvester
from harvester.database import loading
real = loading.partition_rows
loading.partition_rows = lambda *a: os._exit(9) if a[2].keys["mes"] == 4 else real(*a)
harvester.load(sys.argv[1])
"""


@pytest.mark.slow
def test_a_killed_load_leaves_the_old_rows(desk, job, database):
    harvester.load(database.url)
    before = database.rows(f"SELECT * FROM {HOURLY}")
    restate_both_months(desk, job)

    assert subprocess.run([sys.executable, "-c", KILLED_LOAD, database.url]).returncode == 9

    assert database.rows(f"SELECT * FROM {HOURLY}") == before
    assert written(database) == (2, TWO_DAYS)
    assert_equal(database)


@SERVERS
def test_a_lost_connection_is_a_failure_that_the_next_load_finishes(
    desk, job, database, monkeypatch
):
    def disconnect():
        if database.kind == "postgresql":
            others = "datname = current_database() AND pid <> pg_backend_pid()"
            database.run(f"SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE {others}")
        else:
            database.run(f"KILL {database.value('''SELECT IS_USED_LOCK('ccee-harvester')''')}")

    harvester.load(database.url)
    restate_both_months(desk, job)
    between_partitions(monkeypatch, disconnect)

    with pytest.raises(harvester.IncompleteLoad) as raised:
        harvester.load(database.url)

    assert [failure.dataset for failure in raised.value.result.failures] == [HOURLY]
    assert (database.count(HOURLY), database.count(f"{HOURLY} WHERE quantidade_valor = 7")) == (
        *(TWO_DAYS, 0),
    )
    assert written(database) == (2, TWO_DAYS)


def test_a_reader_sees_the_old_rows_and_a_second_load_waits(desk, job, database, monkeypatch):
    def start_second():
        seen.append(database.rows(f"SELECT * FROM {HOURLY}"))
        sa.event.listen(sa.Engine, "before_cursor_execute", note)
        second.append(pool.submit(written, database))
        has_connected.wait(60)

    def note(*arguments):
        has_connected.set()

    harvester.load(database.url)
    before, seen, second, has_connected = database.rows(f"SELECT * FROM {HOURLY}"), [], [], Event()
    restate_both_months(desk, job)
    between_partitions(monkeypatch, start_second)

    with ThreadPoolExecutor() as pool:
        assert written(database) == (2, TWO_DAYS)
    sa.event.remove(sa.Engine, "before_cursor_execute", note)

    assert (seen, second[0].result()) == ([before], (0, 0))
    assert assert_equal(database) == TWO_DAYS


def test_first_loads_at_once_write_each_row_once(job, database):
    with ThreadPoolExecutor() as pool:
        results = list(pool.map(written, [database] * 3))
    assert sorted(results) == [(0, 0), (0, 0), (2, TWO_DAYS)]
    assert assert_equal(database) == TWO_DAYS


@SQLITE
def test_a_load_starts_again_if_a_run_replaces_a_partition(desk, job, database, monkeypatch):
    between_partitions(monkeypatch, lambda: restate_both_months(desk, job))
    assert written(database) == (2, TWO_DAYS)
    assert database.count(f"{HOURLY} WHERE quantidade_valor = 7") == 48


@SQLITE
def test_a_missing_file_fails_the_load_and_takes_no_row_away(desk, job, database):
    harvester.load(database.url)
    restate_both_months(desk, job)
    harvester.partitions(HOURLY)[1].path.unlink()
    with pytest.raises(harvester.IncompleteLoad, match="mes=4"):
        harvester.load(database.url)
    assert database.count(HOURLY) == TWO_DAYS


@SQLITE
def test_a_run_ends_with_a_load(desk, job, database, monkeypatch):
    monkeypatch.setenv("HARVESTER_DATABASE", database.url)
    done = desk.command("run", desk.write(job), "--json")
    assert (done.exit_code, json.loads(done.stdout)["load"]["rows"]) == (0, TWO_DAYS)
    assert "already up to date" in desk.command("load").stdout

    harvester.run(job | {"contracts": [3]})
    assert assert_equal(database) == TWO_DAYS + 48
    asyncio.run(harvester.arun(job | {"contracts": [4]}))
    assert assert_equal(database) == 2 * TWO_DAYS


@SERVERS
def test_a_refused_login_fails_the_run_and_shows_no_password(desk, job, database, monkeypatch):
    monkeypatch.setenv("HARVESTER_DATABASE", database.url.replace("loader:", "loader:wrong"))

    ran, loaded = desk.command("run", desk.write(job)), desk.command("load")
    result = harvester.run(job, allow_incomplete=True)

    assert (ran.exit_code, loaded.exit_code, result.exit_status) == (1, 1, 1)
    for text in (ran.output, loaded.output, str(result)):
        assert "cannot open" in text
        assert PASSWORD[:4] not in text


@pytest.mark.parametrize(
    ("url", "remedy"),
    [
        ("ccee.db", "sqlite:///ccee.db"),
        ("sqlite://ccee.db", "three slashes"),
        ("oracle://me:hunter2@127.0.0.1/db", "'oracle' is not a supported database"),
        ("postgresql://me:a@hunter2@127.0.0.1/db", "%40"),
        ("postgresql://me:hunter2/db", "cannot be read"),
        ("postgresql:/me:hunter2@127.0.0.1/db", "cannot be read"),
        ("mysql://me:hunter2@127.0.0.1", "names no database"),
        ("postgresql://me:hunter2@127.0.0.1/db", 'pip install "ccee-harvester[postgres]"'),
        ("mariadb://me@127.0.0.1/db?password=hunter2", 'pip install "ccee-harvester[mysql]"'),
    ],
)
def test_a_wrong_url_or_a_missing_driver_stops_a_run_before_it_sends(
    desk, monkeypatch, url, remedy
):
    for driver in ("psycopg", "pymysql"):
        monkeypatch.setitem(sys.modules, driver, None)
    monkeypatch.setenv("HARVESTER_DATABASE", url)
    for command in (["run", desk.write(desk.march([1]))], ["load"]):
        done = desk.command(*command)
        assert done.exit_code == 2
        assert remedy in done.stderr
        assert "hunter2" not in done.output
    assert not desk.sandbox.requests


@pytest.mark.parametrize(
    ("arguments", "remedy"),
    [
        ([], "give --database URL"),
        (["postgresql://me:hunter2@127.0.0.1/db"], "put --database before it"),
        (["--database", "sqlite:///a.db", "--schema", "s"], "leave the schema out"),
        (["--database", "sqlite:///a.db", "--dataset", "pld_horaro"], "did you mean pld_horario"),
        (["--database", "sqlite:///a.db", "--dataset", "pld_horario"], "does not hold pld_horario"),
    ],
)
def test_a_wrong_option_gets_a_remedy(desk, job, arguments, remedy):
    done = desk.command("load", *arguments)
    assert (done.exit_code, remedy in done.stderr, "hunter2" in done.output) == (2, True, False)


def test_check_tries_the_database_and_changes_nothing(desk, database, monkeypatch):
    monkeypatch.setenv("HARVESTER_DATABASE", database.url)
    passed = desk.command("check")
    wrong = database.url.replace("db_", "absent_").replace("ccee.db", "absent/ccee.db")
    monkeypatch.setenv("HARVESTER_DATABASE", wrong)
    failed = desk.command("check")

    assert (passed.exit_code, failed.exit_code) == (0, 1)
    assert re.search(rf"ok +database +{database.kind}:", passed.stdout)
    assert re.search(r"FAILED +database", failed.stdout)
    assert "cannot open" in failed.stderr
    assert PASSWORD[:4] not in passed.output + failed.output
    assert list(desk.folder.iterdir()) == []
