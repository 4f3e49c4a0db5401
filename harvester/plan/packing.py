"""Cuts a block into queries whose pages come back full, so that it takes few requests.

The number of records of a series follows from its ids and its window. So the module counts the
requests that each length of window and each number of ids would need, and takes the cheapest.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

from harvester.catalog.model import Dataset, Kind
from harvester.catalog.values import Id
from harvester.job.model import Task
from harvester.plan.limits import Limits
from harvester.soap.query import Query
from harvester.timeline import ALWAYS, DAY, Span, Unit, advance, cut, floor

# A query should be small enough to restart cheaply, but may always have a few pages.
_MOST_PAGES, _MOST_RECORDS, _FEWEST_PAGES = 40, 12_000, 4
# This applies even with `ids_per_request`, because a query stays in memory until it is complete.
_MOST_RECORDS_EVER = 200_000
_NEARLY = 1.03
_MOST_DAYS_IN = {Unit.DAY: 1, Unit.MONTH: 31, Unit.YEAR: 366}


def days_in(window: Span) -> int:
    return round((window.end - window.start) / DAY)


def records_in(dataset: Dataset, window: Span) -> int:
    """Return the records that one id has in a window if it has no gaps, or 1 if that is unknown."""
    if dataset.windows is None or dataset.windows.record_seconds is None:
        return 1
    length = window.end - window.start + 2 * dataset.windows.margin_days * DAY
    return max(1, round(length / dataset.windows.record_seconds))


def pages_for(records: int, page_size: int | None) -> int:
    """Return how many pages these records fill, or 1 if the dataset has no pages."""
    return math.ceil(records / page_size) if page_size else 1


def batches(ids: Sequence[Id], size: int) -> Iterator[tuple[Id, ...]]:
    return (tuple(ids[start : start + size]) for start in range(0, len(ids), size))


def within_days(dataset: Dataset, window: Span, days: int | None) -> Iterator[Span]:
    """Cut a window into consecutive spans of at most `days` days. With None, yield it whole.

    The cuts follow the dataset's smallest unit of time, such as a month, even if that is longer.
    """
    start = window.start
    if days and dataset.windows and window != ALWAYS:
        grain = dataset.windows.grain
        while days_in(Span(start, window.end)) > days:
            end = max(floor(advance(start, Unit.DAY, days), grain), advance(start, grain))
            if end >= window.end:
                break
            yield Span(start, end)
            start = end
    yield Span(start, window.end)


def _requests(ids: int, batch: int, records: int, page_size: int | None) -> int:
    """Count the requests for `ids` ids with `records` records each, at `batch` ids per query."""
    whole, rest = divmod(ids, batch)
    last = pages_for(rest * records, page_size) if rest else 0
    return whole * pages_for(batch * records, page_size) + last


def _budget(page_size: int | None) -> int:
    """Return the most records that one query should have at this page size."""
    if page_size is None:
        return _MOST_RECORDS
    most = min(max(_MOST_RECORDS, _FEWEST_PAGES * page_size), _MOST_RECORDS_EVER)
    return min(most, _MOST_PAGES * page_size)


@lru_cache(maxsize=4096)
def _best_batch(ids: int, most: int, records: int, page_size: int | None) -> int:
    """Return the largest number of ids per query that needs nearly the fewest requests.

    The largest is best because it wastes the least if some ids have no records.
    """
    sizes = range(1, max(1, min(ids, most, _budget(page_size) // records)) + 1)
    costs = {size: _requests(ids, size, records, page_size) for size in sizes}
    nearly = min(costs.values()) * 1.01
    return max(size for size in sizes if costs[size] <= nearly)


@dataclass(frozen=True)
class Block:
    """Holds ids that all lack the same span. `Packing` cuts it into queries."""

    task: Task
    query: Query
    failed_before: bool = False


@dataclass(frozen=True)
class Estimate:
    queries: int = 0
    requests: int = 0

    def __add__(self, other: "Estimate") -> "Estimate":
        return Estimate(self.queries + other.queries, self.requests + other.requests)


@dataclass(frozen=True)
class _Cut:
    """Describes how to cut a span: into windows of `steps` steps, and then of at most `days`."""

    steps: int | None
    days: int | None


class Packing:
    """Chooses the windows and the ids per query for one block, under the limits when created."""

    def __init__(self, block: Block, limits: Limits) -> None:
        self.block = block
        self._limits = limits
        self._dataset = block.query.dataset
        self._sizes = limits.of(block.query.template)
        self._shape = self._sizes.shape(block.task, block.query.template)

    @property
    def is_outdated(self) -> bool:
        """True if the sizes allowed for a request have changed since this packing was created."""
        return self._shape != self._sizes.shape(self.block.task, self.block.query.template)

    def windows(self) -> Iterator[Span]:
        """Cut the block's span into consecutive windows that need nearly the fewest requests."""
        return self._windows(self._best_cut)

    def short_windows(self) -> Iterator[Span]:
        """Cut the block's span into windows of one step each, such as a month.

        They are shorter if the limit on days requires it. Probes use these to keep their requests
        small.
        """
        return self._windows(_Cut(1, self._shape.days))

    def batch(self, window: Span) -> int:
        """Return how many ids to put in one query for this window, or 1 if they failed before."""
        block, records = self.block, records_in(self._dataset, window)
        most = 1 if block.failed_before else self._shape.ids
        if block.task.ids_per_request:
            return max(1, min(most, _MOST_RECORDS_EVER // records))
        return _best_batch(len(block.query.ids), most, records, self._shape.page)

    def estimate(self) -> Estimate:
        """Estimate the queries and requests that the whole block needs."""
        return self._estimate(self._best_cut)

    def _estimate(self, how: _Cut) -> Estimate:
        """Estimate the block's queries and requests if its span is cut as `how` says."""
        return sum(map(self._estimate_in, self._windows(how)), Estimate())

    def _estimate_in(self, window: Span) -> Estimate:
        """Estimate the queries and requests for all the block's ids in one window."""
        ids, batch = len(self.block.query.ids), self.batch(window)
        requests = _requests(ids, batch, records_in(self._dataset, window), self._shape.page)
        return Estimate(math.ceil(ids / batch), requests)

    def _windows(self, how: _Cut) -> Iterator[Span]:
        """Cut the block's span into windows of at most `how.steps` steps and `how.days` days.

        No window crosses the end of a year if the dataset forbids that.
        """
        windows, span = self._dataset.windows, self.block.query.window
        spans: Iterable[Span] = [span]
        if windows and windows.step:
            spans = cut(span, Unit.YEAR) if windows.within_year else spans
            if how.steps:
                spans = (piece for year in spans for piece in cut(year, windows.step, how.steps))
        return (piece for whole in spans for piece in within_days(self._dataset, whole, how.days))

    @cached_property
    def _best_cut(self) -> _Cut:
        """How to cut the span: in whole steps, or in days if learned limits make that cheaper."""
        cuts = [_Cut(self._best_steps(), self._shape.days)]
        if self._shape.is_learned and (days := self._best_days()):
            cuts.append(_Cut(None, days))
            cuts.sort(key=lambda how: self._estimate(how).requests * (1 if how.steps else 1.01))
        return cuts[0]

    def _best_steps(self) -> int:
        """Return how many of the dataset's steps, such as months, each window should have."""
        windows, days = self._dataset.windows, self._shape.days
        if windows is None or windows.longest == 1 or self._dataset.kind is not Kind.SERIES:
            return 1
        costs = {1: self._estimate(_Cut(1, days)).requests}
        for steps in range(2, windows.longest + 1):
            how = _Cut(steps, days)
            longest = max(records_in(self._dataset, window) for window in self._windows(how))
            if longest > _budget(self._shape.page):
                break
            costs[steps] = self._estimate(how).requests
        cheap = [steps for steps, cost in costs.items() if cost <= min(costs.values()) * _NEARLY]
        # Short windows let monthly partitions be committed early. For other datasets, long windows
        # waste less if the service includes a window's end.
        return min(cheap) if self._dataset.partitions is Unit.MONTH else max(cheap)

    def _best_days(self) -> int | None:
        """Return the window length in days that needs the fewest requests.

        Return None if the dataset cannot be cut by days.
        """
        return min(self._lengths, key=self._requests_by, default=None)

    @cached_property
    def _lengths(self) -> list[int]:
        """The lengths of window, in days, that are worth comparing."""
        windows = self._dataset.windows
        if windows is None or windows.step is None or self._dataset.kind is not Kind.SERIES:
            return []
        total = days_in(self.block.query.window)
        longest = windows.longest * _MOST_DAYS_IN[windows.step]
        most = min(self._shape.days or total, total, longest)
        if windows.grain is not Unit.DAY:
            return [most]
        budget = _budget(self._shape.page)
        lengths = range(1, most + 1)
        return [d for d in lengths if records_in(self._dataset, Span(0, d * DAY)) <= budget]

    def _requests_by(self, days: int) -> int:
        """Estimate the block's requests if each window has this many days."""
        whole, rest = divmod(days_in(self.block.query.window), days)
        last = self._estimate_in(Span(0, rest * DAY)).requests if rest else 0
        return whole * self._estimate_in(Span(0, days * DAY)).requests + last

    def _fewest_requests(self) -> int:
        """Estimate the block's requests with the best length of window in days."""
        return min(map(self._requests_by, self._lengths))

    def divided(self) -> list["Packing"]:
        """Split the block in two by ids if that saves requests, or else return it alone.

        With a limit on days, every window may end with a query of a few leftover ids. As a block of
        their own, those ids can use windows of another length.
        """
        query, shape = self.block.query, self._shape
        if not shape.days or not self._lengths or self.block.failed_before:
            return [self]
        full = pages_for(len(query.ids) * records_in(self._dataset, query.window), shape.page)
        if (whole := self._fewest_requests()) <= full * _NEARLY:
            return [self]

        def part(ids: tuple[Id, ...]) -> Packing:
            """Return a packing of the same block for only these ids."""
            return Packing(replace(self.block, query=query.about(ids)), self._limits)

        lefts = range(1, min(shape.ids, len(query.ids)))
        ways = ([part(query.ids[:-left]), part(query.ids[-left:])] for left in lefts)
        costs = ((sum(each._fewest_requests() for each in way), way) for way in ways)
        cost, way = min(costs, key=lambda each: each[0], default=(whole, [self]))
        return way if cost * _NEARLY < whole else [self]


def packings(blocks: Iterable[Block], limits: Limits) -> Iterator[Packing]:
    """Yield a `Packing` for each block, or two if splitting its ids saves requests."""
    return (part for block in blocks for part in Packing(block, limits).divided())


def estimate(blocks: Iterable[Block], limits: Limits) -> Estimate:
    """Estimate the total queries and requests that these blocks need under the limits."""
    return sum((packing.estimate() for packing in packings(blocks, limits)), Estimate())
