"""Pauses a service that only fails, so that an outage does not spend every request's retries."""

import asyncio
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

from harvester.client.backoff import backoff
from harvester.job.model import Retry

_FAILURES_TO_PAUSE = 10
_REQUESTS_TO_PAUSE = 3
_GOLDEN_RATIO = 0.618


@dataclass(eq=False)
class Attempts:
    """One request, over all its attempts."""

    dataset: str
    failures: int = 0
    may_pass: bool = False


class CircuitBreaker:
    """While paused, one request keeps trying as the scout.

    Each time it fails, one untried request goes too: the scout may be what is wrong.
    """

    def __init__(self, retry: Retry) -> None:
        self.on_pause: list[Callable[[], object]] = []
        self._retry = retry
        self._streak = 0
        self._failing: set[Attempts] = set()
        self._scout: Attempts | None = None
        self._rounds = 0
        self._next_round = 0.0
        self._waiting: dict[Attempts, asyncio.Event] = {}
        self._passes: Counter[str] = Counter()
        self.paused = False

    def admits(self, attempts: Attempts) -> bool:
        return not self.paused or attempts.may_pass

    async def wait(self, attempts: Attempts) -> None:
        while not self.admits(attempts):
            self._scout = self._scout or attempts
            self._waiting[attempts] = woken = asyncio.Event()
            try:
                async with asyncio.timeout_at(
                    self._next_round if self._scout is attempts else None
                ):
                    await woken.wait()
            except TimeoutError:
                attempts.may_pass = True
            finally:
                del self._waiting[attempts]

    def answered(self) -> None:
        self._streak = self._rounds = 0
        self._failing.clear()
        self._scout = None
        self.paused = False
        for woken in self._waiting.values():
            woken.set()

    def failed(self, attempts: Attempts, weight: int = 1) -> bool:
        """False when the outage has outlasted the retry settings."""
        scouting = attempts is self._scout and attempts.may_pass
        attempts.may_pass = False
        self._streak += weight
        self._failing.add(attempts)
        if scouting:
            self._next_round_after_wait()
            self._pass_one_untried()
        elif not self.paused and self._is_outage():
            self.paused, self._scout = True, attempts
            for listener in self.on_pause:
                listener()
            self._next_round_after_wait()
        return self._rounds < max(self._retry.attempts, 2)

    def leave(self, attempts: Attempts) -> None:
        if self._scout is attempts:
            self._scout = next(iter(self._waiting), None)
            if self._scout:
                self._waiting[self._scout].set()

    def _is_outage(self) -> bool:
        return self._streak >= _FAILURES_TO_PAUSE and len(self._failing) >= _REQUESTS_TO_PAUSE

    def _next_round_after_wait(self) -> None:
        self._rounds += 1
        self._next_round = asyncio.get_running_loop().time() + backoff(self._retry, self._rounds)

    def _pass_one_untried(self) -> None:
        """From each dataset in turn, and far from those that failed: bad ids come in runs."""
        untried = [attempts for attempts in reversed(self._waiting) if not attempts.failures]
        if not untried:
            return
        dataset = min((attempts.dataset for attempts in untried), key=self._passes.__getitem__)
        own = [attempts for attempts in untried if attempts.dataset == dataset]
        attempts = own[int(self._passes[dataset] * _GOLDEN_RATIO % 1 * len(own))]
        self._passes[dataset] += 1
        attempts.may_pass = True
        self._waiting[attempts].set()
