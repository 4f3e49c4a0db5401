"""Defines what the client needs to know about one request."""

from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

from harvester.client.problems import RequestFailure
from harvester.client.transport import Response
from harvester.soap.query import QueryTemplate

T_co = TypeVar("T_co", covariant=True)


@dataclass(frozen=True)
class Tries:
    """The number of failures after which the client stops retrying a request."""

    failures: int
    timeouts: int
    """How many of the failures may be timeouts. Each one takes the whole `timeout`."""


class Call(Protocol[T_co]):
    """One request: how to write it, and how to read its response."""

    template: QueryTemplate
    age: int
    """The position of its query in the run. The lowest number is sent first."""
    tries: Tries

    def is_wanted(self) -> bool:
        """Return False if the answer is no longer needed, so the request must not be sent."""

    def envelope(self) -> bytes:
        """Return the request's SOAP body. It is called just before each attempt is sent."""

    async def receive(self, outcome: Response | RequestFailure) -> T_co:
        """Read the response and return the answer, or raise its `RequestFailure`."""

    def as_probe(self) -> "Call[Any]":
        """Return the same request as a probe, which tests the service and stores nothing."""
