"""Compares this machine's clock with CCEE's, which each reply states in its `Date` header."""

import time

from harvester.soap.schema import MICROS
from harvester.text import duration
from harvester.timeline import HOUR

TOLERANCE = HOUR
"""How many seconds two clocks may be apart and still count as agreeing."""


class Clock:
    def __init__(self) -> None:
        self.skew = 0
        """CCEE's time minus the machine's, in seconds. It is 0 while the two clocks agree."""
        self._last_micros = 0

    def micros(self) -> int:
        """Return the machine's time in epoch microseconds. No two calls give the same value."""
        self._last_micros = max(time.time_ns() // 1000, self._last_micros + 1)
        return self._last_micros

    def answer_time(self, received_at: int, date: float | None) -> float:
        """Return when a reply was sent: by its `Date` header, or else by the machine's clock.

        The header has whole seconds only. Within that second, the machine gives the fraction.
        """
        received = received_at / MICROS
        if date is None:
            return received
        self.skew = round(date - received) if abs(date - received) > TOLERANCE else 0
        return min(max(received, date), date + 0.999)

    def now(self) -> float:
        """Return the best known time: CCEE's, if a reply has shown the machine to be wrong."""
        return time.time() + self.skew

    @property
    def warning(self) -> str | None:
        if not self.skew:
            return None
        side = "behind" if self.skew > 0 else "ahead of"
        return (
            f"this machine's clock is {duration(abs(self.skew))} {side} CCEE's: set it right. No "
            "row is harmed, but relative periods are wrong, and `as_of` refuses this run's moments"
        )
