"""The log of what reached the sandbox."""

from collections import Counter
from dataclasses import dataclass, field, fields
from datetime import datetime
from typing import Any

from harvester.sandbox.query import Values


@dataclass(slots=True)
class Arrival:
    """One request. What could not be read from it keeps its default."""

    time: float
    """Seconds on the behaviour's clock."""
    service: str
    transaction_id: str
    body: bytes = field(repr=False)
    """As it was sent, password included."""
    dataset: str | None = None
    profile: int | None = None
    ids: tuple[int | str, ...] = ()
    filters: Values = field(default_factory=dict)
    start: datetime | None = None
    end: datetime | None = None
    """`start` and `end` are the request's `inicio` and `fim` as written."""
    page: int = 1
    page_size: int | None = None
    outcome: str = "pending"
    """`ok`, a fault code, `Client` for a fault with none, a mishap's name, or `scripted`."""
    rows: int = 0

    def as_json(self) -> dict[str, Any]:
        return {f.name: getattr(self, f.name) for f in fields(self) if f.name != "body"}


class Log:
    """The latest `limit` arrivals, and a count of all of them by outcome."""

    def __init__(self, limit: int | None = None, keep_bodies: bool = True) -> None:
        self.arrivals: list[Arrival] = []
        self.outcomes: Counter[str] = Counter()
        self._limit = limit
        self._keep_bodies = keep_bodies

    def add(self, arrival: Arrival) -> None:
        self.outcomes[arrival.outcome] += 1
        if not self._keep_bodies:
            arrival.body = b""
        self.arrivals.append(arrival)
        if self._limit is not None and len(self.arrivals) > self._limit:
            del self.arrivals[0]

    def clear(self) -> None:
        self.arrivals.clear()
        self.outcomes.clear()

    def as_json(self) -> dict[str, Any]:
        return {
            "requests": self.outcomes.total(),
            "outcomes": dict(self.outcomes),
            "arrivals": [arrival.as_json() for arrival in self.arrivals],
        }
