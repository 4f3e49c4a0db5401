"""Fetches pages for the probe, and finds for each dataset a small query that returns rows."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import islice

import pyarrow as pa

from harvester.catalog.model import Dataset
from harvester.catalog.values import Id, OptionValue, Row
from harvester.check.caller import Caller, Content
from harvester.check.report import Report, Setting, code_of
from harvester.check.trials import Trial, Trials
from harvester.client.problems import AskForLess, Denied, RequestFailure, SlowDown
from harvester.job.model import Job, Task
from harvester.plan.discovery import sources_of
from harvester.plan.limits import wanted_page_size
from harvester.soap.identity import spans_of
from harvester.soap.query import Query, QueryTemplate
from harvester.soap.reply import Reply
from harvester.soap.rows import read_rows
from harvester.store.plain import json_rows
from harvester.timeline import PLAUSIBLE, Span, widen

_MOST_TRIES = 6
_LIST_TO_SEARCH = 10


class Unsettled(Exception):
    """The replies do not answer the question. The text says why, in our own words."""


class Refused(Unsettled):
    """The request asks for more than the service takes."""


@dataclass(frozen=True)
class Finding:
    """The result of one experiment, with the job settings that it suggests."""

    text: str
    """This is published, so it has only counts and our own words."""
    settings: tuple[Setting, ...] = ()


@dataclass(frozen=True)
class Page:
    """One reply with its rows. `reply` and `table` are None for "no data"."""

    query: Query
    size: int | None
    reply: Reply | None
    table: pa.Table | None

    @property
    def count(self) -> int:
        """The number of records in this page, which may differ from its number of rows."""
        return len(self.reply.records) if self.reply else 0

    @property
    def total(self) -> int | None:
        """The total number of records of the answer, or None if the reply does not state it."""
        return self.reply.total_records if self.reply else 0

    @property
    def rows(self) -> list[Row]:
        """The rows as dicts, without the provenance columns and `_extra`."""
        rows = json_rows(self.table) if self.table else []
        return [{k: v for k, v in row.items() if not k.startswith("_")} for row in rows]

    @property
    def keys(self) -> list[tuple[object, ...]]:
        """The values of the key columns of each row, in the order of the reply."""
        return [tuple(row[name] for name in self.query.dataset.key) for row in self.rows]

    @property
    def starts(self) -> list[int]:
        """The start of each row that has a real date, in epoch seconds."""
        if not self.table:
            return []
        starts = spans_of(self.query.dataset, self.table)[0].drop_null().to_pylist()
        return [start for start in starts if PLAUSIBLE.start < start < PLAUSIBLE.end]


def with_filters(query: Query, **changes: OptionValue | None) -> Query:
    """Return the query with some filters changed. A value of None removes the filter."""
    template = query.template
    filters = {k: v for k, v in {**template.filters, **changes}.items() if v is not None}
    return replace(
        query, template=QueryTemplate.of(template.dataset, template.by, filters, template.profile)
    )


@dataclass
class Sampler:
    job: Job
    caller: Caller
    trials: Trials
    report: Report
    failed: dict[str, str]
    """The operations that get no more requests, each with the code of its failure."""
    _samples: dict[Task, Page | None] = field(default_factory=dict)

    async def page(self, query: Query, size: int | None, number: int = 1) -> Page:
        """Fetch the page with this `number`, in pages of `size` records.

        Raise `Refused` if the request asks for too much, `Unsettled` for other failures, and
        `OutOfRequests` if the probe may send no more.
        """
        self._require_working(query.dataset)
        return self._read(query, size, await self.caller.ask(query, size, number))

    async def page_or_smaller(self, query: Query, size: int | None) -> Page:
        """Fetch the first page of the query, or of a smaller query if this one is refused."""
        self._require_working(query.dataset)
        trial, content = await self.caller.attempt(Trial(query, size))
        return self._read(trial.query, trial.page_size, content)

    async def sample(self, task: Task) -> Page:
        """Return a page that has rows for one id, or raise `Unsettled` if none is found.

        The result is remembered, so each task is searched only once.
        """
        if task not in self._samples:
            self._samples[task] = await self._search(task)
        if (sample := self._samples[task]) is None:
            raise Unsettled("the ids and periods that were tried have no data")
        return sample

    def ids_beside(self, task: Task, query: Query) -> list[Id]:
        """Return the task's other ids that could go in the same request as the query's."""
        asked_alike = query.template.by, query.template.profile
        wants = [
            w for w in self.trials.wants(task) if (w.template.by, w.template.profile) == asked_alike
        ]
        return list(dict.fromkeys(id for want in wants for id in want.ids if id not in query.ids))

    async def _search(self, task: Task) -> Page | None:
        """Try a few ids and windows, and return the first page that has rows, or None.

        If the task has no ids yet, the datasets that supply them are sampled first. Raise `Refused`
        if no page had rows and a request was refused.
        """
        if not self.trials.wants(task):
            parents = {parent for _, parent in sources_of(task)}
            for parent in (each for each in self.job.tasks if each.dataset in parents):
                await self.sample(parent)
        size, refusal = wanted_page_size(task), None
        for query in islice(dict.fromkeys(self._candidates(task)), _MOST_TRIES):
            try:
                page = await self._for_one_id(query, size)
            except Refused as refused:
                refusal = refused
                continue
            if page.table:
                self.trials.learn(page.query, page.table)
                return page
            size = page.size
        if refusal:
            raise refusal
        return None

    async def _for_one_id(self, query: Query, size: int | None) -> Page:
        """Fetch a page for one of the query's ids, preferably one that has rows."""
        if len(query.ids) > 1 and (ids := query.template.id_list):
            named = (row[ids.column] for row in (await self.page(query, size)).rows)
            query = query.about((next((id for id in named if id in query.ids), query.ids[0]),))
        return await self.page_or_smaller(query, size)

    def _candidates(self, task: Task) -> Iterator[Query]:
        """Yield queries for various ids and windows, because any one of them may have no data."""
        wants = self.trials.wants(task)
        for want in wants[:1]:
            latest, earliest = self.trials.windows(want)
            yield Query(want.template, want.ids[:1], latest)
            if takes_lists(task):
                yield Query(want.template, want.ids[:_LIST_TO_SEARCH], latest)
            yield Query(want.template, want.ids[:1], earliest)
        for place in (1, -1, 2):
            for want in wants:
                window = self.trials.windows(want)[place == -1]
                yield Query(want.template, (want.ids[place % len(want.ids)],), window)

    def _require_working(self, dataset: Dataset) -> None:
        """Raise `Unsettled` if the dataset's operation has failed and gets no more requests."""
        if code := self.failed.get(dataset.service.action):
            raise Unsettled(f"{dataset.service.action} fails ({code})")

    def _read(self, query: Query, size: int | None, content: Content) -> Page:
        """Turn a request's result into a `Page`, and report anything unexpected in the reply.

        Raise `Refused` if the request asked for too much, and `Unsettled` for other failures. After
        a denial or a refusal for the quota, the operation gets no more requests.
        """
        if isinstance(content, AskForLess):
            raise Refused(f"the request is refused ({code_of(content.problem)})")
        if isinstance(content, RequestFailure):
            action, code = query.dataset.service.action, code_of(content.problem)
            if isinstance(content, Denied | SlowDown):
                self.failed[action] = code
            raise Unsettled(f"{action} fails ({code})")
        if not isinstance(content, Reply):
            return Page(query, size, None, None)
        rows = read_rows(query, content, 0)
        self.report.surprises(query.dataset, content, rows.extra_paths)
        return Page(query, size, content, rows.table)


def has_option(task: Task, name: str) -> bool:
    """Return True if the task's dataset offers this option, whether or not the job sets it."""
    return any(option.name == name for option in task.dataset.options)


def takes_lists(task: Task) -> bool:
    """Return True if one request of this task can have several ids."""
    return any(task.dataset.selector(by).per_request > 1 for by in task.lists)


def unit_around(page: Page) -> Span:
    """Return the smallest period, such as a day, that has the start of the page's first row.

    The unit is the smallest that the dataset can request. If that row starts before the page's
    window, or no row has a date, the window's start is used.
    """
    windows, window = page.query.dataset.windows, page.query.window
    assert windows
    start = max(window.start, min((s for s in page.starts if s < window.end), default=0))
    return widen(Span(start, start + 1), windows.grain)
