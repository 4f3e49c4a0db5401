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
        """Fetch all the job's datasets concurrently, each after those that supply its ids.

        If the user's own id must be looked up, the datasets whose answers leave it out go first.
        The request for that id follows, and then all the other datasets.
        """
        datasets, own = self._agenda.parents, self._agenda.own_id_wants
        await self._context.in_writer(self._agenda.begin)
        # The request for the user's own id may be refused, so other requests test the login first.
        first = [dataset for dataset in datasets if own and dataset.discovery.own_id_from]
        await all_of(map(self._harvest, first))
        if own:
            await self._ask(own[0].template.dataset, Round.optional(own))
        await all_of(self._harvest(dataset) for dataset in datasets if dataset not in first)

    async def _harvest(self, dataset: Dataset) -> None:
        """Wait for the datasets that this one depends on, fetch it, and report that it has ended.

        It gets a failure if a dataset that supplies its ids is incomplete. After the accounting
        events, it also looks for months that CCEE has re-run, if the job asks for that.
        """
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
        """Arrange to fetch again the months whose accounting CCEE has re-run, and warn of them.

        An `OutputError` is reported as a failure, and is not raised.
        """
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
        """Fetch all that a dataset lacks, and return True if the run was interrupted.

        The queries go in rounds, and the answers of one round decide the next. The warnings and
        errors from planning are reported. If `parents_are_complete` is False, those found before
        the first round are dropped, because an id that seems not to exist may be in the data that
        failed.
        """
        context = self._context
        state = await context.in_writer(self._agenda.round_state, dataset)
        if not parents_are_complete:
            # Whatever seems not to exist may be in the part of a parent that failed.
            state.warnings.clear()
            state.errors.clear()
        for error in state.errors:
            context.report.fail(dataset, Failure(dataset.name, "job", printable(error, 2000)))
        rounds, interrupted = rounds_of(state), False
        while not interrupted and (round := await context.in_writer(lambda: next(rounds, None))):
            interrupted = await self._ask(dataset, round)
        for warning in state.warnings:
            context.report.warn(warning)
        return interrupted

    async def _ask(self, dataset: Dataset, round: Round) -> bool:
        """Fetch and commit what the output lacks of one round. Return True if interrupted.

        Refused queries that the round does not need are not reported, and do not stay pending.
        """
        context = self._context
        context.report.excuses[dataset] = round.excuses
        if not (work := await self._plan(dataset, round)):
            return False
        interrupted = await harvest_and_settle(context, dataset, work)
        if round.excused:
            await context.in_writer(context.output.coverage.forget, round.excused)
        return interrupted

    async def _plan(self, dataset: Dataset, round: Round) -> Work | None:
        """Return what the output lacks of a round, and add it to the job's note and progress.

        If it needs too many queries, report a failure and return None.
        """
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
