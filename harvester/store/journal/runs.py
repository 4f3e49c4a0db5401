"""The output's origin, its first and latest runs, and the ids that each job found empty."""

import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import orjson

from harvester.catalog.model import Id
from harvester.store.journal.database import Database
from harvester.timeline import iso_time

_LATEST = "FROM run WHERE json_extract(summary, '$.requests') >= ? ORDER BY id DESC LIMIT 1"
_EMPTY_IDS = "empty ids of "


@dataclass(frozen=True)
class PastRun:
    job: str
    started_at: str
    summary: dict[str, Any]
    """Its result, with its `rate`, its `lookback` and the traffic of its `services`."""


class EmptyIds(NamedTuple):
    dataset: str
    ids: list[Id]
    cause: str
    at: float


class Runs:
    def __init__(self, database: Database) -> None:
        self._database = database

    def origin(self) -> str | None:
        origin: str | None = self._database.value("SELECT value FROM setting WHERE name = 'origin'")
        return origin

    def set_origin(self, origin: str) -> None:
        self._database.run("INSERT OR IGNORE INTO setting VALUES ('origin', ?)", origin)

    def start(self, job: str) -> int:
        return self._database.run("INSERT INTO run VALUES (NULL, ?, ?, NULL)", job, time.time())

    def end(self, run: int, summary: Mapping[str, Any]) -> None:
        """Only the first run's time, and the summaries that `latest` can give, are kept."""
        text, write = orjson.dumps(summary).decode(), self._database.run
        with self._database.transaction():
            write("UPDATE run SET summary = ? WHERE id = ?", text, run)
            shown = run, self._database.value(f"SELECT id {_LATEST}", 1) or run
            write("DELETE FROM run WHERE id NOT IN (?, ?, (SELECT min(id) FROM run))", *shown)
            write("UPDATE run SET summary = NULL WHERE id NOT IN (?, ?)", *shown)
            self._note_empty_ids(run, summary)

    def _note_empty_ids(self, run: int, summary: Mapping[str, Any]) -> None:
        """In place of the same job's earlier ones, so that a mended typo goes."""
        name = _EMPTY_IDS + self._database.value("SELECT job FROM run WHERE id = ?", run)
        found = [
            (each["dataset"], each["empty_ids"], each["empty_cause"], time.time())
            for each in summary["datasets"]
            if each["empty_ids"]
        ]
        self._database.run("DELETE FROM setting WHERE name = ?", name)
        if found:
            text = orjson.dumps(found).decode()
            self._database.run("INSERT INTO setting VALUES (?, ?)", name, text)

    def empty_ids(self) -> Iterator[EmptyIds]:
        """As each job's latest run found them."""
        sql = "SELECT value FROM setting WHERE name LIKE ? ORDER BY name"
        for (text,) in self._database.rows(sql, f"{_EMPTY_IDS}%"):
            yield from (EmptyIds(*each) for each in orjson.loads(text))

    def began_at(self) -> float | None:
        """When the output was first filled. None where its files are older than its journal."""
        sql = "SELECT min(started_at) FROM run WHERE 'predated' NOT IN (SELECT name FROM setting)"
        first: float | None = self._database.value(sql)
        return first

    def note_older_files(self) -> None:
        self._database.run("INSERT OR IGNORE INTO setting VALUES ('predated', '')")

    def latest(self, least_requests: int = 0) -> PastRun | None:
        rows = self._database.rows(f"SELECT job, started_at, summary {_LATEST}", least_requests)
        return next(
            (PastRun(job, iso_time(at), orjson.loads(text)) for job, at, text in rows), None
        )
