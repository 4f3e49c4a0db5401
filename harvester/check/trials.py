"""Chooses a small request for each service, from the job's ids or from ids found earlier."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from graphlib import TopologicalSorter
from itertools import islice, repeat

import pyarrow as pa

from harvester.catalog import DATASETS
from harvester.catalog.lookup import Findings
from harvester.catalog.model import ID_LISTS, Dataset
from harvester.catalog.values import Id, Row
from harvester.job.loader import load_job
from harvester.job.model import Discovered, Job, Task
from harvester.plan.discovery import parents_of
from harvester.plan.limits import wanted_page_size
from harvester.plan.wants import Want, sent_lists, spans_of, trial_want, wants_of, written_wants
from harvester.soap.query import NO_ID, Query, QueryTemplate
from harvester.store.plain import json_rows
from harvester.timeline import ALWAYS, Span, Unit, advance, floor, intersect

_MOST_MONTH_REQUESTS = 10
# These ids have a valid form, but are unlikely to exist.
_NO_SUCH_NUMBER = 999_999_999
_NO_SUCH_CODE = {
    "cnpjs": "00000000000000",
    "codigos_mae": "XXXXXXXXXXXX",
    "pontos": "XXXXXXXXXX-01",
    "medidores": "XXXXXXXXXX-01P",
}


@dataclass(frozen=True)
class Trial:
    """A request for one page, with one id and a short window."""

    query: Query
    page_size: int | None
    has_placeholder: bool = False


def job_without_ids() -> Job:
    """Return a job of the datasets that need no ids, with the simplest requests first."""
    free = [dataset for dataset in DATASETS.values() if not dataset.needs_ids]
    free.sort(key=lambda dataset: (bool(dataset.selectors), dataset.name))
    return load_job({"periods": "last month", "datasets": [dataset.name for dataset in free]})


def witness_for(denied: Dataset) -> Task:
    """Return a task that tests the login on a service other than that of the `denied` dataset.

    It uses `pld_horario` or `participantes`, which most users may call.
    """
    name = "participantes" if denied.service is DATASETS["pld_horario"].service else "pld_horario"
    return load_job({"periods": "last month", "datasets": [name]}).tasks[0]


def tasks_to_try(job: Job) -> list[Task]:
    """Return one task for each operation and `perfil`, after the tasks that supply its ids."""
    order = list(TopologicalSorter(parents_of(job)).static_order())
    chosen: dict[tuple[str, int | None], Task] = {}
    for task in sorted(job.tasks, key=_trial_priority):
        chosen.setdefault((task.dataset.service.action, task.perfil), task)
    in_job_order = [task for task in job.tasks if task in chosen.values()]
    return sorted(in_job_order, key=lambda t: order.index(t.dataset) if _needs_found_ids(t) else -1)


def _needs_found_ids(task: Task) -> bool:
    """Return True if the task's requests can only be built from another dataset's rows."""
    is_written = any(isinstance(ids, tuple) for ids in sent_lists(task).values())
    return bool(task.lists or task.lookups) and not is_written


def _trial_priority(task: Task) -> tuple[bool, int]:
    """Sort first the tasks that have their own ids, and then those with the largest page.

    Real ids return real records, and the largest page is the most likely to be refused.
    """
    return _needs_found_ids(task), -(wanted_page_size(task) or 0)


@dataclass
class Trials:
    """Builds trials, and remembers their rows as a source of ids for later ones."""

    profile: int
    now: int
    _answers: dict[Dataset, dict[Query, pa.Table]] = field(
        default_factory=lambda: defaultdict(dict)
    )

    def learn(self, query: Query, rows: pa.Table) -> None:
        """Remember the rows that a query returned."""
        self._answers[query.dataset][query] = rows

    def trial(self, task: Task) -> Trial:
        """Return a request for one id and a short, recent window of the task.

        It has a placeholder id if no real one is known.
        """
        wants = self.wants(task)
        want = wants[0] if wants else self._placeholder_want(task)
        query = Query(want.template, want.ids[:1], self.windows(want)[0])
        return Trial(query, wanted_page_size(task), has_placeholder=not wants)

    def wants(self, task: Task) -> list[Want]:
        """Return what a run would request for this task, as far as its ids are known."""
        wants = written_wants(task, self.profile, self.now)
        for by, source in sent_lists(task).items():
            if isinstance(source, Discovered):
                for profile, ids in self._found(task, by, source).items():
                    wants += wants_of(task, by, ids, profile, spans_of(task, self.now))
        return wants + (self._looked_up(task) if task.lookups else [])

    def windows(self, want: Want) -> list[Span]:
        """Return two short windows of `want`: the latest that has begun, and the earliest.

        Each is at most one step of the dataset, such as a month. If the dataset does not cut its
        periods into steps, they are the whole last and first spans.
        """
        windows = want.template.dataset.windows
        if windows is None or (want.spans and windows.step is None):
            return [want.spans[-1], want.spans[0]]
        step = windows.step or Unit.MONTH
        begun = intersect(want.spans, [Span(ALWAYS.start, advance(self.now, step))])
        today = Span(floor(self.now, Unit.DAY), advance(self.now, Unit.DAY))
        spans = begun or want.spans or [today]
        first, last = spans[0], spans[-1]
        return [
            Span(max(last.start, floor(last.end - 1, step)), last.end),
            Span(first.start, min(first.end, advance(first.start, step))),
        ]

    def _found(self, task: Task, by: str, source: Discovered) -> dict[int, list[Id]]:
        """Return the ids of the list `by` in the rows that trials of `source` have returned.

        They are grouped by the profile that owns them, or else by the one that found them. If the
        list is `perfis` and none was found, the task's profile or the default one is used.
        """
        parent = DATASETS[source.dataset]
        column, suffix = parent.discovery.suffixed.get(by, (ID_LISTS[by].column, ""))
        found: dict[int, dict[Id, None]] = defaultdict(dict)
        for query, rows in self._answers[parent].items():
            owners = (
                rows[parent.discovery.owner].to_pylist() if parent.discovery.owner else repeat(None)
            )
            for value, owner in zip(rows[column].to_pylist(), owners, strict=False):
                if value is not None:
                    found[owner or query.template.profile][value + suffix if suffix else value] = (
                        None
                    )
        if by == "perfis" and not found:
            return {self.profile: [task.perfil or self.profile]}
        return {profile: list(ids) for profile, ids in found.items()}

    def _ids(self, task: Task, by: str | None) -> tuple[Id, ...]:
        """Return the task's ids of the list named `by`, or none if it has no such list.

        They are those written in the job or, for a discovered list, those that trials have found.
        """
        given = task.lists.get(by or "", ())
        if by and isinstance(given, Discovered):
            return tuple(id for ids in self._found(task, by, given).values() for id in ids)
        assert isinstance(given, tuple)
        return given

    def _looked_up(self, task: Task) -> list[Want]:
        """Return the first few requests that the dataset's lookup builds from the rows so far."""
        dataset, lookup = task.dataset, task.dataset.lookup
        assert lookup

        def condition(name: str) -> Callable[[int, Span], Sequence[Id]]:
            return lambda profile, month: self._ids(task, name)[:1]

        found = Findings(
            task.options,
            dataset.variants(task.options),
            self._ids(task, lookup.through),
            {each.dataset.name: self._rows(each.dataset) for each in task.lookups},
            {name: condition(name) for name in task.lists if dataset.selector(name).as_condition},
        )
        return [
            Want(
                task,
                QueryTemplate.of(dataset, lookup.by, request.filters, task.perfil or self.profile),
                request.ids if lookup.by else (NO_ID,),
                (request.month,),
            )
            for request in islice(lookup.requests(found), _MOST_MONTH_REQUESTS)
            if request.ids or not lookup.by
        ]

    def _rows(self, dataset: Dataset) -> list[tuple[Row, Span]]:
        """Return every row that trials of this dataset have returned, with its query's window."""
        answers = self._answers[dataset].items()
        return [(row, query.window) for query, rows in answers for row in json_rows(rows)]

    def _placeholder_want(self, task: Task) -> Want:
        """Return something to request for a task that has no known id.

        It has an invented id of valid form, or the test filters of the dataset's lookup.
        """
        if task.lookups:
            return trial_want(task, self.profile, self.now)
        by = next(iter(task.lists))
        id = _NO_SUCH_CODE.get(by, _NO_SUCH_NUMBER)
        return wants_of(task, by, [id], self.profile, spans_of(task, self.now))[0]
