"""Sends requests: each in its turn, within the quota, and again where that can help."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Protocol, TypeVar

from structlog.typing import FilteringBoundLogger

from harvester.catalog.model import Service
from harvester.client.backoff import backoff
from harvester.client.breaker import Breaker, Ticket
from harvester.client.halt import Halt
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
from harvester.client.quota import Quota
from harvester.client.state import Ledger, Memory
from harvester.client.traffic import Traffic
from harvester.client.transport import CONNECT, DISCONNECT, TIMEOUT, Response
from harvester.client.turnstile import Turnstile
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
class Line:
    """The way to one service."""

    quota: Quota
    turnstile: Turnstile
    breaker: Breaker
    traffic: Traffic
    halt: Halt
    refused_profiles: dict[int, Problem]
    retrying: int = 0


class Client:
    def __init__(
        self, job: Job, post: Post, ledger: Ledger, memory: Memory, log: FilteringBoundLogger
    ) -> None:
        self._job = job
        self._post = post
        self._ledger = ledger
        self._memory = memory
        self._log = log
        self._now = asyncio.get_running_loop().time
        self._started = self._now()
        self._quotas: dict[str, Quota] = {}
        self._alone = asyncio.Lock()
        self._in_flight = Halt()
        self._stop_reason: Setback | Interrupted | None = None
        self._logged_in = self._contacted = False
        self._lost_contacts: list[tuple[float, Problem]] = []
        self.lines: dict[str, Line] = {}

    def line(self, service: Service) -> Line:
        job, name = self._job, service.name
        if name not in self.lines:
            shared = name if job.rate.per == "service" else ""
            if shared not in self._quotas:
                self._quotas[shared] = Quota(name, job.rate, job.retry, self._ledger, self._memory)
            traffic = Traffic(job.rate, self._started)
            turnstile, breaker = Turnstile(job.concurrency), Breaker(job.retry)
            self.lines[name] = Line(self._quotas[shared], turnstile, breaker, traffic, Halt(), {})
            if self._stop_reason:
                self.lines[name].halt.set(self._stop_reason)
        return self.lines[name]

    def stop(self, reason: Setback | Interrupted, drain: float = DRAIN_SECONDS) -> None:
        """Send nothing more, and give what is in flight a while to land."""
        self._stop_reason = self._stop_reason or reason
        for line in self.lines.values():
            line.halt.set(reason)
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
        line, ticket, refusals = self.line(dataset.service), Ticket(dataset.name), 0
        with ExitStack() as leaving:
            leaving.callback(line.breaker.leave, ticket)
            while True:
                try:
                    return await self._attempt(call, line, ticket)
                except SlowDown as refusal:
                    if (refusals := refusals + 1) >= _MOST_QUOTA_REFUSALS:
                        raise Exhausted(refusal.problem) from None
                except TryAgain as setback:
                    if ticket.failures >= call.attempts:
                        raise Exhausted(setback.problem) from None
                    if ticket.failures == 1:
                        line.retrying += 1
                        leaving.callback(_done_retrying, line)
                    await self._wait_to_retry(line, ticket, setback)

    async def _wait_to_retry(self, line: Line, ticket: Ticket, setback: TryAgain) -> None:
        retry, problem = self._job.retry, setback.problem
        # Most likely a kept-alive connection that had gone stale.
        stale = problem.code == DISCONNECT and ticket.failures == 1 and self._contacted
        wait = 0 if stale else backoff(retry, ticket.failures)
        wait = max(wait, min(setback.retry_after or 0, retry.max_wait))
        self._log.info("retrying", dataset=ticket.dataset, wait=round(wait, 2), **vars(problem))
        async with line.halt.guard():
            await asyncio.sleep(wait)

    async def _attempt(self, call: Call[T], line: Line, ticket: Ticket) -> T:
        with ExitStack() as turn:
            async with line.halt.guard():
                while not await self._take_turn(call, line, ticket, turn):
                    turn.close()
                slot = await line.quota.take()
            sent_at = self._now()
            try:
                answer = await call.receive(await self._exchange(call, line, slot))
            except Setback as setback:
                self._learn_from(setback, call.scope, line, ticket, sent_at)
                raise
            self._logged_in = True
            line.breaker.answered()
            line.quota.accepted(sent_at)
            return answer

    async def _take_turn(self, call: Call[T], line: Line, ticket: Ticket, turn: ExitStack) -> bool:
        await line.breaker.wait(ticket)
        if not self._logged_in:
            # One request at a time until one gets in: a wrong password costs one attempt.
            await self._alone.acquire()
            if self._logged_in:
                self._alone.release()
            else:
                turn.callback(self._alone.release)
        await line.turnstile.enter(call.age)
        turn.callback(line.turnstile.leave)
        line.halt.check()
        if not call.is_wanted():
            raise Interrupted
        if problem := line.refused_profiles.get(call.scope.profile):
            raise FailProfile(problem)
        return line.breaker.admits(ticket)

    async def _exchange(self, call: Call[T], line: Line, slot: int) -> Response | Setback:
        try:
            line.traffic.sent(self._now())
            async with self._in_flight.guard():
                response = await self._post(call.scope.dataset.service, call.envelope())
        except Setback as setback:
            return setback
        finally:
            line.quota.replied(slot)
        self._contacted = True
        return response

    def _learn_from(
        self, setback: Setback, scope: Scope, line: Line, ticket: Ticket, sent_at: float
    ) -> None:
        problem, service = setback.problem, scope.dataset.service.name
        match setback:
            case TryAgain():
                self._count_failure(problem, service, line, ticket)
            case SlowDown():
                line.breaker.answered()
                if not line.quota.refused(sent_at, setback.retry_after):
                    line.halt.set(StopService(_prefixed("still over the quota", problem)))
                self._log.info("over_quota", service=service, new_limit=line.quota.limit)
            case Denied() | Unreachable() if not self._logged_in:
                self.stop(setback)
            case StopService():
                line.halt.set(setback)
            case _:
                line.breaker.answered()
                if isinstance(setback, FailProfile):
                    line.refused_profiles[scope.profile] = problem

    def _count_failure(self, problem: Problem, service: str, line: Line, ticket: Ticket) -> None:
        ticket.failures += 1
        was_paused = line.breaker.paused
        # A stall has already cost a whole timeout.
        if not line.breaker.failed(ticket, weight=4 if problem.code == TIMEOUT else 1):
            line.halt.set(StopService(_prefixed(f"{service} is out of service", problem)))
        elif line.breaker.paused and not was_paused:
            self._log.warning("service_paused", service=service, **vars(problem))
        if not self._contacted and problem.code in (CONNECT, DISCONNECT):
            self._lost_contacts.append((self._now(), problem))
            waited = self._now() - self._lost_contacts[0][0]
            if len(self._lost_contacts) >= 3 and waited >= _FIRST_CONTACT_SECONDS:
                self.stop(Unreachable(_never_answered(problem)))


def _done_retrying(line: Line) -> None:
    line.retrying -= 1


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
