"""Tells an outage from requests that are at fault themselves, and waits the outage out.

One dataset's requests are held back when many fail in a row, and before any is given up on.
Probes then decide:

- A request that worked before works again: no outage. The failures were the requests' own.
- It fails too: an outage, which is probed after each retry wait for `retry.patience`.
- None has worked yet: single ids from all over the job stand in, for as long as one request's
  retries would take. The full patience needs a sign that the ids are not to blame.
"""

import asyncio
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import count, cycle, islice
from typing import Any, Protocol

from harvester.catalog.model import Dataset
from harvester.client.backoff import backoff
from harvester.client.call import Call
from harvester.client.connection_errors import CONNECT, TIMEOUT
from harvester.client.problems import OutOfService, Problem, Setback
from harvester.job.model import Job

SAMPLES = 16
"""How many single ids are tried before a dataset that was never answered is given up on."""
_FAILURES_TO_OPEN = 10
_REQUESTS_TO_OPEN = 3
_TIMEOUT_WEIGHT = 4
_ROUNDS_PER_SAMPLE = 3
_UNAVAILABLE = ("1001", CONNECT)


@dataclass(eq=False)
class Attempts:
    """One request's failures so far."""

    failures: int = 0
    timeouts: int = 0


class Prober(Protocol):
    async def probe(self, call: Call[Any]) -> Setback | None:
        """Send it once. None if the service answered."""

    async def pause(self, dataset: Dataset, seconds: float) -> None: ...

    def witness_beside(self, dataset: Dataset) -> Call[Any] | None:
        """A request that worked for another dataset, of the same service if there is one."""


class CircuitBreaker:
    def __init__(self, dataset: Dataset, job: Job, prober: Prober) -> None:
        self._dataset = dataset
        self._retry = job.retry
        self._timeout = job.timeout
        self._prober = prober
        self._now = asyncio.get_running_loop().time
        self._examining = asyncio.Lock()
        self._closed = asyncio.Event()
        self._closed.set()
        self._streak = 0
        self._failing: set[Attempts] = set()
        self._samples: Sequence[Call[Any]] = ()
        self._has_many_ids = False
        self._up_at = -math.inf
        self._down_since: float | None = None
        self.witness: Call[Any] | None = None
        """The last request that worked."""
        self.outages = 0
        """How many have ended."""
        self.given_up: Problem | None = None

    def offer(self, samples: Sequence[Call[Any]], has_many_ids: bool) -> None:
        """Requests to probe with, each for one id."""
        self._samples, self._has_many_ids = samples, has_many_ids

    @property
    def is_closed(self) -> bool:
        return self._closed.is_set()

    @property
    def is_tripped(self) -> bool:
        return self._streak >= _FAILURES_TO_OPEN and len(self._failing) >= _REQUESTS_TO_OPEN

    @property
    def outage_seconds(self) -> float | None:
        return None if self._down_since is None else self._now() - self._down_since

    async def wait(self) -> None:
        await self._closed.wait()
        self.check()

    def check(self) -> None:
        if self.given_up:
            raise OutOfService(self.given_up)

    def answered(self, sent_at: float) -> None:
        self._up_at = max(self._up_at, sent_at)
        self._streak = 0
        self._failing.clear()

    def failed(self, attempts: Attempts, problem: Problem) -> None:
        self._streak += _TIMEOUT_WEIGHT if problem.code == TIMEOUT else 1
        self._failing.add(attempts)

    async def examine(self, call: Call[Any], problem: Problem) -> None:
        """Returns when no outage, or none any longer, explains this failure."""
        failed_at = self._now()
        async with self._examining:
            if not self.given_up and self._up_at < failed_at:
                self._closed.clear()
                try:
                    await self._probe_until_answered(call.as_probe(), problem)
                finally:
                    self._down_since = None
                    self._closed.set()
        self.check()

    async def try_samples(self, most: int = SAMPLES) -> None:
        """One round of probes. An answer undoes having given up."""
        for probe in filter(None, [self.witness, *self._samples[:most]]):
            setback = await self._prober.probe(probe)
            if setback is None:
                self.given_up = None
            if setback is None or setback.problem.code == TIMEOUT:
                return

    async def _probe_until_answered(self, failed: Call[Any], problem: Problem) -> None:
        patient = await self._may_be_an_outage(problem)
        if not patient and not self.is_tripped:
            return
        # With no witness, what one request has already been through counts.
        spent = max((each.failures for each in self._failing if not self.witness), default=1)
        rounds = max(2, self._retry.attempts - spent + 1)
        probes, waited = self._probes(failed, rounds), 0.0
        for round in count(1):
            started = self._now()
            for probe in next(probes):
                if (setback := await self._prober.probe(probe)) is None:
                    self.outages += round > 1
                    return
                if setback.problem.code == TIMEOUT and not self.witness:
                    break
            self._down_since = self._down_since or started
            # Not read off the clock, which on some systems runs on while the machine sleeps.
            waited += min(self._now() - started, 2 * self._timeout)
            left = self._retry.longest_outage - waited if patient else 0
            if left <= 0 and (round >= rounds or (patient and self._retry.patience is not None)):
                self._give_up(problem, patient)
                return
            pause = self._pause(round, setback, patient)
            await self._prober.pause(self._dataset, pause)
            waited += pause
            patient = await self._may_be_an_outage(problem)

    async def _may_be_an_outage(self, problem: Problem) -> bool:
        if self.witness:
            return True
        if (other := self._prober.witness_beside(self._dataset)) is None:
            return False
        if other.scope.dataset.service != self._dataset.service and (
            problem.code in _UNAVAILABLE or (self._has_many_ids and not problem.is_fault)
        ):
            return True
        return await self._prober.probe(other) is not None

    def _probes(self, failed: Call[Any], rounds: int) -> Iterator[list[Call[Any]]]:
        """Each round's. Now and then a sample joins the witness, which may have gone bad itself."""
        samples = cycle(self._samples or [failed])
        for round in count(1):
            if self.witness:
                yield [self.witness, *islice(samples, round % _ROUNDS_PER_SAMPLE == 0)]
            else:
                share = math.ceil(len(self._samples) / rounds) if round <= rounds else 1
                yield [*islice(samples, share), failed]

    def _pause(self, round: int, setback: Setback | None, patient: bool) -> float:
        retry = self._retry
        asked = min((setback and setback.retry_after) or 0, retry.max_wait)
        # A job with no retry waits must not hammer a service that is down.
        gentle = min(retry.longest_outage / 100, 1) if patient else 0
        return max(backoff(retry, round), asked, gentle)

    def _give_up(self, problem: Problem, was_outage: bool) -> None:
        what = (
            f"{self._dataset.service.name} is out of service for longer than retry.patience"
            if was_outage
            else "no request was answered"
        )
        self.given_up = problem.after(what)
