"""A job's datasets, each with what it wants and what of that is missing."""

from dataclasses import dataclass, field, replace
from functools import partial

from harvester.catalog.model import Dataset
from harvester.errors import JobError
from harvester.job.model import Job, Task
from harvester.plan.discovery import Discovery, own_id_wants, parents_of, sources_of
from harvester.plan.fallback import with_fallback
from harvester.plan.freshness import Freshness
from harvester.plan.limits import Limits
from harvester.plan.lookups import looked_up_wants
from harvester.plan.packing import Estimate, estimate, pages_for, records_in
from harvester.plan.planner import Planner, Work
from harvester.plan.rounds import Course, Round, Rounds
from harvester.plan.sampling import with_samples
from harvester.plan.wants import Want, sent_lists, written_wants
from harvester.store.output import Output
from harvester.store.replaced import held_reading

MAX_QUERIES = 5_000_000


@dataclass
class Agenda:
    job: Job
    output: Output
    freshness: Freshness
    profile: int
    asked: dict[Dataset, list[Want]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._tasks: dict[Dataset, list[Task]] = {}
        self.parents = parents_of(self.job)
        self.own_id_wants = own_id_wants(self.job, self.profile, self.freshness.now)
        """Asked before the rest, since the dataset that answers may itself need the answer."""
        for want in self.own_id_wants:
            self.parents.setdefault(want.scope.dataset, set())

    def tasks(self, dataset: Dataset) -> list[Task]:
        """A dataset's rows are all read one way: as the job says, or else as those held were."""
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
        now = self.freshness.now
        return [w for task in self.tasks(dataset) for w in written_wants(task, self.profile, now)]

    def course(self, dataset: Dataset) -> Course:
        """What the job wants of a dataset, whose parents must have had their turn."""
        asked = {parent: self.asked[parent] for parent in self.parents[dataset]}
        discovery = Discovery(
            self.output, asked, self.own_id_wants, self.profile, self.freshness.now
        )
        wants, errors = self.written(dataset), list[str]()
        for task in self.tasks(dataset):
            for by, parent in sources_of(task):
                wants += discovery.wants(task, by, parent) if by in sent_lists(task) else []
            if task.lookups:
                worded, mistakes = looked_up_wants(task, discovery)
                wants += worded
                errors += [f"{task.place}: {mistake}" for mistake in mistakes]
        self.asked[dataset] = wants
        missing = partial(self.missing, dataset)
        return Course(
            dataset, wants, self.output, self.freshness, missing, discovery.warnings, errors
        )

    def work(self, dataset: Dataset) -> tuple[Work, list[str]]:
        """The first round that has anything missing, and all that can be said so far."""
        course = self.course(dataset)
        rounds = rounds_of(course)
        own = [want for want in self.own_id_wants if want.scope.dataset is dataset]
        work = first = course.missing([*own, *next(rounds).wants])
        while not work.missing and (later := next(rounds, None)):
            work = course.missing(later.wants)
        return work if work.missing else first, [*course.errors, *course.warnings]

    def missing(self, dataset: Dataset, wants: list[Want]) -> Work:
        return Planner(self.output, self.freshness, dataset).plan(wants)

    def estimate(self, work: Work, limits: Limits) -> Estimate:
        total = estimate(work.blocks, limits)
        for _, answer in work.resumed:
            query = answer.query
            records = len(query.ids) * records_in(query.dataset, query.window)
            left = pages_for(records, answer.page_size) - self.output.journal.count_pages(answer.id)
            total += Estimate(1, max(left, 0))
        return total


def rounds_of(course: Course) -> Rounds:
    dataset = course.dataset
    if dataset.fallback:
        return with_fallback(course, dataset.fallback)
    if dataset.windows and dataset.windows.may_ignore_end:
        return with_samples(course)
    return iter([Round(course.wants)])


def refuse_if_too_large(name: str, queries: int) -> None:
    if queries > MAX_QUERIES:
        raise JobError(
            f"{name}: needs {queries:,} queries, over the limit of {MAX_QUERIES:,} for a job: "
            "check its periods and id lists, or split it into several jobs"
        )
