"""Makes a refresh outlast its command: once it has got in, every job of the command owes it."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from graphlib import TopologicalSorter
from itertools import chain
from pathlib import Path

from harvester.client.access import Destination
from harvester.errors import HarvesterError
from harvester.job.model import Job
from harvester.plan.agenda import Agenda, rounds_of
from harvester.plan.freshness import Freshness
from harvester.plan.options import Options
from harvester.soap.query import Query
from harvester.store.journal.coverage import State
from harvester.store.layout import Layout
from harvester.store.output import Output, writing
from harvester.timeline import intersect


class Refresh:
    def __init__(self, jobs: Sequence[tuple[Job, Destination]], options: Options, now: int) -> None:
        self._jobs = jobs
        self._options = options
        self._now = now
        self.is_owed = not options.refreshes
        """True too where there is no refresh to record."""
        self._debts: dict[Path, list[Query]] = {}

    def begin(self, current: Output) -> None:
        """Call with each job's output as it starts, before anything is staged."""
        if self.is_owed:
            return
        here = current.layout.root.resolve()
        mine = [
            q
            for job, to in self._jobs
            if to.output.resolve() == here
            for q in self._held(job, to, current)
        ]
        _drop_older_pages(current, mine)

        def record() -> None:
            self.is_owed = True
            current.coverage.add_pending(mine)
            self._debts[here] = mine
            for job, to in self._jobs:
                if to.output.resolve() != here and Layout(to.output).journal.exists():
                    # An output that cannot be opened is reported in its job's own turn.
                    with suppress(HarvesterError), writing(to.output) as other:
                        _drop_older_pages(other, theirs := list(self._held(job, to, other)))
                        other.coverage.add_pending(theirs)
                        self._debts.setdefault(to.output.resolve(), []).extend(theirs)

        current.journal.before_first_page = record

    def end(self) -> None:
        """Call once every job is complete. An id that is no longer discovered is not owed."""
        for root, queries in self._debts.items():
            with suppress(HarvesterError), writing(root) as output:
                output.coverage.forget(queries)

    def _held(self, job: Job, destination: Destination, output: Output) -> Iterator[Query]:
        """What the job would ask for again, with the ids that its datasets have found so far."""
        refresh = self._options.freshness(job, self._now)
        agenda = Agenda(job, output, Freshness(self._now, job.lookback), destination.profile or 0)
        for dataset in TopologicalSorter(agenda.parents).static_order():
            own = [want for want in agenda.own_id_wants if want.scope.dataset is dataset]
            rounds = rounds_of(agenda.course(dataset))
            for want in chain(own, (want for round in rounds for want in round.wants)):
                if want.scope.is_probe:  # The refresh may call for another.
                    continue
                again = intersect(want.spans, [refresh.refreshed(dataset)])
                held = output.coverage.entries(want.scope, State.HELD, map(str, want.ids))
                for subject, entries in held.items():
                    for span in intersect(again, (each.span for each in entries)):
                        yield Query(want.scope, (want.scope.id_of(subject),), span)


def _drop_older_pages(output: Output, queries: list[Query]) -> None:
    scopes = {output.journal.find_scope(query.scope) for query in queries}
    output.journal.drop_unfinished(filter(None, scopes))
