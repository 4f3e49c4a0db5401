"""Finds out what a refused request asked too much of: the page, the list, the period, or an id."""

from collections.abc import Iterable
from typing import Protocol

from harvester.client.problems import AskForLess, Problem
from harvester.job.model import Task
from harvester.plan.limits import Sizes, wanted_page_size
from harvester.plan.packing import days_in, within_days
from harvester.plan.splitting import halves, shorter_windows
from harvester.soap.query import Query
from harvester.timeline import Span

_SMALLER_PAGES = (99, 50)


class Asker(Protocol):
    async def answer(self, query: Query, size: int | None) -> bool: ...

    async def resolve(self, query: Query) -> bool: ...

    async def resolve_all(self, queries: Iterable[Query]) -> bool: ...

    async def give_up(self, query: Query, problem: Problem, blame_id: bool) -> bool: ...


class Refusals:
    def __init__(self, asker: Asker, task: Task, limits: Sizes) -> None:
        self._asker = asker
        self._task = task
        self._limits = limits

    def next_page_size(self) -> int | None:
        # One refusal may have been chance, so the larger page gets one more try.
        if self._limits.smaller_page_helped == 1:
            self._limits.smaller_page_helped += 1
            return wanted_page_size(self._task)
        return self._limits.page_size_for(self._task)

    async def ask_for_less(self, query: Query, size: int | None, problem: Problem) -> bool:
        """What has worked in this run is not the cause, and is not tried smaller."""
        limits = self._limits
        limits.refusals += 1
        size_in_doubt = (size or 0) > limits.page_size.proven
        for smaller in _SMALLER_PAGES if size_in_doubt else ():
            if limits.page_size.proven <= smaller < (size or 0):
                size = smaller
                try:
                    return await self._with_smaller_page(query, smaller)
                except AskForLess as refusal:
                    problem = refusal.problem
        window_in_doubt = days_in(query.window) > limits.days.proven
        if len(query.ids) > 1:
            return await self._with_fewer_ids(query, size_in_doubt or window_in_doubt)
        for days in shorter_windows(query) if window_in_doubt else ():
            try:
                return await self._with_shorter_window(query, days, size)
            except AskForLess as refusal:
                problem = refusal.problem
        return await self._asker.give_up(query, problem, blame_id=True)

    async def _with_smaller_page(self, query: Query, size: int) -> bool:
        landed = await self._asker.answer(query, size)
        if self._limits.page_size.proven <= size:
            self._limits.page_size.lower_to(size)
            self._limits.smaller_page_helped += 1
        return landed

    async def _with_fewer_ids(self, query: Query, probe: bool) -> bool:
        limits, refused, landed = self._limits, len(query.ids), True
        if probe:
            # One id alone tells whether the page or the period is the trouble.
            before = limits.page_size.value, limits.days.value
            landed = await self._asker.resolve(query.about(query.ids[:1]))
            query = query.about(query.ids[1:])
            if before != (limits.page_size.value, limits.days.value):
                return await self._asker.resolve(query) and landed
        pieces = halves(query) if len(query.ids) > 1 else [query]
        landed = await self._asker.resolve_all(pieces) and landed
        if landed and limits.ids.proven < refused:
            limits.ids.lower_to(limits.ids.proven or refused // 2)
        return landed

    async def _with_shorter_window(self, query: Query, days: int, size: int | None) -> bool:
        """With the smallest page tried, as the page and the period may both be too large."""
        window = query.window
        first = within_days(window, days)[0]
        landed = await self._asker.answer(query.during(first), size)
        if self._limits.days.proven <= days:
            self._limits.days.lower_to(days)
        return await self._asker.resolve(query.during(Span(first.end, window.end))) and landed
