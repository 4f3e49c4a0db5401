"""Runs one dataset's queries, and publishes each partition as soon as they are done with it."""

import asyncio
from collections.abc import Iterator, Sequence
from contextlib import suppress

from harvester.catalog.model import Dataset
from harvester.client.problems import Problem, Setback
from harvester.engine.context import Context
from harvester.engine.fetch import Pass
from harvester.engine.resolver import Resolver
from harvester.job.model import Task
from harvester.plan.packing import in_time_order
from harvester.plan.planner import Work
from harvester.soap.query import Question, Scope
from harvester.store.answer import distinct_rows
from harvester.store.coverage import Gap
from harvester.store.journal import Query
from harvester.store.layout import Partition
from harvester.timeline import ALWAYS, Span

_SCOUTS, _SCOUT_SECONDS = 3, 3
_MOST_OPEN_QUERIES = 1024
_FAILURES_WITH_NO_SUCCESS = 100


class Harvest:
    def __init__(self, context: Context, dataset: Dataset, work: Work) -> None:
        self._context = context
        self._dataset = dataset
        self._work = work
        self._line = context.client.line(dataset.service)
        self._resolvers: dict[tuple[Task, Scope], Resolver] = {}
        self._open: dict[asyncio.Task[bool], Span] = {}
        self._published: set[Partition] = set()
        self._cursor = ALWAYS.start
        self._changed = asyncio.Event()
        self._line.breaker.on_pause.append(self._changed.set)
        self._first_pages = 0
        self._gaps_noted = self._landed_any = False
        self._failures: list[Problem] = []
        self.interrupted = False

    async def run(self) -> None:
        async with asyncio.TaskGroup() as group:
            await self._feed(group)
            self._cursor = ALWAYS.end
            while self._open:
                await self._wait(group)
        for partition in self._waiting():
            await self._publish(partition)

    def _queries(self) -> Iterator[tuple[Task, Question | Query]]:
        """Ids that failed before go last, where they can hold nothing up."""
        yield from self._work.resumed
        for failed in (False, True):
            blocks = [block for block in self._work.blocks if block.failed_before == failed]
            for task, question in in_time_order(blocks, self._context.limits):
                self._cursor = question.window.start
                yield task, question

    async def _feed(self, group: asyncio.TaskGroup) -> None:
        scouts = _SCOUTS
        for task, query in self._queries():
            question = query if isinstance(query, Question) else query.question
            if self._context.client.is_interrupted:
                self.interrupted = True
                return
            if problem := self._reason_not_to_ask():
                self._context.report.query_failed(question, problem)
                continue
            self._start(group, task, question, query)
            if scouts:
                scouts = scouts - 1 if await self._scout_was_refused(group, question.scope) else 0
            while len(self._open) >= self._room():
                await self._wait(group)

    def _room(self) -> int:
        """A query that waits to retry keeps no other out. A pause wants many to choose among."""
        room, line = 2 * self._context.job.concurrency, self._line
        waiting = _MOST_OPEN_QUERIES if line.breaker.paused else line.retrying
        return max(room, min(room + waiting, _MOST_OPEN_QUERIES))

    def _reason_not_to_ask(self) -> Problem | None:
        if isinstance(reason := self._line.halt.reason, Setback):
            return reason.problem
        if len(self._failures) >= _FAILURES_WITH_NO_SUCCESS and not self._landed_any:
            last = self._failures[-1]
            message = f"not asked, as every query before failed: {last.message}"
            return Problem(last.code, message, last.transaction_id)
        return None

    def _start(
        self, group: asyncio.TaskGroup, task: Task, question: Question, query: Question | Query
    ) -> None:
        key = task, question.scope
        if key not in self._resolvers:
            self._resolvers[key] = Resolver(self._context, *key, self)
        resolver = self._resolvers[key]
        running = group.create_task(
            resolver.resume(query) if isinstance(query, Query) else resolver.resolve(query)
        )
        self._open[running] = question.window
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
                self._first_pages > first_pages or self._line.retrying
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
        for partition in self._waiting():
            if partition not in self._published and not any(map(partition.span.overlaps, busy)):
                self._published.add(partition)
                group.create_task(self._publish(partition))

    def _waiting(self) -> list[Partition]:
        return [p for p in self._context.publisher.waiting() if p.dataset is self._dataset]

    async def _publish(self, partition: Partition) -> None:
        context = self._context
        if rows := await context.in_writer(context.publisher.publish, partition):
            context.report.published(self._dataset, str(partition), rows)

    def first_page_came(self) -> None:
        self._first_pages += 1
        self._changed.set()

    async def keep(self, answered: Question, passes: Sequence[Pass]) -> None:
        self._landed_any = True
        report, name = self._context.report, self._dataset.name
        for page in (page for fetched in passes for page in fetched.pages.values()):
            report.note_extra(self._dataset, page.rows.extra_paths if page.rows else ())
            for warning in page.warnings:
                report.warn(f"{name}: {warning}")
        if await self._context.in_worker(self._stage, answered, passes):
            key = ", ".join(self._dataset.key)
            report.warn(f"{name}: records that differ share a key ({key}); all are kept")

    def _stage(self, answered: Question, passes: Sequence[Pass]) -> int:
        context, journal = self._context, self._context.output.journal
        self._note_gaps()
        query, *others = (fetched.query or 0 for fetched in passes)
        # In the order in which the archive gives them back, so that a rebuild keeps the same rows.
        pages = sorted(
            (number, fetched.query or 0, page.rows.table)
            for fetched in passes
            for number, page in fetched.pages.items()
            if page.rows
        )
        rows, conflicts = distinct_rows(answered, [table for _, _, table in pages])
        refresh = context.freshness.refreshes(self._dataset, answered.window)
        context.publisher.stage(journal.close_query(query, answered, refresh, others), rows)
        return conflicts

    async def fail(self, question: Question, problem: Problem, blame_id: bool) -> None:
        if question.scope.profile not in self._line.refused_profiles:
            self._failures.append(problem)
        self._context.report.query_failed(question, problem)
        # A run that never got in leaves the output as it found it.
        if not self._context.client.access_problem:
            gap = Gap(question.window, **vars(problem), alone=blame_id)
            await self._context.in_worker(self._note_failure, question, gap)

    def _note_failure(self, question: Question, gap: Gap) -> None:
        self._note_gaps()
        self._context.output.coverage.fail(question, gap)

    def _note_gaps(self) -> None:
        """Owed from now on, so that any later run finishes even an interrupted refresh."""
        if not self._gaps_noted:
            self._gaps_noted = True
            owed = (question for want in self._work.missing for question in want.questions())
            self._context.output.coverage.owe(owed)
