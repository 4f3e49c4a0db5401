"""One job against one server: every dataset at once, each as soon as its parents are done."""

import asyncio

from harvester.catalog.model import Dataset
from harvester.engine.context import Context, all_of
from harvester.engine.harvest import Harvest
from harvester.engine.landing import Landing
from harvester.errors import JobError
from harvester.plan.agenda import Agenda, refuse_if_too_large
from harvester.plan.planner import Work
from harvester.result import Failure


class Session:
    def __init__(self, context: Context, agenda: Agenda) -> None:
        self._context = context
        self._agenda = agenda
        self._done = {dataset: asyncio.Event() for dataset in agenda.parents}

    async def run(self) -> None:
        await all_of(map(self._harvest, self._agenda.parents))

    async def _harvest(self, dataset: Dataset) -> None:
        context, parents = self._context, self._agenda.parents[dataset]
        for parent in parents:
            await self._done[parent].wait()
        interrupted = context.client.is_interrupted
        if not interrupted and (work := await self._plan(dataset)):
            harvest = Harvest(context, dataset, work, Landing(context, dataset, work))
            await harvest.run()
            interrupted = harvest.interrupted
        failed = sorted(p.name for p in parents if not context.report.of(p).complete)
        if failed and not interrupted:
            message = f"{', '.join(failed)} is incomplete, so some of its ids may be missing here"
            context.report.fail(dataset, Failure(dataset.name, "parent", message))
        context.report.finished(dataset, interrupted)
        self._done[dataset].set()

    async def _plan(self, dataset: Dataset) -> Work | None:
        context, agenda = self._context, self._agenda
        work, warnings = await context.in_writer(agenda.work, dataset)
        if all(context.report.of(parent).complete for parent in agenda.parents[dataset]):
            for warning in warnings:
                context.report.warn(warning)
        estimate = agenda.estimate(work, context.limits)
        try:
            refuse_if_too_large(dataset.name, estimate.queries)
        except JobError as error:
            context.report.fail(dataset, Failure(dataset.name, "limit", str(error)))
            return None
        context.report.planned(dataset, estimate.requests)
        return work
