"""Gets one query answered whole, by asking again or in smaller pieces where it must."""

import asyncio
import math
from collections.abc import Iterable, Sequence
from typing import Protocol

import pyarrow as pa
import pyarrow.compute as pc

from harvester.catalog.model import Id
from harvester.client.backoff import backoff
from harvester.client.problems import (
    AskForLess,
    Exhausted,
    FailQuery,
    Interrupted,
    Problem,
    StartOver,
)
from harvester.engine.completeness import Census, agree, keys_cross_pages, together_whole
from harvester.engine.context import Context, all_of
from harvester.engine.fetch import Fetch
from harvester.engine.refusals import Refusals
from harvester.job.model import Task
from harvester.plan.packing import batches, days_in, within_days
from harvester.plan.splitting import halves, singly
from harvester.soap.query import Query, Scope
from harvester.store.journal import Answer
from harvester.timeline import Span

_MOST_PASSES = 12
_ATTEMPTS_WHILE_SPLITTING = 2


class Outcomes(Protocol):
    def first_page_came(self) -> None: ...

    async def keep(self, answered: Query, passes: Sequence[Fetch]) -> None: ...

    async def fail(self, query: Query, problem: Problem, blame_id: bool) -> None: ...


class Resolver:
    """For one task and scope. Its coroutines return whether all that they were given landed."""

    def __init__(self, context: Context, task: Task, scope: Scope, outcomes: Outcomes) -> None:
        self._context = context
        self._task = task
        self._outcomes = outcomes
        self._limits = context.limits.of(scope)
        self._retry = context.job.retry
        self._refusals = Refusals(self, task, self._limits)
        self._bad_ids: set[Id] = set()
        self._unheard: set[tuple[Id, Span]] = set()
        self._order_is_unstable = False

    async def resume(self, answer: Answer) -> bool:
        return await self._settle(answer.query, answer.page_size, None, answer.id)

    async def resolve(self, query: Query, attempts: int | None = None) -> bool:
        pieces = self._within_limits(query)
        if len(pieces) > 1:
            return await self.resolve_all(pieces, attempts)
        attempts = attempts if len(query.ids) > 1 else None
        return await self._settle(query, self._refusals.next_page_size(), attempts)

    async def resolve_all(self, queries: Iterable[Query], attempts: int | None = None) -> bool:
        return all(await all_of(self.resolve(query, attempts) for query in queries))

    def _within_limits(self, query: Query) -> list[Query]:
        good = [id for id in query.ids if id not in self._bad_ids]
        groups = [
            *batches(good, self._limits.ids_for(self._task, query.scope)),
            *((id,) for id in query.ids if id in self._bad_ids),
        ]
        windows = within_days(query.window, self._limits.days.value)
        return [Query(query.scope, ids, window) for window in windows for ids in groups]

    async def _settle(
        self, query: Query, size: int | None, attempts: int | None, resumed: int | None = None
    ) -> bool:
        try:
            try:
                return await self.answer(query, size, attempts, resumed)
            except AskForLess as refusal:
                return await self._refusals.ask_for_less(query, size, refusal.problem)
        except Exhausted as setback:
            if setback.problem.is_fault and len(query.ids) > 1:
                # The fault may be one id's. Only an id on its own gets every attempt again.
                few = min(_ATTEMPTS_WHILE_SPLITTING, self._retry.attempts)
                return await self.resolve_all(halves(query), few)
            return await self.give_up(query, setback.problem, setback.problem.is_fault)
        except FailQuery as setback:
            return await self.give_up(query, setback.problem)
        except Interrupted:
            return False

    async def give_up(self, query: Query, problem: Problem, blame_id: bool = False) -> bool:
        if blame_id:
            self._bad_ids.update(query.ids)
        await self._outcomes.fail(query, problem, blame_id)
        return False

    async def answer(
        self,
        query: Query,
        size: int | None,
        attempts: int | None = None,
        resumed: int | None = None,
    ) -> bool:
        """Pass over the pages until they are whole. Raises what only the caller can mend."""
        doubtful: list[Census] = []
        restarts = 0
        while True:
            fetched = Fetch(self._context, query, size, attempts or self._retry.attempts, resumed)
            resumed = None
            try:
                pieces = await self._fetch(fetched)
            except StartOver as moved:
                await fetched.drop()
                if (restarts := restarts + 1) < max(self._retry.attempts, 2):
                    await self._pause(query, restarts, moved.problem)
                    continue
                if len(query.ids) == 1:
                    return await self.give_up(query, moved.problem)
                pieces = singly(query)
            if not pieces and not await self._context.in_worker(keys_cross_pages, fetched):
                return await self._land([fetched])
            await fetched.drop()
            if pieces:
                return await self.resolve_all(pieces)
            doubtful.append(await self._context.in_worker(Census, fetched))
            if (landed := await self._weigh(doubtful)) is not None:
                return landed
            # Other page ends show other records, and put neighbours that truly repeat on one page.
            served = fetched.page_size or 1
            size = served - max(1, served // 14) if served > 1 else 2

    async def _fetch(self, fetched: Fetch) -> list[Query]:
        """Get all the pages; or, where paging proved unsafe, return the pieces to ask instead."""
        query, asked = fetched.query, fetched.page_size
        first = await fetched.first_page()
        count = fetched.page_count()
        if first.records:
            self._limits.ids.worked(len(query.ids))
            self._limits.days.worked(days_in(query.window))
            self._limits.page_size.worked(fetched.page_size or 0)
        if asked and first.total_pages == count > math.ceil((first.total_records or 1) / asked):
            self._limits.page_size.lower_to(first.records)
        self._outcomes.first_page_came()
        if count > 1 and self._order_is_unstable and (pieces := halves(query)):
            return pieces
        await fetched.other_pages()
        return []

    async def _pause(self, query: Query, restarts: int, problem: Problem) -> None:
        self._context.log.info("query_restarted", dataset=query.dataset.name, **vars(problem))
        async with self._context.client.endpoint(query.dataset.service).cancel_scope.guard():
            await asyncio.sleep(backoff(self._retry, restarts - 1) if restarts > 1 else 0)

    async def _weigh(self, doubtful: list[Census]) -> bool | None:
        """Decide on passes that each showed a key on two pages. None: make another."""
        passes = [census.fetched for census in reversed(doubtful)]
        query = passes[0].query
        if len(doubtful) < 2:
            return None
        if agree(doubtful, 2) and not doubtful[-1].has_repeats_across_pages:
            return await self._land(passes[:1])
        if pieces := halves(query):
            # A piece that fits on one page can hide nothing.
            self._order_is_unstable |= not agree(doubtful, 2)
            return await self.resolve_all(pieces)
        if together_whole(doubtful):
            return await self._land(passes)
        if agree(doubtful, 3):
            return await self._land(passes[:1])
        if len(doubtful) < _MOST_PASSES:
            return None
        message = f"the order changes between pages: {len(passes)} passes left records unseen"
        problem = Problem("incomplete", message, passes[0].pages[1].transaction_id)
        return await self.give_up(query, problem)

    async def _land(self, passes: list[Fetch]) -> bool:
        """Keep the answer for the ids that it settles, and ask again for the others."""
        query, heard = passes[0].query, self._limits.answered_ids
        present = _ids_in(query, [table for fetched in passes for table in fetched.tables])
        if None in present:
            # Whose records these are shows only when each id is asked for alone.
            await passes[0].drop()
            return await self.resolve_all(singly(query))
        heard.worked(max((n for n, id in enumerate(query.ids, 1) if id in present), default=1))
        if any((id, query.window) in self._unheard for id in present):
            heard.lower_to(heard.proven)
        settled, unheard = query.ids[: heard.proven], query.ids[heard.proven :]
        await self._outcomes.keep(query.about(settled), passes)
        if not unheard:
            return True
        marks, again = {(id, query.window) for id in unheard}, query.about(unheard)
        self._unheard |= marks
        landed = await self.resolve_all(halves(again) if len(unheard) > len(settled) else [again])
        self._unheard -= marks
        return landed


def _ids_in(query: Query, tables: list[pa.Table]) -> set[Id | None]:
    asked = query.scope.id_list
    if asked is None or not any(map(len, tables)):
        return set()
    if len(query.ids) == 1:
        return set(query.ids)
    return set(pc.unique(pa.concat_tables(tables)[asked.column]).to_pylist())
