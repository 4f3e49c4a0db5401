"""What to ask each service: one id, one short window, one page."""

from dataclasses import dataclass, field
from graphlib import TopologicalSorter

import pyarrow as pa

from harvester.catalog import DATASETS
from harvester.catalog.model import ID_LISTS, Dataset, Id
from harvester.job.loader import load_job
from harvester.job.model import Discovered, Job, Task
from harvester.plan.discovery import parents_of
from harvester.plan.limits import wanted_page_size
from harvester.plan.wants import Want, spans_of, wants_of, written_wants
from harvester.soap.query import Query
from harvester.timeline import ALWAYS, Span, Unit, advance, floor, intersect

# Well formed, and unlikely to be anybody's.
_NO_SUCH_NUMBER = 999_999_999
_NO_SUCH_CODE = {
    "cnpjs": "00000000000000",
    "codigos_mae": "XXXXXXXXXXXX",
    "pontos": "XXXXXXXXXX-01",
    "medidores": "XXXXXXXXXX-01P",
}


@dataclass(frozen=True)
class Probe:
    query: Query
    page_size: int | None
    has_placeholder: bool = False


def job_without_ids() -> Job:
    """Those with no id list at all come first: they make the plainest test of the login."""
    free = [dataset for dataset in DATASETS.values() if not dataset.needs_ids]
    free.sort(key=lambda dataset: (bool(dataset.selectors), dataset.name))
    return load_job({"periods": "last month", "datasets": [dataset.name for dataset in free]})


def tasks_to_try(job: Job) -> list[Task]:
    """One for each service and each `perfil` set for it, after those that find its ids."""
    order = list(TopologicalSorter(parents_of(job)).static_order())
    chosen: dict[tuple[str, int | None], Task] = {}
    for task in sorted(job.tasks, key=_most_telling):
        chosen.setdefault((task.dataset.service.name, task.perfil), task)
    in_job_order = [task for task in job.tasks if task in chosen.values()]
    return sorted(in_job_order, key=lambda t: order.index(t.dataset) if _only_finds(t) else -1)


def _only_finds(task: Task) -> bool:
    return bool(task.lists) and all(isinstance(ids, Discovered) for ids in task.lists.values())


def _most_telling(task: Task) -> tuple[bool, int]:
    """Real ids bring real records, and the largest page is the likeliest to be refused."""
    return _only_finds(task), -(wanted_page_size(task) or 0)


@dataclass
class Prober:
    profile: int
    now: int
    _found: dict[tuple[str, str], Id] = field(default_factory=dict)
    """By dataset and id list."""

    def probe(self, task: Task) -> Probe:
        want, has_placeholder = self._want(task)
        query = Query(want.scope, want.ids[:1], self._window(want))
        return Probe(query, wanted_page_size(task), has_placeholder)

    def learn(self, dataset: Dataset, rows: pa.Table) -> None:
        for name in filter(dataset.offers, ID_LISTS):
            column, suffix = dataset.leads.suffixed.get(name, (ID_LISTS[name].column, ""))
            if values := rows[column].drop_null().to_pylist():
                self._found[dataset.name, name] = values[0] + suffix if suffix else values[0]

    def _want(self, task: Task) -> tuple[Want, bool]:
        if written := written_wants(task, self.profile, self.now):
            return written[0], False
        by, source = next(iter(task.lists.items()))
        assert isinstance(source, Discovered)
        own_profile = (task.perfil or self.profile) if by == "perfis" else None
        real = self._found.get((source.dataset, by), own_profile)
        id = real or _NO_SUCH_CODE.get(by, _NO_SUCH_NUMBER)
        return wants_of(task, by, [id], self.profile, spans_of(task, self.now))[0], real is None

    def _window(self, want: Want) -> Span:
        """The job's latest day, month or year that has begun, as the likeliest to have data."""
        windows = want.scope.dataset.windows
        if windows is None or (want.spans and windows.step is None):
            return want.spans[-1]
        step = windows.step or Unit.MONTH
        begun = intersect(want.spans, [Span(ALWAYS.start, advance(self.now, step))])
        today = Span(floor(self.now, Unit.DAY), advance(self.now, Unit.DAY))
        span = (begun or want.spans or [today])[-1]
        return Span(max(span.start, floor(span.end - 1, step)), span.end)
