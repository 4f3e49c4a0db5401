"""Collects the mistakes in a file, so that the user sees them all at once."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches

from harvester.errors import JobError
from harvester.text import fold, printable

MAX_SHOWN = 100


class Mistake(Exception):
    """Says what is wrong with one value, and the remedy.

    The code that catches it adds the place.
    """


class Problems:
    """The mistakes found so far, each with its place."""

    def __init__(self) -> None:
        self._found: dict[str, int] = {}

    def add(self, place: str, message: str) -> None:
        line = re.search(r":([0-9]+)$", place)
        text = printable(f"{place}: {message}" if place else message, 1000)
        self._found.setdefault(text, int(line[1]) if line else 0)
        if len(self._found) >= MAX_SHOWN:
            raise JobError(*self._in_order(), f"stopped after {MAX_SHOWN} problems")

    @contextmanager
    def at(self, place: str) -> Iterator[None]:
        """Record a `Mistake` that the block raises, and continue after the block."""
        try:
            yield
        except Mistake as mistake:
            for message in mistake.args:
                self.add(place, message)

    def raise_any(self) -> None:
        """Raise one JobError with all the mistakes in line order, if there are any."""
        if self._found:
            raise JobError(*self._in_order())

    def _in_order(self) -> list[str]:
        return sorted(self._found, key=self._found.__getitem__)


def shown(text: str) -> str:
    """Quote a value for a message. The text after an `=` is omitted, because it may be a secret."""
    return "'" + printable(re.sub(r"(?s)(?<=\w)\s*=.+", "=...", text[:200]), 60) + "'"


def name_of(text: str) -> str:
    """Return a name in the form used for comparing: `Page size` becomes `page_size`."""
    return re.sub(r"[\s_-]+", "_", fold(text))


def closest(text: str, names: Iterable[str], cutoff: float = 0.7) -> str | None:
    """Return the name that is most like `text`, or None if no name is similar enough."""
    by_spelling = {name_of(name): name for name in names}
    close = get_close_matches(name_of(text[:100]), by_spelling, n=1, cutoff=cutoff)
    return by_spelling[close[0]] if close else None


def suggest(text: str, names: Iterable[str]) -> str:
    """Return "did you mean X?" for an unknown name, or else a list of the valid names."""
    names = list(names)
    close = closest(text, names)
    return f"did you mean {close}?" if close else f"use {either(names)}"


def either(names: Iterable[str]) -> str:
    """Join names as `a, b or c`."""
    *others, last = names
    return f"{', '.join(others)} or {last}" if others else last
