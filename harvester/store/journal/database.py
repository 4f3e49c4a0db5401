"""The journal's SQLite file: opening it, and its transactions."""

import sqlite3
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from harvester.errors import JobError
from harvester.sqlite_files import journal_mode_for, uri_of
from harvester.store.journal.tables import FORMAT_VERSION, REPLIES, TABLES

OLDEST_SQLITE = (3, 15)


class Database:
    """One connection, which the run's threads share. `version` is its format, or 0 if it is new."""

    def __init__(self, uri: str, shown: object) -> None:
        if sqlite3.sqlite_version_info < OLDEST_SQLITE:
            raise JobError(
                f"this Python has SQLite {sqlite3.sqlite_version}, and the journal needs 3.15 or "
                "later: use a Python from python.org, conda-forge or a newer system"
            )
        self.uri = uri
        self.begin = "BEGIN IMMEDIATE"
        self.connection = sqlite3.connect(
            uri, timeout=30, isolation_level=None, check_same_thread=False, uri=True
        )
        self._lock = threading.RLock()
        try:
            self.version: int = self.value("PRAGMA user_version")
            if self.version > FORMAT_VERSION:
                raise JobError(
                    f"{shown}: the journal has format {self.version}, newer than this harvester's "
                    f"{FORMAT_VERSION}: upgrade ccee-harvester, or choose another output folder"
                )
        except BaseException:
            self.close()
            raise

    @classmethod
    def for_writing(cls, path: Path) -> "Database":
        return cls(uri_of(path.resolve()), path)

    @classmethod
    def for_reading(cls, path: Path) -> "Database":
        try:
            return cls(f"{uri_of(path.resolve())}?mode=rw", path)
        except sqlite3.OperationalError:
            # A read-only folder has no room for the index of the write-ahead log.
            return cls(f"{uri_of(path.resolve())}?immutable=1", path)

    @classmethod
    def empty(cls) -> "Database":
        """Return a journal in memory, with nothing in it."""
        empty = cls(":memory:", "")
        empty.create_tables()
        return empty

    def prepare_to_write(self, path: Path) -> None:
        if not self.version:
            self.run("PRAGMA auto_vacuum = INCREMENTAL")
        mode = self.value(f"PRAGMA journal_mode = {journal_mode_for(path.resolve())}")
        self.run(f"PRAGMA synchronous = {'NORMAL' if mode == 'wal' else 'FULL'}")
        if not self.version:
            self.create_tables()

    def create_tables(self, statements: Sequence[str] = (*REPLIES, *TABLES)) -> None:
        with self.transaction():
            for statement in statements:
                self.run(statement)
            self.run(f"PRAGMA user_version = {FORMAT_VERSION}")
        self.version = FORMAT_VERSION

    def shrink(self, thoroughly: bool = False) -> None:
        """Give the space of what was deleted back to the disk."""
        with self._lock:
            if thoroughly or not self.value("PRAGMA auto_vacuum"):
                # This needs room for a second copy, and the journal is just as good without it.
                with suppress(sqlite3.OperationalError):
                    self.connection.executescript("PRAGMA auto_vacuum = INCREMENTAL; VACUUM")
            self.connection.executescript("PRAGMA incremental_vacuum")
            if thoroughly:
                self.checkpoint()

    def checkpoint(self) -> None:
        self.run("PRAGMA wal_checkpoint(TRUNCATE)")

    def damage(self) -> str | None:
        finding: str = self.value("PRAGMA quick_check(1)")
        return None if finding == "ok" else finding

    def run(self, sql: str, *parameters: object) -> int:
        """Run one statement, and return the id of the last row that was inserted."""
        with self._lock:
            return self.connection.execute(sql, parameters).lastrowid or 0

    def run_many(self, sql: str, rows: Iterable[Sequence[object]]) -> None:
        with self.transaction():
            self.connection.executemany(sql, rows)

    def rows(self, sql: str, *parameters: object) -> list[Any]:
        with self._lock:
            return self.connection.execute(sql, parameters).fetchall()

    def value(self, sql: str, *parameters: object) -> Any:
        rows = self.rows(sql, *parameters)
        return rows[0][0] if rows else None

    @contextmanager
    def transaction(self, only_reads: bool = False) -> Iterator[None]:
        """Run a block as one transaction. One that only reads takes no write lock."""
        with self._lock:
            if self.connection.in_transaction:
                yield
                return
            self.connection.execute("BEGIN" if only_reads else self.begin)
            try:
                yield
                self.connection.commit()
            except BaseException:
                self.connection.rollback()
                raise

    @contextmanager
    def if_free(self) -> Iterator[bool]:
        """Yield True if no other thread is using it. None can do so until the block ends."""
        is_free = self._lock.acquire(blocking=False)
        try:
            yield is_free
        finally:
            if is_free:
                self._lock.release()

    def close(self) -> None:
        with self._lock:
            self.connection.close()
