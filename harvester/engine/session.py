"""Runs all the datasets of one job concurrently. Each waits for those that supply its ids."""

import asyncio

from harvester.catalog.model import Dataset
from harvester.engine.context import Context, all_of
from harvester.engine.findings import note_intentions
from harvester.engine.settling import harvest_and_settle
from harvester.errors import JobError, OutputError
from harvester.plan.agenda import Agenda, refuse_if_too_large, rounds_of
from harvester.plan.discovery import parents_of
from harvester.plan.lookups import news_in
from harvester.plan.planner import Work
from harvester.plan.reruns import EVENTS
from harvester.plan.rounds import Round
from harvester.result import Failure
from harvester.text import abridged, printable

_MONTHS_SHOWN = 12


class Session:
    def __init__(self, context: Context, agenda: Agenda) -> None:
        self._context = context
        self._agenda = agenda
        self._done = {dataset: asyncio.Event() for dataset in agenda.parents}

    async def run(self) -> None:
        datasets, own = self._agenda.parents, self._agenda.own_id_wants
        await self._context.in_writer(self._agenda.begin)
        # The request for the user's own id may be refused, so other requests test the login first.
        first = [dataset for dataset in datasets if own and dataset.leads.own_id_from]
        await all_of(map(self._harvest, first))
        if own:
            await self._ask(own[0].template.dataset, Round.optional(own))
        await all_of(self._harvest(dataset) for dataset in datasets if dataset not in first)

    async def _harvest(self, dataset: Dataset) -> None:
        context, parents = self._context, self._agenda.parents[dataset]
        for parent in parents:
            await self._done[parent].wait()
        sources = parents_of(context.job).get(dataset, ())
        failed = sorted(p.name for p in sources if not context.report.of(p).complete)
        interrupted = context.client.is_interrupted or await self._ask_all(dataset, not failed)
        if dataset is EVENTS and context.job.follow_reruns:
            await self._follow_reruns()
        if failed and not interrupted:
            message = f"{', '.join(failed)} is incomplete, so some of its ids may be missing here"
            context.report.fail(dataset, Failure(dataset.name, "parent", message))
        context.report.finished(dataset, interrupted)
        self._done[dataset].set()

    async def _follow_reruns(self) -> None:
        report = self._context.report
        try:
            months = await self._context.in_writer(self._agenda.follow_reruns)
        except OutputError as error:
            report.fail(EVENTS, Failure(EVENTS.name, "output", str(error)))
            return
        if months:
            named = abridged(months, _MONTHS_SHOWN)
            report.warn(f"CCEE has re-run the accounting of {named}, which is asked for again")

    async def _ask_all(self, dataset: Dataset, parents_are_complete: bool) -> bool:
        """Run each round of a dataset's queries. Return True if the run was interrupted."""
        context = self._context
        course = await context.in_writer(self._agenda.course, dataset)
        if not parents_are_complete:
            # Whatever seems not to exist may be in the part of a parent that failed.
            course.warnings.clear()
            course.errors.clear()
        for error in course.errors:
            context.report.fail(dataset, Failure(dataset.name, "job", printable(error, 2000)))
        rounds, interrupted = rounds_of(course), False
        while not interrupted and (round := await context.in_writer(lambda: next(rounds, None))):
            interrupted = await self._ask(dataset, round)
        for warning in course.warnings:
            context.report.warn(warning)
        return interrupted

    async def _ask(self, dataset: Dataset, round: Round) -> bool:
        """Fetch what is missing of one round. Return True if the run was interrupted."""
        context = self._context
        context.report.excuses[dataset] = round.excuses
        if not (work := await self._plan(dataset, round)):
            return False
        interrupted = await harvest_and_settle(context, dataset, work)
        if round.excused:
            await context.in_writer(context.output.coverage.forget, round.excused)
        return interrupted

    async def _plan(self, dataset: Dataset, round: Round) -> Work | None:
        """Return the work that a round needs, or report a failure and return None if too large."""
        context, agenda = self._context, self._agenda
        work = await context.in_writer(agenda.missing, dataset, round.wants)
        estimate = agenda.estimate(work, context.limits)
        try:
            refuse_if_too_large(dataset.name, estimate.queries)
        except JobError as error:
            context.report.fail(dataset, Failure(dataset.name, "limit", str(error)))
            return None
        agenda.planned[dataset] += work.missing
        await context.in_writer(note_intentions, agenda, dataset, work.missing)
        for news in news_in(work.missing):
            context.report.warn(f"{dataset.name}: {news}")
        context.report.planned(dataset, estimate.requests)
        return work
