"""Works out what a job wants of each of its datasets, and which part of that is missing.

A dataset's wants come from the ids that the job lists, from the ids that its parents found, and
from its lookups. To those are added the time that has left the job's relative periods and the
months that CCEE has re-run. A dataset's "parents" are the datasets that must be fetched before it.
"""

import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from graphlib import TopologicalSorter

from harvester.catalog.model import Dataset
from harvester.errors import JobError, OutputError
from harvester.job.model import Job, Task
from harvester.plan.discovery import Discovery, own_id_wants, parents_of, sources_of
from harvester.plan.fallback import with_fallback
from harvester.plan.following import Following, outside_periods
from harvester.plan.freshness import Freshness
from harvester.plan.limits import Limits
from harvester.plan.lookups import looked_up_wants
from harvester.plan.packing import Estimate, estimate, pages_for, records_in
from harvester.plan.planner import Planner, Work
from harvester.plan.requested import Requested
from harvester.plan.reruns import EVENTS, Reruns
from harvester.plan.rounds import Round, Rounds, RoundState
from harvester.plan.sampling import with_samples
from harvester.plan.wants import Want, sent_lists, spans_of, written_wants
from harvester.soap.query import Query
from harvester.store.journal.coverage import State
from harvester.store.opening import empty_output
from harvester.store.output import Output
from harvester.store.replaced import held_reading
from harvester.timeline import Span, intersect, subtract

MAX_QUERIES = 5_000_000


@dataclass
class Agenda:
    """Plans one job against one output, a dataset at a time."""

    job: Job
    output: Output
    freshness: Freshness
    profile: int
    asked: dict[Dataset, list[Want]] = field(default_factory=dict)
    """All that the job wants of each dataset that has been planned, whether it is held or not."""
    planned: defaultdict[Dataset, list[Want]] = field(default_factory=lambda: defaultdict(list))
    """The part of `asked` that the run found missing and started to fetch."""

    def __post_init__(self) -> None:
        self._tasks: dict[Dataset, list[Task]] = {}
        self.parents = parents_of(self.job)
        self.own_id_wants = own_id_wants(self.job, self.profile, self.freshness.now)
        """These are fetched first, because the dataset that answers them may need the answer."""
        for want in self.own_id_wants:
            self.parents.setdefault(want.template.dataset, set())
        self._outside: list[Task] | None = None
        dated = {task.dataset for task in self.job.tasks if task.periods}
        self._follows_reruns = self.job.follow_reruns and bool(dated)
        if self._follows_reruns:
            self.parents.setdefault(EVENTS, set())
            for dataset in dated - {EVENTS}:
                self.parents[dataset].add(EVENTS)

    # These two read the output when they are first used, which is after it has been repaired.
    @cached_property
    def _following(self) -> Following:
        return Following(self.job, self.output, self.freshness)

    @cached_property
    def _reruns(self) -> Reruns | None:
        return Reruns(self.job, self.output, self.freshness) if self._follows_reruns else None

    def begin(self) -> None:
        """Save the starts of the job's relative periods and the known events, for later runs.

        Call this before any request is sent.
        """
        self._following.save()
        if self._reruns:
            # Events that cannot be read now are listed again, and count as a first listing.
            with suppress(OutputError):
                self._reruns.note_earlier_listings()
            self._reruns.save()

    def follow_reruns(self) -> list[Span]:
        """Return the months that CCEE has re-run since the job last listed its accounting events.

        It marks as pending what the job holds of those months, and saves the new listing. Call it
        after the events have been fetched. Without `follow_reruns`, it does nothing.
        """
        if not self._reruns:
            return []
        months = self._reruns.compare()
        self._outside = None
        self.round_state(EVENTS)
        if months:
            self.output.coverage.add_pending(list(self._held_in(months)))
        # Saved last, so that the run after a kill notices the same re-runs again.
        self._reruns.save()
        return months

    def finish(self) -> None:
        """Record that the re-run months have been fetched again. Call this after a complete run."""
        if self._reruns:
            self._reruns.finish()

    def _held_in(self, months: Sequence[Span]) -> Iterator[Query]:
        """Yield a query for each id and span in these months that the job wants and holds.

        Probes, datasets with no periods and datasets that every run requests are left out.
        """
        trial = Agenda(self.job, self.output, self.freshness, self.profile)
        trial._reruns = self._reruns
        for dataset in TopologicalSorter(self.parents).static_order():
            wants = [
                want for round in rounds_of(trial.round_state(dataset)) for want in round.wants
            ]
            if dataset.always_asked or not any(task.periods for task in self.tasks(dataset)):
                continue
            held = Requested.of_wants(wants) & Requested.in_state(self.output, dataset, State.HELD)
            for (template, id), spans in held:
                for span in () if template.is_probe else intersect(spans, months):
                    yield Query(template, (template.id_of(id),), span)

    def tasks(self, dataset: Dataset) -> list[Task]:
        """Return the job's tasks for a dataset, all with the same way of reading time labels.

        That way is the one that the job sets, or else the one that the held rows were read with.
        """
        if dataset not in self._tasks:
            own = [task for task in self.job.tasks if task.dataset is dataset]
            names = [option.name for option in dataset.options if option.relabels]
            said = {
                name: task.options[name] for task in own for name in names if name in task.options
            }
            if reading := said or held_reading(self.output, dataset):
                own = [replace(task, options={**task.options, **reading}) for task in own]
            self._tasks[dataset] = own
        return self._tasks[dataset]

    def written(self, dataset: Dataset) -> list[Want]:
        """Return the wants that need no other dataset, because the job itself gives their ids."""
        now = self.freshness.now
        return [w for task in self.tasks(dataset) for w in written_wants(task, self.profile, now)]

    def in_periods(self, dataset: Dataset) -> list[Want]:
        """Return what the run asked of a dataset within the job's own periods."""
        return [want for want in self.asked.get(dataset, ()) if not want.task.follows]

    def round_state(self, dataset: Dataset) -> RoundState:
        """Return all that the job wants of a dataset, held or not, and keep it in `self.asked`.

        That includes the time that left the job's relative periods, and the re-run months. The
        datasets that supply its ids or its lookups must have been fetched already.
        """
        discovery = self._discovery({p: self.in_periods(p) for p in self.parents[dataset]})
        wants, errors = self._wants(self.tasks(dataset), discovery)
        if self._reruns and dataset is EVENTS:
            wants += self._wants(self._reruns.listings(), discovery)[0]
        # Problems outside the job's periods are not mistakes in the job, and are not reported.
        wider = self._discovery({parent: self.asked[parent] for parent in self.parents[dataset]})
        outside = [task for task in self._outside_tasks() if task.dataset is dataset]
        for want in self._wants(outside, wider)[0]:
            wants += self._following.narrowed(want, self._reopened(dataset))
        if self._reruns:
            wants = [each for want in wants for each in self._reruns.awaiting_results(want)]
        self.asked[dataset] = wants
        missing = partial(self.missing, dataset)
        return RoundState(
            dataset, wants, self.output, self.freshness, missing, discovery.warnings, errors
        )

    def _discovery(self, asked: dict[Dataset, list[Want]]) -> Discovery:
        """Return a `Discovery` that finds ids in the held rows that answer the `asked` wants."""
        return Discovery(self.output, asked, self.own_id_wants, self.profile, self.freshness.now)

    def _wants(self, tasks: Sequence[Task], discovery: Discovery) -> tuple[list[Want], list[str]]:
        """Return the tasks' wants, from listed ids, discovered ids and lookups.

        Also return a message for each mistake in the tasks that only a lookup can show.
        """
        now, errors = self.freshness.now, list[str]()
        wants = [want for task in tasks for want in written_wants(task, self.profile, now)]
        for task in tasks:
            for by, parent in sources_of(task):
                wants += discovery.wants(task, by, parent) if by in sent_lists(task) else []
            if task.lookups:
                looked_up, mistakes = looked_up_wants(task, discovery)
                wants += looked_up
                errors += [f"{task.place}: {mistake}" for mistake in mistakes]
        return wants, errors

    def _reopened(self, dataset: Dataset) -> list[Span]:
        """Return the months in which a new accounting event gives the dataset work to do."""
        return self._reruns.reopened(dataset) if self._reruns and dataset is not EVENTS else []

    def _outside_tasks(self) -> list[Task]:
        """Return copies of the job's tasks, and of their lookups, for time outside their periods.

        That is the time that left a relative period and is recent or provisional, and the months
        with a new accounting event. The result is cached.
        """
        if self._outside is None:
            self._outside = []
            for task in (task for dataset in self.parents for task in self.tasks(dataset)):
                if task.periods and not task.joined:
                    followed = [*self._following.periods(task), *self._reopened(task.dataset)]
                    if periods := subtract(followed, spans_of(task, self.freshness.now)):
                        self._outside += _with_lookups(outside_periods(task, periods))
        return self._outside

    def work(self, dataset: Dataset) -> tuple[Work, list[str]]:
        """Return what a run would fetch first of a dataset, and the errors and warnings about it.

        If the dataset is fetched in several rounds, this is the first round that lacks anything.
        """
        state = self.round_state(dataset)
        rounds = rounds_of(state)
        own = [want for want in self.own_id_wants if want.template.dataset is dataset]
        work = first = state.missing([*own, *next(rounds).wants])
        while not work.missing and (later := next(rounds, None)):
            work = state.missing(later.wants)
        return work if work.missing else first, [*state.errors, *state.warnings]

    def missing(self, dataset: Dataset, wants: list[Want]) -> Work:
        """Subtract what is held and still valid from the wants, and return the remaining work."""
        return Planner(self.output, self.freshness, dataset, self.job.recheck == "taper").plan(
            wants
        )

    def estimate(self, work: Work, limits: Limits) -> Estimate:
        """Estimate the queries and requests for the work, including resumed queries."""
        total = estimate(work.blocks, limits)
        for _, answer in work.resumed:
            query = answer.query
            records = len(query.ids) * records_in(query.dataset, query.window)
            left = pages_for(records, answer.page_size) - self.output.journal.count_pages(answer.id)
            total += Estimate(1, max(left, 0))
        return total


def _with_lookups(task: Task) -> list[Task]:
    """Return the task and, at any depth, its lookups that were copied for other periods."""
    copies = (each for lookup in task.lookups if lookup.follows for each in _with_lookups(lookup))
    return [task, *copies]


def datasets_of(*jobs: Job) -> list[Dataset]:
    """Return the datasets that these jobs use, including those that are added automatically."""
    with empty_output() as empty:
        agendas = (Agenda(job, empty, Freshness(int(time.time()), job.lookback), 0) for job in jobs)
        return list(dict.fromkeys(dataset for agenda in agendas for dataset in agenda.parents))


def rounds_of(state: RoundState) -> Rounds:
    """Return the rounds in which a dataset is fetched. Fetch each before you take the next.

    Most datasets have one. There may be more if the dataset has fallback filters, or if its service
    may ignore the end of a window.
    """
    dataset = state.dataset
    if dataset.fallback:
        return with_fallback(state, dataset.fallback)
    if dataset.windows and dataset.windows.may_ignore_end:
        return with_samples(state)
    return iter([Round(state.wants)])


def refuse_if_too_large(name: str, queries: int) -> None:
    """Raise `JobError` if the job called `name` needs more than `MAX_QUERIES` queries."""
    if queries > MAX_QUERIES:
        raise JobError(
            f"{name}: needs {queries:,} queries, over the limit of {MAX_QUERIES:,} for a job: "
            "check its periods and id lists, or split it into several jobs"
        )
