"""Gets one query answered whole, by asking again or in smaller pieces where it must.

Each step sends one `Ask` and returns those to send in its place. `_after` says what follows each
setback, `_weigh` what follows pages that may hide a record, and `_land` a whole answer.
"""

from collections.abc import Iterable, Sequence, Set
from dataclasses import dataclass, replace
from typing import Protocol

from harvester.catalog.values import Id
from harvester.client.backoff import backoff
from harvester.client.call import Tries
from harvester.client.problems import (
    AskForLess,
    AskInOnePage,
    Exhausted,
    FailQuery,
    Interrupted,
    OutOfService,
    Problem,
    Setback,
    StartOver,
    StopService,
)
from harvester.engine.completeness import Census, agree, keys_cross_pages, together_whole
from harvester.engine.context import Context, all_of
from harvester.engine.equal_lines import pages_are_stable
from harvester.engine.fetch import Fetch
from harvester.engine.id_lists import ids_in
from harvester.engine.size_search import SizeSearch
from harvester.job.model import Task
from harvester.plan.limits import LARGEST_PAGE
from harvester.plan.splitting import at_most, halves, quarters
from harvester.soap.query import Query, QueryTemplate

_MOST_PASSES = 12
_FEW_TRIES = 2
_MOST_TIMEOUTS = 4
_PAGES_WORTH_RESTARTING = 4


@dataclass(frozen=True)
class Ask:
    """A query, and how it comes to be asked."""

    query: Query
    page_size: int | None = None
    """None for the largest that is known to do."""
    resumed: int | None = None
    """The journal's id for pages that an earlier run fetched."""
    has_failed: bool = False
    """Whether it is part of a query that used up its attempts."""
    is_last_chance: bool = False
    restarts: int = 0
    doubtful: tuple[Census, ...] = ()
    """Earlier passes that each showed a key on two pages."""
    failed_page_size: int | None = None
    """A larger page, which is to blame if this one is answered."""
    one_page_only: Problem | None = None
    """Why the page was enlarged to hold the whole answer."""

    def pieces(self, queries: Iterable[Query]) -> list["Ask"]:
        kept = Ask(self.query, has_failed=self.has_failed, is_last_chance=self.is_last_chance)
        return [replace(kept, query=query) for query in queries]


@dataclass(frozen=True)
class Failed:
    query: Query
    problem: Problem
    blames_id: bool = False
    may_pass: bool = False
    """Whether it is worth asking once more before the run ends."""
    fetched: Fetch | None = None
    """What the journal has of it."""


class Outcomes(Protocol):
    def first_page_came(self, query: Query, records: int) -> None: ...

    def take_back(self, query: Query) -> bool:
        """Whether the query went back to be cut anew with the rest of the work."""

    async def keep(self, answered: Query, passes: Sequence[Fetch]) -> None: ...

    async def fail(self, task: Task, failed: Failed) -> None: ...

    def was_interrupted(self) -> None: ...


class Resolver:
    """For one task and template. `resolve` returns the ids that were seen to have records."""

    def __init__(
        self, context: Context, task: Task, template: QueryTemplate, outcomes: Outcomes
    ) -> None:
        self._context = context
        self._task = task
        self._template = template
        self._outcomes = outcomes
        self._sizes = context.limits.of(template)
        self._lessons = context.lessons_of(template)
        self._retry = context.job.retry
        self._documented_page = template.dataset.page_size or 0

    async def resolve(self, *asks: Ask) -> Set[Id | None]:
        found: set[Id | None] = set()
        try:
            while len(asks) == 1:
                asks = tuple(await self._step(asks[0], found))
        except Interrupted:
            self._outcomes.was_interrupted()
            return found
        return found.union(*await all_of(map(self.resolve, asks)))

    async def _step(self, ask: Ask, found: set[Id | None]) -> list[Ask]:
        if ask.resumed is None and (pieces := self._within_limits(ask.query)) != [ask.query]:
            return self._recut(ask, pieces)
        size = ask.page_size or self._page_size
        if size and ask.has_failed and not ask.page_size:
            size = min(size, self._documented_page)  # A large page has been ruled out already.
        fetched = Fetch(self._context, ask.query, size, self._tries(ask, size), ask.resumed)
        try:
            first = await fetched.first_page()
            instead = self._instead_of_other_pages(ask, fetched)
            self._outcomes.first_page_came(ask.query, first.total_records or first.records)
            if instead is not None:
                await fetched.drop()
                return instead
            await fetched.other_pages()
        except Setback as setback:
            return await self._after(setback, ask, fetched)
        if too_heavy := ask.failed_page_size:
            half = max(self._documented_page, too_heavy // 2)
            self._sizes.page.refused(too_heavy, fits=half, save=False)
        may_hide_records = await self._context.in_worker(keys_cross_pages, fetched)
        if may_hide_records and not await pages_are_stable(
            self._context, fetched, self._tries(ask, size)
        ):
            return await self._weigh(ask, fetched, found)
        return await self._land(ask, [fetched], found)

    async def _after(self, setback: Setback, ask: Ask, fetched: Fetch) -> list[Ask]:
        """What to ask next. With nothing left to ask, the query has failed."""
        query, problem, size = ask.query, setback.problem, fetched.asked_size or 0
        is_list, blames_id, may_pass = len(query.ids) > 1, False, False
        following: list[Ask] | None = None
        match setback:
            case AskInOnePage() if size < LARGEST_PAGE and fetched.page_size == size:
                larger = min(2 * size + 1, LARGEST_PAGE)
                following = [replace(ask, page_size=larger, one_page_only=problem, resumed=None)]
            case AskInOnePage():
                following = ask.pieces(halves(query)) or None
            case AskForLess() if ask.one_page_only:
                following, problem = ask.pieces(halves(query)) or None, ask.one_page_only
            case AskForLess():
                try:
                    following, blames_id = await self._ask_for_less(ask, fetched.asked_size), True
                except Setback as meanwhile:
                    return await self._after(meanwhile, ask, fetched)
            case StartOver() if ask.restarts + 1 < max(self._tries(ask, size).failures, 2):
                await fetched.drop()
                await self._pause(ask, problem)
                return [replace(ask, restarts=ask.restarts + 1, resumed=None)]
            case StartOver():
                await fetched.drop()
                following, may_pass = ask.pieces(at_most(query, 1)) if is_list else None, True
            case Exhausted() | FailQuery() if self._may_be_too_heavy(setback, size):
                smaller = self._documented_page
                following = [replace(ask, page_size=smaller, failed_page_size=size, resumed=None)]
            case Exhausted() if is_list:
                following = replace(ask, has_failed=True).pieces(halves(query))
            case Exhausted():
                blames_id = may_pass = True
            case OutOfService() | StopService():
                may_pass = True
        if following is not None:
            await fetched.drop()
            return following
        fetched.pages.clear()
        return await self._give_up(Failed(query, problem, blames_id, may_pass, fetched))

    async def _give_up(self, failed: Failed) -> list[Ask]:
        if failed.blames_id:
            self._lessons.bad_ids.update(failed.query.ids)
        await self._outcomes.fail(self._task, failed)
        return []

    @property
    def _page_size(self) -> int | None:
        return self._sizes.shape(self._task, self._template).page

    def _tries(self, ask: Ask, size: int | None) -> Tries:
        """Only a lone id gets every attempt twice, and timeouts are dear where cutting may help."""
        every, few = self._retry.attempts, min(_FEW_TRIES, self._retry.attempts)
        is_list = len(ask.query.ids) > 1
        failures = few if ask.is_last_chance or (ask.has_failed and is_list) else every
        if (size or 0) > self._documented_page or (ask.has_failed and is_list):
            return Tries(failures, timeouts=1)
        return Tries(failures, timeouts=few if ask.has_failed or is_list else _MOST_TIMEOUTS)

    def _may_be_too_heavy(self, setback: Setback, size: int) -> bool:
        is_too_long = setback.problem.code == "limit"
        return size > self._documented_page and (isinstance(setback, Exhausted) or is_too_long)

    def _within_limits(self, query: Query) -> list[Query]:
        shape = self._sizes.shape(self._task, self._template)
        apart = dict.fromkeys(filter(self._lessons.spoils_lists, query.ids))
        others = query.about(tuple(id for id in query.ids if id not in apart))
        lone = at_most(query.about(tuple(apart)), 1, shape.days)
        return [*at_most(others, shape.ids, shape.days), *lone]

    def _recut(self, ask: Ask, pieces: list[Query], page_size: int | None = None) -> list[Ask]:
        if self._outcomes.take_back(ask.query):
            return []
        return [replace(piece, page_size=page_size) for piece in ask.pieces(pieces)]

    async def _ask_for_less(self, ask: Ask, size: int | None) -> list[Ask] | None:
        query = ask.query
        async with self._lessons.searching:
            # The search before this one may have found the cause.
            if (pieces := self._within_limits(query)) != [query] or (
                size and self._sizes.page.cap(size) < size
            ):
                return self._recut(ask, pieces)
            smaller = await SizeSearch(self._context, query, size).run()
        page_size = smaller.page_size if smaller.page_size != size else ask.page_size
        return self._recut(ask, smaller.queries, page_size) if smaller.queries else None

    def _instead_of_other_pages(self, ask: Ask, fetched: Fetch) -> list[Ask] | None:
        count, before = fetched.page_count(), self._page_size or 0
        fetched.teach(self._sizes)
        if count == 1 or ask.resumed is not None:
            return None
        has_grown = (self._page_size or 0) >= 2 * before and not ask.page_size
        if has_grown and (count or 0) >= _PAGES_WORTH_RESTARTING:
            return self._recut(ask, [ask.query])
        if count and self._lessons.order_is_unstable:
            return ask.pieces(halves(ask.query)) or None
        return None

    async def _pause(self, ask: Ask, problem: Problem) -> None:
        dataset = ask.query.dataset
        self._context.log.info("query_restarted", dataset=dataset.name, **vars(problem))
        wait = backoff(self._retry, ask.restarts) if ask.restarts else 0
        await self._context.client.pause(dataset, wait)

    async def _weigh(self, ask: Ask, fetched: Fetch, found: set[Id | None]) -> list[Ask]:
        """Decide on passes that each showed a key on two pages."""
        await fetched.drop()
        doubtful = (*ask.doubtful, await self._context.in_worker(Census, fetched))
        passes = [census.fetched for census in reversed(doubtful)]
        if len(doubtful) > 1:
            if agree(doubtful, 2) and not doubtful[-1].has_repeats_across_pages:
                return await self._land(ask, passes[:1], found)
            if pieces := halves(ask.query):
                # A piece that fits on one page can hide nothing.
                self._lessons.order_is_unstable |= not agree(doubtful, 2)
                return ask.pieces(pieces)
            if fetched.pages[1].total_records and together_whole(doubtful):
                return await self._land(ask, passes, found)
            if agree(doubtful, 3):
                return await self._land(ask, passes[:1], found)
        if len(doubtful) >= _MOST_PASSES:
            message = f"the order changes between pages: {len(passes)} passes left records unseen"
            problem = Problem("incomplete", message, fetched.pages[1].transaction_id)
            return await self._give_up(Failed(ask.query, problem))
        # Other page ends show other records, and put neighbours that truly repeat on one page.
        served = fetched.page_size or 1
        size = served - max(1, served // 14) if served > 1 else 2
        return [replace(ask, page_size=size, doubtful=doubtful, resumed=None)]

    async def _land(self, ask: Ask, passes: list[Fetch], found: set[Id | None]) -> list[Ask]:
        """Keep the answer for the ids that it settles, and ask again for the others."""
        query, lessons = ask.query, self._lessons
        by, ids = self._template.by, query.ids
        lessons.bad_ids.difference_update(ids)
        if by is None or query.dataset.selector(by).per_request == 1:
            await self._outcomes.keep(query, passes)
            return []
        present = ids_in(query, [table for fetched in passes for table in fetched.tables])
        if None in present and len(ids) > 1:
            # Whose records these are shows only when each id is asked for alone.
            await passes[0].drop()
            return ask.pieces(at_most(query, 1))
        lessons.lists.note(query, present)
        lessons.empty_ids -= present
        if len(ids) == 1 and not present:
            lessons.empty_ids.update(ids)
        if not (count := lessons.lists.settled(query, present)):
            await passes[0].drop()
            found |= (in_pieces := await self.resolve(*ask.pieces(quarters(query))))
            lessons.empty_id_fails_list |= not in_pieces.isdisjoint(ids)
            return []
        found |= present
        if not present or count == len(ids):
            await self._outcomes.keep(query.about(ids[:count]), passes)
            return ask.pieces(at_most(query.about(ids[count:]), count))
        return await self._land_in_part(ask, passes, present, count)

    async def _land_in_part(
        self, ask: Ask, passes: list[Fetch], present: Set[Id | None], count: int
    ) -> list[Ask]:
        """Ask for the first ids that are missing: what comes shows how far the service read."""
        query, lists = ask.query, self._lessons.lists
        absent = [id for id in query.ids[count:] if id not in present]
        asked = tuple(absent[:count])
        turned_up = await self.resolve(*ask.pieces([query.about(asked)] if asked else []))
        if unread := [query.ids.index(id) + 1 for id in asked if id in turned_up]:
            lists.was_not_read(unread[0])
            self._sizes.ids.refused(unread[0], fits=unread[0] - 1, sure=True, save=False)
        count = lists.settled(query, present)
        if not unread and not lists.has_volunteers_in(query):
            if len(asked) == len(absent):
                count = len(query.ids)
            elif not present.isdisjoint(query.ids[count:]):
                # Any answer with records shows whether those further down came unasked.
                first = next(id for id in query.ids if id in present)
                await self.resolve(*ask.pieces([query.about((first,))]))
                asked, count = (*asked, first), lists.settled(query, present)
        settled, rest = (
            query.about(tuple(id for id in ids if id not in asked))
            for ids in (query.ids[:count], query.ids[count:])
        )
        await (self._outcomes.keep(settled, passes) if settled.ids else passes[0].drop())
        return self._recut(replace(ask, query=rest), [rest]) if rest.ids else []
