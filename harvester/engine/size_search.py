"""Finds out what a refused request asked too much of: the page, the period, the list, or an id.

It starts from the least that the query can be cut to, and raises one measure at a time back to
what was refused. Where that is refused too, it bisects. Only first pages are asked for.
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

_MOST_FRUITLESS = 3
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
"""The search ends within one part in so many of the limit."""
_LIKELY_DAYS = (31, 60, 62, 90, 92, 120, 180, 184, 365, 366, 730, 731, 1095, 1096, 1825, 1827)
"""Whole months leave a limit open by some weeks, and as many months may be longer elsewhere."""


@dataclass(frozen=True)
class Smaller:
    """What to ask in place of the refused query. No queries: nothing smaller is taken."""

    queries: list[Query]
    page_size: int | None = None


@dataclass(frozen=True)
class _Edge:
    fits: int
    refused: int
    is_sure: bool
    """Whether a refusal came after a success, which a passing burst of them would not."""


class _List:
    """A measure of a query that comes in parts, here ids."""

    def __init__(self, query: Query, size: Size) -> None:
        self.size, self.parts, self.round = size, len(query.ids), _ROUND_LISTS
        self._ids = query.ids

    def of(self, query: Query, first: int, end: int) -> Query:
        return query.about(self._ids[first:end])

    def amounts(self, edge: _Edge) -> tuple[int, int]:
        return edge.fits, edge.refused


class _Period:
    """The same, in days, months or years."""

    def __init__(self, query: Query, size: Size) -> None:
        windows, window = query.dataset.windows, query.window
        grain = windows.grain if windows else Unit.DAY
        steps = cut(window, grain) if windows and window != ALWAYS else [window]
        self._ends = [window.start, *(step.end for step in steps)]
        self.size, self.parts, self.round = size, len(self._ends) - 1, _ROUND_PERIODS[grain]

    def of(self, query: Query, first: int, end: int) -> Query:
        return query.during(Span(self._ends[first], self._ends[end]))

    def amounts(self, edge: _Edge) -> tuple[int, int]:
        start = self._ends[0]
        fits, refused = (days_in(Span(start, self._ends[n])) for n in (edge.fits, edge.refused))
        return max(fits, *(days for days in (0, *_LIKELY_DAYS) if days < refused)), refused


class SizeSearch:
    def __init__(self, context: Context, query: Query, page_size: int | None) -> None:
        self._context = context
        self._query = query
        self._page_size = page_size
        self._sizes = context.limits.of(query.scope)
        self._lessons = context.lessons_of(query.scope)

    async def run(self) -> Smaller:
        query, sizes = self._query, self._sizes
        is_list = len(query.ids) > 1
        # What has worked is not in doubt, short of giving up on an id: the limit may have fallen.
        doubt_all = not is_list and self._lessons.fruitless_searches < _MOST_FRUITLESS
        period, ids = _Period(query, sizes.days), _List(query, sizes.ids)
        measures = [
            measure
            for measure, amount in ((period, days_in(query.window)), (ids, ids.parts))
            if measure.parts > 1 and (doubt_all or amount > measure.size.proven)
        ]
        taken = query
        for measure in measures:
            taken = measure.of(taken, 0, 1)
        if not await self._takes(taken, self._page_size):
            in_doubt = doubt_all or (self._page_size or 0) > sizes.page.proven
            if not in_doubt or not await self._find_page(taken):
                self._lessons.fruitless_searches += not is_list
                return Smaller(halves(query) if is_list else [])
        if not is_list:
            self._lessons.fruitless_searches = 0

        fitting: dict[Size, int] = {}
        for measure in measures:
            edge = await self._find_edge(measure, taken)
            taken = measure.of(taken, 0, edge.fits if edge else measure.parts)
            if edge is None:
                continue
            if not await self._takes(measure.of(taken, edge.fits, edge.refused), self._page_size):
                # It is that id or that day, and not how many there are.
                ends = (0, edge.fits), (edge.fits, edge.refused), (edge.refused, measure.parts)
                return Smaller([measure.of(query, a, b) for a, b in ends if a < b], self._page_size)
            fits, refused = measure.amounts(edge)
            measure.size.refused(refused, fits=fits, sure=edge.is_sure)
            fitting[measure.size] = fits
        pieces = at_most(query, fitting.get(sizes.ids, ids.parts), fitting.get(sizes.days))
        return Smaller(pieces, self._page_size)

    async def _find_page(self, least: Query) -> bool:
        refused, page = self._page_size or 0, self._sizes.page
        for small in dict.fromkeys((page.proven, *_SMALL_PAGES)):
            if not 0 < small < refused:
                continue
            if await self._takes(least, small):
                start = _Edge(small, self._page_size or 0, is_sure=False)
                edge = await _bisect(start, _ROUND_PAGES, lambda n: self._takes(least, n))
                page.refused(edge.refused, fits=edge.fits, sure=edge.is_sure)
                self._page_size = edge.fits
                return True
            refused = small
        return False

    async def _find_edge(self, measure: _List | _Period, least: Query) -> _Edge | None:
        """None if all of the measure is taken."""

        async def takes(parts: int) -> bool:
            return await self._takes(measure.of(least, 0, parts), self._page_size)

        whole = measure.of(least, 0, measure.parts), self._page_size
        is_news = whole not in self._lessons.refused
        if await takes(measure.parts):
            return None
        return await _bisect(_Edge(1, measure.parts, is_sure=is_news), measure.round, takes)

    async def _takes(self, query: Query, page_size: int | None) -> bool:
        attempts = self._context.job.retry.attempts
        fetched = Fetch(self._context, query, page_size, Tries(attempts, min(attempts, 2)))
        try:
            await fetched.first_page()
        except AskForLess:
            return False
        await fetched.drop()
        return True


async def _bisect(
    edge: _Edge, round: Sequence[int], takes: Callable[[int], Awaitable[bool]]
) -> _Edge:
    fits, refused, is_sure = edge.fits, edge.refused, edge.is_sure
    while refused - fits > (step := max(1, fits // _PRECISION)):
        between = [amount for amount in round if fits < amount < refused]
        if not is_sure and fits > edge.fits:
            guess = refused - 1  # Nothing has been refused since: it may have been chance.
        elif between:
            guess = between[len(between) // 2]
        else:
            guess = fits + step if fits in round else (fits + refused) // 2
        if await takes(guess):
            fits = guess
        else:
            refused, is_sure = guess, True
    return _Edge(fits, refused, is_sure)
