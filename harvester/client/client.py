"""Sends requests: each in its turn, within the quota, and again where that can help."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeVar

from structlog.typing import FilteringBoundLogger

from harvester.catalog.model import Service
from harvester.client.backoff import backoff
from harvester.client.cancel_scope import CancelScope
from harvester.client.circuit_breaker import Attempts, CircuitBreaker
from harvester.client.problems import (
    Denied,
    Exhausted,
    FailProfile,
    Interrupted,
    Problem,
    Setback,
    SlowDown,
    StopService,
    TryAgain,
    Unreachable,
)
from harvester.client.rate_limiter import RateLimiter
from harvester.client.semaphore import PrioritySemaphore
from harvester.client.state import RequestLog, SavedLimits
from harvester.client.traffic import Traffic
from harvester.client.transport import CONNECT, DISCONNECT, TIMEOUT, Response
from harvester.job.model import Job
from harvester.soap.query import Scope

T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)
Post = Callable[[Service, bytes], Awaitable[Response]]

DRAIN_SECONDS = 20
_FIRST_CONTACT_SECONDS = 5
_MOST_QUOTA_REFUSALS = 20


class Call(Protocol[T_co]):
    """One request, as the client needs to see it."""

    scope: Scope
    age: int
    attempts: int

    def is_wanted(self) -> bool: ...

    def envelope(self) -> bytes: ...

    async def receive(self, outcome: Response | Setback) -> T_co:
        """Raises a `Setback` for anything but an answer."""


@dataclass
class Endpoint:
    """The way to one service."""

    limiter: RateLimiter
    semaphore: PrioritySemaphore
    breaker: CircuitBreaker
    traffic: Traffic
    cancel_scope: CancelScope
    refused_profiles: dict[int, Problem]
    retrying: int = 0


class Client:
    def __init__(
        self,
        job: Job,
        post: Post,
        request_log: RequestLog,
        saved: SavedLimits,
        log: FilteringBoundLogger,
    ) -> None:
        self._job = job
        self._post = post
        self._request_log = request_log
        self._saved = saved
        self._log = log
        self._now = asyncio.get_running_loop().time
        self._started = self._now()
        self._limiters: dict[str, RateLimiter] = {}
        self._alone = asyncio.Lock()
        self._in_flight = CancelScope()
        self._stop_reason: Setback | Interrupted | None = None
        self._logged_in = self._contacted = False
        self._lost_contacts: list[tuple[float, Problem]] = []
        self.endpoints: dict[str, Endpoint] = {}

    def endpoint(self, service: Service) -> Endpoint:
        job, name = self._job, service.name
        if name not in self.endpoints:
            shared = name if job.rate.per == "service" else ""
            if shared not in self._limiters:
                self._limiters[shared] = RateLimiter(
                    name, job.rate, job.retry, self._request_log, self._saved
                )
            traffic = Traffic(job.rate, self._started)
            semaphore, breaker = PrioritySemaphore(job.concurrency), CircuitBreaker(job.retry)
            self.endpoints[name] = Endpoint(
                self._limiters[shared], semaphore, breaker, traffic, CancelScope(), {}
            )
            if self._stop_reason:
                self.endpoints[name].cancel_scope.set(self._stop_reason)
        return self.endpoints[name]

    def traffic(self) -> dict[str, Any]:
        return {name: endpoint.traffic.summary() for name, endpoint in self.endpoints.items()}

    def stop(self, reason: Setback | Interrupted, drain: float = DRAIN_SECONDS) -> None:
        """Send nothing more, and give what is in flight a while to land."""
        self._stop_reason = self._stop_reason or reason
        for endpoint in self.endpoints.values():
            endpoint.cancel_scope.set(reason)
        asyncio.get_running_loop().call_later(drain, self._in_flight.set, Interrupted())

    @property
    def is_interrupted(self) -> bool:
        return isinstance(self._stop_reason, Interrupted)

    @property
    def access_problem(self) -> Problem | None:
        """Why the run never got in, if it did not."""
        if isinstance(self._stop_reason, Setback):
            return self._stop_reason.problem
        if self._lost_contacts and not self._contacted and not self.is_interrupted:
            return _never_answered(self._lost_contacts[-1][1])
        return None

    async def send(self, call: Call[T]) -> T:
        dataset = call.scope.dataset
        endpoint, attempts, refusals = self.endpoint(dataset.service), Attempts(dataset.name), 0
        with ExitStack() as leaving:
            leaving.callback(endpoint.breaker.leave, attempts)
            while True:
                try:
                    return await self._attempt(call, endpoint, attempts)
                except SlowDown as refusal:
                    if (refusals := refusals + 1) >= _MOST_QUOTA_REFUSALS:
                        raise Exhausted(refusal.problem) from None
                except TryAgain as setback:
                    if attempts.failures >= call.attempts:
                        raise Exhausted(setback.problem) from None
                    if attempts.failures == 1:
                        endpoint.retrying += 1
                        leaving.callback(_done_retrying, endpoint)
                    await self._wait_to_retry(endpoint, attempts, setback)

    async def _wait_to_retry(
        self, endpoint: Endpoint, attempts: Attempts, setback: TryAgain
    ) -> None:
        retry, problem = self._job.retry, setback.problem
        # Most likely a kept-alive connection that had gone stale.
        stale = problem.code == DISCONNECT and attempts.failures == 1 and self._contacted
        wait = 0 if stale else backoff(retry, attempts.failures)
        wait = max(wait, min(setback.retry_after or 0, retry.max_wait))
        self._log.info("retrying", dataset=attempts.dataset, wait=round(wait, 2), **vars(problem))
        async with endpoint.cancel_scope.guard():
            await asyncio.sleep(wait)

    async def _attempt(self, call: Call[T], endpoint: Endpoint, attempts: Attempts) -> T:
        with ExitStack() as turn:
            async with endpoint.cancel_scope.guard():
                while not await self._take_turn(call, endpoint, attempts, turn):
                    turn.close()
                slot = await endpoint.limiter.take()
            sent_at = self._now()
            try:
                answer = await call.receive(await self._exchange(call, endpoint, slot))
            except Setback as setback:
                self._learn_from(setback, call.scope, endpoint, attempts, sent_at)
                raise
            self._logged_in = True
            endpoint.breaker.answered()
            endpoint.limiter.accepted(sent_at)
            return answer

    async def _take_turn(
        self, call: Call[T], endpoint: Endpoint, attempts: Attempts, turn: ExitStack
    ) -> bool:
        await endpoint.breaker.wait(attempts)
        if not self._logged_in:
            # One request at a time until one gets in: a wrong password costs one attempt.
            await self._alone.acquire()
            if self._logged_in:
                self._alone.release()
            else:
                turn.callback(self._alone.release)
        await endpoint.semaphore.enter(call.age)
        turn.callback(endpoint.semaphore.leave)
        endpoint.cancel_scope.check()
        if not call.is_wanted():
            raise Interrupted
        if problem := endpoint.refused_profiles.get(call.scope.profile):
            raise FailProfile(problem)
        return endpoint.breaker.admits(attempts)

    async def _exchange(self, call: Call[T], endpoint: Endpoint, slot: int) -> Response | Setback:
        try:
            endpoint.traffic.sent(self._now())
            async with self._in_flight.guard():
                response = await self._post(call.scope.dataset.service, call.envelope())
        except Setback as setback:
            return setback
        finally:
            endpoint.limiter.replied(slot)
        self._contacted = True
        return response

    def _learn_from(
        self, setback: Setback, scope: Scope, endpoint: Endpoint, attempts: Attempts, sent_at: float
    ) -> None:
        problem, service = setback.problem, scope.dataset.service.name
        match setback:
            case TryAgain():
                self._count_failure(problem, service, endpoint, attempts)
            case SlowDown():
                endpoint.breaker.answered()
                if not endpoint.limiter.refused(sent_at, setback.retry_after):
                    endpoint.cancel_scope.set(
                        StopService(_prefixed("still over the quota", problem))
                    )
                self._log.info("over_quota", service=service, new_limit=endpoint.limiter.limit)
            case Denied() | Unreachable() if not self._logged_in:
                self.stop(setback)
            case StopService():
                endpoint.cancel_scope.set(setback)
            case _:
                endpoint.breaker.answered()
                if isinstance(setback, FailProfile):
                    endpoint.refused_profiles[scope.profile] = problem

    def _count_failure(
        self, problem: Problem, service: str, endpoint: Endpoint, attempts: Attempts
    ) -> None:
        attempts.failures += 1
        was_paused = endpoint.breaker.paused
        # A stall has already cost a whole timeout.
        if not endpoint.breaker.failed(attempts, weight=4 if problem.code == TIMEOUT else 1):
            endpoint.cancel_scope.set(
                StopService(_prefixed(f"{service} is out of service", problem))
            )
        elif endpoint.breaker.paused and not was_paused:
            self._log.warning("service_paused", service=service, **vars(problem))
        if not self._contacted and problem.code in (CONNECT, DISCONNECT):
            self._lost_contacts.append((self._now(), problem))
            waited = self._now() - self._lost_contacts[0][0]
            if len(self._lost_contacts) >= 3 and waited >= _FIRST_CONTACT_SECONDS:
                self.stop(Unreachable(_never_answered(problem)))


def _done_retrying(endpoint: Endpoint) -> None:
    endpoint.retrying -= 1


def _prefixed(prefix: str, problem: Problem) -> Problem:
    return replace(problem, message=f"{prefix}; the last answer was: {problem.message}")


def _never_answered(problem: Problem) -> Problem:
    remedy = (
        "the host hangs up on every request, as it does when it refuses the client certificate: "
        "check CCEE_CERTIFICATE"
        if problem.code == DISCONNECT
        else "check the network, CCEE_URL and HTTPS_PROXY"
    )
    return replace(problem, message=f"{problem.message}: {remedy}")
