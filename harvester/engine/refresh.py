"""Records a refresh as pending work, so that a later run finishes it if this one does not.

The refresh is recorded for all the jobs of the command at once, just before the first page is
saved. So a command that never gets an answer from CCEE leaves nothing pending.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from graphlib import TopologicalSorter
from itertools import chain
from pathlib import Path

from harvester.client.access import Destination
from harvester.errors import HarvesterError
from harvester.job.model import Job
from harvester.plan.agenda import Agenda, datasets_of, rounds_of
from harvester.plan.freshness import Freshness
from harvester.plan.options import Options
from harvester.soap.query import Query
from harvester.store.entries import State
from harvester.store.opening import Place, writing
from harvester.store.output import Output
from harvester.store.templates import template_id
from harvester.timeline import intersect


class Refresh:
    def __init__(self, jobs: Sequence[Job], options: Options, now: int) -> None:
        """Group the jobs by output. If the options ask for no refresh, this object does nothing."""
        self._options, self._now = options, now
        self._jobs: dict[Place, list[Job]] = {}
        """The jobs of each output, until the refresh has been recorded."""
        for job in jobs if options.refreshes else ():
            self._jobs.setdefault(_resolved(options.place(job)), []).append(job)

    def jobs_at(self, place: Place) -> list[Job]:
        """Return the jobs that write to this output, if their refresh is not recorded yet."""
        return self._jobs.get(_resolved(place), [])

    def begin(self, place: Place, current: Output) -> None:
        """Arrange that the refresh is recorded as pending just before the first page is saved.

        That covers the outputs of all the jobs. Unfinished answers that the refresh replaces are
        discarded now. Call it as each job starts, before anything is staged, with the job's open
        output as `current` and its location as `place`.
        """
        if not self._jobs:
            return
        ours = self._prepare(current, self.jobs_at(place))

        def record() -> None:
            """Record the queries to repeat as pending, here and in the other outputs that exist."""
            others, self._jobs = self._jobs, {}
            others.pop(_resolved(place), None)
            _add_pending(current, ours)
            for other, jobs in others.items():
                if not isinstance(other, Path) or other.exists():
                    # An output that cannot be opened is reported in its job's own turn.
                    with (
                        suppress(HarvesterError),
                        writing(other, None, datasets_of(*jobs)) as output,
                    ):
                        _add_pending(output, self._prepare(output, jobs))

        current.journal.before_first_page = record

    def _prepare(self, output: Output, jobs: Sequence[Job]) -> list[Query]:
        """Return the queries that the jobs must repeat, and discard their unfinished answers."""
        queries = [query for job in jobs for query in self._held(job, output)]
        output.journal.drop_unfinished({template_id(query.template) for query in queries})
        return queries

    def _held(self, job: Job, output: Output) -> Iterator[Query]:
        """Yield a query for each id and period that is held and that the refresh must repeat.

        Of the ids that the job discovers, only those found so far are included.
        """
        destination = Destination.of(job, self._options.settings)
        refresh = self._options.freshness(job, self._now)
        agenda = Agenda(job, output, Freshness(self._now, job.lookback), destination.profile or 0)
        for dataset in TopologicalSorter(agenda.parents).static_order():
            own = [want for want in agenda.own_id_wants if want.template.dataset is dataset]
            rounds = rounds_of(agenda.round_state(dataset))
            for want in chain(own, (want for round in rounds for want in round.wants)):
                # A refresh may need a different probe query, so this one is not recorded.
                if want.template.is_probe:
                    continue
                again = intersect(want.spans, [refresh.refreshed(dataset)])
                held = output.coverage.entries(want.template, State.HELD, map(str, want.ids))
                for requested_id, entries in held.items():
                    for span in intersect(again, (each.span for each in entries)):
                        yield Query(want.template, (want.template.id_of(requested_id),), span)


def _add_pending(output: Output, queries: Sequence[Query]) -> None:
    """Record the queries as pending, and save that so that it is not lost if the run is killed."""
    output.coverage.add_pending(queries)
    for dataset in {query.dataset for query in queries}:
        output.checkpoint(dataset)


def _resolved(place: Place) -> Place:
    """Return a local path as an absolute path with no links, and any other place unchanged."""
    return place.resolve() if isinstance(place, Path) else place
