"""One request, as the client needs to see it."""

from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

from harvester.client.problems import Setback
from harvester.client.transport import Response
from harvester.soap.query import Scope

T_co = TypeVar("T_co", covariant=True)


@dataclass(frozen=True)
class Tries:
    """How often a request may fail before its sender hears of it."""

    failures: int
    timeouts: int
    """Of those failures. Each costs a whole `timeout`."""


class Call(Protocol[T_co]):
    scope: Scope
    age: int
    """The lowest is served first."""
    tries: Tries

    def is_wanted(self) -> bool: ...

    def envelope(self) -> bytes: ...

    async def receive(self, outcome: Response | Setback) -> T_co:
        """Raises a `Setback` for anything but an answer."""

    def as_probe(self) -> "Call[Any]":
        """The same request, to be sent only to see whether it is answered."""
