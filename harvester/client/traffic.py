"""Counts what was sent, for the summary and the status page."""

from collections import Counter, deque
from typing import Any

from harvester.job.model import Rate

_BUCKETS_PER_WINDOW = 12


class Traffic:
    """Counts one service's requests: in total, over time, and in the busiest quota window."""

    def __init__(self, rate: Rate, started: float) -> None:
        self._window = rate.seconds
        self._started = started
        self._recent: deque[float] = deque()
        self._buckets: Counter[int] = Counter()
        self.requests = 0
        self.busiest_window = 0

    def sent(self, at: float) -> None:
        """Count a request that was sent at the time `at`, and update the busiest window's count."""
        self.requests += 1
        self._buckets[int((at - self._started) / self._window * _BUCKETS_PER_WINDOW)] += 1
        self._recent.append(at)
        while self._recent[0] <= at - self._window:
            self._recent.popleft()
        self.busiest_window = max(self.busiest_window, len(self._recent))

    def summary(self) -> dict[str, Any]:
        """Return the total of requests, the most in one quota window, and the counts over time.

        `buckets` has pairs of an interval's number and its requests. Each lasts `bucket_seconds`.
        """
        return {
            "requests": self.requests,
            "busiest_window": self.busiest_window,
            "bucket_seconds": self._window / _BUCKETS_PER_WINDOW,
            "buckets": sorted(self._buckets.items()),
        }
