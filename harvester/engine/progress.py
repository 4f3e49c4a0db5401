"""Measures each dataset's progress, what it is waiting for, and the time that it still needs."""

import asyncio
import math
from collections import deque
from dataclasses import dataclass

from structlog.typing import FilteringBoundLogger

from harvester.catalog.model import Dataset
from harvester.client.client import Client
from harvester.client.rate_limiter import Wait

_TICK_SECONDS = 0.5
_LOG_SECONDS = 60
_WORTH_SHOWING = 1.0
_TICKS_FOR_SPEED = 240


@dataclass(frozen=True)
class Progress:
    """The state of one dataset at one moment, counted in requests."""

    dataset: str
    done: int
    total: int
    """The current estimate of all the requests that the dataset needs."""
    per_second: float | None = None
    """The recent requests per second, including the time spent waiting."""
    wait: Wait | None = None
    seconds_left: float | None = None
    """None if it cannot be estimated, as during an outage."""


class Tally:
    """Counts one dataset's answered requests, and measures their recent speed."""

    def __init__(self) -> None:
        self.done = self.total = 0
        self.is_finished = False
        self._ticks: deque[tuple[float, int, bool]] = deque(maxlen=_TICKS_FOR_SPEED)
        self._done_at_tick = 0

    @property
    def left(self) -> int:
        """The estimated requests still to send. It is at least 1 until the dataset finishes."""
        return 0 if self.is_finished else max(self.total - self.done, 1)

    def tick(self, seconds: float, is_waiting: bool) -> None:
        """Record the requests that were answered in the `seconds` since the previous tick."""
        self._ticks.append((seconds, self.done - self._done_at_tick, is_waiting))
        self._done_at_tick = self.done

    def speed(self, *, waits: bool) -> float | None:
        """Return the recent requests per second, or None if it cannot be measured yet.

        The time spent waiting for the quota or for an outage counts only if `waits` is True.
        """
        seconds = sum(seconds for seconds, _, waited in self._ticks if waits or not waited)
        done = sum(done for _, done, _ in self._ticks)
        return done / seconds if done and seconds else None


class Tracker:
    def __init__(
        self, client: Client, tallies: dict[Dataset, Tally], log: FilteringBoundLogger
    ) -> None:
        self._client = client
        self._tallies = tallies
        self._log = log
        self._now = asyncio.get_running_loop().time
        self._ticked_at = self._logged_at = self._now()
        self._in_outage: set[Dataset] = set()

    async def next(self) -> list[Progress]:
        """Wait half a second, and return the progress of each unfinished dataset.

        It also logs the progress once a minute, and logs when an outage begins or ends.
        """
        await asyncio.sleep(_TICK_SECONDS)
        seconds, self._ticked_at = self._now() - self._ticked_at, self._now()
        if is_due := self._ticked_at - self._logged_at >= _LOG_SECONDS:
            self._logged_at = self._ticked_at
        shown = []
        for dataset, tally in self._tallies.items():
            if tally.is_finished:
                continue
            wait = self._wait_of(dataset)
            tally.tick(seconds, wait is not None)
            shown.append(progress := self._progress(dataset, tally, wait))
            self._log_outage(dataset, wait is not None and wait.cause == "outage")
            if is_due:
                self._log_line(progress)
        return shown

    def _wait_of(self, dataset: Dataset) -> Wait | None:
        """Return the outage or the quota that a dataset is waiting for, or else None."""
        if (lasted := self._client.breaker(dataset).outage_seconds) is not None:
            return Wait("outage", lasted)
        return self._client.endpoint(dataset.service).limiter.wait()

    def _progress(self, dataset: Dataset, tally: Tally, wait: Wait | None) -> Progress:
        """Return a dataset's current progress. A wait for the quota of under 1 s is left out."""
        is_outage = wait is not None and wait.cause == "outage"
        return Progress(
            dataset.name,
            tally.done,
            tally.done + tally.left,
            tally.speed(waits=True),
            wait if wait and (is_outage or wait.seconds >= _WORTH_SHOWING) else None,
            None if is_outage else self._seconds_left(dataset, tally, wait),
        )

    def _seconds_left(self, dataset: Dataset, tally: Tally, wait: Wait | None) -> float | None:
        """Estimate the seconds that a dataset still needs, or return None if that is not known.

        It is the longer of two times: the one that the quota requires, and the one at the recent
        speed.
        """
        endpoint_of = self._client.endpoint
        limiter = endpoint_of(dataset.service).limiter
        # Datasets that share a quota take turns in it.
        requests = sum(
            min(other.left, tally.left)
            for each, other in self._tallies.items()
            if endpoint_of(each.service).limiter is limiter
        )
        speed = tally.speed(waits=False)
        at_speed = tally.left / speed + (wait.seconds if wait else 0) if speed else 0
        return max(limiter.seconds_for(requests), at_speed) or None

    def _log_outage(self, dataset: Dataset, is_down: bool) -> None:
        """Log the start or the end of a dataset's outage, if `is_down` has changed."""
        about = {"service": dataset.service.name, "dataset": dataset.name}
        if is_down and dataset not in self._in_outage:
            self._in_outage.add(dataset)
            self._log.warning("service_paused", **about)
        elif not is_down and dataset in self._in_outage:
            self._in_outage.remove(dataset)
            self._log.info("pause_ended", **about)

    def _log_line(self, progress: Progress) -> None:
        """Write a dataset's progress to the run's log."""
        wait, left = progress.wait, progress.seconds_left
        self._log.info(
            "progress",
            dataset=progress.dataset,
            done=progress.done,
            total=progress.total,
            waiting_for=wait and wait.cause,
            wait_seconds=wait and math.ceil(wait.seconds),
            seconds_left=left and math.ceil(left),
        )
