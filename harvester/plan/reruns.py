"""Implements `follow_reruns`, which notices new accounting events in the months that are held.

Each run lists the events of those months, and compares them with the listing in the job's note. If
CCEE has re-run a month's accounting, the month is requested again. The results of a new event are
requested every day until they appear, or until the wait for them ends.
"""

from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, field, replace
from hashlib import sha256

from harvester.catalog import DATASETS
from harvester.catalog.evento_contabil import ACCOUNTING_KIND, event_filter, kind_of, run_of
from harvester.catalog.model import Dataset
from harvester.job.model import Job, Task
from harvester.job.periods import parse_period
from harvester.plan.freshness import Freshness
from harvester.plan.wants import Want, spans_of
from harvester.store.journal.coverage import State
from harvester.store.output import Output
from harvester.store.read.rows import Selection, batches_in
from harvester.timeline import (
    DAY,
    PLAUSIBLE,
    Span,
    Unit,
    advance,
    cut,
    floor,
    intersect,
    merge,
    subtract,
    widen,
)

EVENTS = DATASETS["eventos_contabeis"]
_DAYS_IN_A_MONTH = 31
_MOST_DAYS_IN_ONE_RUN = 7


def is_of_events(dataset: Dataset) -> bool:
    """Return True if a dataset is requested by accounting event, as settlement results are."""
    return bool(dataset.lookup and EVENTS.name in dataset.lookup.datasets)


@dataclass
class _Note:
    """What a job knows of each month's events. A month is written as `2024-05`."""

    listed: dict[str, list[int]] = field(default_factory=dict)
    """The events of each month's latest listing."""
    refreshing: list[str] = field(default_factory=list)
    """The months that were re-run, until a run of the job has asked for all of them again."""
    awaited: list[tuple[str, int, int]] = field(default_factory=list)
    """Each new event's month and code, and for how many more days its results are awaited."""
    counted_on: int = 0
    """The day from which those days are counted."""


class Reruns:
    def __init__(self, job: Job, output: Output, freshness: Freshness) -> None:
        self._job = job
        self._output = output
        self._freshness = freshness
        self._note_name = f"re-runs of {job.file_name or _digest(job)}"
        self._note = _Note(**output.notes.get(self._note_name) or {})
        self._dated = [task for task in job.tasks if task.periods]
        self._held = {d: self._held_time(d) for d in {task.dataset for task in self._dated}}

    def listings(self) -> list[Task]:
        """Return the tasks that list the accounting events of every month held or in the job."""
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
        """Return the months of a dataset that must be requested because of a new accounting event.

        For a dataset that is requested by event, they are the re-run months and those whose results
        are awaited. For any other, they are the held parts of the re-run months.
        """
        note = self._note
        if is_of_events(dataset):
            return merge(map(parse_period, {*note.refreshing, *(m for m, *_ in note.awaited)}))
        return intersect(merge(map(parse_period, note.refreshing)), self._held.get(dataset, ()))

    def awaiting_results(self, want: Want) -> Iterator[Want]:
        """Split a want in up to two: the months in which its event is new, and the other months.

        The first has `first_seen` set, so that an empty answer is requested again on later days. A
        want of a dataset that is not requested by event is yielded as it is.
        """
        if not is_of_events(want.template.dataset):
            yield want
            return
        months = ((parse_period(month), event) for month, event, _ in self._note.awaited)
        filters = want.template.filters.items()
        new = [month for month, event in months if event_filter(event, month).items() <= filters]
        if spans := intersect(want.spans, new):
            yield replace(want, spans=tuple(spans), first_seen=self._freshness.now)
        if spans := subtract(want.spans, new):
            yield replace(want, spans=tuple(spans))

    def note_earlier_listings(self) -> None:
        """Record the events already held for months new to this job, so they do not count as new.

        This changes the note only in memory.
        """
        months = (m for m in self._listed_months() if str(m) not in self._note.listed)
        self._note.listed |= self._read(months)

    def compare(self) -> list[Span]:
        """Return the months whose held events include a re-run that the job had not seen before.

        It records those months and the new listing, and starts to wait for the results of each new
        event. A month's first listing has no new events. Nothing is stored until `save` is called.
        """
        note, rerun = self._note, []
        has_results = any(is_of_events(task.dataset) for task in self._dated)
        self._count_down()
        for month, events in self._read(self._listed_months()).items():
            new = sorted(set(events).difference(note.listed.get(month, events)))
            note.listed[month] = events
            if has_results:
                note.awaited += [(month, event, self._days_to_wait) for event in new]
            if any(kind_of(event) == ACCOUNTING_KIND and run_of(event) for event in new):
                rerun.append(month)
        note.refreshing = sorted({*note.refreshing, *rerun})
        note.counted_on = floor(self._freshness.now, Unit.DAY) if note.awaited else 0
        return list(map(parse_period, sorted(rerun)))

    def finish(self) -> None:
        """Forget the re-run months and the events whose wait has ended, and save the note.

        Call this only after a complete run.
        """
        self._note.refreshing = []
        self._note.awaited = [each for each in self._note.awaited if each[2] > 0]
        self.save()

    @property
    def _days_to_wait(self) -> int:
        """The days to wait for a new event's results: 31 per month of `lookback`, at least 31."""
        return _DAYS_IN_A_MONTH * max(self._freshness.lookback, 1)

    def _count_down(self) -> None:
        """Subtract the days that have passed from the wait for each new event's results.

        At most a week is subtracted, so that a wrong clock cannot end the wait.
        """
        passed = (floor(self._freshness.now, Unit.DAY) - self._note.counted_on) // DAY
        days = min(max(passed, 0), _MOST_DAYS_IN_ONE_RUN)
        self._note.awaited = [
            (m, event, max(left - days, 0)) for m, event, left in self._note.awaited
        ]

    def save(self) -> None:
        """Store the known events, the re-run months and the awaited results in the job's note."""
        value = asdict(self._note) | {"awaited": list(map(list, self._note.awaited))}
        if value != self._output.notes.get(self._note_name):
            self._output.notes.set(self._note_name, value)

    def _held_time(self, dataset: Dataset) -> list[Span]:
        """Return the time for which any id of a dataset has an answer, up to the end of this month.

        Probes and queries with no period do not count.
        """
        spans = {
            each.span
            for template in self._output.journal.templates(dataset).values()
            if not template.is_probe
            for own in self._output.coverage.entries(template, State.HELD).values()
            for each in own
            if each.span.start > PLAUSIBLE.start
        }
        past = Span(PLAUSIBLE.start, advance(self._freshness.now, Unit.MONTH))
        return intersect(spans, [past])

    def _listed_months(self) -> list[Span]:
        """Return the months, held or in the job, for which a listing of events is held."""
        wanted = [span for task in self.listings() for span in task.periods]
        listed = intersect(wanted, self._held_time(EVENTS))
        return [month for span in listed for month in cut(span, Unit.MONTH)]

    def _read(self, months: Iterable[Span]) -> dict[str, list[int]]:
        """Return the events of each month that is new or whose number of events has changed.

        The other months are not read, because reading one may need a download from the lake.
        """
        counts = {p.span: state.rows for p, state in self._output.states.of(EVENTS).items()}
        return {
            str(month): self._events(month) if counts.get(month) else []
            for month in months
            if (known := self._note.listed.get(str(month))) is None
            or len(known) != counts.get(month, 0)
        }

    def _events(self, month: Span) -> list[int]:
        """Read the ids of a month's accounting events from the output. A null id becomes 0."""
        batches = batches_in(self._output, Selection(EVENTS, ("evento_id",), {}, (month,)))
        return [event or 0 for rows in batches for event in rows[0].to_pylist()]


def _digest(job: Job) -> str:
    """Name a job that has no file by what it asks for, so that two such jobs are kept apart."""
    asked = [(t.dataset.name, dict(t.lists), dict(t.options), t.perfil) for t in job.tasks]
    return sha256(repr((asked, job.perfil)).encode()).hexdigest()[:16]
