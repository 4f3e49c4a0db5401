"""Runs one dataset's queries, and publishes each partition as soon as they are done with it."""

import asyncio
from collections.abc import Iterator, Sequence
from contextlib import suppress

from harvester.catalog.model import Dataset
from harvester.client.problems import Problem, Setback
from harvester.engine.context import Context
from harvester.engine.fetch import Fetch
from harvester.engine.landing import Landing
from harvester.engine.resolver import Resolver
from harvester.job.model import Task
from harvester.plan.packing import in_time_order
from harvester.plan.planner import Work
from harvester.soap.query import Query, Scope
from harvester.store.journal import Answer
from harvester.store.layout import Partition
from harvester.timeline import ALWAYS, Span

_SCOUTS, _SCOUT_SECONDS = 3, 3
_MOST_OPEN_QUERIES = 1024
_FAILURES_WITH_NO_SUCCESS = 100


class Harvest:
    def __init__(self, context: Context, dataset: Dataset, work: Work, landing: Landing) -> None:
        self._landing = landing
        self._context = context
        self._dataset = dataset
        self._work = work
        self._endpoint = context.client.endpoint(dataset.service)
        self._resolvers: dict[tuple[Task, Scope], Resolver] = {}
        self._open: dict[asyncio.Task[bool], Span] = {}
        self._published: set[Partition] = set()
        self._cursor = ALWAYS.start
        self._changed = asyncio.Event()
        self._endpoint.breaker.on_pause.append(self._changed.set)
        self._first_pages = 0
        self._landed_any = False
        self._failures: list[Problem] = []
        self.interrupted = False

    async def run(self) -> None:
        async with asyncio.TaskGroup() as group:
            await self._feed(group)
            self._cursor = ALWAYS.end
            while self._open:
                await self._wait(group)
        for partition in self._landing.waiting():
            await self._landing.publish(partition)

    def _queries(self) -> Iterator[tuple[Task, Query | Answer]]:
        """Ids that failed before go last, where they can hold nothing up."""
        yield from self._work.resumed
        for failed in (False, True):
            blocks = [block for block in self._work.blocks if block.failed_before == failed]
            for task, query in in_time_order(blocks, self._context.limits):
                self._cursor = query.window.start
                yield task, query

    async def _feed(self, group: asyncio.TaskGroup) -> None:
        scouts = _SCOUTS
        for task, answer in self._queries():
            query = answer if isinstance(answer, Query) else answer.query
            if self._context.client.is_interrupted:
                self.interrupted = True
                return
            if problem := self._reason_not_to_ask():
                self._context.report.query_failed(query, problem)
                continue
            self._start(group, task, query, answer)
            if scouts:
                scouts = scouts - 1 if await self._scout_was_refused(group, query.scope) else 0
            while len(self._open) >= self._room():
                await self._wait(group)

    def _room(self) -> int:
        """A query that waits to retry keeps no other out. A pause wants many to choose among."""
        room, endpoint = 2 * self._context.job.concurrency, self._endpoint
        waiting = _MOST_OPEN_QUERIES if endpoint.breaker.paused else endpoint.retrying
        return max(room, min(room + waiting, _MOST_OPEN_QUERIES))

    def _reason_not_to_ask(self) -> Problem | None:
        if isinstance(reason := self._endpoint.cancel_scope.reason, Setback):
            return reason.problem
        if len(self._failures) >= _FAILURES_WITH_NO_SUCCESS and not self._landed_any:
            last = self._failures[-1]
            message = f"not asked, as every query before failed: {last.message}"
            return Problem(last.code, message, last.transaction_id)
        return None

    def _start(
        self, group: asyncio.TaskGroup, task: Task, query: Query, answer: Query | Answer
    ) -> None:
        key = task, query.scope
        if key not in self._resolvers:
            self._resolvers[key] = Resolver(self._context, *key, self)
        resolver = self._resolvers[key]
        running = group.create_task(
            resolver.resume(answer) if isinstance(answer, Answer) else resolver.resolve(answer)
        )
        self._open[running] = query.window
        running.add_done_callback(self._closed)

    def _closed(self, running: asyncio.Task[bool]) -> None:
        del self._open[running]
        if running.cancelled() or running.exception() or not running.result():
            self.interrupted |= self._context.client.is_interrupted
        self._changed.set()

    async def _scout_was_refused(self, group: asyncio.TaskGroup, scope: Scope) -> bool:
        """Let the first query find the service's limits before the others all run into them."""
        limits = self._context.limits.of(scope)
        refusals, first_pages = limits.refusals, self._first_pages
        deadline = asyncio.get_running_loop().time() + _SCOUT_SECONDS
        while self._open and asyncio.get_running_loop().time() < deadline:
            if limits.refusals == refusals and (
                self._first_pages > first_pages or self._endpoint.retrying
            ):
                break
            await self._wait(group)
        return limits.refusals > refusals

    async def _wait(self, group: asyncio.TaskGroup) -> None:
        self._changed.clear()
        with suppress(TimeoutError):
            async with asyncio.timeout(0.25):
                await self._changed.wait()
        busy = {*self._open.values(), Span(self._cursor, ALWAYS.end)}
        for partition in self._landing.waiting():
            if partition not in self._published and not any(map(partition.span.overlaps, busy)):
                self._published.add(partition)
                group.create_task(self._landing.publish(partition))

    def first_page_came(self) -> None:
        self._first_pages += 1
        self._changed.set()

    async def keep(self, answered: Query, passes: Sequence[Fetch]) -> None:
        self._landed_any = True
        await self._landing.keep(answered, passes)

    async def fail(self, query: Query, problem: Problem, blame_id: bool) -> None:
        if query.scope.profile not in self._endpoint.refused_profiles:
            self._failures.append(problem)
        await self._landing.fail(query, problem, blame_id)
