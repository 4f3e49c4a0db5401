"""Keeps asking for the time that has left a feed's relative periods, until it settles.

A job file's note holds the earliest start that each of its relative periods ever had. All the
time from there to the period's present start was once in the job, or fell between two runs.
The note does not say when the job last ran, so a run under a wrong clock cannot hide any days.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from harvester.catalog.model import Dataset
from harvester.catalog.values import Id
from harvester.job.model import Job, Task
from harvester.plan.freshness import Freshness
from harvester.plan.wants import Want, spans_of
from harvester.soap.query import QueryTemplate
from harvester.store.journal.coverage import State
from harvester.store.output import Output
from harvester.timeline import ALWAYS, Span, intersect, merge, subtract

Starts = dict[str, int]
"""The start of each of a dataset's relative periods, by the period's text."""


class Following:
    def __init__(self, job: Job, output: Output, freshness: Freshness) -> None:
        self._job = job
        self._output = output
        self._freshness = freshness
        self._note_name = f"period starts of {job.file_name}"
        self._note: dict[str, Starts] = (job.file_name and output.notes.get(self._note_name)) or {}

    def save(self) -> None:
        """Save the earliest start of each relative period in a note, if the job has a file."""
        datasets = {task.dataset for task in self._job.tasks if task.relative_periods}
        note = self._note | {dataset.name: self._earliest(dataset) for dataset in datasets}
        if self._job.file_name and note != self._note:
            self._output.notes.set(self._note_name, note)

    def periods(self, task: Task) -> list[Span]:
        """Return the time that has left the task's relative periods and must still be requested.

        That is all of it in the last `lookback` months, and any older part whose held answer is
        provisional.
        """
        left = self._left(task)
        recent = self._recent(task)
        older = subtract(left, recent)
        return merge([*recent, *(intersect(older, self._provisional(task)) if older else ())])

    def narrowed(self, want: Want, reopened: Sequence[Span]) -> Iterator[Want]:
        """Limit a want outside the job's periods to the time in which each id was in the job.

        It yields one want for each group of ids with the same spans. An id that was just written
        into the job gets none of the past. A discovered id also gets the last `lookback` months and
        the `reopened` (re-run) months, because CCEE may have registered it late. A want of a
        lookup, or of a task that has lookups, is not changed.
        """
        task = want.task.follows
        assert task
        if task.joined or task.lookups:
            yield want
            return
        recent, asked = self._recent(task), self._asked(want)
        is_discovered = not isinstance(task.lists.get(want.template.by or "", ()), tuple)
        groups: dict[tuple[Span, ...], list[Id]] = defaultdict(list)
        for id in want.ids:
            own = merge(asked[str(id)])
            if is_discovered:
                own += [*recent, *reopened]
            elif own:
                own += intersect(recent, [Span(own[0].start, ALWAYS.end)])
            groups[tuple(intersect(want.spans, own))].append(id)
        yield from (replace(want, ids=tuple(ids), spans=s) for s, ids in groups.items() if s)

    def _asked(self, want: Want) -> dict[str, list[Span]]:
        """Return each id's held or pending spans, under the want's filters or their fallback."""
        asked: dict[str, list[Span]] = defaultdict(list)
        for template in _with_fallback(want):
            for state in (State.HELD, State.PENDING):
                entries = self._output.coverage.entries(template, state, map(str, want.ids))
                for id, own in entries.items():
                    asked[id] += [each.span for each in own]
        return asked

    def _starts(self, tasks: Iterable[Task]) -> Starts:
        """Return the present start of each of the tasks' relative periods, by the period's text."""
        return {
            text: spans[0].start
            for task in tasks
            for text, period in task.relative_periods.items()
            if (spans := spans_of(replace(task, periods=(period,)), self._freshness.now))
        }

    def _earliest(self, dataset: Dataset) -> Starts:
        """Return the earliest start that each of a dataset's relative periods has ever had.

        A period whose text is new inherits the start of the periods that the job no longer has.
        """
        noted = self._note.get(dataset.name, {})
        present = self._starts(task for task in self._job.tasks if task.dataset is dataset)
        replaced = min((noted[text] for text in noted.keys() - present), default=ALWAYS.end)
        return {text: min(start, noted.get(text, replaced)) for text, start in present.items()}

    def _left(self, task: Task) -> list[Span]:
        """Return the time that was once in the task's relative periods and is now before them."""
        earliest = self._earliest(task.dataset)
        return merge(Span(earliest[text], start) for text, start in self._starts([task]).items())

    def _recent(self, task: Task) -> list[Span]:
        """Return the part of the last `lookback` months that left the task's relative periods."""
        return intersect(self._left(task), [Span(self._freshness.horizon, ALWAYS.end)])

    def _provisional(self, task: Task) -> list[Span]:
        """Return the held time of the task's dataset that had not settled when it was fetched.

        Where the task lists its ids, only those ids count.
        """
        dataset, held = task.dataset, set()
        for template in self._output.journal.templates(dataset).values():
            listed = task.lists.get(template.by or "")
            ids = map(str, listed) if isinstance(listed, tuple) else None
            for own in self._output.coverage.entries(template, State.HELD, ids).values():
                held |= {(each.span, each.at) for each in own}
        return merge(self._freshness.provisional(dataset, *each, ALWAYS.end) for each in held)


def outside_periods(task: Task, periods: Sequence[Span]) -> Task:
    """Return a copy of a task, and of its lookups, that asks for `periods` instead of its own.

    The copy's `follows` is the original task. A task with no periods is returned as it is.
    """
    if not task.periods:
        return task
    lookups = tuple(outside_periods(lookup, periods) for lookup in task.lookups)
    return replace(
        task, periods=tuple(periods), lookups=lookups, monthly_snapshots=True, follows=task
    )


def _with_fallback(want: Want) -> list[QueryTemplate]:
    """Return the want's query template and, if it has fallback filters, the template with them."""
    fallback = want.template.dataset.fallback
    filters = fallback.filters(want.template.filters) if fallback else None
    return [want.template, *([want.under(filters).template] if filters else [])]
