"""Sends requests in order of priority, within the quota, and retries those that may yet work.

Each attempt waits for four things, in this order: the dataset's circuit breaker, the login guard,
the service's semaphore and its rate limiter. The class of a `RequestFailure` says whether the
request is sent again, or whether the query, the service or the whole run stops.
"""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any, TypeVar

from structlog.typing import FilteringBoundLogger

from harvester.catalog.model import Dataset, Service
from harvester.client.backoff import backoff
from harvester.client.call import Call
from harvester.client.cancel_scope import CancelScope
from harvester.client.circuit_breaker import Attempts, CircuitBreaker
from harvester.client.connection_errors import DISCONNECT, TIMEOUT
from harvester.client.login import LoginGuard
from harvester.client.problems import (
    AskForLess,
    Exhausted,
    FailProfile,
    Interrupted,
    OutOfService,
    Problem,
    RequestFailure,
    SlowDown,
    StopService,
    TryAgain,
    Unreachable,
)
from harvester.client.rate_limiter import RateLimiter
from harvester.client.semaphore import PrioritySemaphore
from harvester.client.state import RequestLog
from harvester.client.traffic import Traffic
from harvester.client.transport import Response
from harvester.job.model import Job

T = TypeVar("T")
Post = Callable[[Service, bytes], Awaitable[Response]]

_DRAIN_SECONDS = 20
_MOST_QUOTA_REFUSALS = 50
_MOST_OUTAGES = 10
"""After an outage a request gets all its attempts again, but only this many times."""


@dataclass
class Endpoint:
    """The quota, the concurrency limit and the state that the datasets of one service share."""

    limiter: RateLimiter
    semaphore: PrioritySemaphore
    traffic: Traffic
    cancel_scope: CancelScope = field(default_factory=CancelScope)
    refused_profiles: dict[int, Problem] = field(default_factory=dict)
    retrying: int = 0


class Client:
    """Sends all the requests of one job."""

    def __init__(
        self, job: Job, post: Post, request_log: RequestLog, log: FilteringBoundLogger
    ) -> None:
        self._job = job
        self._post = post
        self._request_log = request_log
        self._log = log
        self._now = asyncio.get_running_loop().time
        self._started = self._now()
        self._login = LoginGuard()
        self._in_flight = CancelScope()
        self._stop_reason: RequestFailure | Interrupted | None = None
        self._endpoints: dict[str, Endpoint] = {}
        self._breakers: dict[Dataset, CircuitBreaker] = {}
        self.limiters: dict[str, RateLimiter] = {}
        """The limiter of each service. If all services share a quota, the only key is ""."""

    def endpoint(self, service: Service) -> Endpoint:
        """Return the state of a service, and create it on first use."""
        job, name = self._job, service.name
        if name not in self._endpoints:
            shared = name if job.rate.per == "service" else ""
            if shared not in self.limiters:
                self.limiters[shared] = RateLimiter(name, job.rate, job.retry, self._request_log)
            self._endpoints[name] = Endpoint(
                self.limiters[shared],
                PrioritySemaphore(job.concurrency),
                Traffic(job.rate, self._started),
            )
            if self._stop_reason:
                self._endpoints[name].cancel_scope.set(self._stop_reason)
        return self._endpoints[name]

    def breaker(self, dataset: Dataset) -> CircuitBreaker:
        """Return the circuit breaker of a dataset, and create it on first use."""
        if dataset not in self._breakers:
            self._breakers[dataset] = CircuitBreaker(dataset, self._job, self)
        return self._breakers[dataset]

    def traffic(self) -> dict[str, Any]:
        """Return the counts of requests sent, by service name."""
        return {name: endpoint.traffic.summary() for name, endpoint in self._endpoints.items()}

    def stop(self, reason: RequestFailure | Interrupted) -> None:
        """Stop all further requests with `reason`, and cancel any in progress after 20 s."""
        self._stop_reason = self._stop_reason or reason
        for endpoint in self._endpoints.values():
            endpoint.cancel_scope.set(reason)
        asyncio.get_running_loop().call_later(_DRAIN_SECONDS, self._in_flight.set, Interrupted())

    @property
    def is_interrupted(self) -> bool:
        """True if the run was asked to stop, as by Ctrl-C, and was not stopped by a failure."""
        return isinstance(self._stop_reason, Interrupted)

    @property
    def access_problem(self) -> Problem | None:
        """The problem that prevented access to CCEE in this run, or None."""
        if isinstance(self._stop_reason, RequestFailure):
            return self._stop_reason.problem
        return None if self.is_interrupted else self._login.problem

    async def send(self, call: Call[T]) -> T:
        """Send a request and return its answer. Retry temporary failures, and wait out outages.

        Failures during an outage do not count as attempts. When the other failures reach the limit
        in `call.tries`, raise `Exhausted`. Any failure that a retry cannot solve is raised at once.
        """
        dataset = call.template.dataset
        endpoint, breaker = self.endpoint(dataset.service), self.breaker(dataset)
        attempts, outages_waited, is_retrying = Attempts(), 0, False
        try:
            while True:
                outages = breaker.outages
                try:
                    return await self._send_within_quota(call, breaker)
                except TryAgain as error:
                    failure = error.with_traceback(None)
                endpoint.retrying += not is_retrying
                is_retrying = True
                attempts.failures += 1
                attempts.timeouts += failure.problem.code == TIMEOUT
                tries = call.tries
                is_exhausted = (
                    attempts.failures >= tries.failures or attempts.timeouts >= tries.timeouts
                )
                breaker.failed(attempts, failure.problem)
                if failure.problem.code == DISCONNECT:
                    await self._login.rule_out_bad_ids(breaker.try_samples)
                if is_exhausted or breaker.is_tripped or not breaker.is_closed:
                    await breaker.examine(call, failure.problem)
                if (
                    breaker.outages > outages
                    and (outages_waited := outages_waited + 1) <= _MOST_OUTAGES
                ):
                    attempts = Attempts()
                elif is_exhausted:
                    raise Exhausted(failure.problem)
                else:
                    await self._wait_to_retry(dataset, attempts.failures, failure)
        finally:
            endpoint.retrying -= is_retrying

    async def probe(self, call: Call[Any]) -> RequestFailure | None:
        """Send a request once, even if the circuit breaker is open, to test the service.

        Return None if the service answered, even with `AskForLess`. Otherwise log the failure and
        return it.
        """
        try:
            await self._send_within_quota(call, None)
        except AskForLess:
            pass
        except RequestFailure as failure:
            self._log.info(
                "probe_failed", dataset=call.template.dataset.name, **vars(failure.problem)
            )
            return failure
        return None

    async def pause(self, dataset: Dataset, seconds: float) -> None:
        """Sleep, but raise at once if the dataset's service or the run is stopped."""
        async with self.endpoint(dataset.service).cancel_scope.guard():
            await asyncio.sleep(seconds)

    def working_call_of_another(self, dataset: Dataset) -> Call[Any] | None:
        """Return a request that has worked for some dataset, preferably of the same service."""
        working_calls = [
            breaker.last_working_call
            for other, breaker in self._breakers.items()
            if breaker.last_working_call
            and not breaker.given_up
            and not self.endpoint(other.service).cancel_scope.reason
        ]
        return max(
            working_calls,
            key=lambda call: call.template.dataset.service == dataset.service,
            default=None,
        )

    async def _wait_to_retry(self, dataset: Dataset, failures: int, failure: TryAgain) -> None:
        """Log a retry and wait for it, longer after more `failures` or if `Retry-After` says so.

        A first failure that is a closed connection is retried at once, if the host has answered
        before.
        """
        retry, problem = self._job.retry, failure.problem
        # The server has most likely closed an idle connection, so a new one will work at once.
        stale = problem.code == DISCONNECT and failures == 1 and self._login.has_contact
        wait = 0 if stale else backoff(retry, failures)
        wait = max(wait, min(failure.retry_after or 0, retry.max_wait))
        self._log.info("retrying", dataset=dataset.name, wait=round(wait, 2), **vars(problem))
        await self.pause(dataset, wait)

    async def _send_within_quota(self, call: Call[T], breaker: CircuitBreaker | None) -> T:
        """Send a request and return its answer, repeating it after each refusal for the quota.

        These refusals do not count as failures, but 50 of them raise `OutOfService`. Any other
        `RequestFailure` is raised at once. With no `breaker`, it is sent even during an outage.
        """
        refusals = 0
        while True:
            try:
                return await self._attempt(call, breaker)
            except SlowDown as refusal:
                if (refusals := refusals + 1) >= _MOST_QUOTA_REFUSALS:
                    raise OutOfService(refusal.problem) from None

    async def _attempt(self, call: Call[T], breaker: CircuitBreaker | None) -> T:
        """Wait for a turn and a quota slot, send the request once, and return its answer.

        The outcome is recorded in the login guard, the circuit breaker and the rate limiter. A
        failure is raised as a `RequestFailure`.
        """
        dataset = call.template.dataset
        endpoint = self.endpoint(dataset.service)
        with ExitStack() as turn:
            async with endpoint.cancel_scope.guard():
                while not await self._take_turn(call, endpoint, breaker, turn):
                    turn.close()
                slot = await endpoint.limiter.take()
            sent_at = self._now()
            try:
                answer = await call.receive(await self._send_over_http(call, endpoint, slot))
            except RequestFailure as failure:
                self._react_to(failure, call, sent_at)
                raise
            self._login.is_logged_in = True
            self.breaker(dataset).answered(sent_at)
            self.breaker(dataset).last_working_call = call.as_probe()
            endpoint.limiter.accepted(sent_at)
            return answer

    async def _take_turn(
        self, call: Call[T], endpoint: Endpoint, breaker: CircuitBreaker | None, turn: ExitStack
    ) -> bool:
        """Wait for the circuit breaker, the login guard and the semaphore. Return True to send.

        Return False if the breaker opened during the wait. The caller must then close `turn`, which
        releases what was acquired, and wait again. Raise `Interrupted` if the request is no longer
        wanted, and a `RequestFailure` if its profile, dataset or service is stopped.
        """
        if breaker:
            await breaker.wait()
        await self._login.take_turn(turn)
        await endpoint.semaphore.enter(call.age)
        turn.callback(endpoint.semaphore.leave)
        endpoint.cancel_scope.check()
        if not call.is_wanted():
            raise Interrupted
        if problem := endpoint.refused_profiles.get(call.template.profile):
            raise FailProfile(problem)
        return breaker is None or breaker.is_closed

    async def _send_over_http(
        self, call: Call[T], endpoint: Endpoint, slot: int
    ) -> Response | RequestFailure:
        """Post the request, and return the HTTP response or the connection's failure.

        It counts the request, and marks its quota `slot` as ended. A TLS failure becomes `TryAgain`
        if the login has already worked in this run.
        """
        try:
            endpoint.traffic.sent(self._now())
            async with self._in_flight.guard():
                response = await self._post(call.template.dataset.service, call.envelope())
        except RequestFailure as failure:
            # If TLS worked earlier in the run, the likely cause is a dropped VPN or a Wi-Fi login.
            is_temporary = isinstance(failure, Unreachable) and self._login.is_logged_in
            return TryAgain(failure.problem) if is_temporary else failure
        finally:
            endpoint.limiter.replied(slot)
        self._login.has_contact = True
        return response

    def _react_to(self, failure: RequestFailure, call: Call[T], sent_at: float) -> None:
        """Apply a failure to other requests too: slow down, or stop a profile, service or run."""
        dataset, problem = call.template.dataset, failure.problem
        endpoint = self.endpoint(dataset.service)
        if reason := self._login.reason_to_stop(failure):
            self.stop(reason)
        match failure:
            case SlowDown():
                limiter = endpoint.limiter
                if not limiter.refused(sent_at, failure.retry_after, self._login.is_logged_in):
                    endpoint.cancel_scope.set(StopService(problem.after("still over the quota")))
                self._log.info("over_quota", service=dataset.service.name, new_limit=limiter.limit)
            case StopService():
                endpoint.cancel_scope.set(failure)
            case FailProfile():
                endpoint.refused_profiles[call.template.profile] = problem
            case AskForLess():
                self.breaker(dataset).answered(sent_at)
