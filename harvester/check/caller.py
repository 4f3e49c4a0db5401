"""Sends the requests of a check. It retries only briefly, because the user is waiting."""

import asyncio
import time
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from harvester.check.trials import Trial
from harvester.client.backoff import backoff
from harvester.client.login import with_login_hints
from harvester.client.problems import (
    AskForLess,
    Denied,
    Problem,
    RequestFailure,
    SlowDown,
    TryAgain,
)
from harvester.client.rate_limiter import RateLimiter
from harvester.client.responses import interpret
from harvester.client.state import RequestLog
from harvester.client.transport import Response, Transport
from harvester.job.model import Job
from harvester.settings.values import Settings
from harvester.soap.query import Query, QueryTemplate
from harvester.soap.redaction import Redactor
from harvester.soap.reply import Reply
from harvester.soap.request import Login, envelope
from harvester.timeline import ALWAYS, Span, floor

_ATTEMPTS = 3
_LONGEST_WAIT = 2
_PATIENCE_SECONDS = 20
_SMALLER_PAGES = (99, 50, 10, 1)
_SMALL_PAGE = 10

Content = Reply | Problem | RequestFailure
"""A `Reply` is a page of records, a `Problem` is "no data", and a `RequestFailure` is a failure."""


class OutOfRequests(Exception):
    """The caller has already sent `most_requests` requests."""


@dataclass
class Caller:
    """Sends single requests within the quota. It returns failures instead of raising them."""

    job: Job
    settings: Settings
    transport: Transport
    request_log: RequestLog
    most_requests: int | None = None
    sent: int = 0
    has_contact: bool = False
    """True once any HTTP response has arrived, which shows that the host and TLS work."""
    _limiters: dict[str, RateLimiter] = field(default_factory=dict)
    _answers: dict[tuple[Query, int | None, int], Content] = field(default_factory=dict)

    async def attempt(self, trial: Trial) -> tuple[Trial, Content]:
        """Send a trial, and smaller ones while the service answers that it asks for too much.

        Return the first trial that did not get that answer, with its result, which may be another
        failure. If all got it, return the original trial and its refusal.
        """
        first = await self.ask(trial.query, trial.page_size)
        for smaller in _smaller_trials(trial) if isinstance(first, AskForLess) else ():
            content = await self.ask(smaller.query, smaller.page_size)
            if not isinstance(content, AskForLess):
                return smaller, content
        return trial, first

    async def ask(self, query: Query, size: int | None, page: int = 1) -> Content:
        """Request one page of `size` records, and return the reply, "no data" or the failure.

        A repeated request gets the remembered result. Raise `OutOfRequests` if `most_requests` have
        already been sent.
        """
        request = query, size, page
        if request not in self._answers:
            self._answers[request] = await self._send_with_retries(*request)
        return self._answers[request]

    async def _send_with_retries(self, query: Query, size: int | None, page: int) -> Content:
        """Send a request, and send it again after a temporary failure or a refusal for the quota.

        Return the last result after at most three attempts. No retry starts more than 20 seconds
        after the first attempt.
        """
        retry = replace(self.job.retry, max_wait=min(self.job.retry.max_wait, _LONGEST_WAIT))
        deadline = time.monotonic() + _PATIENCE_SECONDS
        content = await self._send(query, size, page)
        for failures in range(1, min(retry.attempts, _ATTEMPTS)):
            if not isinstance(content, TryAgain | SlowDown):
                break
            wait = max(backoff(retry, failures), content.retry_after or 0)
            if time.monotonic() + wait > deadline:
                break
            await asyncio.sleep(wait)
            content = await self._send(query, size, page)
        return content

    async def _send(self, query: Query, size: int | None, page: int) -> Content:
        """Wait for the quota, send the request once, and return its result or its failure.

        A denial gets hints about the login settings. Raise `OutOfRequests` if `most_requests` have
        already been sent.
        """
        if self.sent == self.most_requests:
            raise OutOfRequests
        self.sent += 1
        service, settings = query.dataset.service, self.settings
        login = Login(settings.username or "", settings.password or "")
        limiter = self._limiter(service.name)
        slot = await limiter.take()
        outcome: Response | RequestFailure
        try:
            outcome = await self.transport.post(service, envelope(query, login, page, size))
            self.has_contact = True
        except RequestFailure as failure:
            outcome = failure
        finally:
            limiter.replied(slot)
        content = interpret(outcome, service, Redactor(settings.secrets)).content
        if isinstance(content, Denied):
            return type(content)(with_login_hints(content.problem, settings.login_hints))
        return content

    def _limiter(self, service: str) -> RateLimiter:
        """Return the service's rate limiter, which is created on first use."""
        if service not in self._limiters:
            job = self.job
            self._limiters[service] = RateLimiter(service, job.rate, job.retry, self.request_log)
        return self._limiters[service]


def _smaller_trials(trial: Trial) -> Iterator[Trial]:
    """Yield trials with a smaller page, then a shorter period, then the fallback filters."""
    query, dataset, size = trial.query, trial.query.dataset, trial.page_size
    yield from (replace(trial, page_size=less) for less in _SMALLER_PAGES if less < (size or 0))
    least = replace(trial, page_size=size and min(size, _SMALL_PAGE))
    if dataset.windows and (window := query.window) != ALWAYS:
        shortest = Span(floor(window.end - 1, dataset.windows.grain), window.end)
        yield (least := replace(least, query=query.during(shortest)))
    if dataset.fallback and (filters := dataset.fallback.filters(query.template.filters)):
        template = QueryTemplate.of(dataset, query.template.by, filters, query.template.profile)
        yield from (replace(t, query=replace(t.query, template=template)) for t in (trial, least))
