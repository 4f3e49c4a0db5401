"""Interrupts waiting tasks when a service or the run has to stop."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from copy import copy

from harvester.client.problems import Interrupted, RequestFailure


class CancelScope:
    """A group of waits that can all be interrupted with one exception."""

    def __init__(self) -> None:
        self.reason: RequestFailure | Interrupted | None = None
        self._waits: set[asyncio.Timeout] = set()

    def set(self, reason: RequestFailure | Interrupted) -> None:
        """Interrupt every current and future `guard` block. Only the first reason is kept."""
        if self.reason is None:
            self.reason = reason
            for wait in self._waits:
                wait.reschedule(0)

    def check(self) -> None:
        """Raise the reason to stop, if one has been set."""
        # A fresh exception each time, or its traceback would grow with every raise.
        if isinstance(self.reason, RequestFailure):
            raise type(self.reason)(self.reason.problem)
        if self.reason is not None:
            raise copy(self.reason)

    @asynccontextmanager
    async def guard(self) -> AsyncIterator[None]:
        """Run the block, but interrupt it and raise the reason as soon as one is set."""
        self.check()
        try:
            async with asyncio.timeout(None) as wait:
                self._waits.add(wait)
                try:
                    yield
                finally:
                    self._waits.discard(wait)
        except TimeoutError:
            self.check()
            raise
