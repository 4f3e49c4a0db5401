"""The summaries of the latest runs. They are notes, so they travel to the lake."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from harvester.catalog.values import Id
from harvester.store.journal.notes import Notes
from harvester.timeline import iso_time

LATEST_RUN = "latest run"
LATEST_RUN_WITH_REQUESTS = "latest run with requests"
EMPTY_IDS = "empty ids of "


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
    def __init__(self, notes: Notes) -> None:
        self._notes = notes

    def add(self, job: str, started_at: float, summary: Mapping[str, Any]) -> None:
        """Record a run that has ended."""
        self._notes.set(LATEST_RUN, (job, started_at, summary))
        if summary["requests"]:
            self._notes.set(LATEST_RUN_WITH_REQUESTS, (job, started_at, summary))

    def latest(self, least_requests: int = 0) -> PastRun | None:
        """Return the latest run or, with `least_requests`, the latest that sent anything."""
        found = self._notes.get(LATEST_RUN_WITH_REQUESTS if least_requests else LATEST_RUN)
        return PastRun(found[0], iso_time(found[1]), found[2]) if found else None

    def latest_start(self) -> float:
        """Return when the latest run began, or 0 if that is unknown or its clock was wrong."""
        found = self._notes.get(LATEST_RUN)
        return float(found[1]) if found and not found[2].get("clock_skew") else 0

    def empty_ids(self) -> Iterator[EmptyIds]:
        """Yield the empty ids that each job's latest run under release 0.2 found."""
        for found in self._notes.starting_with(EMPTY_IDS).values():
            yield from map(EmptyIds._make, found)
