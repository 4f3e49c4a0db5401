"""Holds the queries that a dataset has not started yet, and yields them in time order.

Each query is cut from its block only when it is taken. So a limit that the run learns applies to
all the remaining work.
"""

import heapq
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import count

from harvester.job.model import Task
from harvester.plan.limits import Limits
from harvester.plan.packing import Block, Estimate, Packing, estimate, packings
from harvester.soap.query import Query
from harvester.timeline import Span


class _Cursor:
    """Marks the window and the id at which the next query of one block starts."""

    def __init__(self, packing: Packing) -> None:
        self.block = packing.block
        self.packing = packing
        self.windows = self.packing.windows()
        self.window = next(self.windows)
        self.ids_done = 0

    def rest(self) -> Iterator[Block]:
        """Yield the part of the block that has not been taken, as at most two blocks.

        It is divided by ids. Dividing it by time would leave a short window with half-empty pages.
        """
        query, done = self.block.query, self.ids_done
        for ids, start in (
            (query.ids[:done], self.window.end),
            (query.ids[done:], self.window.start),
        ):
            if ids and start < query.window.end:
                left = Query(query.template, ids, Span(start, query.window.end))
                yield replace(self.block, query=left)


class Backlog:
    def __init__(self, blocks: Iterable[Block], limits: Limits) -> None:
        self._limits = limits
        self._order = count()
        self._heap: list[tuple[bool, int, int, _Cursor]] = []
        self.repackings = 0
        self._add(blocks)

    def __iter__(self) -> Iterator[tuple[Task, Query]]:
        """Remove and yield each query with its task, cut to the limits known at that moment.

        Earlier windows come first, but ids that failed before come after all the others.
        """
        while self._heap:
            cursor = self._heap[0][-1]
            whole, done = cursor.block.query, cursor.ids_done
            if cursor.packing.is_outdated:
                self._repack()
            elif done < len(whole.ids):
                ids = whole.ids[done : done + cursor.packing.batch(cursor.window)]
                cursor.ids_done += len(ids)
                yield cursor.block.task, Query(whole.template, ids, cursor.window)
            else:
                heapq.heappop(self._heap)
                if window := next(cursor.windows, None):
                    cursor.window, cursor.ids_done = window, 0
                    self._push(cursor)

    def take_back(self, query: Query) -> bool:
        """Put a query back to be cut again, and return whether that was possible.

        It is possible only for the ids that were taken last, and only if the limits have changed.
        """
        if not self._heap or not (cursor := self._heap[0][-1]).packing.is_outdated:
            return False
        whole = cursor.block.query
        last = whole.ids[: cursor.ids_done][-len(query.ids) :]
        if query != Query(whole.template, last, cursor.window):
            return False
        cursor.ids_done -= len(last)
        return True

    def estimate(self) -> Estimate:
        """Estimate the queries and requests that have not been taken yet, at the present limits."""
        return estimate((b for *_, cursor in self._heap for b in cursor.rest()), self._limits)

    def _add(self, blocks: Iterable[Block]) -> None:
        """Choose how to cut each block under the present limits, and put it in the queue."""
        for packing in packings(blocks, self._limits):
            self._push(_Cursor(packing))

    def _push(self, cursor: _Cursor) -> None:
        """Queue a block by the start of its next window. Ids that failed before go last."""
        entry = cursor.block.failed_before, cursor.window.start, next(self._order), cursor
        heapq.heappush(self._heap, entry)

    def _repack(self) -> None:
        """Cut the remaining work again under the present limits, and add one to `repackings`."""
        cursors, self._heap = [cursor for *_, cursor in sorted(self._heap)], []
        self._add(block for cursor in cursors for block in cursor.rest())
        self.repackings += 1
