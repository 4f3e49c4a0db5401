"""One pass over a query's pages, each archived as it comes and counted against the total."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass

import pyarrow as pa

from harvester.client.problems import FailQuery, Interrupted, Problem, Setback, StartOver
from harvester.client.responses import interpret
from harvester.client.transport import Response
from harvester.engine.context import Context, all_of
from harvester.soap.query import Query, Scope
from harvester.soap.reply import Reply, parse_reply
from harvester.soap.request import envelope
from harvester.soap.rows import Rows, read_rows
from harvester.store.journal import Archived

MAX_PAGES = 10_000


@dataclass(frozen=True)
class Page:
    transaction_id: str | None
    rows: Rows | None = None
    """None for the "no data" fault."""
    records: int = 0
    number: int | None = None
    total_records: int | None = None
    total_pages: int | None = None
    warnings: tuple[str, ...] = ()


def _page(query: Query, reply: Reply, received_at: int) -> Page:
    beside = (f"an unknown element beside the records was not stored: {p}" for p in reply.unknown)
    return Page(
        reply.transaction_id,
        read_rows(query, reply, received_at),
        len(reply.records),
        reply.number,
        reply.total_records,
        reply.total_pages,
        (*reply.repairs, *beside),
    )


class Fetch:
    def __init__(
        self,
        context: Context,
        query: Query,
        page_size: int | None,
        attempts: int,
        resumed: int | None = None,
    ) -> None:
        self._context = context
        self._journal = context.output.journal
        self._attempts = attempts
        self._age = next(context.ages)
        self._setback: Setback | Interrupted | None = None
        self.query = query
        self.page_size = page_size
        """As asked; then as served, where the service cut it down."""
        self.answer = resumed
        self.pages: dict[int, Page] = {}

    @property
    def tables(self) -> list[pa.Table]:
        return [page.rows.table for _, page in sorted(self.pages.items()) if page.rows]

    async def first_page(self) -> Page:
        if self.answer is not None:
            await self._context.in_worker(self._load_archived, self.answer)
        if 1 not in self.pages:
            self.pages[1] = await self._context.client.send(self._call(1))
        return self.pages[1]

    def page_count(self) -> int:
        """From the first page's records: the size that a reply states cannot be trusted."""
        first = self.pages[1]
        total, served = first.total_records, first.records
        if first.number not in (None, 1) and served:
            raise self._moved(f"page {first.number} came for page 1", first)
        if total is None and (first.total_pages or 1) == 1:
            return 1
        if total is not None and served == total:
            return 1
        if not served or self.page_size is None or (total is not None and served > total):
            raise self._moved(f"the first page has {served} records of a stated {total}", first)
        count = first.total_pages or 1 if total is None else math.ceil(total / served)
        if count > MAX_PAGES:
            message = f"{count} pages, over the limit of {MAX_PAGES}: ask for less"
            raise FailQuery(Problem("limit", message, first.transaction_id))
        if total is not None:
            self.page_size = served
        return count

    async def other_pages(self) -> None:
        count = self.page_count()
        for number, page in self.pages.items():
            self._check(number, page, count)
        numbers = iter([number for number in range(2, count + 1) if number not in self.pages])
        workers = min(count - len(self.pages), self._context.job.concurrency)
        await all_of(self._work(numbers, count) for _ in range(workers))
        if self._setback:
            raise self._setback

    async def drop(self) -> None:
        """These pages are no use to a later run."""
        if self.answer is not None:
            await self._context.in_worker(self._journal.drop_query, self.answer)

    async def _work(self, numbers: Iterator[int], count: int) -> None:
        try:
            for number in numbers:
                page = await self._context.client.send(self._call(number))
                self._check(number, page, count)
                self.pages[number] = page
        except (Setback, Interrupted) as setback:
            self._setback = self._setback or setback

    def _check(self, number: int, page: Page, count: int) -> None:
        if number == 1:
            return
        first = self.pages[1]
        total, full = first.total_records, first.records
        if page.rows is None:
            raise self._moved(f"page {number} of {count} came back as no data", page)
        if page.total_records not in (None, total):
            raise self._moved(f"the total went from {total} to {page.total_records}", page)
        if total is None and page.total_pages not in (None, count):
            raise self._moved(f"the pages went from {count} to {page.total_pages}", page)
        if page.number not in (None, number):
            raise self._moved(f"page {page.number} came for page {number}", page)
        last = range(1, full + 1) if total is None else [total - full * (count - 1)]
        if page.records not in (last if number == count else [full]):
            raise self._moved(f"page {number} of {count} has {page.records} records", page)

    @staticmethod
    def _moved(what: str, page: Page) -> StartOver:
        message = f"the pages do not add up: {what}"
        return StartOver(Problem("incomplete", message, page.transaction_id))

    def _call(self, number: int) -> "_PageCall":
        return _PageCall(self, number, self.query.scope, self._age, self._attempts)

    def _load_archived(self, answer: int) -> None:
        for archived in self._journal.pages(answer):
            reply = parse_reply(archived.body or b"", self.query.dataset.service)
            self.pages[archived.page] = (
                _page(self.query, reply, archived.received_at)
                if isinstance(reply, Reply)
                else Page(archived.transaction_id)
            )

    async def _digest(self, number: int, outcome: Response | Setback) -> Page:
        context, now = self._context, time.time_ns() // 1000
        interpreted = interpret(outcome, self.query.dataset.service, context.redactor)
        content, code, message = interpreted.content, None, None
        if isinstance(content, Reply):
            page = _page(self.query, content, now)
        else:
            problem = content.problem if isinstance(content, Setback) else content
            page, code, message = Page(problem.transaction_id), problem.code, problem.message

        def archive() -> None:
            if self.answer is None:
                self.answer = self._journal.open_query(self.query, self.page_size)
            about = (page.transaction_id, now, code, message, interpreted.body)
            counted = not isinstance(content, Setback)
            self._journal.archive(Archived(self.answer, number, *about), counted)

        await context.journaled(archive)
        if isinstance(content, Setback):
            raise content
        return page


@dataclass
class _PageCall:
    owner: Fetch
    number: int
    scope: Scope
    age: int
    attempts: int

    def is_wanted(self) -> bool:
        return self.owner._setback is None

    def envelope(self) -> bytes:
        owner = self.owner
        owner._context.report.sent(self.scope.dataset)
        return envelope(owner.query, owner._context.login, self.number, owner.page_size)

    async def receive(self, outcome: Response | Setback) -> Page:
        page = await self.owner._digest(self.number, outcome)
        self.owner._context.report.answered(self.scope.dataset)
        return page
