"""Stores the quota ledger and the learned limits, which all of a user's runs on a machine share.

Both are in one SQLite file. Each request takes a slot, which is a row of the ledger. Each run also
holds a lock file, so that other runs can tell when it was killed and free its slots.
"""

import errno
import sqlite3
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from uuid import uuid4

from filelock import FileLock, Timeout

from harvester.errors import JobError, OutputError
from harvester.job.model import Rate
from harvester.sqlite_files import journal_mode_for
from harvester.timeline import DAY, HOUR

MEMORY_DAYS = 7
"""After this many days a learned limit is forgotten, and larger requests are tried again."""

_FULL_DISK = (f"[Errno {errno.ENOSPC}]", f"[Errno {errno.EDQUOT}]", "disk is full", "disk I/O")
_FILE = "state-1.sqlite"
_TABLES = """
CREATE TABLE IF NOT EXISTS slot (
    id INTEGER PRIMARY KEY AUTOINCREMENT, peer TEXT NOT NULL, service TEXT NOT NULL,
    owner TEXT NOT NULL, replied_at REAL NOT NULL
);
CREATE INDEX IF NOT EXISTS slot_by_time ON slot (peer, replied_at, service);
CREATE TABLE IF NOT EXISTS learned (
    peer TEXT NOT NULL, name TEXT NOT NULL, value INTEGER NOT NULL, at REAL NOT NULL,
    PRIMARY KEY (peer, name)
);
"""
_IN_FLIGHT = 1e18
_IN_WINDOW = "FROM slot WHERE peer = ?1 AND replied_at > ?2 AND (?3 OR service = ?4)"
_LONGEST_SLEEP = 1.0


class RequestLog:
    """The quota ledger: a sliding log of the recent requests.

    A slot becomes free one window after its reply arrived. The server received the request before
    that, so no network delay can put more than the limit into one of the server's windows.
    """

    def __init__(
        self,
        connection: sqlite3.Connection,
        peer: str,
        owners: Path | None = None,
        now: Callable[[], float] | None = None,
    ) -> None:
        self._connection = connection
        self._peer = peer
        self._owners = owners
        self._now = now or time.time
        self._next_tidy = 0.0
        self.owner = uuid4().hex

    def take(self, service: str, rate: Rate) -> tuple[int | None, float]:
        """Take a quota slot for one request, and return `(slot, 0)`.

        If none is free, return `(None, seconds)`: the time to wait before trying again, at most 1
        s.
        """
        with self._connection:
            self._connection.execute("BEGIN IMMEDIATE")
            now = self._now()
            if now >= self._next_tidy:
                self._tidy(now, rate)
            if (blocking := self._blocking(service, rate, 1)) is None:
                row = (self._peer, service, self.owner, _IN_FLIGHT)
                sql = "INSERT INTO slot VALUES (NULL, ?, ?, ?, ?)"
                return self._connection.execute(sql, row).lastrowid, 0
        return None, min(blocking[0] - now + rate.seconds, rate.seconds, _LONGEST_SLEEP)

    def free_in(self, service: str, rate: Rate, slots: int) -> tuple[float, bool]:
        """Return the seconds until `slots` slots are free, and whether this run holds the last one.

        The last one is the slot that becomes free last. If enough are free now, return `(0, True)`.
        """
        replied_at, owner = self._blocking(service, rate, slots) or (0, self.owner)
        seconds = min(replied_at - self._now(), 0) + rate.seconds
        return max(seconds, 0), owner == self.owner

    def replied(self, slot: int) -> None:
        """Record that the request in this slot has ended now."""
        self._connection.execute("UPDATE slot SET replied_at = ? WHERE id = ?", (self._now(), slot))

    def used(self, service: str, rate: Rate) -> int:
        """Count the slots that all runs have taken in the current window."""
        sql = f"SELECT count(*) {_IN_WINDOW}"
        return int(self._connection.execute(sql, self._window(service, rate)).fetchone()[0])

    def _blocking(self, service: str, rate: Rate, slots: int) -> tuple[float, str] | None:
        """Return the reply time and owner of the slot that must expire for `slots` to be free.

        Return None if that many are free already.
        """
        row: tuple[float, str] | None = self._connection.execute(
            f"SELECT replied_at, owner {_IN_WINDOW} ORDER BY replied_at DESC LIMIT 1 OFFSET ?5",
            (*self._window(service, rate), min(rate.requests, 2**62) - slots),
        ).fetchone()
        return row

    def _window(self, service: str, rate: Rate) -> tuple[str, float, bool, str]:
        """Return the SQL parameters that select the slots of the current quota window."""
        return self._peer, self._now() - rate.seconds, rate.per == "all", service

    def _tidy(self, now: float, rate: Rate) -> None:
        """End the requests of killed runs, correct times in the future, and delete old slots."""
        self._next_tidy = now + _LONGEST_SLEEP
        run, peer = self._connection.execute, self._peer
        later = "WHERE peer = ?2 AND replied_at > ?1 AND"
        in_flight = run(
            "SELECT DISTINCT owner FROM slot WHERE peer = ? AND replied_at = ?", (peer, _IN_FLIGHT)
        )
        for (owner,) in in_flight.fetchall():
            if owner != self.owner and not self._is_alive(owner):
                run(f"UPDATE slot SET replied_at = ?1 {later} owner = ?3", (now, peer, owner))
        run(f"UPDATE slot SET replied_at = ?1 {later} replied_at < ?3", (now, peer, _IN_FLIGHT))
        run(
            "DELETE FROM slot WHERE peer = ? AND replied_at < ?",
            (peer, now - max(rate.seconds, HOUR)),
        )

    def _is_alive(self, owner: str) -> bool:
        """Return True if that run still holds its lock file. If not, delete the file."""
        if self._owners is None:
            return True
        try:
            with FileLock(self._owners / owner, timeout=0):
                pass
        except Timeout:
            return True
        _remove(self._owners / owner)
        return False


class SavedLimits:
    """The request sizes that a host accepted in earlier runs."""

    def __init__(self, connection: sqlite3.Connection, peer: str) -> None:
        self._connection = connection
        self._peer = peer

    def recall(self, name: str) -> int | None:
        """Return a saved limit, or None if there is none or it is older than `MEMORY_DAYS`."""
        row = self._connection.execute(
            "SELECT value FROM learned WHERE peer = ? AND name = ? AND at > ?",
            (self._peer, name, time.time() - MEMORY_DAYS * DAY),
        ).fetchone()
        return row[0] if row else None

    def remember(self, name: str, value: int) -> None:
        """Save a limit for later runs, with the current time, replacing any of the same name."""
        row = (self._peer, name, value, time.time())
        self._connection.execute("INSERT OR REPLACE INTO learned VALUES (?, ?, ?, ?)", row)


def connect(name: Path | str = ":memory:") -> sqlite3.Connection:
    """Open the state database, and create its tables if they are missing."""
    connection = sqlite3.connect(name, timeout=30, isolation_level=None, check_same_thread=False)
    if isinstance(name, Path):
        connection.execute(f"PRAGMA journal_mode = {journal_mode_for(name)}")
    connection.execute("PRAGMA synchronous = NORMAL")
    connection.executescript(_TABLES)
    return connection


@contextmanager
def open_state(folder: Path | None, peer: str) -> Iterator[tuple[RequestLog, SavedLimits]]:
    """Yield the quota ledger and the saved limits of `peer`, which is `user@host:port`.

    With no folder they are kept in memory, and last only for this run. Raise `JobError` if the
    folder or its database cannot be used.
    """
    with ExitStack() as stack:
        if folder is None:
            connection = stack.enter_context(closing(connect()))
            request_log = RequestLog(connection, peer)
        else:
            try:
                owners = folder / "running"
                owners.mkdir(parents=True, exist_ok=True)
                # Two runs that create the file at once could fail on each other's locks.
                with FileLock(folder / "setup.lock", timeout=30):
                    connection = stack.enter_context(closing(connect(folder / _FILE)))
                request_log = RequestLog(connection, peer, owners)
                stack.callback(_remove, owners / request_log.owner)
                stack.enter_context(FileLock(owners / request_log.owner, thread_local=False))
            except (OSError, sqlite3.Error) as error:
                if any(text in str(error) for text in _FULL_DISK):
                    raise OutputError(
                        f"{folder}: cannot keep the quota ledger here ({error}): the disk is full "
                        "or is failing. Free some space, then run again"
                    ) from None
                raise JobError(
                    f"{folder}: cannot keep the quota ledger here ({error}): set "
                    f"HARVESTER_STATE_DIR to a writable folder, or delete a damaged {_FILE}"
                ) from None
        yield request_log, SavedLimits(connection, peer)


def _remove(path: Path) -> None:
    """Delete a file, and ignore any failure to do so."""
    with suppress(OSError):
        path.unlink()
