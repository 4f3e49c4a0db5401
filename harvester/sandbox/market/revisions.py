"""Changes laid over the market's records, as a recontabilização would make them."""

from bisect import bisect_left
from collections.abc import Callable, Iterable, Mapping
from copy import deepcopy
from dataclasses import dataclass, replace
from datetime import date, datetime
from itertools import chain
from typing import Any

from harvester.sandbox import clock
from harvester.sandbox.market.datasets import Dataset
from harvester.sandbox.records import Record, Run


def _parent(record: Record, path: str) -> tuple[Any, str | int]:
    """What holds the path's end. A list stands for its first member, unless an index follows."""
    *steps, name = path.split("/")
    if name.lstrip("-").isdecimal():
        holder, key = _parent(record, "/".join(steps))
        return holder[key], int(name)
    node: Any = record
    for step in steps:
        node = node.setdefault(step, {})
        node = node[0] if isinstance(node, list) else node
    return node, name


def _text(record: Record, path: str) -> str:
    parent, name = _parent(record, path)
    try:
        return str(parent[name])
    except LookupError:  # Records differ in shape: one without the path matches nothing.
        return ""


def edited(record: Record, changes: Mapping[str, object]) -> Record:
    """A copy with new text at each path. None takes the element out."""
    copy = deepcopy(record)
    for path, value in changes.items():
        parent, name = _parent(copy, path)
        if value is not None:
            parent[name] = str(value)
        elif isinstance(name, int) or name in parent:
            del parent[name]
    return copy


def _moment(text: str) -> int:
    """A year and a month stand for their first day."""
    return clock.instant(datetime.fromisoformat(text + "0000-01-01"[len(text) :]))


def span(at: date | None, until: date | None) -> range | None:
    """From `at` up to `until`; without one, that instant or that whole day."""
    if at is None:
        return None
    start = clock.instant(at)
    if until is not None:
        return range(start, clock.instant(until))
    return range(start, start + 1 if isinstance(at, datetime) else clock.day_start(start, 1))


@dataclass(frozen=True)
class Revision:
    dataset: Dataset
    id: str | None
    span: range | None
    where: Mapping[str, object]
    replacements: Callable[[Record], list[Record]]

    def __post_init__(self) -> None:
        if self.id is not None and self.dataset.id_path is None:
            raise ValueError("this dataset's records have no id: choose them by time")
        if self.span is not None and self.dataset.time_path is None:
            raise ValueError("this dataset's records have no time: choose them by id")

    def _matches(self, record: Record) -> bool:
        id_path, time_path = self.dataset.id_path, self.dataset.time_path
        if id_path and self.id is not None and _text(record, id_path) != self.id:
            return False
        if any(_text(record, path) != str(text) for path, text in self.where.items()):
            return False
        return not time_path or self.span is None or _moment(_text(record, time_path)) in self.span

    def apply(self, run: Run) -> list[Run]:
        """What it cannot touch is left lazy, and so still fast."""
        if None not in (run.id, self.id) and run.id != self.id:
            return [run]
        first, last = self._reach(run)
        before, own, after = (
            replace(run, positions=positions)
            for positions in (
                run.positions[:first],
                run.positions[first:last],
                run.positions[last:],
            )
        )
        records = (self.replacements(old) if self._matches(old) else [old] for old in own)
        own = replace(Run.of(chain.from_iterable(records)), heading=run.heading)
        return [before, own, after]

    def _reach(self, run: Run) -> tuple[int, int]:
        """A run with a template is a series in time order."""
        path = self.dataset.time_path
        if not (run.template and path and self.span):
            return 0, len(run.positions)

        def moment(position: int) -> int:
            return _moment(_text(run.record(position), path))

        first = bisect_left(run.positions, self.span.start, key=moment)
        return first, bisect_left(run.positions, self.span.stop, first, key=moment)


def revised(run: Run, revisions: Iterable[Revision]) -> list[Run]:
    runs = [run]
    for revision in revisions:
        pieces = [piece for each in runs for piece in revision.apply(each)]
        runs = [piece for piece in pieces if piece.positions] or pieces[:1]
    return runs
