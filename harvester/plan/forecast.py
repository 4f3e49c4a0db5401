"""Estimates what a run would send and how long it would take, without sending anything."""

import time
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field
from graphlib import TopologicalSorter
from typing import Any

from harvester.catalog.model import Dataset, Kind
from harvester.client.access import Destination
from harvester.client.rate_limiter import PACE
from harvester.client.state import SavedLimits, open_state
from harvester.job.model import Discovered, Job, Rate, Task
from harvester.plan.agenda import Agenda, datasets_of, refuse_if_too_large
from harvester.plan.discovery import parents_of
from harvester.plan.limits import Limits
from harvester.plan.options import Options
from harvester.plan.packing import Estimate
from harvester.plan.planner import Work
from harvester.store.lost import losses
from harvester.store.opening import reading
from harvester.timeline import ALWAYS, merge

_LONG_SECONDS = 600


@dataclass
class DatasetPlan:
    dataset: str
    lists: list[str]
    """The id lists that the dataset is requested by."""
    rows_held: int
    held_share: float
    """The share that is held, from 0 to 1, of the ids and the time that the job wants."""
    missing_ids: int
    missing_periods: list[str]
    requests: int
    seconds: float
    unknown: str | None
    """The reason why the real figures may be higher, or None if they are exact."""


@dataclass
class Plan:
    datasets: list[DatasetPlan] = field(default_factory=list)
    seconds: float = 0
    notes: list[str] = field(default_factory=list)

    @property
    def requests(self) -> int:
        return sum(dataset.requests for dataset in self.datasets)

    @property
    def exact(self) -> bool:
        """True if no dataset may need more requests than were estimated."""
        return not any(dataset.unknown for dataset in self.datasets)

    def to_dict(self) -> dict[str, Any]:
        return {"requests": self.requests, "exact": self.exact} | asdict(self)


def forecast(jobs: Sequence[Job], options: Options) -> Plan:
    """Estimate the requests and the time that these jobs need, without sending anything to CCEE.

    It reads each job's output and the limits that earlier runs learned. It raises `JobError` if a
    job needs too many queries.
    """
    plan = Plan()
    for job in jobs:
        destination = Destination.of(job, options.settings)
        if destination.profile is None:
            plan.notes.append("CCEE_PERFIL is not set, so what is held under it is not counted")
        with (
            reading(options.place(job), datasets_of(job)) as output,
            open_state(destination.state_folder, destination.peer) as (_, saved),
        ):
            output.require_origin(destination.target.origin)
            freshness = options.freshness(job, int(time.time()))
            _add_job(plan, Agenda(job, output, freshness, destination.profile or 0), saved)
    return plan


def _add_job(plan: Plan, agenda: Agenda, saved: SavedLimits) -> None:
    """Add to `plan` the estimate for each of one job's datasets, the job's time and any notes.

    Raise `JobError` if the job needs too many queries.
    """
    job, limits = agenda.job, Limits(saved)
    plans: dict[Dataset, DatasetPlan] = {}
    total, per_quota = Estimate(), Counter[str]()
    for dataset in TopologicalSorter(agenda.parents).static_order():
        work, notes = agenda.work(dataset)
        total += (estimate := agenda.estimate(work, limits))
        refuse_if_too_large(job.name, total.queries)
        per_quota[dataset.service.name if job.rate.per == "service" else ""] += estimate.requests
        sources = parents_of(job).get(dataset, set())
        pending = [p.name for p in sources if plans[p].requests or plans[p].unknown]
        parents = (p for p in sources if p.name in pending)
        if all(parent.always_asked and plans[parent].rows_held for parent in parents):
            plan.notes += notes
        plan.notes += map(str, losses(agenda.output, dataset))
        if _seconds(estimate.requests, job.rate) >= _LONG_SECONDS:
            plan.notes += _advice(work, estimate, limits)
        spans = merge(span for want in work.missing for span in want.spans)
        plans[dataset] = DatasetPlan(
            dataset.name,
            list(dict.fromkeys(name for task in agenda.tasks(dataset) for name in _lists(task))),
            agenda.output.files.row_count(dataset),
            1 - work.missing_seconds / work.wanted_seconds if work.wanted_seconds else 0,
            len({id for want in work.missing if want.template.by for id in want.ids}),
            [str(span) for span in spans if span != ALWAYS],
            estimate.requests,
            _seconds(estimate.requests, job.rate),
            _unknown(dataset, estimate, sorted(pending)),
        )
    if job.follow_reruns:
        plan.notes.append("a month is asked for again if its events show a new re-run")
    plan.datasets += [plans[dataset] for dataset in agenda.parents]
    plan.seconds += _seconds(max(per_quota.values()), job.rate)


def _advice(work: Work, estimate: Estimate, limits: Limits) -> Iterator[str]:
    """Yield advice on `page_size` if queries need several pages and the limit is not known."""
    if not work.blocks or estimate.requests == estimate.queries:
        return
    template, sizes = work.blocks[0].query.template, {block.task.page_size for block in work.blocks}
    dataset = template.dataset
    if limits.of(template).page.limit:
        return
    if "max" in sizes:
        yield f"{dataset.name} will need fewer requests if the service takes larger pages"
    elif None in sizes:
        yield (
            f"{dataset.name} asks for pages of {dataset.page_size}. With `page_size: max` it "
            "would search for the largest that the service takes, and may finish much sooner"
        )


def _lists(task: Task) -> list[str]:
    """Describe each id list of a task: its name, and its number of ids or its source dataset."""
    return [
        f"{name} from {ids.dataset}" if isinstance(ids, Discovered) else f"{name} ({len(ids)})"
        for name, ids in task.lists.items()
    ]


def _unknown(dataset: Dataset, estimate: Estimate, pending_parents: list[str]) -> str | None:
    """Return why a dataset may need more requests than estimated, or None if it will not.

    `pending_parents` names the datasets that supply its ids or lookups and are not yet complete.
    """
    if pending_parents:
        what = "requests" if dataset.lookup else "ids"
        have = "has" if len(pending_parents) == 1 else "have"
        return f"its {what} are unknown until {', '.join(pending_parents)} {have} been asked"
    if estimate.requests and dataset.windows and dataset.windows.may_ignore_end:
        return "more days are asked for if the service proves to ignore a period's end"
    if estimate.requests and dataset.kind is not Kind.SERIES:
        return "the number of pages is unknown until the service answers"
    return None


def _seconds(requests: int, rate: Rate) -> float:
    """Estimate the time for these requests. Each full quota takes one window of the rate."""
    windows, rest = divmod(max(requests - 1, 0), rate.requests)
    return round((windows + rest / (PACE * rate.requests)) * rate.seconds, 1)
