"""Checks an output folder against its journal, the calendar and itself, offline."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import pyarrow.compute as pc

from harvester.catalog.model import Dataset
from harvester.soap.identity import contents_of, has_repeats, keys_of
from harvester.soap.query import NO_ID
from harvester.soap.schema import schema_of
from harvester.store.claims import claim_pieces, claims_schema
from harvester.store.data_ranges import absent_spans, data_ranges, is_regular
from harvester.store.journal.archive import DAMAGED_REPLY_REMEDY
from harvester.store.journal.coverage import State
from harvester.store.journal.records import Record
from harvester.store.layout import Partition
from harvester.store.lost import loss_of
from harvester.store.offers import row_keys, unknown_scope
from harvester.store.output import Output
from harvester.store.parquet import fingerprint, is_readable, open_parquet
from harvester.store.pieces import chunks, gather, is_among, row_groups
from harvester.store.read.agreement import comparisons
from harvester.store.replaced import retired_queries, retirement_notice
from harvester.timeline import DAY, HOUR, Span, intersect

_STEP_NAMES = ((HOUR, "intervals"), (DAY, "hours"), (365 * DAY, "months"))
_REBUILD = "run `harvester rebuild`"
_SHORTFALLS_SHOWN = 20


@dataclass
class Verdict:
    faults: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    files: int = 0
    rows: int = 0
    compared: int = 0
    """The hours and months that were set against another dataset's."""


def verify(output: Output) -> Verdict:
    verdict = Verdict()
    verdict.faults += _journal_faults(output)
    readable: set[Partition] = set()
    for dataset in output.datasets():
        check = _DatasetCheck(output, dataset, verdict)
        check.run()
        readable.update(check.readable)
    for comparison in comparisons(output.layout, readable):
        verdict.faults += comparison.faults
        verdict.notes += comparison.notes
        verdict.compared += comparison.compared
    return verdict


def _journal_faults(output: Output) -> Iterator[str]:
    journal = output.layout.journal
    if not journal.exists():
        yield f"{journal} is missing, so nothing proves these files whole: run the job again"
    elif problem := output.database.damage():
        yield f"{journal} is damaged ({problem}): move its folder away and run the job again"
    elif damaged := output.journal.damaged_replies():
        yield f"{len(damaged)} archived replies are damaged ({damaged[0]}): {DAMAGED_REPLY_REMEDY}"


class _DatasetCheck:
    def __init__(self, output: Output, dataset: Dataset, verdict: Verdict) -> None:
        self._output = output
        self._dataset = dataset
        self._verdict = verdict
        self.readable: list[Partition] = []

    def run(self) -> None:
        output, dataset = self._output, self._dataset
        records = output.records.of(dataset)
        for file in output.layout.foreign_files(dataset):
            self._fault(file, "is not ours, and readers would count its rows: move it away")
        for file in output.layout.stray_files(dataset):
            self._check_stray(file)
        for partition in sorted(
            {*records, *output.layout.partitions(dataset)}, key=lambda p: p.span
        ):
            self._check_file(partition, records.get(partition))
        self._verdict.notes += map(retirement_notice, retired_queries(output, dataset))
        self._note_owed()
        if is_regular(dataset):
            self._note_calendar()

    def _fault(self, place: object, what: str) -> None:
        self._verdict.faults.append(f"{place} {what}")

    def _note(self, what: str) -> None:
        self._verdict.notes.append(f"{self._dataset.name}: {what}")

    def _check_stray(self, file: Path) -> None:
        """pandas and pyarrow skip hidden names, and Polars skips empty files."""
        names = file.relative_to(self._output.layout.root).parts
        stopped = [] if any(n.startswith((".", "_")) for n in names) else ["pandas", "pyarrow"]
        stopped += ["Polars"] if file.stat().st_size else []
        if stopped:
            readers = ", ".join(stopped)
            self._fault(
                file, f"is not ours, and the folder fails to read in {readers}: move it away"
            )
        else:
            self._note(f"{file} is not ours, though readers skip it")

    def _check_file(self, partition: Partition, record: Record | None) -> None:
        output, path = self._output, self._output.layout.file(partition)
        loss = record and loss_of(output, partition, record)
        remedy = "a run restores what it can" if loss else _REBUILD
        if loss:
            self._verdict.faults.append(str(loss))
        if record and output.files.current(partition, record) != path:
            self._note(f"a run stopped while replacing {partition}: the next one finishes it")
        elif not path.is_file():
            if record and record.rows:
                self._fault(partition, f"is missing, with its {record.rows:,} rows: {remedy}")
        elif not is_readable(path, self._dataset):
            self._fault(partition, f"is damaged and cannot be read: {remedy}")
        else:
            if record is None:
                self._fault(partition, "is unknown to the journal: run the job again")
            elif not output.files.is_intact(partition, record, thorough=True):
                self._fault(partition, f"is not the file that the journal recorded: {remedy}")
            elif record.schema != fingerprint(schema_of(self._dataset)):
                self._note(f"{partition} predates some columns: to fill them, {_REBUILD}")
            self._check_rows(partition, record, remedy)
            self.readable.append(partition)

    def _check_rows(self, partition: Partition, record: Record | None, remedy: str) -> None:
        dataset, schema = self._dataset, schema_of(self._dataset)
        claims = claim_pieces(dataset, self._output.records.claims(partition))
        is_current = bool(record and not record.is_format_1)
        unknown = self._output.journal.find_scope(unknown_scope(dataset)) or 0
        doubled = sharing = absent = guessed = 0
        with open_parquet(self._output.layout.file(partition)) as file:
            pieces = row_groups(file, schema, dataset.key[0])
            for leads, holders in chunks([*pieces, *claims]):
                rows = gather(pieces, holders, leads, schema)
                keys = (row_keys if is_current else keys_of)(dataset, rows)
                own = gather(claims, holders, leads, claims_schema(dataset))
                own = own.filter(own["position"].is_valid()) if is_current else own
                if has_repeats(keys):
                    distinct = len(pc.unique(contents_of(dataset, rows)))
                    doubled += len(rows) - distinct
                    sharing += distinct - len(pc.unique(keys))
                absent += is_among(pc.unique(own["key"]), keys).false_count
                guessed += len(pc.unique(own["key"].filter(pc.equal(own["scope"], unknown))))
                self._verdict.rows += len(rows)
        self._verdict.files += 1
        if doubled:
            self._fault(partition, f"has {doubled:,} duplicate rows: {remedy}")
        if absent:
            self._fault(partition, f"lacks {absent:,} rows that CCEE returned: {remedy}")
        if sharing:
            self._note(f"{partition} has {sharing:,} rows that share a key with a different row")
        if guessed:
            self._note(f"{partition} has {guessed:,} rows of which no query is known")

    def _note_owed(self) -> None:
        scopes, coverage = (
            self._output.journal.templates(self._dataset).values(),
            self._output.coverage,
        )
        if owed := {
            subject for scope in scopes for subject in coverage.entries(scope, State.PENDING)
        }:
            self._note(f"a run left {len(owed):,} id(s) unfinished: `harvester status` shows them")
        if disputed := {query.ids for query in coverage.disputed(self._dataset)}:
            self._note(f"the lake disputes rows of {len(disputed):,} id(s): its next run asks CCEE")

    def _note_calendar(self) -> None:
        """Contracts start and end, so a step of time without a row is no fault."""
        dataset, output = self._dataset, self._output
        if (
            not dataset.windows
            or dataset.windows.margin_days
            or not (step := dataset.windows.record_seconds)
        ):
            return
        steps = next((name for below, name in _STEP_NAMES if step < below), "years")
        shortfalls = [
            (id, partition.span, missing, _steps(answered, partition.span, step))
            for (*_, id), (answered, absent) in absent_spans(
                output, dataset, data_ranges(output, dataset)
            ).items()
            for partition in dict.fromkeys(
                p for span in absent for p in Partition.across(dataset, span)
            )
            if (missing := _steps(absent, partition.span, step))
        ]
        for id, span, missing, expected in shortfalls[:_SHORTFALLS_SHOWN]:
            who = f"{id} in " if id != NO_ID else ""
            self._note(f"{who}{span} is missing {missing:,} of {expected:,} {steps}")
        if rest := shortfalls[_SHORTFALLS_SHOWN:]:
            self._note(f"{sum(each[2] for each in rest):,} more {steps} are missing elsewhere")


def _steps(spans: list[Span], within: Span, step: float) -> int:
    return sum(round((span.end - span.start) / step) for span in intersect(spans, [within]))
