"""Checks an output folder against its journal and the calendar, offline."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import pyarrow as pa
import pyarrow.compute as pc

from harvester.catalog.model import Dataset
from harvester.soap.identity import contents_of, has_repeats, keys_of
from harvester.soap.query import NO_ID
from harvester.soap.schema import schema_of
from harvester.store.calendar import Calendar, step_name, step_of
from harvester.store.claims import claims_schema
from harvester.store.files import FileRecord, fingerprint, is_readable, open_parquet
from harvester.store.journal import DAMAGED_REPLY_REMEDY
from harvester.store.layout import Partition
from harvester.store.output import Output
from harvester.store.pieces import chunks, gather, row_groups

_REBUILD = "run `harvester rebuild`"
_SHORTFALLS_SHOWN = 20


@dataclass
class Verdict:
    faults: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    files: int = 0
    rows: int = 0


def verify(output: Output) -> Verdict:
    verdict = Verdict()
    verdict.faults += _journal_faults(output)
    for dataset in output.datasets():
        _DatasetCheck(output, dataset, verdict).run()
    return verdict


def _journal_faults(output: Output) -> Iterator[str]:
    journal = output.layout.journal
    if not journal.exists():
        yield f"{journal} is missing, so nothing proves these files whole: run the job again"
    elif (problem := output.database.value("PRAGMA quick_check(1)")) != "ok":
        yield f"{journal} is damaged ({problem}): move its folder away and run the job again"
    elif damaged := output.journal.damaged_replies():
        yield f"{len(damaged)} archived replies are damaged ({damaged[0]}): {DAMAGED_REPLY_REMEDY}"


class _DatasetCheck:
    def __init__(self, output: Output, dataset: Dataset, verdict: Verdict) -> None:
        self._output = output
        self._dataset = dataset
        self._verdict = verdict
        self._step = step_of(dataset)
        self._calendar = Calendar(output, dataset, self._step) if self._step else None

    def run(self) -> None:
        output, dataset = self._output, self._dataset
        records = output.files.records(dataset)
        for file in output.layout.foreign_files(dataset):
            self._fault(file, "is not ours, and readers would count its rows: move it away")
        for partition in sorted(
            {*records, *output.layout.partitions(dataset)}, key=lambda p: p.span
        ):
            self._check_file(partition, records.get(partition))
        self._note_gaps()
        self._note_calendar()

    def _fault(self, place: object, what: str) -> None:
        self._verdict.faults.append(f"{place} {what}")

    def _note(self, what: str) -> None:
        self._verdict.notes.append(f"{self._dataset.name}: {what}")

    def _check_file(self, partition: Partition, record: FileRecord | None) -> None:
        path = self._output.layout.file(partition)
        if record and record.incoming:
            self._note(f"a run stopped while replacing {partition}: the next one finishes it")
        elif not path.exists():
            if record and record.rows:
                self._fault(partition, f"is missing, with its {record.rows:,} rows: {_REBUILD}")
        elif not is_readable(path, self._dataset):
            self._fault(partition, f"is damaged and cannot be read: {_REBUILD}")
        else:
            if record is None:
                self._fault(partition, "is unknown to the journal: run the job again")
            elif not self._output.files.matches(partition, record, trust_stamp=False):
                self._fault(partition, f"is not the file that the journal recorded: {_REBUILD}")
            elif record.schema != fingerprint(schema_of(self._dataset)):
                self._note(f"{partition} predates some columns: to fill them, {_REBUILD}")
            self._check_rows(partition)

    def _check_rows(self, partition: Partition) -> None:
        dataset, schema = self._dataset, schema_of(self._dataset)
        claims_file, claim_schema = self._output.files.claims(partition), claims_schema(dataset)
        claims = row_groups(claims_file, claim_schema, "lead") if claims_file else []
        doubled = sharing = lost = unclaimed = 0
        with open_parquet(self._output.layout.file(partition)) as file:
            pieces = row_groups(file, schema, dataset.key[0])
            for leads, holders in chunks([*pieces, *claims]):
                rows = gather(pieces, holders, leads, schema)
                keys, claimed = (
                    keys_of(dataset, rows),
                    gather(claims, holders, leads, claim_schema)["key"],
                )
                if has_repeats(keys):
                    distinct = len(pc.unique(contents_of(dataset, rows)))
                    doubled += len(rows) - distinct
                    sharing += distinct - len(pc.unique(keys))
                lost += _count_absent(pc.unique(claimed), keys)
                unclaimed += _count_absent(keys, claimed)
                self._verdict.rows += len(rows)
                if self._calendar:
                    self._calendar.count(partition, rows)
        self._verdict.files += 1
        if doubled:
            self._fault(partition, f"has {doubled:,} duplicate rows: {_REBUILD}")
        if lost:
            self._fault(partition, f"lacks {lost:,} rows that CCEE returned: {_REBUILD}")
        if sharing:
            self._note(f"{partition} has {sharing:,} rows that share a key with a different row")
        if unclaimed:
            self._note(f"{partition} has {unclaimed:,} rows that the journal has no reply for")

    def _note_gaps(self) -> None:
        scopes = self._output.journal.scopes(self._dataset).values()
        owed = {subject for scope in scopes for subject in self._output.coverage.gaps(scope)}
        if owed:
            self._note(f"a run left {len(owed):,} id(s) unfinished: `harvester status` shows them")

    def _note_calendar(self) -> None:
        if not self._calendar or not self._step:
            return
        shortfalls, steps = list(self._calendar.shortfalls()), step_name(self._step)
        for each in shortfalls[:_SHORTFALLS_SHOWN]:
            who = f"{each.id} in " if each.id != NO_ID else ""
            count = f"{each.missing:,} of {each.expected:,} {steps}"
            self._note(f"{who}{each.partition.span} is missing {count}")
        if rest := shortfalls[_SHORTFALLS_SHOWN:]:
            self._note(f"{sum(each.missing for each in rest):,} more {steps} are missing elsewhere")


def _count_absent(values: pa.Array, among: pa.Array) -> int:
    return len(values) - int(pc.sum(pc.is_in(values, among), min_count=0).as_py())
