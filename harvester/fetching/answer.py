"""Harvests what a question lacks, and then reads the rows that it asks for."""

import logging
import time
from collections.abc import Iterator, Mapping
from graphlib import TopologicalSorter
from pathlib import Path

import pyarrow as pa

from harvester.catalog.model import ID_LISTS, Kind
from harvester.client.access import Destination
from harvester.engine.background import BackgroundRun
from harvester.fetching.progress import shown_progress
from harvester.fetching.question import job_for
from harvester.plan.agenda import Agenda, datasets_of
from harvester.plan.options import Options
from harvester.plan.wants import Want
from harvester.result import IncompleteRun, Result
from harvester.settings.values import load_settings
from harvester.soap.query import ONE_DAY, Query
from harvester.store.opening import reading
from harvester.store.read.returned import returned_batches
from harvester.store.read.rows import Selection, folder_schema
from harvester.text import printable
from harvester.timeline import merge, widen

_LOG = logging.getLogger("harvester")


class Fetch:
    def __init__(
        self,
        dataset: str,
        arguments: Mapping[str, object],
        output: Path | str | None,
        refresh: bool,
    ) -> None:
        """Check the arguments. A mistake raises JobError, and nothing has been sent."""
        self._job = job_for(dataset, arguments)
        self._options = Options(load_settings(), output, refresh)
        self._destination = Destination.of(self._job, self._options.settings)
        self.dataset = self._job.tasks[0].dataset
        self.schema = folder_schema(self.dataset)
        self.place = self._options.place(self._job)

    def harvest(self) -> None:
        """Fetch what the output lacks, and raise IncompleteRun unless it all arrives."""
        with shown_progress() as watcher:
            result = BackgroundRun([self._job], self._options, watcher).run()
        self._accept(result)

    async def aharvest(self) -> None:
        with shown_progress() as watcher:
            result = await BackgroundRun([self._job], self._options, watcher).arun()
        self._accept(result)

    def batches(self) -> Iterator[pa.Table]:
        return returned_batches(self.place, self._selection(), self._queries())

    def table(self) -> pa.Table:
        return pa.concat_tables([*self.batches()] or [self.schema.empty_table()])

    def _accept(self, result: Result) -> None:
        own = (each for each in result.datasets if each.dataset == self.dataset.name)
        gaps = [f"{each.dataset}: {line}" for each in own for line in each.silences().values()]
        for warning in (*result.warnings, *(gaps if result.complete else ())):
            _LOG.warning("%s", printable(warning, 2000))
        if not result.complete:
            raise IncompleteRun(result)

    def _queries(self) -> list[Query]:
        """Return the queries that the job consists of, whichever run sent them."""
        freshness = self._options.freshness(self._job, int(time.time()))
        with reading(self.place, datasets_of(self._job)) as output:
            agenda = Agenda(self._job, output, freshness, self._destination.profile or 0)
            for dataset in TopologicalSorter(agenda.parents).static_order():
                agenda.round_state(dataset)
        wants = (each for want in agenda.asked[self.dataset] for each in _ways_to_ask(want))
        return [query for want in wants for query in want.queries()]

    def _selection(self) -> Selection:
        """Select the ids and periods that were asked for, since a reply may hold others too."""
        dataset, task = self.dataset, self._job.tasks[0]
        ids = {ID_LISTS[name].column: v for name, v in task.lists.items() if isinstance(v, tuple)}
        windows, periods = dataset.windows, []
        # A snapshot's month, and the date that `tipo_data` chooses, are not the row's own dates.
        if dataset.span and windows and dataset.kind is not Kind.SNAPSHOT and not windows.only_with:
            periods = merge(widen(period, windows.grain) for period in task.periods)
        in_key = ids if ids.keys() <= set(dataset.key) else {}
        return Selection(dataset, tuple(self.schema.names), in_key, tuple(periods))


def _ways_to_ask(want: Want) -> Iterator[Want]:
    """Yield each way in which a run may ask for the same rows, when a service calls for it."""
    yield want
    dataset, filters = want.template.dataset, want.template.filters
    if dataset.fallback and (other := dataset.fallback.filters(filters)):
        yield want.under(other)
    if dataset.windows and dataset.windows.may_ignore_end:
        yield want.under({**filters, ONE_DAY: True})
