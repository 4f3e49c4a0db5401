"""Defines the steps of a check. Each is reported as soon as its result is known."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Literal

from harvester.errors import HarvesterError

SETTINGS, CERTIFICATE = "settings", "certificate"
HOST, TLS, LOGIN, PROFILE = "host", "TLS", "login", "profile"


@dataclass(frozen=True)
class Step:
    name: str
    state: Literal["ok", "warning", "FAILED"]
    detail: str = ""


Tell = Callable[[Step], None]


@contextmanager
def failing_as(name: str, tell: Tell) -> Iterator[None]:
    """Report the step `name` as failed if the block raises `HarvesterError`, and raise it again."""
    try:
        yield
    except HarvesterError:
        tell(Step(name, "FAILED"))
        raise
