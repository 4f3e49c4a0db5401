"""What all of a user's runs on this machine share: the quota ledger and what was learned."""

import sqlite3
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from uuid import uuid4

from filelock import FileLock, Timeout

from harvester.errors import JobError
from harvester.job.model import Rate
from harvester.sqlite_files import journal_mode_for
from harvester.timeline import DAY, HOUR

MEMORY_DAYS = 7
"""How long a learned limit is trusted before the service is tried beyond it again."""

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
_LONGEST_NAP = 1.0


class RequestLog:
    """A sliding log of requests.

    A slot is freed one window after its reply came. The server saw the request before that,
    so no network delay can fit more than the limit into any of its windows.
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
        """A slot, or else how long to wait before asking again."""
        with self._connection:
            self._connection.execute("BEGIN IMMEDIATE")
            now = self._now()
            if now >= self._next_tidy:
                self._tidy(now, rate)
            if (blocking := self._blocking(service, rate, 1)) is None:
                row = (self._peer, service, self.owner, _IN_FLIGHT)
                sql = "INSERT INTO slot VALUES (NULL, ?, ?, ?, ?)"
                return self._connection.execute(sql, row).lastrowid, 0
        return None, min(blocking[0] - now + rate.seconds, rate.seconds, _LONGEST_NAP)

    def free_in(self, service: str, rate: Rate, slots: int) -> tuple[float, bool]:
        """The seconds until so many slots are free, and whether this run holds the last."""
        replied_at, owner = self._blocking(service, rate, slots) or (0, self.owner)
        seconds = min(replied_at - self._now(), 0) + rate.seconds
        return max(seconds, 0), owner == self.owner

    def replied(self, slot: int) -> None:
        self._connection.execute("UPDATE slot SET replied_at = ? WHERE id = ?", (self._now(), slot))

    def used(self, service: str, rate: Rate) -> int:
        sql = f"SELECT count(*) {_IN_WINDOW}"
        return int(self._connection.execute(sql, self._window(service, rate)).fetchone()[0])

    def _blocking(self, service: str, rate: Rate, slots: int) -> tuple[float, str] | None:
        row: tuple[float, str] | None = self._connection.execute(
            f"SELECT replied_at, owner {_IN_WINDOW} ORDER BY replied_at DESC LIMIT 1 OFFSET ?5",
            (*self._window(service, rate), min(rate.requests, 2**62) - slots),
        ).fetchone()
        return row

    def _window(self, service: str, rate: Rate) -> tuple[str, float, bool, str]:
        return self._peer, self._now() - rate.seconds, rate.per == "all", service

    def _tidy(self, now: float, rate: Rate) -> None:
        """Settle what killed runs left in flight, and what a clock set back left in the future."""
        self._next_tidy = now + _LONGEST_NAP
        run, peer = self._connection.execute, self._peer
        later = "WHERE peer = ?2 AND replied_at > ?1 AND"
        flying = run(
            "SELECT DISTINCT owner FROM slot WHERE peer = ? AND replied_at = ?", (peer, _IN_FLIGHT)
        )
        for (owner,) in flying.fetchall():
            if owner != self.owner and not self._is_alive(owner):
                run(f"UPDATE slot SET replied_at = ?1 {later} owner = ?3", (now, peer, owner))
        run(f"UPDATE slot SET replied_at = ?1 {later} replied_at < ?3", (now, peer, _IN_FLIGHT))
        run(
            "DELETE FROM slot WHERE peer = ? AND replied_at < ?",
            (peer, now - max(rate.seconds, HOUR)),
        )

    def _is_alive(self, owner: str) -> bool:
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
    """What a host was seen to accept."""

    def __init__(self, connection: sqlite3.Connection, peer: str) -> None:
        self._connection = connection
        self._peer = peer

    def recall(self, name: str) -> int | None:
        row = self._connection.execute(
            "SELECT value FROM learned WHERE peer = ? AND name = ? AND at > ?",
            (self._peer, name, time.time() - MEMORY_DAYS * DAY),
        ).fetchone()
        return row[0] if row else None

    def remember(self, name: str, value: int) -> None:
        row = (self._peer, name, value, time.time())
        self._connection.execute("INSERT OR REPLACE INTO learned VALUES (?, ?, ?, ?)", row)


def connect(name: Path | str = ":memory:") -> sqlite3.Connection:
    connection = sqlite3.connect(name, timeout=30, isolation_level=None, check_same_thread=False)
    if isinstance(name, Path):
        connection.execute(f"PRAGMA journal_mode = {journal_mode_for(name)}")
    connection.execute("PRAGMA synchronous = NORMAL")
    connection.executescript(_TABLES)
    return connection


@contextmanager
def open_state(folder: Path | None, peer: str) -> Iterator[tuple[RequestLog, SavedLimits]]:
    """`peer` names a host, port and user. With no folder, nothing outlives the run."""
    with ExitStack() as stack:
        if folder is None:
            connection = stack.enter_context(closing(connect()))
            request_log = RequestLog(connection, peer)
        else:
            try:
                owners = folder / "running"
                owners.mkdir(parents=True, exist_ok=True)
                # Two runs that create the file at once would trip over each other.
                with FileLock(folder / "setup.lock", timeout=30):
                    connection = stack.enter_context(closing(connect(folder / _FILE)))
                request_log = RequestLog(connection, peer, owners)
                stack.callback(_remove, owners / request_log.owner)
                stack.enter_context(FileLock(owners / request_log.owner, thread_local=False))
            except (OSError, sqlite3.Error) as error:
                raise JobError(
                    f"{folder}: cannot keep the quota ledger here ({error}): set "
                    f"HARVESTER_STATE_DIR to a writable folder, or delete a damaged {_FILE}"
                ) from None
        yield request_log, SavedLimits(connection, peer)


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()
