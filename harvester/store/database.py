"""The journal's SQLite file: its tables, its format version and its transactions."""

import sqlite3
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from harvester.errors import JobError

FORMAT_VERSION = 1

# Spans are `start` up to `until`, in epoch seconds. A subject is an asked id as text.
_TABLES = """
CREATE TABLE setting (name TEXT PRIMARY KEY, value TEXT NOT NULL);
CREATE TABLE run (
    id INTEGER PRIMARY KEY, job TEXT NOT NULL, started_at REAL NOT NULL, summary TEXT
);
CREATE TABLE scope (
    id INTEGER PRIMARY KEY, dataset TEXT NOT NULL, list TEXT NOT NULL, filters TEXT NOT NULL,
    profile INTEGER NOT NULL, UNIQUE (dataset, list, filters, profile)
);
-- state: open, dropped, whole (counted against the total) or published.
-- rank orders whole queries by age: of two rows with one key, the higher rank stands.
CREATE TABLE query (
    id INTEGER PRIMARY KEY, scope INTEGER NOT NULL, ids TEXT NOT NULL, start INTEGER NOT NULL,
    until INTEGER NOT NULL, page_size INTEGER, state TEXT NOT NULL, rank INTEGER UNIQUE,
    answered_ids TEXT, refresh INTEGER NOT NULL DEFAULT 0, fetched_at REAL, transaction_id TEXT,
    pruned INTEGER NOT NULL DEFAULT 0
);
CREATE INDEX query_by_state ON query (state, scope);
-- counted: one of the pages that the query's rows come from. code: null for a page of records.
CREATE TABLE reply (
    id INTEGER PRIMARY KEY, query INTEGER NOT NULL, page INTEGER NOT NULL, transaction_id TEXT,
    received_at INTEGER NOT NULL, code TEXT, message TEXT, counted INTEGER NOT NULL,
    size INTEGER NOT NULL, crc32 INTEGER NOT NULL, body BLOB
);
CREATE INDEX reply_by_query ON reply (query);
CREATE INDEX reply_by_transaction ON reply (transaction_id);
CREATE TABLE coverage (
    scope INTEGER NOT NULL, subject TEXT NOT NULL, start INTEGER NOT NULL, until INTEGER NOT NULL,
    query INTEGER NOT NULL, PRIMARY KEY (scope, subject, start)
) WITHOUT ROWID;
-- What a run set out to fetch and has not published. code: why it failed, if it did.
-- alone: it failed in a query of its own, so it is kept out of batches.
CREATE TABLE gap (
    scope INTEGER NOT NULL, subject TEXT NOT NULL, start INTEGER NOT NULL, until INTEGER NOT NULL,
    code TEXT, message TEXT, transaction_id TEXT, alone INTEGER NOT NULL,
    PRIMARY KEY (scope, subject, start)
) WITHOUT ROWID;
-- The partitions that a query bears on. stray: outside its own window.
CREATE TABLE reach (
    dataset TEXT NOT NULL, name TEXT NOT NULL, query INTEGER NOT NULL, stray INTEGER NOT NULL,
    PRIMARY KEY (dataset, name, query)
) WITHOUT ROWID;
CREATE INDEX reach_of_strays ON reach (dataset) WHERE stray;
-- incoming: a scratch file, committed here, that has yet to be renamed into place.
CREATE TABLE file (
    dataset TEXT NOT NULL, name TEXT NOT NULL, rows INTEGER NOT NULL, size INTEGER NOT NULL,
    sha256 TEXT NOT NULL, schema TEXT NOT NULL, stamp TEXT, incoming TEXT, claims BLOB,
    PRIMARY KEY (dataset, name)
);
-- pending: the scratch file whose commit makes this change true.
CREATE TABLE change (
    id INTEGER PRIMARY KEY, run INTEGER NOT NULL, seen_at REAL NOT NULL, dataset TEXT NOT NULL,
    kind TEXT NOT NULL, row_id, time TEXT, key TEXT NOT NULL, old TEXT, new TEXT,
    old_transaction_id TEXT, new_transaction_id TEXT, pending TEXT
);
CREATE INDEX change_pending ON change (pending) WHERE pending IS NOT NULL;
CREATE INDEX change_by_run ON change (run);
"""


class Database:
    """One connection, shared by the run's threads."""

    def __init__(self, connection: sqlite3.Connection, name: object) -> None:
        self._connection = connection
        self._lock = threading.RLock()
        try:
            version = self.value("PRAGMA user_version")
            if version > FORMAT_VERSION:
                raise JobError(
                    f"{name}: the journal has format {version}, newer than this harvester's "
                    f"{FORMAT_VERSION}: upgrade ccee-harvester, or choose another output folder"
                )
        except BaseException:
            connection.close()
            raise
        self.is_new: bool = version == 0

    @classmethod
    def for_writing(cls, path: Path | str) -> "Database":
        database = cls(_connect(str(path)), path)
        database.run("PRAGMA journal_mode = WAL")
        database.run("PRAGMA synchronous = NORMAL")
        if database.is_new:
            script = f"BEGIN; {_TABLES} PRAGMA user_version = {FORMAT_VERSION}; COMMIT;"
            database._connection.executescript(script)
        return database

    @classmethod
    def for_reading(cls, path: Path) -> "Database":
        """An absent journal reads as an empty one."""
        if path.exists():
            uri = path.absolute().as_uri().replace("file://", "file:", path.drive.startswith("\\"))
            try:
                database = cls(_connect(f"{uri}?mode=rw", uri=True), path)
            except sqlite3.OperationalError:
                # A read-only folder leaves no room for the write-ahead log's index.
                database = cls(_connect(f"{uri}?immutable=1", uri=True), path)
            if not database.is_new:
                database.run("PRAGMA query_only = ON")
                return database
            database.close()
        return cls.for_writing(":memory:")

    def run(self, sql: str, *parameters: object) -> int:
        """Run one statement. Returns the last inserted row's id."""
        with self._lock:
            return self._connection.execute(sql, parameters).lastrowid or 0

    def run_many(self, sql: str, rows: Iterable[Sequence[object]]) -> None:
        with self.transaction():
            self._connection.executemany(sql, rows)

    def rows(self, sql: str, *parameters: object) -> list[Any]:
        with self._lock:
            return self._connection.execute(sql, parameters).fetchall()

    def stream(self, sql: str, *parameters: object) -> Iterator[Any]:
        """Rows one at a time, for a reader that has the connection to itself."""
        return self._connection.execute(sql, parameters)

    def value(self, sql: str, *parameters: object) -> Any:
        rows = self.rows(sql, *parameters)
        return rows[0][0] if rows else None

    @contextmanager
    def transaction(self) -> Iterator[None]:
        with self._lock:
            if self._connection.in_transaction:
                yield
                return
            self._connection.execute("BEGIN IMMEDIATE")
            try:
                yield
                self._connection.commit()
            except BaseException:
                self._connection.rollback()
                raise

    @contextmanager
    def if_free(self) -> Iterator[bool]:
        """Whether no other thread is using it. If so, none can until the block ends."""
        is_free = self._lock.acquire(blocking=False)
        try:
            yield is_free
        finally:
            if is_free:
                self._lock.release()

    def close(self) -> None:
        with self._lock:
            self._connection.close()


def _connect(name: str, uri: bool = False) -> sqlite3.Connection:
    return sqlite3.connect(name, timeout=30, isolation_level=None, check_same_thread=False, uri=uri)
