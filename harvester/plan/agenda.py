"""A job's datasets, each with what it wants and what of that is missing."""

from dataclasses import dataclass, field

from harvester.catalog.model import Dataset
from harvester.errors import JobError
from harvester.job.model import Job, Task
from harvester.plan.discovery import Discovery, parents_of, sources_of
from harvester.plan.freshness import Freshness
from harvester.plan.limits import Limits
from harvester.plan.packing import Estimate, estimate, pages_for, records_in
from harvester.plan.planner import Planner, Work
from harvester.plan.wants import Want, written_wants
from harvester.store.output import Output
from harvester.store.repair import altered_partitions, pruned_queries

MAX_QUERIES = 5_000_000


@dataclass
class Agenda:
    job: Job
    output: Output
    freshness: Freshness
    profile: int
    asked: dict[Dataset, list[Want]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.parents = parents_of(self.job)

    def tasks(self, dataset: Dataset) -> list[Task]:
        return [task for task in self.job.tasks if task.dataset is dataset]

    def written(self, dataset: Dataset) -> list[Want]:
        now = self.freshness.now
        return [w for task in self.tasks(dataset) for w in written_wants(task, self.profile, now)]

    def work(self, dataset: Dataset) -> tuple[Work, list[str]]:
        """What is missing, and any warnings. The dataset's parents must have had their turn."""
        asked = {parent: self.asked[parent] for parent in self.parents[dataset]}
        discovery = Discovery(self.output, asked, self.profile, self.freshness.now)
        wants, warnings = self.written(dataset), []
        for task in self.tasks(dataset):
            for by, parent in sources_of(task):
                found, notes = discovery.wants(task, by, parent)
                wants += found
                warnings += notes
        self.asked[dataset] = wants
        return self.missing(dataset, wants), warnings

    def missing(self, dataset: Dataset, wants: list[Want]) -> Work:
        lost = pruned_queries(self.output, altered_partitions(self.output, dataset))
        return Planner(self.output, self.freshness, lost).plan(wants)

    def estimate(self, work: Work, limits: Limits) -> Estimate:
        total = estimate(work.blocks, limits)
        for _, answer in work.resumed:
            query = answer.query
            records = len(query.ids) * records_in(query.dataset, query.window)
            left = pages_for(records, answer.page_size) - self.output.journal.count_pages(answer.id)
            total += Estimate(1, max(left, 0))
        return total


def refuse_if_too_large(name: str, queries: int) -> None:
    if queries > MAX_QUERIES:
        raise JobError(
            f"{name}: needs {queries:,} queries, over the limit of {MAX_QUERIES:,} for a job: "
            "check its periods and id lists, or split it into several jobs"
        )
