"""Completes each dataset's result at the end of a run: the rows held, and what is missing."""

from collections.abc import Iterator
from contextlib import suppress

from harvester.catalog.model import Dataset
from harvester.engine.findings import forget_removed_datasets, inspect_rows, note_findings
from harvester.engine.report import Report
from harvester.errors import OutputError
from harvester.plan.agenda import Agenda
from harvester.plan.requested import Requested
from harvester.plan.silence import empty_ids, empty_ids_behind_lookups, holes_in
from harvester.plan.wants import spans_of
from harvester.result import STRICT_CODES, Failure
from harvester.soap.query import Query
from harvester.store.data_ranges import data_ranges
from harvester.store.layout import Partition
from harvester.store.legacy.retired import retired_debts, retired_queries, retirement_notice
from harvester.store.lost import losses
from harvester.store.write.writer import PartitionWriter
from harvester.timeline import ALWAYS, intersect


def sum_up_job(
    agenda: Agenda, partition_writer: PartitionWriter, report: Report, strict: bool
) -> None:
    """Complete each dataset's result and the job's notes, after the last request.

    If all the datasets are complete, the months that CCEE re-ran are recorded as fetched. With
    `strict`, empty ids, holes and stalled ids become failures.
    """
    if all(report.of(d).complete and not _blocked(partition_writer, d) for d in agenda.parents):
        agenda.finish()
    for dataset in agenda.parents:
        sum_up(agenda, dataset, partition_writer, report, strict)
    forget_removed_datasets(agenda)


def sum_up(
    agenda: Agenda,
    dataset: Dataset,
    partition_writer: PartitionWriter,
    report: Report,
    strict: bool,
) -> None:
    """Add a dataset's counts, empty ids, holes and warnings to the result, and update its note.

    If the dataset is complete, it also deletes the rows of wrong queries from older releases that
    the job has replaced, and writes an empty file if there is none. Partitions that could not be
    written become failures. With `strict`, so do empty ids, holes and stalled ids.
    """
    output, now, result = agenda.output, agenda.freshness.now, report.of(dataset)
    wants = agenda.in_periods(dataset)
    if result.complete and not _blocked(partition_writer, dataset):
        for query in _replaced(agenda, dataset):
            partition_writer.retire(query)
        starts = (span.start for want in wants for span in want.spans if span != ALWAYS)
        partition_writer.leave_readable(Partition.of_row(dataset, min(starts, default=now)))
    for partition, reason in _blocked(partition_writer, dataset):
        message = f"{partition} was not written: {reason}"
        report.fail(dataset, Failure(dataset.name, "output", message))
    for query in retired_queries(output, dataset):
        report.warn(retirement_notice(query))
    for loss in losses(output, dataset):
        report.warn(str(loss))
    result.restatements = partition_writer.restatements[dataset]
    result.rows_held = output.files.row_count(dataset)

    ranges = data_ranges(output, dataset)
    result.empty_ids, result.empty_cause = empty_ids(output, wants, ranges, now)
    result.holes = holes_in(output, dataset, ranges, wants)
    if result.complete:
        with suppress(OutputError):
            result.empty_ids += empty_ids_behind_lookups(output, agenda.tasks(dataset), wants, now)
        is_empty = not (result.rows_held or result.empty_ids or dataset.selectors)
        if is_empty and wants and agenda.tasks(dataset):
            report.warn(f"{dataset.name}: CCEE has no rows for this job")
    notes = [note for id in result.empty_ids if (note := agenda.job.id_notes.get(id))][:3]
    result.empty_cause = "; ".join(dict.fromkeys(filter(None, (*notes, result.empty_cause))))
    rows = Requested.of_rows(ranges)
    inspect_rows(agenda, dataset, rows, report)
    if dataset in agenda.asked:
        note_findings(agenda, dataset, rows, report)
    for code, line in result.silences().items():
        if strict and code in STRICT_CODES:
            report.fail(dataset, Failure(dataset.name, code, line))
    report.summed_up(dataset)


def _blocked(partition_writer: PartitionWriter, dataset: Dataset) -> list[tuple[Partition, str]]:
    """Return the dataset's partitions that could not be written, each with the reason."""
    return [(p, reason) for p, reason in partition_writer.blocked.items() if p.dataset is dataset]


def _replaced(agenda: Agenda, dataset: Dataset) -> Iterator[Query]:
    """Yield the queries that an older release asked wrongly and that this job has replaced."""
    output = agenda.output
    for query in (*retired_queries(output, dataset), *retired_debts(output, dataset)):
        for task in agenda.tasks(dataset):
            listed = task.lists.get(query.template.by or "", ())
            # Discovered ids are not recorded, but the job that stored these must have found them.
            ids = tuple(id for id in query.ids if not isinstance(listed, tuple) or id in listed)
            for span in (
                intersect(spans_of(task, agenda.freshness.now), [query.window]) if ids else ()
            ):
                yield Query(query.template, ids, span)
