"""Runs one dataset's queries, and publishes each partition as soon as they are done with it."""

import asyncio
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain

from harvester.catalog.model import Dataset
from harvester.client.problems import Problem, Setback
from harvester.engine.context import Context
from harvester.engine.fetch import Fetch
from harvester.engine.landing import Landing
from harvester.engine.probe import offer_samples
from harvester.engine.resolver import Ask, Failed, Resolver
from harvester.job.model import Task
from harvester.plan.backlog import Backlog
from harvester.plan.discovery import parents_of
from harvester.plan.packing import days_in, pages_for, records_in
from harvester.plan.planner import Work
from harvester.soap.query import Query, QueryTemplate
from harvester.store.layout import Partition
from harvester.timeline import ALWAYS, Span

_SCOUT_SECONDS = 10
_LISTS_TO_SCOUT = 2
_LAST_PROBES = 3
_MOST_OPEN_QUERIES = 1024
_PAGE_FOR_FULL_ROOM = 500
_FAILURES_WITH_NO_SUCCESS = 100


class Harvest:
    def __init__(self, context: Context, dataset: Dataset, work: Work, landing: Landing) -> None:
        self._landing = landing
        self._context = context
        self._dataset = dataset
        self._work = work
        self._endpoint = context.client.endpoint(dataset.service)
        self._breaker = context.client.breaker(dataset)
        self._backlog = Backlog(work.blocks, context.limits)
        self._resolvers: dict[tuple[Task, QueryTemplate], Resolver] = {}
        self._open: dict[asyncio.Task[object], Query] = {}
        self._published: set[Partition] = set()
        self._cursor = ALWAYS.start
        self._changed = asyncio.Event()
        self._scouted: dict[Query, int | None] = {}
        """The records that a scout's first page announced, once it has come."""
        self._lists_to_scout = _LISTS_TO_SCOUT
        self._landed_any = False
        self._failures = 0
        self._last_problem: Problem | None = None
        self._postponed: list[tuple[Task, Failed]] = []
        self._is_last_chance = False
        self.interrupted = False

    async def run(self) -> None:
        context = self._context
        offer_samples(context, self._work)
        with context.busy.working():
            await self._ask(self._planned())
        if self._postponed:
            # As late as can be, unless another dataset is waiting for this one's ids.
            if not any(self._dataset in parents for parents in parents_of(context.job).values()):
                await context.busy.until_idle()
            await self._ask_once_more()
        for task, template in self._resolvers:
            for limit in context.limits.of(template).lowered(task, template):
                name = self._dataset.name
                context.report.warn(
                    f"{name}: limit lowered to {limit}, as the service takes no more"
                )

    def _planned(self) -> Iterator[tuple[Task, Ask]]:
        for task, answer in self._work.resumed:
            yield task, Ask(answer.query, answer.page_size, resumed=answer.id)
        planned_after = 0
        for task, query in self._backlog:
            if planned_after < self._backlog.repackings:
                planned_after = self._backlog.repackings
                self._replan(task, query)
            self._cursor = query.window.start
            yield task, Ask(query)

    def _replan(self, task: Task, taken: Query) -> None:
        page = self._context.limits.of(taken.template).shape(task, taken.template).page
        started = chain([taken], self._open.values())
        pages = sum(pages_for(_expected_records(query), page) for query in started)
        self._context.report.replanned(self._dataset, pages + self._backlog.estimate().requests)

    async def _ask_once_more(self) -> None:
        postponed, self._postponed, self._is_last_chance = self._postponed, [], True
        client, self._failures = self._context.client, 0
        if self._breaker.given_up and not self._endpoint.cancel_scope.reason:
            await self._breaker.try_samples(_LAST_PROBES)
        if client.is_interrupted or self._reason_not_to_ask():
            self.interrupted |= client.is_interrupted
            for task, failed in postponed:
                await self.fail(task, failed)
            return
        self._context.log.info("asking_again", dataset=self._dataset.name, queries=len(postponed))
        for _, failed in postponed:
            if failed.fetched:
                await failed.fetched.drop()
        # What was never asked for has all its attempts still.
        await self._ask(
            (task, Ask(failed.query, is_last_chance=failed.fetched is not None))
            for task, failed in postponed
        )

    async def _ask(self, asks: Iterator[tuple[Task, Ask]]) -> None:
        async with asyncio.TaskGroup() as group:
            await self._feed(group, asks)
            self._cursor = ALWAYS.end
            while self._open:
                await self._wait(group)
        for partition in self._landing.waiting():
            await self._landing.publish(partition)

    async def _feed(self, group: asyncio.TaskGroup, asks: Iterator[tuple[Task, Ask]]) -> None:
        for task, ask in asks:
            query = ask.query
            if self._context.client.is_interrupted:
                self.interrupted = True
                return
            if problem := self._reason_not_to_ask():
                await self.fail(task, Failed(query, problem, may_pass=True))
                continue
            await self._landing.prepare_for(query)
            running = self._start(group, task, ask)
            sizes = self._context.limits.of(query.template)
            page = sizes.shape(task, query.template).page or 0
            asked = (
                (sizes.page, page),
                (sizes.days, days_in(query.window)),
                (sizes.ids, len(query.ids)),
            )
            if any(amount > size.accepted for size, amount in asked):
                await self._scout(group, running)
            searching = self._context.lessons_of(query.template).searching
            while len(self._open) >= self._room(page) or searching.locked():
                await self._wait(group)

    def _room(self, page: int) -> int:
        """Large pages get less, which bounds memory. A query that waits to retry keeps none out."""
        room = 2 * self._context.job.concurrency
        room = max(2, room * _PAGE_FOR_FULL_ROOM // max(page, _PAGE_FOR_FULL_ROOM))
        waiting = self._endpoint.retrying if page <= _PAGE_FOR_FULL_ROOM else 1
        return max(room, min(room + waiting, _MOST_OPEN_QUERIES))

    def _reason_not_to_ask(self) -> Problem | None:
        if isinstance(reason := self._endpoint.cancel_scope.reason, Setback):
            return reason.problem
        if self._breaker.given_up:
            return self._breaker.given_up
        last = self._last_problem
        if last and self._failures >= _FAILURES_WITH_NO_SUCCESS and not self._landed_any:
            return replace(last, message=f"not asked, as every query before failed: {last.message}")
        return None

    def _start(self, group: asyncio.TaskGroup, task: Task, ask: Ask) -> asyncio.Task[object]:
        key = task, ask.query.template
        if key not in self._resolvers:
            self._resolvers[key] = Resolver(self._context, *key, self)
        running: asyncio.Task[object] = group.create_task(self._resolvers[key].resolve(ask))
        self._open[running] = ask.query
        running.add_done_callback(self._closed)
        return running

    def _closed(self, running: asyncio.Task[object]) -> None:
        del self._open[running]
        self._changed.set()

    async def _scout(self, group: asyncio.TaskGroup, running: asyncio.Task[object]) -> None:
        """A request larger than any before goes alone, or all would run into the same limit."""
        query, now = self._open[running], asyncio.get_running_loop().time
        lessons = self._context.lessons_of(query.template)
        deadline, retrying = now() + _SCOUT_SECONDS, self._endpoint.retrying
        self._scouted, to_the_end = {query: None}, False
        while running in self._open and now() < deadline and self._endpoint.retrying <= retrying:
            if (records := self._scouted[query]) is not None and not to_the_end:
                # Fewer records than expected: the service may ignore the end of the list.
                is_short = len(query.ids) > 1 and records < 0.95 * _expected_records(query)
                if not (to_the_end := is_short and self._lists_to_scout > 0):
                    return
                self._lists_to_scout -= 1
            await self._wait(group)
            if to_the_end or lessons.searching.locked():
                deadline = now() + _SCOUT_SECONDS

    async def _wait(self, group: asyncio.TaskGroup) -> None:
        self._changed.clear()
        with suppress(TimeoutError):
            async with asyncio.timeout(0.25):
                await self._changed.wait()
        busy = {query.window for query in self._open.values()} | {Span(self._cursor, ALWAYS.end)}
        for partition in self._landing.waiting():
            if partition not in self._published and not any(map(partition.span.overlaps, busy)):
                self._published.add(partition)
                group.create_task(self._landing.publish(partition))

    def first_page_came(self, query: Query, records: int) -> None:
        if query in self._scouted:
            self._scouted[query] = records
            self._changed.set()

    def take_back(self, query: Query) -> bool:
        return self._backlog.take_back(query)

    def was_interrupted(self) -> None:
        self.interrupted = True

    async def keep(self, answered: Query, passes: Sequence[Fetch]) -> None:
        self._landed_any = True
        await self._landing.keep(answered, passes)

    async def fail(self, task: Task, failed: Failed) -> None:
        query, was_asked = failed.query, failed.fetched is not None or not failed.may_pass
        if was_asked and query.template.profile not in self._endpoint.refused_profiles:
            self._failures, self._last_problem = self._failures + 1, failed.problem
        if failed.may_pass and not self._is_last_chance:
            self._postponed.append((task, failed))
        elif was_asked:
            await self._landing.fail(query, failed.problem, failed.blames_id)
        else:
            self._context.report.query_failed(query, failed.problem)


def _expected_records(query: Query) -> int:
    return len(query.ids) * records_in(query.dataset, query.window)
