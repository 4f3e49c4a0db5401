"""Keeps the requests to one service within the quota.

- The request log is the hard limit: at most `limit` requests in any window of time.
- A pacer spreads the requests, so that they do not all leave at the start of a window.
- When CCEE refuses a request for the quota, sending pauses and `limit` falls to about the number
  that was accepted. It rises again while no request is refused.

A lowered limit lasts only for one run, because the other programs that use the quota change.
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
"""Requests may leave at this many times the average rate, so that a small job ends in seconds."""
_MOST_QUIET_WINDOWS = 8
_SLOW_GROWTH, _FAST_GROWTH = 1.05, 2
_LONGEST_RETRY_AFTER = 600


@dataclass(frozen=True)
class Wait:
    """Why a dataset's requests are waiting, and for how long."""

    cause: Literal["quota", "another run", "outage"]
    seconds: float
    """The time until the next request may go. For an outage, the time that it has lasted."""


class RateLimiter:
    def __init__(self, service: str, rate: Rate, retry: Retry, request_log: RequestLog) -> None:
        self._service = service
        self._configured = rate
        self._retry = retry
        self._request_log = request_log
        self.limit = rate.requests
        self.lowest = rate.requests
        """The lowest limit that a refusal confirmed in this run."""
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
        self._growth = _SLOW_GROWTH

    async def take(self) -> int:
        """Wait until a request may be sent. Return its slot, which must be passed to `replied`."""
        async with self._queue:
            await self._pacer.acquire()
            while True:
                if (wait := self._paused_until - self._now()) <= 0:
                    slot, wait = self._request_log.take(self._service, self._rate)
                    if slot is not None:
                        return slot
                await asyncio.sleep(max(wait, 0.001))

    def replied(self, slot: int) -> None:
        """Record that a request has ended. Its slot becomes free one window later."""
        self._request_log.replied(slot)

    def accepted(self, sent_at: float) -> None:
        """Record that a request was accepted, and raise a lowered limit if it is time to.

        A request that was sent before the latest pause began is ignored.
        """
        if sent_at < self._paused_at:
            return
        self._pauses_in_a_row = 0
        if self.limit >= self._configured.requests:
            return
        if self._accepted_at_refusal < self._accepted_now():
            # More are accepted now than at the refusal, so the quota did not cause that refusal.
            self._raise_limit(_SLOW_GROWTH)
        elif self._now() >= self._next_raise:
            # Rise a little at first. After a whole window with no refusal, rise quickly.
            self._raise_limit(self._growth)
            self._growth = _FAST_GROWTH
            self._next_raise = self._now() + self._configured.seconds

    def refused(self, sent_at: float, retry_after: float | None, patient: bool) -> bool:
        """Record a quota refusal: pause, and lower the limit to about what was accepted.

        The limit falls by half at most, and `retry_after` can make the pause longer. Return True to
        keep trying, and False if the refusals have lasted too long. With `patient`, they may last
        as long as an outage.
        """
        now, window = self._now(), self._configured.seconds
        self._refusals.append(now)
        if sent_at >= self._paused_at:
            self._pause(now)
        if retry_after is not None:
            asked = now + min(retry_after, _LONGEST_RETRY_AFTER)
            self._paused_until = max(self._paused_until, asked)
        # Other systems use the quota too, so one refusal lowers the limit by half at most.
        accepted, before = self._accepted_now(), self._limit_before_pause
        self.limit = max(1, before // 2, min(accepted, int(before * 0.97)))
        explained = accepted >= self.limit
        self._accepted_at_refusal = math.inf if explained else accepted
        if explained:
            self.lowest = min(self.lowest, self.limit)
        self._next_raise, self._growth = now + self._quiet_windows * window, _SLOW_GROWTH
        patience = max(total_wait(self._retry), self._retry.longest_outage * patient)
        return now - self._refusing_since < 2 * window + patience

    def wait(self) -> Wait | None:
        """Return why and for how long the next request must wait, or None if none is waiting.

        This method itself does not wait.
        """
        if not self._queue.locked():
            return None
        seconds, is_ours = self._request_log.free_in(self._service, self._rate, 1)
        if (paused := self._paused_until - self._now()) > seconds:
            return Wait("quota", paused)
        return Wait("quota" if is_ours else "another run", seconds) if seconds else None

    def seconds_for(self, requests: int) -> float:
        """Return the least time in which the quota lets this many more requests be sent."""
        if requests < 1:
            return 0
        windows, rest = divmod(requests - 1, self.limit)
        seconds, _ = self._request_log.free_in(self._service, self._rate, rest + 1)
        return max(seconds, self._paused_until - self._now()) + windows * self._configured.seconds

    @property
    def _rate(self) -> Rate:
        """The job's rate, with the current limit in place of its number of requests."""
        return replace(self._configured, requests=self.limit)

    def _pause(self, now: float) -> None:
        """Start a pause. Each pause in a row is twice as long, up to one window."""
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
        """Count the requests of the current window that were not refused."""
        while self._refusals and self._refusals[0] <= self._now() - self._configured.seconds:
            self._refusals.popleft()
        return self._request_log.used(self._service, self._configured) - len(self._refusals)

    def _raise_limit(self, factor: float) -> None:
        """Multiply the limit by `factor`, rounding up, but not above the job's rate."""
        self.limit = min(self._configured.requests, math.ceil(self.limit * factor))
        if self.limit == self._configured.requests:
            self._quiet_windows = 1
