"""Looks for problems in the rows that a job asked for, and saves them in the job's note.

Each job has one note for each dataset. `harvester status` reads these notes.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import pyarrow as pa

from harvester.catalog import DATASETS
from harvester.catalog.model import Dataset
from harvester.engine.report import Report
from harvester.errors import OutputError
from harvester.job.model import Discovered
from harvester.plan.agenda import Agenda
from harvester.plan.discovery import sources_of
from harvester.plan.job_notes import EmptyIds, JobNote, note_of, notes_on, save_note, wanted_by
from harvester.plan.orphans import describe_orphans, orphaned
from harvester.plan.readings import FLAG_COLUMNS, flagged_hours, has_flags, stalled_ids
from harvester.plan.requested import Requested
from harvester.plan.versions import describe_versions, may_have_versions, version_columns
from harvester.plan.wants import Want, spans_of
from harvester.result import DatasetResult
from harvester.store.journal.coverage import State
from harvester.store.output import Output
from harvester.store.read.rows import Selection, batches_in
from harvester.timeline import merge


def inspect_rows(agenda: Agenda, dataset: Dataset, rows: Requested, report: Report) -> None:
    """Report the problems in a dataset's stored rows, within the job's periods.

    Ids whose readings have stopped and hours that CCEE has flagged go into the dataset's result.
    Rows held in several versions cause a warning. `rows` says which ids and periods have rows.
    """
    output, wants, result = agenda.output, agenda.in_periods(dataset), report.of(dataset)
    if not wants:
        return
    if not agenda.job.is_fetch:
        result.stalled = stalled_ids(output, wants, rows, agenda.freshness.now)
    # A file that cannot be read is reported elsewhere, as lost rows or as a failure.
    with suppress(OutputError):
        if has_flags(dataset):
            result.flagged = flagged_hours(_batches(output, wants, FLAG_COLUMNS))
        if may_have_versions(dataset, rows):
            batches = _batches(output, wants, version_columns(dataset))
            if warning := describe_versions(dataset, batches):
                report.warn(warning)


def _batches(output: Output, wants: Sequence[Want], columns: tuple[str, ...]) -> Iterator[pa.Table]:
    """Read these columns of the stored rows, in batches, for all the ids and periods in `wants`."""
    dataset = wants[0].template.dataset
    ids = {dataset.key[0]: tuple({id for want in wants for id in want.ids})}
    periods = tuple(merge(span for want in wants for span in want.spans))
    return batches_in(output, Selection(dataset, columns, ids, periods))


def note_intentions(agenda: Agenda, dataset: Dataset, missing: Sequence[Want]) -> None:
    """Add what is about to be fetched to the job's note, so that `status` shows it after a kill."""
    output, name = agenda.output, agenda.job.file_name
    if missing:
        _keep_earlier_failures(agenda, dataset)
        note = note_of(output, dataset, name) or JobNote()
        note.wanted |= Requested.of_wants(missing)
        save_note(output, dataset, name, note)


def note_findings(agenda: Agenda, dataset: Dataset, rows: Requested, report: Report) -> None:
    """Save in the job's note on a dataset what was asked for and which problems were found.

    It also warns of stored rows that no job asks for any more. `rows` says which ids and periods
    have rows. A job without a file only adds to the note that all such jobs share.
    """
    output, name, result = agenda.output, agenda.job.file_name, report.of(dataset)
    _keep_earlier_failures(agenda, dataset)
    notes = notes_on(output, dataset)
    before = notes.pop(name, JobNote())
    if name is None:
        save_note(output, dataset, None, _added_to(before, agenda, dataset, result))
        return
    wants = agenda.asked[dataset]
    asked = Requested.of_wants(wants)
    note = JobNote(
        wanted=asked | Requested.of_wants(agenda.planned[dataset]),
        discovered=Requested.of_wants(filter(_is_discovered, wants)),
        empty=_empty(before, result, agenda.freshness.now),
        stalled=[(each.id, each.last) for each in result.stalled],
        mistakes=[(f.code, f.message) for f in report.failures_of(dataset) if f.code == "job"],
    )
    tasks = agenda.tasks(dataset)
    periods = [span for task in tasks for span in spans_of(task, agenda.freshness.now)]
    moving = {task.dataset for task in agenda.job.tasks if task.relative_periods}
    # As relative periods move, discovery stops finding the older ids, which is normal. A task with
    # no periods cannot tell this from a real loss, so it does not report those ids.
    discovers = any(
        task.periods or parent not in moving for task in tasks for _, parent in sources_of(task)
    )
    note.orphaned = orphaned(before, asked, periods, discovers, rows)
    for warning in describe_orphans(dataset, note.orphaned - wanted_by(notes.values()), asked):
        report.warn(warning)
    save_note(output, dataset, name, note)


def forget_removed_datasets(agenda: Agenda) -> None:
    """Clear the job's notes on the datasets that it no longer has."""
    output, name = agenda.output, agenda.job.file_name
    for dataset in DATASETS.values():
        if name and dataset not in agenda.parents and note_of(output, dataset, name):
            save_note(output, dataset, name, JobNote())


def _keep_earlier_failures(agenda: Agenda, dataset: Dataset) -> None:
    """Copy failures that belong to no job into the note that all jobs without a file share.

    Older releases did not record which job a failure belonged to. Failures that this job asks for
    again are left out, and nothing is done if the dataset already has a note.
    """
    output = agenda.output
    if notes_on(output, dataset):
        return
    failed = Requested(
        ((template, id), [each.span for each in own if each.code])
        for template in output.journal.templates(dataset).values()
        for id, own in output.coverage.entries(template, State.PENDING).items()
    )
    if others := failed - Requested.of_wants(agenda.asked.get(dataset, ())):
        save_note(output, dataset, None, JobNote(wanted=others))


def _is_discovered(want: Want) -> bool:
    """Return True if these ids were found in another dataset's rows, and not listed in the job."""
    return isinstance(want.task.lists.get(want.template.by or ""), Discovered)


def _empty(before: JobNote, result: DatasetResult, now: float) -> list[EmptyIds]:
    """Return the ids that have no rows, with the cause and a date, as a list of one entry or none.

    If the earlier note `before` has the same ids and cause, they keep their date. Otherwise the
    date is `now`.
    """
    found = [result.empty_ids, result.empty_cause]
    same = [each for each in before.empty if list(each[:2]) == found]
    return same or [(result.empty_ids, result.empty_cause, now)] * bool(result.empty_ids)


def _added_to(before: JobNote, agenda: Agenda, dataset: Dataset, result: DatasetResult) -> JobNote:
    """Return the note that all jobs without a file share, with this run's findings added.

    Jobs that are given as dicts cannot be told apart, so one never clears the problems of another.
    """
    pending = Requested.in_state(agenda.output, dataset, State.PENDING)
    asked = Requested.of_wants(agenda.asked[dataset])
    found = _empty(before, result, agenda.freshness.now)
    again = set(result.empty_ids)
    others = [
        (left, cause, at)
        for ids, cause, at in before.empty
        if (left := [id for id in ids if id not in again])
    ]
    stalled = dict(before.stalled) | {each.id: each.last for each in result.stalled}
    return replace(
        before,
        wanted=(before.wanted | asked) & pending,
        empty=sorted([*others, *found], key=lambda each: each[2]),
        stalled=sorted(stalled.items()),
    )
