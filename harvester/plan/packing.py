"""Cuts a block into queries whose pages come back full."""

import heapq
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

from harvester.catalog.model import Dataset, Id, Kind
from harvester.job.model import Task
from harvester.plan.limits import Limits, Sizes
from harvester.plan.planner import Block
from harvester.soap.query import Query
from harvester.timeline import ALWAYS, DAY, Span, Unit, cut

# Short enough that starting a query again is cheap.
_MOST_PAGES, _MOST_RECORDS = 40, 12_000
# Whatever `ids_per_request` says: a query is held in memory until it is counted.
_MOST_RECORDS_EVER = 200_000
_NEARLY = 1.03

SHORTER_WINDOWS = {366: (Unit.YEAR, 1), 31: (Unit.MONTH, 1), 7: (Unit.DAY, 7), 1: (Unit.DAY, 1)}
"""What to fall back to when a period is refused, by the most days that each can hold."""


def days_in(window: Span) -> int:
    return round((window.end - window.start) / DAY)


def records_in(dataset: Dataset, window: Span) -> int:
    """For one id. Exact for a series with no gaps; 1 where it cannot be known."""
    if dataset.windows is None or dataset.windows.record_seconds is None:
        return 1
    length = window.end - window.start + 2 * dataset.windows.margin_days * DAY
    return max(1, round(length / dataset.windows.record_seconds))


def pages_for(records: int, page_size: int | None) -> int:
    return math.ceil(records / page_size) if page_size else 1


def batches(ids: Sequence[Id], size: int) -> Iterator[tuple[Id, ...]]:
    return (tuple(ids[start : start + size]) for start in range(0, len(ids), size))


def within_days(window: Span, days: int | None) -> list[Span]:
    if days is None or window == ALWAYS or days_in(window) <= days:
        return [window]
    return list(cut(window, *SHORTER_WINDOWS[days]))


def _requests(ids: int, batch: int, records: int, page_size: int | None) -> int:
    whole, rest = divmod(ids, batch)
    last = pages_for(rest * records, page_size) if rest else 0
    return whole * pages_for(batch * records, page_size) + last


def _budget(page_size: int | None) -> int:
    return min(_MOST_RECORDS, _MOST_PAGES * (page_size or _MOST_RECORDS))


@lru_cache(maxsize=4096)
def _best_batch(ids: int, most: int, records: int, page_size: int | None) -> int:
    """The largest of the nearly cheapest: should some ids be empty, it wastes the least."""
    sizes = range(1, max(1, min(ids, most, _budget(page_size) // records)) + 1)
    costs = {size: _requests(ids, size, records, page_size) for size in sizes}
    return max(size for size in sizes if costs[size] <= min(costs.values()) * 1.01)


@dataclass(frozen=True)
class Estimate:
    queries: int = 0
    requests: int = 0

    def __add__(self, other: "Estimate") -> "Estimate":
        return Estimate(self.queries + other.queries, self.requests + other.requests)


class Packing:
    """Reads the limits as it goes, so what is learned shapes the queries still to come."""

    def __init__(self, block: Block, sizes: Sizes) -> None:
        self._block = block
        self._sizes = sizes
        self._dataset = block.query.dataset

    def __iter__(self) -> Iterator[tuple[Task, Query]]:
        task, query = self._block.task, self._block.query
        for window in self._windows(self._best_steps()):
            done = 0
            while done < len(query.ids):
                size = self._batch(window)
                yield task, Query(query.scope, query.ids[done : done + size], window)
                done += size

    def estimate(self) -> Estimate:
        return self._estimate(self._best_steps())

    def _estimate(self, steps: int) -> Estimate:
        ids, page_size = len(self._block.query.ids), self._page_size
        queries = requests = 0
        for window in self._windows(steps):
            batch = self._batch(window)
            queries += math.ceil(ids / batch)
            requests += _requests(ids, batch, records_in(self._dataset, window), page_size)
        return Estimate(queries, requests)

    @property
    def _page_size(self) -> int | None:
        return self._sizes.page_size_for(self._block.task)

    def _batch(self, window: Span) -> int:
        block, records = self._block, records_in(self._dataset, window)
        most = 1 if block.failed_before else self._sizes.ids_for(block.task, block.query.scope)
        if block.task.ids_per_request:
            return max(1, min(most, _MOST_RECORDS_EVER // records))
        return _best_batch(len(block.query.ids), most, records, self._page_size)

    def _windows(self, steps: int) -> Iterator[Span]:
        windows, span = self._dataset.windows, self._block.query.window
        spans: Iterable[Span] = [span]
        if windows and windows.step:
            years = cut(span, Unit.YEAR) if windows.within_year else [span]
            spans = (piece for year in years for piece in cut(year, windows.step, steps))
        return (piece for whole in spans for piece in within_days(whole, self._sizes.days.value))

    def _best_steps(self) -> int:
        windows = self._dataset.windows
        if windows is None or windows.longest == 1 or self._dataset.kind is not Kind.SERIES:
            return 1
        costs = {1: self._estimate(1).requests}
        for steps in range(2, windows.longest + 1):
            longest = max(records_in(self._dataset, window) for window in self._windows(steps))
            if longest > _budget(self._page_size):
                break
            costs[steps] = self._estimate(steps).requests
        cheap = [steps for steps, cost in costs.items() if cost <= min(costs.values()) * _NEARLY]
        # Short windows finish monthly partitions early. Elsewhere long ones waste less, should
        # the service count a window's end as part of it.
        return min(cheap) if self._dataset.partitions is Unit.MONTH else max(cheap)


def estimate(blocks: Iterable[Block], limits: Limits) -> Estimate:
    return sum((Packing(b, limits.of(b.query.scope)).estimate() for b in blocks), Estimate())


def in_time_order(blocks: Iterable[Block], limits: Limits) -> Iterator[tuple[Task, Query]]:
    packings = (Packing(block, limits.of(block.query.scope)) for block in blocks)
    return heapq.merge(*packings, key=lambda query: query[1].window.start)
