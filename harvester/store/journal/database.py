"""The journal's SQLite file: opening it, and its transactions."""

import sqlite3
import sys
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path, PurePath
from typing import Any
from urllib.parse import quote

from harvester.errors import JobError
from harvester.store.journal import format1
from harvester.store.journal.tables import CURRENT, FORMAT_VERSION, LASTING

_MOUNTS = Path("/proc/self/mounts")
_SHARED_FILESYSTEMS = ("nfs", "cifs", "smb", "9p", "afs", "ceph", "lustre", "fuse.", "vboxsf")


class Database:
    """One connection, shared by the run's threads."""

    def __init__(self, name: str, shown: object) -> None:
        self._connection = sqlite3.connect(
            name, timeout=30, isolation_level=None, check_same_thread=False, uri=True
        )
        self._lock = threading.RLock()
        with self._closed_on_error():
            self._version = self.value("PRAGMA user_version")
            if self._version > FORMAT_VERSION:
                raise JobError(
                    f"{shown}: the journal has format {self._version}, newer than this "
                    f"harvester's {FORMAT_VERSION}: upgrade ccee-harvester, or choose another "
                    "output folder"
                )

    @classmethod
    def for_writing(cls, path: Path) -> "Database":
        database = cls(uri_of(path.resolve()), path)
        with database._closed_on_error():
            database._prepare(shared=is_on_a_share(path.resolve()))
        return database

    @classmethod
    def for_reading(cls, path: Path) -> "Database":
        """An absent journal reads as an empty one."""
        if path.exists():
            try:
                database = cls(f"{uri_of(path.resolve())}?mode=rw", path)
            except sqlite3.OperationalError:
                # A read-only folder leaves no room for the write-ahead log's index.
                database = cls(f"{uri_of(path.resolve())}?immutable=1", path)
            with database._closed_on_error():
                if database._version == 1:
                    database._connection.executescript(format1.VIEW)
                if database._version:
                    database.run("PRAGMA query_only = ON")
                    return database
            database.close()
        return cls.empty()

    @classmethod
    def empty(cls) -> "Database":
        empty = cls(":memory:", "")
        empty._prepare(shared=False)
        return empty

    def _prepare(self, shared: bool) -> None:
        if self._version < FORMAT_VERSION:
            self.run("PRAGMA auto_vacuum = INCREMENTAL")
        # A write-ahead log needs memory that all who open the file share.
        mode = self.value(f"PRAGMA journal_mode = {'TRUNCATE' if shared else 'WAL'}")
        self.run(f"PRAGMA synchronous = {'NORMAL' if mode == 'wal' else 'FULL'}")
        if self._version == 0:
            tables = LASTING + CURRENT.format(temp="")
            script = f"BEGIN; {tables} PRAGMA user_version = {FORMAT_VERSION}; COMMIT;"
            self._connection.executescript(script)
        elif self._version == 1:
            self._connection.executescript(format1.MIGRATION)

    @contextmanager
    def _closed_on_error(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            self._connection.close()
            raise

    def shrink(self, thoroughly: bool = False) -> None:
        """Give the space of what was deleted back to the disk."""
        with self._lock:
            if thoroughly or not self.value("PRAGMA auto_vacuum"):
                # It needs room for a second copy, and the journal is as good without it.
                with suppress(sqlite3.OperationalError):
                    self._connection.executescript("PRAGMA auto_vacuum = INCREMENTAL; VACUUM")
            self._connection.executescript("PRAGMA incremental_vacuum")
            if thoroughly:
                self.checkpoint()

    def checkpoint(self) -> None:
        self.run("PRAGMA wal_checkpoint(TRUNCATE)")

    def damage(self) -> str | None:
        finding: str = self.value("PRAGMA main.quick_check(1)")
        return None if finding == "ok" else finding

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


def uri_of(path: PurePath) -> str:
    """SQLite takes no host in a URI: a UNC path is `file:////server/share`."""
    quoted = quote(path.as_posix(), ":/", errors="surrogateescape")
    return f"file://{quoted}" if quoted.startswith("/") else f"file:///{quoted}"


def is_on_a_share(path: PurePath) -> bool:
    """Of a resolved path, in which Windows has turned a mapped drive into its UNC name."""
    if path.as_posix().startswith("//") or (sys.platform == "darwin" and "Volumes" in path.parts):
        return True
    with suppress(OSError):
        mounts = [line.split()[1:3] for line in _MOUNTS.read_text(errors="replace").splitlines()]
        kinds = {PurePath(folder.replace(r"\040", " ")): kind for folder, kind in mounts}
        return next((kinds[p] for p in path.parents if p in kinds), "").startswith(
            _SHARED_FILESYSTEMS
        )
    return False
