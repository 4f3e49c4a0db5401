"""Gives one dataset's answers and failures to the store."""

import time
from collections.abc import Sequence
from contextlib import suppress

from harvester.catalog.model import Dataset
from harvester.client.problems import Problem
from harvester.engine.context import Context
from harvester.engine.fetch import Fetch
from harvester.errors import OutputError
from harvester.plan.planner import Work
from harvester.soap.answer import distinct_rows
from harvester.soap.query import Query
from harvester.store.journal.coverage import Entry
from harvester.store.layout import Partition


class Landing:
    def __init__(self, context: Context, dataset: Dataset, work: Work | None) -> None:
        """`work` is None for the queries of a deletion check, whose failures are not stored."""
        self._context = context
        self._dataset = dataset
        self._work = work
        self._pending_is_noted = False
        self.problems: list[Problem] = []

    def waiting(self) -> list[Partition]:
        """Return the dataset's partitions with staged answers, unless kept for a deletion check."""
        return self._context.partition_writer.waiting(self._dataset)

    async def prepare_for(self, query: Query) -> None:
        """If the output is a lake, download the query's partitions that are not here yet.

        This is done before the query is sent, so that its answer is newer than the lake's copy. A
        failed download is ignored here.
        """
        context = self._context
        for partition in (
            context.partition_writer.partitions_for(query) if context.output.is_lake else ()
        ):
            if not context.output.files.is_here(partition):
                with suppress(OutputError):  # It is tried again, and reported, at the commit.
                    await context.in_worker(context.output.files.fetch, partition)

    async def commit(self, partition: Partition) -> None:
        """Commit a partition, unless that would delete rows and so needs a deletion check."""
        context = self._context
        if rows := await context.in_writer(context.partition_writer.commit_if_safe, partition):
            context.report.committed(self._dataset, str(partition), rows)

    async def keep(self, answered: Query, passes: Sequence[Fetch]) -> None:
        """Stage the complete answer to a query for the next commit, and report its warnings.

        `passes` are the downloads of the query whose pages together make the answer.
        """
        report, name = self._context.report, self._dataset.name
        for page in (page for fetched in passes for page in fetched.pages.values()):
            report.note_extra(self._dataset, page.rows.extra_paths if page.rows else ())
            for warning in page.warnings:
                report.warn(f"{name}: {warning}")
        if await self._context.in_worker(self._stage, answered, passes):
            key = ", ".join(self._dataset.key)
            report.warn(f"{name}: records that differ share a key ({key}); all are kept")

    def _stage(self, answered: Query, passes: Sequence[Fetch]) -> int:
        """Close the query in the journal, and give its distinct rows to the partition writer.

        Return the number of conflicts, in which different records have the same key.
        """
        context, journal = self._context, self._context.output.journal
        self._note_pending()
        answer, *others = (fetched.answer or 0 for fetched in passes)
        # The archive returns pages in this order too, so a rebuild keeps the same rows.
        pages = sorted(
            (number, fetched.answer or 0, page.rows.table)
            for fetched in passes
            for number, page in fetched.pages.items()
            if page.rows
        )
        rows, conflicts = distinct_rows(answered, [table for _, _, table in pages])
        context.partition_writer.stage(journal.close_query(answer, answered, others), rows)
        return conflicts

    async def fail(self, query: Query, problem: Problem, blame_id: bool) -> None:
        """Report a failed query, add its problem to `problems`, and record the query as pending.

        It is not recorded if the run was refused access, or if it belongs to a deletion check. With
        `blame_id`, its id is requested alone next time.
        """
        self._context.report.query_failed(query, problem)
        self.problems.append(problem)
        # A run that was refused access must not change the output.
        if self._work and not self._context.client.access_problem:
            await self._context.in_worker(self.note_failure, query, problem, blame_id)

    def note_failure(self, query: Query, problem: Problem, alone: bool = False) -> None:
        """Record a query as pending. `alone` means that its id is requested alone next time."""
        self._note_pending()
        failure = Entry(
            query.window, time.time(), problem.transaction_id, problem.code, problem.message, alone
        )
        self._context.output.coverage.note_failure(query, failure)

    def _note_pending(self) -> None:
        """Record all the work as pending, once, so that `status` shows what a kill left undone."""
        if self._work and not self._pending_is_noted:
            self._pending_is_noted = True
            pending = (query for want in self._work.missing for query in want.queries())
            self._context.output.coverage.add_pending(pending)
