"""Gets one query answered completely, by repeating it or splitting it where necessary.

Each step sends one `Ask`, and returns the asks to send in its place. It returns none when the query
is done or has failed. Three methods decide what follows a step:

- `_after_failure`, if a request failed.
- `_compare_passes`, if the pages came but a record may be missing from them.
- `_keep_answer`, if the answer is complete.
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
    RequestFailure,
    StartOver,
    StopService,
)
from harvester.engine.completeness import RecordCounts, agree, complete_together, keys_cross_pages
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
    """A query to send, with what is known from the earlier attempts to get it answered."""

    query: Query
    page_size: int | None = None
    """None means the largest size that is known to work."""
    resumed: int | None = None
    """The journal's id for pages that an earlier run fetched."""
    has_failed: bool = False
    """True if it is part of a larger query that used all its attempts."""
    is_last_chance: bool = False
    restarts: int = 0
    unsure_passes: tuple[RecordCounts, ...] = ()
    """The earlier passes, each of which had the same key on two pages."""
    failed_page_size: int | None = None
    """A larger page size that failed. If this size works, the larger one was the cause."""
    one_page_only: Problem | None = None
    """The problem that made it necessary to fit the whole answer in one page."""

    def pieces(self, queries: Iterable[Query]) -> list["Ask"]:
        """Return a new ask for each query, which keeps only `has_failed` and `is_last_chance`."""
        kept = Ask(self.query, has_failed=self.has_failed, is_last_chance=self.is_last_chance)
        return [replace(kept, query=query) for query in queries]


@dataclass(frozen=True)
class Failed:
    query: Query
    problem: Problem
    blames_id: bool = False
    """True if the id failed when it was requested alone, so it is kept out of lists."""
    may_be_temporary: bool = False
    """True if the problem may be temporary, so the query is sent once more before the run ends."""
    fetched: Fetch | None = None
    """The pages that were fetched, or None if there are none to discard."""


class Outcomes(Protocol):
    """Receives what happens to each query that a `Resolver` works on."""

    def first_page_came(self, query: Query, records: int) -> None:
        """Receive the total of records that page 1 states, or else the number that it contains."""

    def take_back(self, query: Query) -> bool:
        """Return the query to the backlog, to be cut again. Return False if it cannot go back."""

    async def keep(self, answered: Query, passes: Sequence[Fetch]) -> None:
        """Receive a query's complete answer. `passes` are the downloads that make it up."""

    async def fail(self, task: Task, failed: Failed) -> None:
        """Receive a query that the resolver has stopped trying."""

    def was_interrupted(self) -> None:
        """Receive the news that a query did not finish because the run was stopped."""


class Resolver:
    """Gets the queries of one task and one query template answered."""

    def __init__(
        self, context: Context, task: Task, template: QueryTemplate, outcomes: Outcomes
    ) -> None:
        self._context = context
        self._task = task
        self._template = template
        self._outcomes = outcomes
        self._sizes = context.limits.of(template)
        self._observations = context.observations_of(template)
        self._retry = context.job.retry
        self._documented_page = template.dataset.page_size or 0

    async def resolve(self, *asks: Ask) -> Set[Id | None]:
        """Send the queries, repeating or splitting them until each is answered or has failed.

        Answers, failures and interruptions go to the `Outcomes`, and are not raised. Return the ids
        that had records. They are collected only for datasets that accept a list of ids.
        """
        found: set[Id | None] = set()
        try:
            while len(asks) == 1:
                asks = tuple(await self._step(asks[0], found))
        except Interrupted:
            self._outcomes.was_interrupted()
            return found
        return found.union(*await all_of(map(self.resolve, asks)))

    async def _step(self, ask: Ask, found: set[Id | None]) -> list[Ask]:
        """Make one attempt to get a query's complete answer, and return the asks to send next.

        A query over the known limits is split without being sent. A complete answer is kept, and
        the ids that have records are added to `found`. An empty list means that nothing is left to
        send.
        """
        if ask.resumed is None and (pieces := self._within_limits(ask.query)) != [ask.query]:
            return self._recut(ask, pieces)
        size = ask.page_size or self._page_size
        if size and ask.has_failed and not ask.page_size:
            # Large pages may be what failed, so they are not tried again.
            size = min(size, self._documented_page)
        fetched = Fetch(self._context, ask.query, size, self._tries(ask, size), ask.resumed)
        try:
            first = await fetched.first_page()
            instead = self._instead_of_other_pages(ask, fetched)
            self._outcomes.first_page_came(ask.query, first.total_records or first.records)
            if instead is not None:
                await fetched.drop()
                return instead
            await fetched.other_pages()
        except RequestFailure as failure:
            return await self._after_failure(failure, ask, fetched)
        if too_large := ask.failed_page_size:
            half = max(self._documented_page, too_large // 2)
            self._sizes.page.refused(too_large, fits=half, save=False)
        may_hide_records = await self._context.in_worker(keys_cross_pages, fetched)
        if may_hide_records and not await pages_are_stable(
            self._context, fetched, self._tries(ask, size)
        ):
            return await self._compare_passes(ask, fetched, found)
        return await self._keep_answer(ask, [fetched], found)

    async def _after_failure(self, failure: RequestFailure, ask: Ask, fetched: Fetch) -> list[Ask]:
        """Return the asks that replace a failed one, or report the failure and return none.

        The kind of `failure` decides: the same query again, another page size, or smaller queries.
        A refusal starts a search for the service's limits. When the ask is replaced, the pages in
        `fetched` are discarded.
        """
        query, problem, size = ask.query, failure.problem, fetched.asked_size or 0
        is_list, blames_id, may_be_temporary = len(query.ids) > 1, False, False
        following: list[Ask] | None = None
        match failure:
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
                except RequestFailure as meanwhile:
                    return await self._after_failure(meanwhile, ask, fetched)
            case StartOver() if ask.restarts + 1 < max(self._tries(ask, size).failures, 2):
                await fetched.drop()
                await self._pause(ask, problem)
                return [replace(ask, restarts=ask.restarts + 1, resumed=None)]
            case StartOver():
                await fetched.drop()
                following, may_be_temporary = (
                    ask.pieces(at_most(query, 1)) if is_list else None,
                    True,
                )
            case Exhausted() | FailQuery() if self._page_may_be_too_large(failure, size):
                smaller = self._documented_page
                following = [replace(ask, page_size=smaller, failed_page_size=size, resumed=None)]
            case Exhausted() if is_list:
                following = replace(ask, has_failed=True).pieces(halves(query))
            case Exhausted():
                blames_id = may_be_temporary = True
            case OutOfService() | StopService():
                may_be_temporary = True
        if following is not None:
            await fetched.drop()
            return following
        fetched.pages.clear()
        return await self._give_up(Failed(query, problem, blames_id, may_be_temporary, fetched))

    async def _give_up(self, failed: Failed) -> list[Ask]:
        """Report a query as failed, and return an empty list because no ask replaces it.

        If `failed.blames_id` is set, its id is requested alone for the rest of the run.
        """
        if failed.blames_id:
            self._observations.bad_ids.update(failed.query.ids)
        await self._outcomes.fail(self._task, failed)
        return []

    @property
    def _page_size(self) -> int | None:
        """The page size to ask for now, given the job's choice and the known limits."""
        return self._sizes.shape(self._task, self._template).page

    def _tries(self, ask: Ask, size: int | None) -> Tries:
        """Return how many failures and timeouts each request of this ask is allowed.

        Only a single id gets all its attempts a second time. Timeouts are slow, so few are allowed
        where a shorter list or a smaller page may help.
        """
        every, few = self._retry.attempts, min(_FEW_TRIES, self._retry.attempts)
        is_list = len(ask.query.ids) > 1
        failures = few if ask.is_last_chance or (ask.has_failed and is_list) else every
        if (size or 0) > self._documented_page or (ask.has_failed and is_list):
            return Tries(failures, timeouts=1)
        return Tries(failures, timeouts=few if ask.has_failed or is_list else _MOST_TIMEOUTS)

    def _page_may_be_too_large(self, failure: RequestFailure, size: int) -> bool:
        """Return True if a page larger than the documented size may have caused the failure."""
        is_too_long = failure.problem.code == "limit"
        return size > self._documented_page and (isinstance(failure, Exhausted) or is_too_long)

    def _within_limits(self, query: Query) -> list[Query]:
        """Split a query to fit the known limits. An id that makes lists fail gets its own query."""
        shape = self._sizes.shape(self._task, self._template)
        apart = dict.fromkeys(filter(self._observations.makes_lists_fail, query.ids))
        others = query.about(tuple(id for id in query.ids if id not in apart))
        lone = at_most(query.about(tuple(apart)), 1, shape.days)
        return [*at_most(others, shape.ids, shape.days), *lone]

    def _recut(self, ask: Ask, pieces: list[Query], page_size: int | None = None) -> list[Ask]:
        """Put the query back in the backlog, to be cut with the current limits, and return no asks.

        If it cannot go back, return an ask for each of `pieces`, with `page_size`.
        """
        if self._outcomes.take_back(ask.query):
            return []
        return [replace(piece, page_size=page_size) for piece in ask.pieces(pieces)]

    async def _ask_for_less(self, ask: Ask, size: int | None) -> list[Ask] | None:
        """Find out why a query was refused at page size `size`, and return smaller asks.

        Return None if nothing smaller can work, and an empty list if the query went back to the
        backlog. The search sends requests, so it may raise a `RequestFailure`. Only one search runs
        at a time.
        """
        query = ask.query
        async with self._observations.searching:
            # The search before this one may have found the cause.
            if (pieces := self._within_limits(query)) != [query] or (
                size and self._sizes.page.cap(size) < size
            ):
                return self._recut(ask, pieces)
            smaller = await SizeSearch(self._context, query, size).run()
        page_size = smaller.page_size if smaller.page_size != size else ask.page_size
        return self._recut(ask, smaller.queries, page_size) if smaller.queries else None

    def _instead_of_other_pages(self, ask: Ask, fetched: Fetch) -> list[Ask] | None:
        """After page 1, return asks to send instead of the other pages, or None to fetch those.

        It is better to start again if much larger pages have become possible, and to split the
        query if the service's order is unstable. An empty list means that the query went back to
        the backlog. It also records the limits that page 1 shows, and raises a `RequestFailure` if
        that page is not usable.
        """
        count, before = fetched.page_count(), self._page_size or 0
        fetched.record_limits(self._sizes)
        if count == 1 or ask.resumed is not None:
            return None
        has_grown = (self._page_size or 0) >= 2 * before and not ask.page_size
        if has_grown and (count or 0) >= _PAGES_WORTH_RESTARTING:
            return self._recut(ask, [ask.query])
        if count and self._observations.order_is_unstable:
            return ask.pieces(halves(ask.query)) or None
        return None

    async def _pause(self, ask: Ask, problem: Problem) -> None:
        """Log that a query starts again, and wait first unless this is its first restart."""
        dataset = ask.query.dataset
        self._context.log.info("query_restarted", dataset=dataset.name, **vars(problem))
        wait = backoff(self._retry, ask.restarts) if ask.restarts else 0
        await self._context.client.pause(dataset, wait)

    async def _compare_passes(self, ask: Ask, fetched: Fetch, found: set[Id | None]) -> list[Ask]:
        """Return the asks that follow a download (a "pass") that had the same key on two pages.

        The query is fetched again with another page size. The answer is kept once the passes prove
        that no record is missing, and its ids with records are added to `found`. If the second pass
        does not prove it, the query is split where possible. After 12 passes it fails.
        """
        await fetched.drop()
        unsure_passes = (*ask.unsure_passes, await self._context.in_worker(RecordCounts, fetched))
        passes = [counts.fetched for counts in reversed(unsure_passes)]
        if len(unsure_passes) > 1:
            if agree(unsure_passes, 2) and not unsure_passes[-1].has_repeats_across_pages:
                return await self._keep_answer(ask, passes[:1], found)
            if pieces := halves(ask.query):
                # An answer that fits in one page cannot lose a record to a change of order.
                self._observations.order_is_unstable |= not agree(unsure_passes, 2)
                return ask.pieces(pieces)
            if fetched.pages[1].total_records and complete_together(unsure_passes):
                return await self._keep_answer(ask, passes, found)
            if agree(unsure_passes, 3):
                return await self._keep_answer(ask, passes[:1], found)
        if len(unsure_passes) >= _MOST_PASSES:
            message = f"the order changes between pages: {len(passes)} passes left records unseen"
            problem = Problem("incomplete", message, fetched.pages[1].transaction_id)
            return await self._give_up(Failed(ask.query, problem))
        # Another page size moves the page boundaries. That shows other records, and puts real
        # duplicates on the same page.
        served = fetched.page_size or 1
        size = served - max(1, served // 14) if served > 1 else 2
        return [replace(ask, page_size=size, unsure_passes=unsure_passes, resumed=None)]

    async def _keep_answer(self, ask: Ask, passes: list[Fetch], found: set[Id | None]) -> list[Ask]:
        """Keep the answer for the ids that it is reliable for, and ask again for the others.

        An id with no records is in doubt, because the service may have ignored part of the list.
        Some of these ids are requested here, and asks for the rest are returned. The ids that have
        records are added to `found`.
        """
        query, observations = ask.query, self._observations
        by, ids = self._template.by, query.ids
        observations.bad_ids.difference_update(ids)
        if by is None or query.dataset.selector(by).per_request == 1:
            await self._outcomes.keep(query, passes)
            return []
        present = ids_in(query, [table for fetched in passes for table in fetched.tables])
        if None in present and len(ids) > 1:
            # The records have no id, so each id must be requested alone to know whose they are.
            await passes[0].drop()
            return ask.pieces(at_most(query, 1))
        observations.lists.note(query, present)
        observations.empty_ids -= present
        if len(ids) == 1 and not present:
            observations.empty_ids.update(ids)
        if not (count := observations.lists.settled(query, present)):
            await passes[0].drop()
            found |= (in_pieces := await self.resolve(*ask.pieces(quarters(query))))
            observations.empty_id_fails_list |= not in_pieces.isdisjoint(ids)
            return []
        found |= present
        if not present or count == len(ids):
            await self._outcomes.keep(query.about(ids[:count]), passes)
            return ask.pieces(at_most(query.about(ids[count:]), count))
        return await self._keep_part_of_answer(ask, passes, present, count)

    async def _keep_part_of_answer(
        self, ask: Ask, passes: list[Fetch], present: Set[Id | None], count: int
    ) -> list[Ask]:
        """Keep an answer that is known to be reliable only for the first `count` ids.

        `present` has the ids with records. Up to `count` of the later ids without records are
        requested again. If records come now, the service ignored that part of the list, and the
        limit on ids is lowered. Return asks for the ids that are still in doubt, unless they can go
        back to the backlog.
        """
        query, lists = ask.query, self._observations.lists
        absent = [id for id in query.ids[count:] if id not in present]
        asked = tuple(absent[:count])
        with_records = await self.resolve(*ask.pieces([query.about(asked)] if asked else []))
        if unread := [query.ids.index(id) + 1 for id in asked if id in with_records]:
            lists.was_not_read(unread[0])
            self._sizes.ids.refused(unread[0], fits=unread[0] - 1, sure=True, save=False)
        count = lists.settled(query, present)
        if not unread and not lists.has_unrequested_ids_in(query):
            if len(asked) == len(absent):
                count = len(query.ids)
            elif not present.isdisjoint(query.ids[count:]):
                # An answer for one id shows whether the later ids' records come unrequested.
                first = next(id for id in query.ids if id in present)
                await self.resolve(*ask.pieces([query.about((first,))]))
                asked, count = (*asked, first), lists.settled(query, present)
        settled, rest = (
            query.about(tuple(id for id in ids if id not in asked))
            for ids in (query.ids[:count], query.ids[count:])
        )
        await (self._outcomes.keep(settled, passes) if settled.ids else passes[0].drop())
        return self._recut(replace(ask, query=rest), [rest]) if rest.ids else []
