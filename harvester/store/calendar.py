"""Counts a series' rows against the calendar."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from harvester.catalog.model import Dataset, Id
from harvester.soap.identity import spans_of
from harvester.soap.query import NO_ID
from harvester.store.layout import Partition
from harvester.store.output import Output
from harvester.timeline import DAY, HOUR, Span, intersect


@dataclass(frozen=True)
class Shortfall:
    id: Id
    partition: Partition
    missing: int
    expected: int


def step_of(dataset: Dataset) -> float | None:
    """The seconds from one row to the next, for a series that has a row for each step."""
    windows = dataset.windows
    regular = windows and not windows.margin_days and not windows.sparse
    return windows.record_seconds if windows and regular else None


def step_name(seconds: float) -> str:
    names = ((HOUR, "intervals"), (DAY, "hours"), (365 * DAY, "months"))
    return next((name for below, name in names if seconds < below), "years")


class Calendar:
    """For one dataset: what was asked of each id, and the steps that came."""

    def __init__(self, output: Output, dataset: Dataset, step: float) -> None:
        self._dataset = dataset
        self._step = step
        self._asked: dict[Id, list[Span]] = defaultdict(list)
        self._present: dict[Partition, dict[Id, int]] = defaultdict(dict)
        for scope in output.journal.scopes(dataset).values():
            for subject, held in output.coverage.held(scope).items():
                self._asked[scope.id_of(subject)] += [each.span for each in held]

    def count(self, partition: Partition, rows: pa.Table) -> None:
        """`rows` holds all that the partition has of its ids."""
        lead, starts = rows[self._dataset.key[0]], spans_of(self._dataset, rows)[0]
        by_id = pa.table({"id": lead, "start": starts}).group_by("id", use_threads=False)
        distinct = by_id.aggregate([("start", "distinct")])
        for id, own in zip(distinct["id"].to_pylist(), distinct["start_distinct"], strict=True):
            self._present[partition][id] = sum(
                len(own.values.filter(_inside(own.values, span)))
                for span in self._spans(id, partition)
            )

    def shortfalls(self) -> Iterator[Shortfall]:
        for id, spans in self._asked.items():
            partitions = {p for span in spans for p in Partition.across(self._dataset, span)}
            for partition in sorted(partitions, key=lambda p: p.span):
                steps = ((s.end - s.start) / self._step for s in self._spans(id, partition))
                expected, present = sum(map(round, steps)), self._present[partition]
                counts = present if id == NO_ID and present else {id: present.get(id, 0)}
                for counted, count in counts.items():
                    if count < expected:
                        yield Shortfall(counted, partition, expected - count, expected)

    def _spans(self, id: Id, partition: Partition) -> list[Span]:
        return intersect(self._asked.get(id) or self._asked.get(NO_ID, ()), [partition.span])


def _inside(instants: pa.Array, span: Span) -> pa.Array:
    return pc.and_(pc.greater_equal(instants, span.start), pc.less(instants, span.end))
