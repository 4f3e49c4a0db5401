"""One service's share of requests: a hard ceiling, a pace inside it, and backing off on refusal.

A lowered limit lasts for one run: other programs draw on the quota too, and they come and go.
"""

import asyncio
import math
from collections import deque
from dataclasses import dataclass, replace
from typing import Literal

from aiolimiter import AsyncLimiter

from harvester.client.backoff import total_wait
from harvester.client.state import RequestLog
from harvester.job.model import Rate, Retry

PACE = 8
"""Times the average rate: a small job ends in seconds, yet nothing arrives as one spike."""
_MOST_QUIET_WINDOWS = 8
_CAUTIOUS, _BOLD = 1.05, 2
_LONGEST_RETRY_AFTER = 600


@dataclass(frozen=True)
class Wait:
    cause: Literal["quota", "another run", "outage"]
    seconds: float
    """Until the next request may go. For an outage, how long it has lasted."""


class RateLimiter:
    def __init__(self, service: str, rate: Rate, retry: Retry, request_log: RequestLog) -> None:
        self._service = service
        self._configured = rate
        self._retry = retry
        self._request_log = request_log
        self.limit = rate.requests
        self.lowest = rate.requests
        """The lowest limit that a refusal bore out."""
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
        self._next_raise = math.inf
        self._quiet_windows = 1
        self._growth = _CAUTIOUS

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
            self._raise_limit(_CAUTIOUS)
        elif self._now() >= self._next_raise:
            # A little at first. If a whole window bears that, the squeeze is over.
            self._raise_limit(self._growth)
            self._growth = _BOLD
            self._next_raise = self._now() + self._configured.seconds

    def refused(self, sent_at: float, retry_after: float | None, patient: bool) -> bool:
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
            self.lowest = min(self.lowest, self.limit)
        self._next_raise, self._growth = now + self._quiet_windows * window, _CAUTIOUS
        patience = max(total_wait(self._retry), self._retry.longest_outage * patient)
        return now - self._refusing_since < 2 * window + patience

    def wait(self) -> Wait | None:
        """What holds up the request that is next in line."""
        if not self._queue.locked():
            return None
        seconds, is_ours = self._request_log.free_in(self._service, self._rate, 1)
        if (paused := self._paused_until - self._now()) > seconds:
            return Wait("quota", paused)
        return Wait("quota" if is_ours else "another run", seconds) if seconds else None

    def seconds_for(self, requests: int) -> float:
        """The soonest that so many more can have been sent."""
        if requests < 1:
            return 0
        windows, rest = divmod(requests - 1, self.limit)
        seconds, _ = self._request_log.free_in(self._service, self._rate, rest + 1)
        return max(seconds, self._paused_until - self._now()) + windows * self._configured.seconds

    @property
    def _rate(self) -> Rate:
        return replace(self._configured, requests=self.limit)

    def _pause(self, now: float) -> None:
        if not self._pauses_in_a_row:
            self._refusing_since = now
            self._quiet_windows = min(2 * self._quiet_windows, _MOST_QUIET_WINDOWS)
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

    def _raise_limit(self, factor: float) -> None:
        self.limit = min(self._configured.requests, math.ceil(self.limit * factor))
        if self.limit == self._configured.requests:
            self._quiet_windows = 1
