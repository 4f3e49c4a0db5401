"""All that differs between the databases: the driver, the lock, and how rows are sent."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

import orjson
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import sqlalchemy as sa

from harvester.errors import HarvesterError
from harvester.soap.schema import plain_values
from harvester.store.plain import moment, shower

_LOCK_NUMBER = int.from_bytes(b"ccee")
_LOCK_SECONDS = 24 * 3600
_INSERT_ROWS = 4096
_EPOCH = datetime.fromisoformat("1970-01-01")
_MYSQL_TIMES = [
    datetime.fromisoformat(time) - _EPOCH for time in ("1000-01-01", "9999-12-31 23:59:59.999999")
]


@dataclass(frozen=True)
class Dialect:
    scheme: str
    """SQLAlchemy's name for the database and its driver."""
    extra: str | None
    """The extra of this package that installs the driver."""
    defaults: Mapping[str, str]
    """Parameters of the connection that the URL may override."""
    engine_options: Mapping[str, Any]
    begin: Callable[[sa.Connection], None]
    """Starts a transaction, after waiting for any other load's transaction to end."""
    insert: Callable[[sa.Connection, sa.Table, pa.Table], None]


def _begin_postgresql(connection: sa.Connection) -> None:
    connection.execute(sa.select(sa.func.pg_advisory_xact_lock(_LOCK_NUMBER)))


def _begin_mysql(connection: sa.Connection) -> None:
    # Without strict mode, the server would silently cut a value that does not fit its column.
    connection.exec_driver_sql("SET SESSION sql_mode = 'STRICT_ALL_TABLES,NO_ENGINE_SUBSTITUTION'")
    # This lock belongs to the connection, so it outlasts the commit that CREATE TABLE causes.
    if not connection.scalar(sa.select(sa.func.get_lock("ccee-harvester", _LOCK_SECONDS))):
        raise HarvesterError("another load is using this server: load again when it has ended")


def _begin_sqlite(connection: sa.Connection) -> None:
    connection.exec_driver_sql("BEGIN IMMEDIATE")


def _copy_to_postgresql(connection: sa.Connection, table: sa.Table, rows: pa.Table) -> None:
    """Send the rows as CSV that Arrow writes, so that Python never handles single values."""
    from psycopg import sql

    statement = sql.SQL("COPY {} ({}) FROM STDIN (FORMAT csv, ENCODING 'UTF8')").format(
        sql.Identifier(*filter(None, (table.schema, table.name))),
        sql.SQL(", ").join(map(sql.Identifier, table.columns.keys())),
    )
    text = pa.BufferOutputStream()
    columns = [_as_text(column, _brasilia_time) for column in rows.columns]
    options = pyarrow.csv.WriteOptions(include_header=False)
    pyarrow.csv.write_csv(pa.table(columns, rows.column_names), text, options)
    driver: Any = connection.connection.driver_connection
    with driver.cursor() as cursor, cursor.copy(statement) as copy:
        copy.write(memoryview(text.getvalue()))


def _insert_into_mysql(connection: sa.Connection, table: sa.Table, rows: pa.Table) -> None:
    def values(column: pa.ChunkedArray) -> pa.ChunkedArray:
        if pa.types.is_floating(column.type):
            return pc.if_else(pc.less(pc.abs(column), math.inf), column, None)
        return _as_text(column, _utc_time)

    _insert(connection, table, pa.table(list(map(values, rows.columns)), rows.column_names), "%s")


def _insert_into_sqlite(connection: sa.Connection, table: sa.Table, rows: pa.Table) -> None:
    def values(column: pa.ChunkedArray) -> pa.ChunkedArray:
        if pa.types.is_decimal(column.type):
            # By way of text, since Arrow's own cast can miss the nearest float.
            return column.cast(pa.string()).cast(pa.float64())
        return _as_text(column, _brasilia_time)

    _insert(connection, table, pa.table(list(map(values, rows.columns)), rows.column_names), "?")


def _insert(connection: sa.Connection, table: sa.Table, rows: pa.Table, placeholder: str) -> None:
    quoting = connection.dialect.identifier_preparer
    names = ", ".join(map(quoting.format_column, table.columns))
    placeholders = ", ".join([placeholder] * len(table.columns))
    statement = f"INSERT INTO {quoting.format_table(table)} ({names}) VALUES ({placeholders})"
    for batch in rows.to_batches(_INSERT_ROWS):
        if values := list(zip(*(column.to_pylist() for column in batch.columns), strict=True)):
            connection.exec_driver_sql(statement, values)


def _as_text(column: pa.ChunkedArray, show_time: Callable[[Any], str]) -> pa.ChunkedArray:
    """Turn times into text and groups into JSON. Any other column is returned as it is."""
    if pa.types.is_timestamp(column.type):
        distinct = pc.unique(column).drop_null()
        texts = pa.array(map(show_time, plain_values(distinct)), pa.string())
        return texts.take(pc.index_in(column, distinct))
    if pa.types.is_list(column.type):
        groups = map(shower(column.type, orjson.Fragment), plain_values(column))
        return pa.array([None if g is None else orjson.dumps(g) for g in groups], pa.string())
    return column


def _brasilia_time(micros: int) -> str:
    return moment(micros).isoformat()


def _utc_time(micros: int) -> str:
    earliest, latest = _MYSQL_TIMES
    return (_EPOCH + max(earliest, min(timedelta(microseconds=micros), latest))).isoformat(" ")


# A load must see what the load before it committed while it waited for the lock.
_READ_COMMITTED = {"isolation_level": "READ COMMITTED"}
POSTGRESQL = Dialect(
    "postgresql+psycopg",
    "postgres",
    {
        "connect_timeout": "20",
        "keepalives_idle": "60",
        "client_encoding": "utf8",
        "application_name": "ccee-harvester",
    },
    # Prepared statements fail behind some connection poolers.
    {**_READ_COMMITTED, "connect_args": {"prepare_threshold": None}},
    _begin_postgresql,
    _copy_to_postgresql,
)
MYSQL = Dialect(
    "mysql+pymysql",
    "mysql",
    {"connect_timeout": "20"},
    {**_READ_COMMITTED, "connect_args": {"charset": "utf8mb4", "autocommit": False}},
    _begin_mysql,
    _insert_into_mysql,
)
SQLITE = Dialect("sqlite+pysqlite", None, {"timeout": "60"}, {}, _begin_sqlite, _insert_into_sqlite)
DIALECTS = {
    "postgresql": POSTGRESQL,
    "postgres": POSTGRESQL,
    "mysql": MYSQL,
    "mariadb": MYSQL,
    "sqlite": SQLITE,
}
