"""Finds out why a request was refused: its page size, its period, its number of ids, or one id.

The search starts with the smallest form of the query: one id and the shortest period. If that is
refused, it looks for a smaller page size. Then it restores the period and the ids, one at a time.
When one of them is refused, a binary search finds its limit. Only first pages are requested.
"""

from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass

from harvester.client.call import Tries
from harvester.client.problems import AskForLess
from harvester.engine.context import Context
from harvester.engine.fetch import Fetch
from harvester.plan.limits import Size
from harvester.plan.packing import days_in
from harvester.plan.splitting import at_most, halves
from harvester.soap.query import Query
from harvester.timeline import ALWAYS, Span, Unit, cut

_MOST_FAILED_SEARCHES = 3
_SMALL_PAGES = (50, 5)
# People set limits at round numbers, so those are tried first.
_ROUND_PAGES = (10, 20, 25, 50, 99, 100, 200, 250, 500, 1000, 2000, 5000, 10_000, 20_000, 50_000)
_ROUND_LISTS = (1, 2, 5, 10, 20, 25, 50, 100, 200, 500, 1000)
_ROUND_PERIODS = {
    Unit.DAY: (1, 7, 15, 30, 31, 90, 180, 365, 366, 731, 1827),
    Unit.MONTH: (1, 3, 6, 12, 24, 60),
    Unit.YEAR: (1, 2, 5, 10),
}
_PRECISION = 50
"""The search ends when it is within 1/50 of the limit."""
_LIKELY_DAYS = (31, 60, 62, 90, 92, 120, 180, 184, 365, 366, 730, 731, 1095, 1096, 1825, 1827)
"""Common limits in days.

A search by whole months is only precise to some weeks, so the largest of these below the refused
length is assumed.
"""


@dataclass(frozen=True)
class Smaller:
    """The queries to send in place of a refused one. Empty if nothing smaller is accepted."""

    queries: list[Query]
    page_size: int | None = None


@dataclass(frozen=True)
class _Bounds:
    """The largest amount that was accepted, and the smallest that was refused."""

    fits: int
    refused: int
    is_sure: bool
    """True if a refusal came after a success, so the refusals were not just temporary."""


class _IdCount:
    """A query's ids, as a measure that the search can reduce. Each id is one part."""

    def __init__(self, query: Query, size: Size) -> None:
        self.size, self.parts, self.round = size, len(query.ids), _ROUND_LISTS
        self._ids = query.ids

    def of(self, query: Query, first: int, end: int) -> Query:
        """Return the query with only the ids from position `first` up to `end`."""
        return query.about(self._ids[first:end])

    def amounts(self, bounds: _Bounds) -> tuple[int, int]:
        """Return the largest number of ids that was accepted, and the smallest that was refused."""
        return bounds.fits, bounds.refused


class _PeriodLength:
    """A query's period, as a measure that the search can reduce by days, months or years."""

    def __init__(self, query: Query, size: Size) -> None:
        windows, window = query.dataset.windows, query.window
        grain = windows.grain if windows else Unit.DAY
        steps = cut(window, grain) if windows and window != ALWAYS else [window]
        self._ends = [window.start, *(step.end for step in steps)]
        self.size, self.parts, self.round = size, len(self._ends) - 1, _ROUND_PERIODS[grain]

    def of(self, query: Query, first: int, end: int) -> Query:
        """Return the query for only the parts of the period from `first` up to `end`."""
        return query.during(Span(self._ends[first], self._ends[end]))

    def amounts(self, bounds: _Bounds) -> tuple[int, int]:
        """Return the accepted and the refused length of the period, both in days.

        The accepted length is raised to the largest common limit, such as 31 or 365 days, that is
        below the refused one.
        """
        start = self._ends[0]
        fits, refused = (days_in(Span(start, self._ends[n])) for n in (bounds.fits, bounds.refused))
        return max(fits, *(days for days in (0, *_LIKELY_DAYS) if days < refused)), refused


class SizeSearch:
    def __init__(self, context: Context, query: Query, page_size: int | None) -> None:
        self._context = context
        self._query = query
        self._page_size = page_size
        self._sizes = context.limits.of(query.template)
        self._observations = context.observations_of(query.template)

    async def run(self) -> Smaller:
        """Send smaller forms of the refused query to find the limits, and record those limits.

        Return the queries and the page size to use instead. There are no queries if a single id is
        refused at every size tried. Any other `RequestFailure` is raised.
        """
        query, sizes = self._query, self._sizes
        is_list = len(query.ids) > 1
        # Sizes that have worked are tested again only before an id fails: a limit may have fallen.
        retest_all = not is_list and self._observations.failed_searches < _MOST_FAILED_SEARCHES
        period, ids = _PeriodLength(query, sizes.days), _IdCount(query, sizes.ids)
        measures = [
            measure
            for measure, amount in ((period, days_in(query.window)), (ids, ids.parts))
            if measure.parts > 1 and (retest_all or amount > measure.size.proven)
        ]
        taken = query
        for measure in measures:
            taken = measure.of(taken, 0, 1)
        if not await self._is_accepted(taken, self._page_size):
            retest_page = retest_all or (self._page_size or 0) > sizes.page.proven
            if not retest_page or not await self._find_page(taken):
                self._observations.failed_searches += not is_list
                return Smaller(halves(query) if is_list else [])
        if not is_list:
            self._observations.failed_searches = 0

        fitting: dict[Size, int] = {}
        for measure in measures:
            bounds = await self._find_bounds(measure, taken)
            taken = measure.of(taken, 0, bounds.fits if bounds else measure.parts)
            if bounds is None:
                continue
            if not await self._is_accepted(
                measure.of(taken, bounds.fits, bounds.refused), self._page_size
            ):
                # That one id or day is refused alone too, so the size is not the cause.
                ends = (
                    (0, bounds.fits),
                    (bounds.fits, bounds.refused),
                    (bounds.refused, measure.parts),
                )
                return Smaller([measure.of(query, a, b) for a, b in ends if a < b], self._page_size)
            fits, refused = measure.amounts(bounds)
            measure.size.refused(refused, fits=fits, sure=bounds.is_sure)
            fitting[measure.size] = fits
        pieces = at_most(query, fitting.get(sizes.ids, ids.parts), fitting.get(sizes.days))
        return Smaller(pieces, self._page_size)

    async def _find_page(self, least: Query) -> bool:
        """Find the largest page size at which `least`, the query's smallest form, is accepted.

        Record it as the limit, use it for the rest of the search, and return True. Return False if
        small pages are refused too.
        """
        refused, page = self._page_size or 0, self._sizes.page
        for small in dict.fromkeys((page.proven, *_SMALL_PAGES)):
            if not 0 < small < refused:
                continue
            if await self._is_accepted(least, small):
                start = _Bounds(small, self._page_size or 0, is_sure=False)
                bounds = await _bisect(start, _ROUND_PAGES, lambda n: self._is_accepted(least, n))
                page.refused(bounds.refused, fits=bounds.fits, sure=bounds.is_sure)
                self._page_size = bounds.fits
                return True
            refused = small
        return False

    async def _find_bounds(self, measure: _IdCount | _PeriodLength, least: Query) -> _Bounds | None:
        """Find how many ids, or steps of the period, are accepted. Return None if all are.

        `measure` says which of the two varies. The rest of each request comes from `least`.
        """

        async def is_accepted(parts: int) -> bool:
            return await self._is_accepted(measure.of(least, 0, parts), self._page_size)

        whole = measure.of(least, 0, measure.parts), self._page_size
        is_untried = whole not in self._observations.refused
        if await is_accepted(measure.parts):
            return None
        return await _bisect(
            _Bounds(1, measure.parts, is_sure=is_untried), measure.round, is_accepted
        )

    async def _is_accepted(self, query: Query, page_size: int | None) -> bool:
        """Request page 1 and discard it. Return True if it came, and False if it was refused.

        A refusal means `AskForLess`. Any other `RequestFailure` is raised.
        """
        attempts = self._context.job.retry.attempts
        fetched = Fetch(self._context, query, page_size, Tries(attempts, min(attempts, 2)))
        try:
            await fetched.first_page()
        except AskForLess:
            return False
        await fetched.drop()
        return True


async def _bisect(
    bounds: _Bounds, round: Sequence[int], is_accepted: Callable[[int], Awaitable[bool]]
) -> _Bounds:
    """Return narrower bounds around the largest amount that `is_accepted`, by binary search.

    The `round` numbers are tried first. It stops when the bounds differ by 1, or by at most 2%.
    """
    fits, refused, is_sure = bounds.fits, bounds.refused, bounds.is_sure
    while refused - fits > (step := max(1, fits // _PRECISION)):
        between = [amount for amount in round if fits < amount < refused]
        if not is_sure and fits > bounds.fits:
            guess = refused - 1  # The one refusal so far may have been temporary.
        elif between:
            guess = between[len(between) // 2]
        else:
            guess = fits + step if fits in round else (fits + refused) // 2
        if await is_accepted(guess):
            fits = guess
        else:
            refused, is_sure = guess, True
    return _Bounds(fits, refused, is_sure)
