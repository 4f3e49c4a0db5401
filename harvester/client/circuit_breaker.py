"""Decides whether an outage or the requests cause the failures, and waits for an outage to end.

The breaker "opens", which makes a dataset's requests wait, when many fail in a row or when one has
used all its attempts. It then sends probes, which are requests that only test the service:

- If a request that worked before works again, there is no outage. The failed requests are at fault.
- If that request fails too, there is an outage. It is sent again after each retry wait, for as long
  as `retry.patience` allows.
- If no request has worked yet, the probes are samples: single ids from all over the job. They are
  tried for as long as one request's retries would take. The breaker waits for the whole of
  `retry.patience` only if another dataset shows that the ids are not the cause.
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
from harvester.client.problems import OutOfService, Problem, RequestFailure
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
    """Counts the failures of one request."""

    failures: int = 0
    timeouts: int = 0


class Prober(Protocol):
    """The part of the client that a circuit breaker uses."""

    async def probe(self, call: Call[Any]) -> RequestFailure | None:
        """Send a request once. Return None if the service answered, or else the failure."""

    async def pause(self, dataset: Dataset, seconds: float) -> None:
        """Sleep, but raise at once if the dataset's service or the run is stopped."""

    def working_call_of_another(self, dataset: Dataset) -> Call[Any] | None:
        """Return a request that has worked for some dataset, preferably of the same service."""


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
        self._failures_in_a_row = 0
        self._failing: set[Attempts] = set()
        self._samples: Sequence[Call[Any]] = ()
        self._has_many_ids = False
        self._up_at = -math.inf
        self._down_since: float | None = None
        self.last_working_call: Call[Any] | None = None
        self.outages = 0
        """The number of outages that have ended."""
        self.given_up: Problem | None = None
        """Once the breaker has stopped waiting for the service, the reason."""

    def offer(self, samples: Sequence[Call[Any]], has_many_ids: bool) -> None:
        """Set the samples: requests for one id each, which are used to test the service.

        `has_many_ids` says that the work has so many ids that they are unlikely all to be bad.
        """
        self._samples, self._has_many_ids = samples, has_many_ids

    @property
    def is_closed(self) -> bool:
        """True if requests may be sent, and False while the service is being probed."""
        return self._closed.is_set()

    @property
    def is_tripped(self) -> bool:
        """True if at least 3 requests have failed, 10 times in all, with no answer in between.

        That suggests an outage. A timeout counts as 4 failures.
        """
        return (
            self._failures_in_a_row >= _FAILURES_TO_OPEN and len(self._failing) >= _REQUESTS_TO_OPEN
        )

    @property
    def outage_seconds(self) -> float | None:
        """How long the current outage has lasted, or None if there is none."""
        return None if self._down_since is None else self._now() - self._down_since

    async def wait(self) -> None:
        """Wait until requests may be sent. Raise `OutOfService` if the breaker has given up."""
        await self._closed.wait()
        self.check()

    def check(self) -> None:
        """Raise `OutOfService` if the breaker has given up."""
        if self.given_up:
            raise OutOfService(self.given_up)

    def answered(self, sent_at: float) -> None:
        """Record that the service answered a request, which ends the series of failures."""
        self._up_at = max(self._up_at, sent_at)
        self._failures_in_a_row = 0
        self._failing.clear()

    def failed(self, attempts: Attempts, problem: Problem) -> None:
        """Count a failure of the request that `attempts` belongs to. A timeout counts as 4."""
        self._failures_in_a_row += _TIMEOUT_WEIGHT if problem.code == TIMEOUT else 1
        self._failing.add(attempts)

    async def examine(self, call: Call[Any], problem: Problem) -> None:
        """Find out whether an outage made `call` fail, and if so wait until it ends.

        It sends probes, unless a request sent after the failure has been answered. The dataset's
        other requests wait too. Raise `OutOfService` if the breaker gives up.
        """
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
        """Test the service with the last request that worked, and then with up to `most` samples.

        It stops at the first answer or timeout. An answer clears `given_up`.
        """
        for probe in filter(None, [self.last_working_call, *self._samples[:most]]):
            failure = await self._prober.probe(probe)
            if failure is None:
                self.given_up = None
            if failure is None or failure.problem.code == TIMEOUT:
                return

    async def _probe_until_answered(self, failed: Call[Any], problem: Problem) -> None:
        """Send rounds of probes, with pauses, until one is answered or it is time to give up.

        `failed` is the failed request as a probe. It returns at once if nothing suggests an outage.
        An answer after the first round adds one to `outages`. Giving up sets `given_up`, and does
        not raise.
        """
        patient = await self._may_be_an_outage(problem)
        if not patient and not self.is_tripped:
            return
        # If no request has worked yet, the attempts already made count as rounds.
        spent = max(
            (each.failures for each in self._failing if not self.last_working_call), default=1
        )
        rounds = max(2, self._retry.attempts - spent + 1)
        probes, waited = self._probes(failed, rounds), 0.0
        for round in count(1):
            started = self._now()
            for probe in next(probes):
                if (failure := await self._prober.probe(probe)) is None:
                    self.outages += round > 1
                    return
                if failure.problem.code == TIMEOUT and not self.last_working_call:
                    break
            self._down_since = self._down_since or started
            # The time is capped, because some clocks keep running while the machine sleeps.
            waited += min(self._now() - started, 2 * self._timeout)
            left = self._retry.longest_outage - waited if patient else 0
            if left <= 0 and (round >= rounds or (patient and self._retry.patience is not None)):
                self._give_up(problem, patient)
                return
            pause = self._pause(round, failure, patient)
            await self._prober.pause(self._dataset, pause)
            waited += pause
            patient = await self._may_be_an_outage(problem)

    async def _may_be_an_outage(self, problem: Problem) -> bool:
        """Return True if there is evidence that the service, not the ids, causes the failures.

        One sign is enough: this dataset had an answer before; another service has worked and this
        failure does not point to the ids; or another dataset's request that worked fails now. The
        last test sends a probe.
        """
        if self.last_working_call:
            return True
        if (other := self._prober.working_call_of_another(self._dataset)) is None:
            return False
        if other.template.dataset.service != self._dataset.service and (
            problem.code in _UNAVAILABLE or (self._has_many_ids and not problem.is_fault)
        ):
            return True
        return await self._prober.probe(other) is not None

    def _probes(self, failed: Call[Any], rounds: int) -> Iterator[list[Call[Any]]]:
        """Yield the probes of each round.

        They are the last request that worked, with a sample every few rounds in case that request
        has become invalid. If none has worked, they are some samples and the failed request.
        """
        samples = cycle(self._samples or [failed])
        for round in count(1):
            if self.last_working_call:
                yield [self.last_working_call, *islice(samples, round % _ROUNDS_PER_SAMPLE == 0)]
            else:
                share = math.ceil(len(self._samples) / rounds) if round <= rounds else 1
                yield [*islice(samples, share), failed]

    def _pause(self, round: int, failure: RequestFailure | None, patient: bool) -> float:
        """Return the seconds to wait after this round of probes, which grow with each round.

        The wait is at least the `Retry-After` of `failure`, up to `retry.max_wait`. With `patient`,
        which means that an outage is likely, there is also a small minimum.
        """
        retry = self._retry
        asked = min((failure and failure.retry_after) or 0, retry.max_wait)
        # A job with no retry waits must not flood a service that is down.
        shortest = min(retry.longest_outage / 100, 1) if patient else 0
        return max(backoff(retry, round), asked, shortest)

    def _give_up(self, problem: Problem, was_outage: bool) -> None:
        """Set `given_up`, so that the dataset's requests fail without being sent.

        `was_outage` chooses the message: the outage lasted too long, or no request was answered.
        """
        what = (
            f"{self._dataset.service.name} is out of service for longer than retry.patience"
            if was_outage
            else "no request was answered"
        )
        self.given_up = problem.after(what)
