"""`follow_reruns`: notices CCEE's new accounting events in the months that the output holds."""

from collections.abc import Iterable, Sequence
from copy import deepcopy
from dataclasses import asdict, dataclass, field
from hashlib import sha256

import pyarrow.compute as pc

from harvester.catalog import DATASETS
from harvester.catalog.evento_contabil import ACCOUNTING_KIND, kind_of, run_of
from harvester.catalog.model import Dataset
from harvester.job.model import Job, Task
from harvester.job.periods import parse_period
from harvester.plan.freshness import Freshness
from harvester.plan.wants import spans_of
from harvester.store.journal.coverage import State
from harvester.store.output import Output
from harvester.store.read.rows import Selection, batches_in
from harvester.timeline import PLAUSIBLE, Span, Unit, advance, cut, intersect, merge, widen

EVENTS = DATASETS["eventos_contabeis"]


def is_of_events(dataset: Dataset) -> bool:
    """Return whether a dataset is asked for event by event, as settlement results are."""
    return bool(dataset.lookup and EVENTS.name in dataset.lookup.datasets)


@dataclass
class _Note:
    """What a job knows of each month's events. A month is written as `2024-05`."""

    listed: dict[str, list[int]] = field(default_factory=dict)
    """The number of events in the month's latest listing, and its highest accounting run."""
    refreshing: list[str] = field(default_factory=list)
    """The months that were re-run, until a run of the job has asked for all of them again."""
    awaited: dict[str, int] = field(default_factory=dict)
    """When each month last got a new event, whose results may be published later."""


class Reruns:
    def __init__(self, job: Job, output: Output, freshness: Freshness) -> None:
        self._job = job
        self._output = output
        self._freshness = freshness
        self._note_name = f"re-runs of {job.file_name or _digest(job)}"
        self._saved = _Note(**output.notes.get(self._note_name) or {})
        self._note = deepcopy(self._saved)
        self._dated = [task for task in job.tasks if task.periods]
        self._held = {d: self._held_months(d) for d in {task.dataset for task in self._dated}}

    def listings(self) -> list[Task]:
        """Return the tasks that list the events of every month that is held or in the job."""
        own = [task for task in self._dated if task.dataset is EVENTS]
        # Another job may have listed months of which this one holds nothing.
        counted = [task for task in self._dated if task.dataset is not EVENTS or not task.joined]
        months = merge(
            widen(span, Unit.MONTH)
            for task in counted
            for span in (*self._held[task.dataset], *spans_of(task, self._freshness.now))
        )
        return [
            Task(
                EVENTS,
                task.place,
                tuple(months),
                perfil=task.perfil,
                monthly_snapshots=True,
                joined=True,
            )
            for task in {task.perfil: task for task in own or self._dated[:1]}.values()
        ]

    def reopened(self, dataset: Dataset) -> list[Span]:
        """Return the months in which a dataset has work to do because of a new event."""
        note = self._note
        if is_of_events(dataset):
            return merge(map(parse_period, {*note.refreshing, *note.awaited}))
        return intersect(merge(map(parse_period, note.refreshing)), self._held.get(dataset, ()))

    def note_earlier_listings(self) -> None:
        """Take what other jobs have listed as the starting point, for months new to this job."""
        months = (m for m in self._listed_months() if str(m) not in self._note.listed)
        self._note.listed |= self._read(months)

    def compare(self) -> list[Span]:
        """Compare the events with those of the last listing, and return the re-run months."""
        note, rerun = self._note, []
        for month, (events, run) in self._read(self._listed_months()).items():
            events_before, run_before = note.listed.get(month, (events, run))
            note.listed[month] = [events, max(run, run_before)]
            if events != events_before and any(is_of_events(t.dataset) for t in self._dated):
                note.awaited[month] = self._freshness.now
            if run > run_before:
                rerun.append(month)
        note.refreshing = sorted({*note.refreshing, *rerun})
        return list(map(parse_period, sorted(rerun)))

    def finish(self) -> None:
        """Close the months whose work is done. Call this only after a complete run."""
        note, freshness = self._note, self._freshness
        note.refreshing = []
        note.awaited = {
            month: min(seen, freshness.now)
            for month, seen in note.awaited.items()
            if seen >= freshness.horizon
        }
        self.save()

    def save(self) -> None:
        if self._note != self._saved:
            self._output.notes.set(self._note_name, asdict(self._note))
            self._saved = deepcopy(self._note)

    def _held_months(self, dataset: Dataset) -> list[Span]:
        spans = {
            each.span
            for scope in self._output.journal.templates(dataset).values()
            if not scope.is_probe
            for own in self._output.coverage.entries(scope, State.HELD).values()
            for each in own
            if each.span.start > PLAUSIBLE.start
        }
        past = Span(PLAUSIBLE.start, advance(self._freshness.now, Unit.MONTH))
        return merge(widen(span, Unit.MONTH) for span in intersect(spans, [past]))

    def _listed_months(self) -> list[Span]:
        wanted = [span for task in self.listings() for span in task.periods]
        listed = intersect(wanted, self._held_months(EVENTS))
        return [month for span in listed for month in cut(span, Unit.MONTH)]

    def _read(self, months: Iterable[Span]) -> dict[str, list[int]]:
        """Only a month whose number of events has changed is read, as that may need a download."""
        counts = {p.span: state.rows for p, state in self._output.states.of(EVENTS).items()}
        found = {}
        for month in months:
            count, known = counts.get(month, 0), self._note.listed.get(str(month))
            if not known or known[0] != count:
                found[str(month)] = [count, _highest_run(self._events(month)) if count else 0]
        return found

    def _events(self, month: Span) -> Sequence[int]:
        batches = batches_in(self._output, Selection(EVENTS, ("evento_id",), {}, (month,)))
        return [event for rows in batches for event in pc.drop_null(rows[0]).to_pylist()]


def _highest_run(events: Iterable[int]) -> int:
    return max((run_of(e) for e in events if kind_of(e) == ACCOUNTING_KIND), default=0)


def _digest(job: Job) -> str:
    """Name a job that has no file by what it asks for, so that two such jobs are kept apart."""
    asked = [(t.dataset.name, dict(t.lists), dict(t.options), t.perfil) for t in job.tasks]
    return sha256(repr((asked, job.perfil)).encode()).hexdigest()[:16]
