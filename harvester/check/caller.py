"""Makes one call as a run would, with little patience: someone is waiting for the answer."""

import asyncio
import time
from dataclasses import dataclass, replace

from harvester.check.probes import Probe
from harvester.client.backoff import backoff
from harvester.client.problems import AskForLess, Problem, Setback, SlowDown, TryAgain
from harvester.client.rate_limiter import RateLimiter
from harvester.client.responses import interpret
from harvester.client.state import RequestLog, SavedLimits
from harvester.client.transport import Response, Transport
from harvester.job.model import Job
from harvester.settings.values import Settings
from harvester.soap.query import Query
from harvester.soap.redaction import Redactor
from harvester.soap.reply import Reply
from harvester.soap.request import Login, envelope

_ATTEMPTS = 3
_LONGEST_WAIT = 2
_PATIENCE_SECONDS = 20
_SMALLER_PAGES = (99, 50)

Content = Reply | Problem | Setback
"""A page of records, the "no data" fault, or neither."""


@dataclass(frozen=True)
class Outcome:
    content: Content
    page_size: int | None
    """The size last asked for."""


@dataclass
class Caller:
    job: Job
    settings: Settings
    transport: Transport
    ledger: RequestLog
    memory: SavedLimits
    has_contact: bool = False
    """Whether any HTTP response has come, which proves the host and TLS."""

    async def ask(self, probe: Probe) -> Outcome:
        """A refused page is asked for smaller. If that is refused too, size was not the cause."""
        first = await self._persist(probe.query, probe.page_size)
        if isinstance(first, AskForLess):
            for size in (size for size in _SMALLER_PAGES if size < (probe.page_size or 0)):
                content = await self._persist(probe.query, size)
                if not isinstance(content, AskForLess):
                    return Outcome(content, size)
        return Outcome(first, probe.page_size)

    async def _persist(self, query: Query, size: int | None) -> Content:
        retry = replace(self.job.retry, max_wait=min(self.job.retry.max_wait, _LONGEST_WAIT))
        deadline = time.monotonic() + _PATIENCE_SECONDS
        content = await self._send(query, size)
        for failures in range(1, min(retry.attempts, _ATTEMPTS)):
            if not isinstance(content, TryAgain | SlowDown):
                break
            wait = max(backoff(retry, failures), content.retry_after or 0)
            if time.monotonic() + wait > deadline:
                break
            await asyncio.sleep(wait)
            content = await self._send(query, size)
        return content

    async def _send(self, query: Query, size: int | None) -> Content:
        service, settings = query.dataset.service, self.settings
        login = Login(settings.username or "", settings.password or "")
        quota = RateLimiter(service.name, self.job.rate, self.job.retry, self.ledger, self.memory)
        slot = await quota.take()
        outcome: Response | Setback
        try:
            outcome = await self.transport.post(service, envelope(query, login, 1, size))
            self.has_contact = True
        except Setback as setback:
            outcome = setback
        finally:
            quota.replied(slot)
        return interpret(outcome, service, Redactor(settings.secrets)).content
