"""Runs one dataset's queries, and commits each partition as soon as its queries have ended.

Queries start in time order, and a limited number are open at once. A query that is larger than any
that the service has accepted goes first, alone, so that the others do not all hit the same limit. A
query whose failure may be temporary is postponed, and is sent once more near the end of the run.
"""

import asyncio
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain

from harvester.catalog.model import Dataset
from harvester.client.problems import Problem, RequestFailure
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

_TRIAL_SECONDS = 10
_TRIAL_LISTS = 2
_LAST_PROBES = 3
_MOST_OPEN_QUERIES = 1024
_LARGE_PAGE = 500
_FAILURES_WITH_NO_SUCCESS = 100


class Harvest:
    """Runs the queries for one dataset's `Work`, and receives their `Outcomes`."""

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
        self._committing: set[Partition] = set()
        self._cursor = ALWAYS.start
        """The start of the latest query's window. Partitions that end before it may be complete."""
        self._changed = asyncio.Event()
        self._trial: dict[Query, int | None] = {}
        """For the query that is sent alone: its total of records, or None until its first page."""
        self._trial_lists_left = _TRIAL_LISTS
        self._has_any_answer = False
        self._failures = 0
        self._last_problem: Problem | None = None
        self._postponed: list[tuple[Task, Failed]] = []
        self._is_last_chance = False
        self.interrupted = False

    async def run(self) -> None:
        """Send all the queries, and commit the partitions that need no deletion check.

        Queries whose failure may be temporary are sent once more at the end. It warns of each limit
        that had to be lowered, and sets `interrupted` if the run was stopped.
        """
        context = self._context
        offer_samples(context, self._work)
        with context.busy.working():
            await self._ask(self._planned())
        if self._postponed:
            # Waiting gives the service time to recover, but it must not delay a dataset that needs
            # this one's ids.
            if not any(self._dataset in parents for parents in parents_of(context.job).values()):
                await context.busy.until_idle()
            await self._ask_once_more()
        for task, template in self._resolvers:
            for limit in context.limits.of(template).lowered(task, template):
                name = self._dataset.name
                context.report.warn(
                    f"{name}: limit lowered to {limit}, as the service accepts no more"
                )

    def _planned(self) -> Iterator[tuple[Task, Ask]]:
        """Yield the queries to resume from an earlier run, and then the new ones, with their tasks.

        It also moves `_cursor` to each new query, and updates the estimate when the limits change.
        """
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
        """Update the estimate of the requests that remain, after the limits have changed.

        `taken` is the query that has left the backlog but has not started yet.
        """
        page = self._context.limits.of(taken.template).shape(task, taken.template).page
        started = chain([taken], self._open.values())
        pages = sum(pages_for(_expected_records(query), page) for query in started)
        self._context.report.replanned(self._dataset, pages + self._backlog.estimate().requests)

    async def _ask_once_more(self) -> None:
        """Send the queries that were postponed after a failure, for the last time.

        If the circuit breaker has given up, the service is tested first. If it still cannot be
        used, or the run was interrupted, the queries are reported as failed and are not sent.
        """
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
        # A query that was never sent still has all its attempts.
        await self._ask(
            (task, Ask(failed.query, is_last_chance=failed.fetched is not None))
            for task, failed in postponed
        )

    async def _ask(self, asks: Iterator[tuple[Task, Ask]]) -> None:
        """Run the queries to their end, and then commit the partitions that have answers."""
        async with asyncio.TaskGroup() as group:
            await self._start_all(group, asks)
            self._cursor = ALWAYS.end
            while self._open:
                await self._wait(group)
        for partition in self._landing.waiting():
            await self._landing.commit(partition)

    async def _start_all(self, group: asyncio.TaskGroup, asks: Iterator[tuple[Task, Ask]]) -> None:
        """Start each query in turn as a task of `group`, and wait whenever too many are open.

        It also waits during a search for the limits, and after a query that is larger than any
        accepted so far. If requests have become useless, the queries go to `fail` without being
        sent. It returns early if the run is interrupted.
        """
        for task, ask in asks:
            query = ask.query
            if self._context.client.is_interrupted:
                self.interrupted = True
                return
            if problem := self._reason_not_to_ask():
                await self.fail(task, Failed(query, problem, may_be_temporary=True))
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
                await self._wait_for_trial(group, running)
            searching = self._context.observations_of(query.template).searching
            while len(self._open) >= self._most_open(page) or searching.locked():
                await self._wait(group)

    def _most_open(self, page: int) -> int:
        """Return how many queries may be open at once with this page size.

        Fewer are allowed with large pages, to limit memory. Queries that are waiting to retry add
        to the number, so that they do not block the others.
        """
        most = 2 * self._context.job.concurrency
        most = max(2, most * _LARGE_PAGE // max(page, _LARGE_PAGE))
        waiting = self._endpoint.retrying if page <= _LARGE_PAGE else 1
        return max(most, min(most + waiting, _MOST_OPEN_QUERIES))

    def _reason_not_to_ask(self) -> Problem | None:
        """Return the problem that makes further requests useless, or None if there is none.

        The service may be stopped, the circuit breaker may have given up, or 100 queries may have
        failed with none answered.
        """
        if isinstance(reason := self._endpoint.cancel_scope.reason, RequestFailure):
            return reason.problem
        if self._breaker.given_up:
            return self._breaker.given_up
        last = self._last_problem
        if last and self._failures >= _FAILURES_WITH_NO_SUCCESS and not self._has_any_answer:
            return replace(last, message=f"not asked, as every query before failed: {last.message}")
        return None

    def _start(self, group: asyncio.TaskGroup, task: Task, ask: Ask) -> asyncio.Task[object]:
        """Start a query as a task of `group`, and return the task. It is open until it ends."""
        key = task, ask.query.template
        if key not in self._resolvers:
            self._resolvers[key] = Resolver(self._context, *key, self)
        running: asyncio.Task[object] = group.create_task(self._resolvers[key].resolve(ask))
        self._open[running] = ask.query
        running.add_done_callback(self._closed)
        return running

    def _closed(self, running: asyncio.Task[object]) -> None:
        """Remove a finished query from the open ones, and wake the code that waits for a change."""
        del self._open[running]
        self._changed.set()

    async def _wait_for_trial(
        self, group: asyncio.TaskGroup, running: asyncio.Task[object]
    ) -> None:
        """Wait for the first page of a query that is larger than any accepted so far.

        No other query starts meanwhile, because all of them would hit the same limit. The wait also
        ends after some seconds, or when a request has to be retried.
        """
        query, now = self._open[running], asyncio.get_running_loop().time
        observations = self._context.observations_of(query.template)
        deadline, retrying = now() + _TRIAL_SECONDS, self._endpoint.retrying
        self._trial, to_the_end = {query: None}, False
        while running in self._open and now() < deadline and self._endpoint.retrying <= retrying:
            if (records := self._trial[query]) is not None and not to_the_end:
                # Fewer records than expected: the service may ignore the end of the list.
                is_short = len(query.ids) > 1 and records < 0.95 * _expected_records(query)
                if not (to_the_end := is_short and self._trial_lists_left > 0):
                    return
                self._trial_lists_left -= 1
            await self._wait(group)
            if to_the_end or observations.searching.locked():
                deadline = now() + _TRIAL_SECONDS

    async def _wait(self, group: asyncio.TaskGroup) -> None:
        """Wait up to 0.25 s for a query to progress, and then start the commits that are ready.

        A partition is ready when no open or later query overlaps its period. Commits run in
        `group`.
        """
        self._changed.clear()
        with suppress(TimeoutError):
            async with asyncio.timeout(0.25):
                await self._changed.wait()
        busy = {query.window for query in self._open.values()} | {Span(self._cursor, ALWAYS.end)}
        for partition in self._landing.waiting():
            if partition not in self._committing and not any(map(partition.span.overlaps, busy)):
                self._committing.add(partition)
                group.create_task(self._landing.commit(partition))

    def first_page_came(self, query: Query, records: int) -> None:
        """Pass the total of records to `_wait_for_trial`, if it is waiting for this query."""
        if query in self._trial:
            self._trial[query] = records
            self._changed.set()

    def take_back(self, query: Query) -> bool:
        """Return the query to the backlog, to be cut again. Return False if it cannot go back."""
        return self._backlog.take_back(query)

    def was_interrupted(self) -> None:
        """Record that a query did not finish because the run was stopped."""
        self.interrupted = True

    async def keep(self, answered: Query, passes: Sequence[Fetch]) -> None:
        """Stage a query's complete answer for commit. `passes` are its downloads."""
        self._has_any_answer = True
        await self._landing.keep(answered, passes)

    async def fail(self, task: Task, failed: Failed) -> None:
        """Postpone a failed query if the failure may be temporary, and otherwise report it.

        A query is postponed only once. A reported query is also recorded as pending, if it was
        really sent.
        """
        query, was_asked = failed.query, failed.fetched is not None or not failed.may_be_temporary
        if was_asked and query.template.profile not in self._endpoint.refused_profiles:
            self._failures, self._last_problem = self._failures + 1, failed.problem
        if failed.may_be_temporary and not self._is_last_chance:
            self._postponed.append((task, failed))
        elif was_asked:
            await self._landing.fail(query, failed.problem, failed.blames_id)
        else:
            self._context.report.query_failed(query, failed.problem)


def _expected_records(query: Query) -> int:
    """Estimate the records in a query's answer, if every id has data for the whole window."""
    return len(query.ids) * records_in(query.dataset, query.window)
