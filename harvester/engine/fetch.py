"""Downloads the pages of one query, archives each one, and checks their counts.

The first page gives the total, and the other pages are then requested together. Each must have the
number of records that the total implies, or else the query starts again. If the service gives no
total, the pages are requested one after another until one is not full.
"""

import asyncio
import math
from collections.abc import Iterator
from dataclasses import dataclass

import pyarrow as pa

from harvester.client.call import Tries
from harvester.client.problems import (
    AskForLess,
    AskInOnePage,
    FailQuery,
    Interrupted,
    Problem,
    RequestFailure,
    StartOver,
)
from harvester.client.responses import interpret
from harvester.client.transport import Response
from harvester.engine.context import Context, all_of
from harvester.engine.probe import Probe
from harvester.plan.limits import Sizes
from harvester.plan.packing import days_in
from harvester.plan.splitting import halves
from harvester.soap.identity import contents_of
from harvester.soap.query import Query, QueryTemplate
from harvester.soap.reply import Reply, parse_reply
from harvester.soap.request import envelope
from harvester.soap.rows import Rows, read_rows
from harvester.store.journal import Archived

MAX_PAGES = 10_000
_SMALLEST_CUT = 50
"""With no paging header, a first page of this many records or more may have been cut short."""
_TARGET_BYTES = 12 * 2**20
_TARGET_SHARE_OF_TIMEOUT = 1 / 3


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
    """Read a reply's records into a `Page`, with warnings about repairs and unknown elements."""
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


def _too_many_pages(count: int | str, first: Page) -> Problem:
    """Return the problem to report for an answer that has more than `MAX_PAGES` pages."""
    message = f"{count} pages, over the limit of {MAX_PAGES}: ask for less"
    return Problem("limit", message, first.transaction_id)


class Fetch:
    """Makes one pass over a query's pages. `resumed` is the journal's id of an earlier pass."""

    def __init__(
        self,
        context: Context,
        query: Query,
        page_size: int | None,
        tries: Tries,
        resumed: int | None = None,
    ) -> None:
        self._context = context
        self._journal = context.output.journal
        self._tries = tries
        self._observations = context.observations_of(query.template)
        self._refused = self._observations.refused
        self._age = next(context.ages)
        self._failure: RequestFailure | Interrupted | None = None
        self._load: float | None = None
        self.query = query
        self.asked_size = page_size
        self.page_size = page_size
        """The size that was asked for, or the smaller one that the service proved to use."""
        self.answer = resumed
        """The journal's id for these pages, or None until the first one is archived."""
        self.pages: dict[int, Page] = {}

    @property
    def tables(self) -> list[pa.Table]:
        """The rows of each page fetched so far, in page order, without the "no data" pages."""
        return [page.rows.table for _, page in sorted(self.pages.items()) if page.rows]

    async def page(self, number: int) -> Page:
        """Request, archive and return one page, or raise a `RequestFailure`.

        The page is not checked against the other pages, and is not added to `pages`.
        """
        return await self._context.client.send(self._call(number))

    async def first_page(self) -> Page:
        """Return page 1, and request it if it is not held. Raise a `RequestFailure` if that fails.

        A resumed query first loads all its archived pages. If this run has already had the same
        query and page size refused, `AskForLess` is raised without a request.
        """
        if self.answer is not None:
            await self._context.in_worker(self._load_archived, self.answer)
        if 1 not in self.pages:
            if problem := self._refused.get((self.query, self.asked_size)):
                raise AskForLess(problem)
            try:
                self.pages[1] = await self._context.client.send(self._call(1))
            except AskForLess as refusal:
                self._refused[self.query, self.asked_size] = refusal.problem
                raise
        return self.pages[1]

    def page_count(self) -> int | None:
        """Return the number of pages, or None if the reply does not say and there may be more.

        It is computed from the first page's records, because the page size that a reply states
        cannot be trusted. `page_size` is corrected in the same way. Raise `StartOver` if the first
        page contradicts itself, and `FailQuery` if there are more than `MAX_PAGES` pages.
        """
        first = self.pages[1]
        total, served = first.total_records, first.records
        if first.number not in (None, 1) and served:
            raise self._inconsistent(f"page {first.number} came for page 1", first)
        if total is None and first.total_pages is None:
            return None if self._may_be_full(served) else 1
        if total is None and (first.total_pages or 1) == 1:
            return 1
        if total is not None and served == total:
            return 1
        if not served or self.page_size is None or (total is not None and served > total):
            raise self._inconsistent(
                f"the first page has {served} records of a stated {total}", first
            )
        count = first.total_pages or 1 if total is None else math.ceil(total / served)
        if count > MAX_PAGES:
            raise FailQuery(_too_many_pages(count, first))
        if total is not None:
            self.page_size = served
        return count

    async def other_pages(self) -> None:
        """Fetch and check the pages after the first. Raise a `RequestFailure` if one fails."""
        if (count := self.page_count()) is None:
            await self._pages_until_short()
            return
        for number, page in self.pages.items():
            self._check(number, page, count)
        numbers = iter([number for number in range(2, count + 1) if number not in self.pages])
        workers = min(count - len(self.pages), self._context.job.concurrency)
        await all_of(self._fetch_pages(numbers, count) for _ in range(workers))
        if isinstance(self._failure, AskForLess):
            self._refused[self.query, self.asked_size] = self._failure.problem
        if self._failure:
            raise self._failure

    def record_limits(self, sizes: Sizes) -> None:
        """Record in `sizes` the number of ids, the days and the page size that page 1 worked with.

        If the service sent a shorter page than was asked for and has more records, that is recorded
        as its limit. Otherwise the reply's time and bytes are recorded, to adjust the page size.
        """
        first, asked = self.pages[1], self.asked_size or 0
        served, total = first.records, first.total_records or 0
        is_cut = 0 < served < min(asked, total)
        sizes.ids.worked(len(self.query.ids), served > 0)
        sizes.days.worked(days_in(self.query.window), served > 0)
        sizes.page.worked(served if is_cut else asked, served > 0)
        if is_cut:
            says_so = first.total_pages == math.ceil(total / served) > math.ceil(total / asked)
            sizes.page.refused(served + 1, fits=served, sure=says_so)
        elif self._load is not None:
            sizes.page.timed(asked, served, self._load)

    async def drop(self) -> None:
        """Discard the pages in the journal, so that no later run resumes from them."""
        if self.answer is not None:
            await self._context.in_worker(self._journal.drop_query, self.answer)

    def _may_be_full(self, served: int) -> bool:
        """Return True if more pages may follow a first page of `served` records and no total.

        That is so if the page is full, or if it has at least 50 records and no longer page was
        seen. It also updates the length of the longest page seen.
        """
        asked = self.asked_size or 0
        may_be_cut = max(_SMALLEST_CUT, self._observations.longest_page) <= served < asked
        self._observations.longest_page = max(self._observations.longest_page, served)
        return 0 < served == asked or may_be_cut

    async def _pages_until_short(self) -> None:
        """Fetch one page after another until one is not full, for a reply that has no total."""
        first = self.pages[1]
        self.page_size = full = first.records
        for number in range(2, MAX_PAGES + 1):
            try:
                page = self.pages.get(number) or await self._context.client.send(self._call(number))
            except AskForLess:
                self._accept_single_page(f"page {number} is refused", first)
                return
            if not self._adds_records(number, page):
                if page.records and number == 2:
                    self._accept_single_page("page 1 came again for page 2", page)
                return
            if page.records > full:
                raise self._inconsistent(f"page {number} has {page.records} records", page)
            self.pages[number] = page
            if page.records < full:
                return
        raise FailQuery(_too_many_pages("more", first))

    def _adds_records(self, number: int, page: Page) -> bool:
        """Return False if a page is empty or repeats the page before it, and otherwise True."""
        before = self.pages[number - 1].rows
        if not page.records or page.rows is None or before is None:
            return False
        old, new = (contents_of(self.query.dataset, rows.table) for rows in (before, page.rows))
        return set(old.to_pylist()) != set(new.to_pylist())

    def _accept_single_page(self, what: str, page: Page) -> None:
        """Accept the first page as the complete answer with a warning, or raise `AskInOnePage`.

        It is accepted only if it is the only page, has fewer records than were asked for, and the
        query cannot be split. `what` tells the error's reader why there is no next page.
        """
        if self.page_size == self.asked_size or len(self.pages) > 1 or halves(self.query):
            raise self._no_next_page(what, page)
        self._context.report.warn(
            f"{self.query.dataset.name}: the service states no total and gives no second page, so "
            f"a page of {self.page_size:,} records was accepted as the complete answer"
        )

    @staticmethod
    def _no_next_page(what: str, page: Page) -> AskInOnePage:
        """Return the error for a service that gives no next page. `what` says what happened."""
        message = f"the answer may not fit on one page, and {what}"
        return AskInOnePage(Problem("incomplete", message, page.transaction_id))

    async def _fetch_pages(self, numbers: Iterator[int], count: int) -> None:
        """Fetch, check and keep the pages in `numbers`, an iterator that several tasks share.

        `count` is the answer's number of pages. A failure is not raised: the first one is kept in
        `_failure`, which stops the other tasks too.
        """
        try:
            for number in numbers:
                page = await self._context.client.send(self._call(number))
                self._check(number, page, count)
                self.pages[number] = page
        except (RequestFailure, Interrupted) as failure:
            self._failure = self._failure or failure

    def _check(self, number: int, page: Page, count: int) -> None:
        """Raise `StartOver` unless a page agrees with page 1 in its totals, number and length.

        `count` is the answer's number of pages. If page 1 came in place of a later page, the error
        is `AskInOnePage`. Page 1 itself is not checked.
        """
        if number == 1:
            return
        first = self.pages[1]
        total, full = first.total_records, first.records
        if page.rows is None:
            raise self._inconsistent(f"page {number} of {count} came back as no data", page)
        if page.total_records not in (None, total):
            raise self._inconsistent(f"the total went from {total} to {page.total_records}", page)
        if total is None and page.total_pages not in (None, count):
            raise self._inconsistent(f"the pages went from {count} to {page.total_pages}", page)
        if page.number == 1:
            raise self._no_next_page(f"page 1 came for page {number}", page)
        if page.number not in (None, number):
            raise self._inconsistent(f"page {page.number} came for page {number}", page)
        last = range(1, full + 1) if total is None else [total - full * (count - 1)]
        if page.records not in (last if number == count else [full]):
            raise self._inconsistent(f"page {number} of {count} has {page.records} records", page)

    @staticmethod
    def _inconsistent(what: str, page: Page) -> StartOver:
        """Return the error for pages that do not agree. `what` says how they differ."""
        message = f"the pages do not add up: {what}"
        return StartOver(Problem("incomplete", message, page.transaction_id))

    def _call(self, number: int) -> "_PageCall":
        """Return the request for the page with this number, ready for the client to send."""
        return _PageCall(self, number, self.query.template, self._age, self._tries)

    def _load_archived(self, answer: int) -> None:
        """Fill `pages` with the replies that the journal has archived under the id `answer`."""
        for archived in self._journal.pages(answer):
            reply = parse_reply(archived.body or b"", self.query.dataset.service)
            self.pages[archived.page] = (
                _page(self.query, reply, archived.received_at)
                if isinstance(reply, Reply)
                else Page(archived.transaction_id)
            )

    async def _receive(
        self, number: int, outcome: Response | RequestFailure, seconds: float
    ) -> Page:
        """Parse and archive the response for page `number`. Return the page or raise its failure.

        Failures are archived too. `seconds` is the time that the request took. For page 1, that
        time and the size of the reply are kept for `record_limits`.
        """
        context, now = self._context, self._context.output.clock.micros()
        interpreted = interpret(outcome, self.query.dataset.service, context.redactor)
        content, code, message = interpreted.content, None, None
        if isinstance(content, Reply):
            page = _page(self.query, content, now)
        else:
            problem = content.problem if isinstance(content, RequestFailure) else content
            page, code, message = Page(problem.transaction_id), problem.code, problem.message
        if number == 1:
            self._load = max(
                seconds / context.job.timeout / _TARGET_SHARE_OF_TIMEOUT,
                len(interpreted.body or b"") / _TARGET_BYTES,
            )
        first = self.pages.get(1)
        is_uncounted = first and first.total_records is None and first.total_pages is None
        is_past_the_end = is_uncounted and not self._adds_records(number, page)

        answered = None
        if (
            isinstance(outcome, Response)
            and not isinstance(content, RequestFailure)
            and not is_past_the_end
        ):
            clock = context.output.clock
            answered = clock.answer_time(now, outcome.date), bool(clock.skew)

        def archive() -> None:
            """Save the response in the journal, and first add the query if it is not there yet."""
            if self.answer is None:
                self.answer = self._journal.open_query(self.query, self.page_size)
            about = (page.transaction_id, now, code, message, interpreted.body)
            self._journal.archive(Archived(self.answer, number, *about), answered)

        await context.journaled(archive)
        if isinstance(content, RequestFailure):
            raise content
        return page


@dataclass
class _PageCall:
    """Implements the client's `Call` for one page of a `Fetch`."""

    owner: Fetch
    number: int
    template: QueryTemplate
    age: int
    tries: Tries
    sent_at: float = 0

    def is_wanted(self) -> bool:
        """Return False once another page of the same query has failed or was interrupted."""
        return self.owner._failure is None

    def envelope(self) -> bytes:
        """Return the request's SOAP body, count the request as sent, and note the time."""
        owner, self.sent_at = self.owner, asyncio.get_running_loop().time()
        owner._context.report.sent(self.template.dataset)
        return envelope(owner.query, owner._context.login, self.number, owner.page_size)

    async def receive(self, outcome: Response | RequestFailure) -> Page:
        """Archive the response, count it as answered and return its page, or raise its failure."""
        seconds = asyncio.get_running_loop().time() - self.sent_at
        page = await self.owner._receive(self.number, outcome, seconds)
        self.owner._context.report.answered(self.template.dataset)
        return page

    def as_probe(self) -> Probe:
        """Return a request for page 1 of the same query, which only tests the service."""
        return Probe(self.owner._context, self.owner.query, self.owner.page_size)
