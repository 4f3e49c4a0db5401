"""One service's share of requests: a hard ceiling, a pace inside it, and backing off on refusal."""

import asyncio
import math
from collections import deque
from dataclasses import replace

from aiolimiter import AsyncLimiter

from harvester.client.backoff import patience
from harvester.client.state import RequestLog, SavedLimits
from harvester.job.model import Rate, Retry

PACE = 8
"""Times the average rate: a small job ends in seconds, yet nothing arrives as one spike."""
_QUIET_WINDOWS = 5
_LONGEST_RETRY_AFTER = 600


def saved_rate_name(service: str, rate: Rate) -> str:
    return f"{service if rate.per == 'service' else 'all'}/requests in {rate.seconds:g} s"


class RateLimiter:
    def __init__(
        self, service: str, rate: Rate, retry: Retry, request_log: RequestLog, saved: SavedLimits
    ) -> None:
        self._service = service
        self._configured = rate
        self._retry = retry
        self._request_log = request_log
        self._saved = saved
        self._name = saved_rate_name(service, rate)
        self.limit = min(rate.requests, saved.recall(self._name) or rate.requests)
        burst = max(1, rate.requests / 60)
        self._pacer = AsyncLimiter(burst, burst * rate.seconds / rate.requests / PACE)
        self._queue = asyncio.Lock()
        self._now = asyncio.get_running_loop().time
        self._refusals: deque[float] = deque()
        self._paused_at = self._paused_until = -math.inf
        self._pauses_in_a_row = 0
        self._refusing_since = 0.0
        self._limit_before_pause = self.limit
        self._accepted_at_refusal = math.inf
        self._next_raise = self._now() + _QUIET_WINDOWS * rate.seconds

    async def take(self) -> int:
        async with self._queue:
            await self._pacer.acquire()
            while True:
                if (wait := self._paused_until - self._now()) <= 0:
                    slot, wait = self._request_log.take(self._service, self._rate)
                    if slot is not None:
                        return slot
                await asyncio.sleep(max(wait, 0.001))

    def replied(self, slot: int) -> None:
        self._request_log.replied(slot)

    def accepted(self, sent_at: float) -> None:
        if sent_at < self._paused_at:
            return
        self._pauses_in_a_row = 0
        if self.limit >= self._configured.requests:
            return
        if self._accepted_at_refusal < self._accepted_now():
            # More got through than when we were refused, so that refusal was not the quota's.
            self._raise_limit()
        elif self._now() >= self._next_raise:
            self._next_raise = self._now() + self._configured.seconds
            self._raise_limit()

    def refused(self, sent_at: float, retry_after: float | None) -> bool:
        """Pause, and lower the limit to what got through. False when it is time to give up."""
        now, window = self._now(), self._configured.seconds
        self._refusals.append(now)
        if sent_at >= self._paused_at:
            self._pause(now)
        if retry_after is not None:
            asked = now + min(retry_after, _LONGEST_RETRY_AFTER)
            self._paused_until = max(self._paused_until, asked)
        # Other systems draw on the quota too, so one refusal never costs more than half of it.
        accepted, before = self._accepted_now(), self._limit_before_pause
        self.limit = max(1, before // 2, min(accepted, int(before * 0.97)))
        explained = accepted >= self.limit
        self._accepted_at_refusal = math.inf if explained else accepted
        if explained:
            self._saved.remember(self._name, self.limit)
        self._next_raise = now + _QUIET_WINDOWS * window
        return now - self._refusing_since < 2 * window + patience(self._retry)

    @property
    def _rate(self) -> Rate:
        return replace(self._configured, requests=self.limit)

    def _pause(self, now: float) -> None:
        if not self._pauses_in_a_row:
            self._refusing_since = now
        window = self._configured.seconds
        first = min(max(self._retry.first_wait, window / 200), window / 4)
        self._paused_at = now
        self._paused_until = now + min(first * 2 ** min(self._pauses_in_a_row, 20), window)
        self._pauses_in_a_row += 1
        self._limit_before_pause = self.limit

    def _accepted_now(self) -> int:
        while self._refusals and self._refusals[0] <= self._now() - self._configured.seconds:
            self._refusals.popleft()
        return self._request_log.used(self._service, self._configured) - len(self._refusals)

    def _raise_limit(self) -> None:
        self.limit = min(self._configured.requests, math.ceil(self.limit * 1.05))
        if self.limit == self._configured.requests:
            self._saved.remember(self._name, None)
