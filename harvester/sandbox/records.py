"""Records as nested dicts, and results that make a record only when its page is asked for."""

from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import accumulate
from typing import Any
from xml.sax.saxutils import escape

Record = dict[str, Any]
"""Element name to text, to a record, or to a list of either where the element repeats."""

NO_BREAK_SPACE = "\xa0"


def present(**elements: Any) -> Record:
    """A record of the elements that are not None."""
    return {name: value for name, value in elements.items() if value is not None}


def quantity(unit: str, value: str) -> Record:
    return {"unidadeMedida": unit, "valor": value}


def boolean(value: bool) -> str:
    return "true" if value else "false"


def element(tag: str, value: Any) -> str:
    if isinstance(value, list):
        return "".join(element(tag, member) for member in value)
    if isinstance(value, dict):
        content = "".join([element(f"bo:{name}", child) for name, child in value.items()])
    else:
        content = escape(value)
    return f"<{tag}>{content}</{tag}>" if content else f"<{tag}/>"


@dataclass(frozen=True)
class Run:
    """Consecutive records of one result."""

    positions: range
    record: Callable[[int], Record]
    id: str | None = None
    """The id that all of them carry, where there is one."""
    template: Callable[[str, range], str] | None = None
    """A faster way to the XML of some positions, given the record's tag."""
    heading: Record | None = None
    """The table that they are rows of, which is served even if it has none."""

    @classmethod
    def of(cls, records: Iterable[Record]) -> "Run":
        listed = list(records)
        return cls(range(len(listed)), listed.__getitem__)

    def __iter__(self) -> Iterator[Record]:
        return map(self.record, self.positions)

    def xml(self, tag: str, first: int, last: int) -> str:
        positions = self.positions[first:last]
        if self.template and positions:
            return self.template(tag, positions)
        return "".join([element(tag, self.record(position)) for position in positions])


class Rows:
    """A whole result, sliced by arithmetic."""

    def __init__(self, runs: Iterable[Run]) -> None:
        self._runs = list(runs)
        self._offsets = [0, *accumulate(len(run.positions) for run in self._runs)]
        self.heading = self._runs[0].heading if self._runs else None

    def __len__(self) -> int:
        return self._offsets[-1]

    def __iter__(self) -> Iterator[Record]:
        return (record for run in self._runs for record in run)

    def __getitem__(self, index: int) -> Record:
        found = bisect_right(self._offsets, index) - 1
        run = self._runs[found]
        return run.record(run.positions[index - self._offsets[found]])

    def xml(self, tag: str, first: int, last: int) -> str:
        parts = []
        for index in range(bisect_right(self._offsets, first) - 1, len(self._runs)):
            offset = self._offsets[index]
            if offset >= last:
                break
            parts.append(self._runs[index].xml(tag, max(first - offset, 0), last - offset))
        return "".join(parts)
