"""Checks an output against its recorded state, the calendar and itself, offline."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from harvester.catalog.model import Dataset
from harvester.soap.identity import contents_of, has_repeats
from harvester.soap.query import NO_ID
from harvester.soap.schema import schema_of
from harvester.store.batches import chunks, row_groups
from harvester.store.data_ranges import absent_spans, data_ranges, is_regular
from harvester.store.entries import State
from harvester.store.incoming import row_keys
from harvester.store.journal.archive import DAMAGED_REPLY_REMEDY
from harvester.store.layout import Partition, file_status
from harvester.store.legacy.retired import retired_queries, retirement_notice
from harvester.store.lost import loss_of
from harvester.store.output import Output
from harvester.store.parquet import fingerprint, is_readable, open_parquet
from harvester.store.read.agreement import comparisons
from harvester.store.sources import source_batches, sources_schema
from harvester.store.tables import is_in
from harvester.store.templates import template_id, unknown_template
from harvester.timeline import DAY, HOUR, Span, intersect

_STEP_NAMES = ((HOUR, "intervals"), (DAY, "hours"), (365 * DAY, "months"))
_ATTEMPTS = 5
_SHORTFALLS_SHOWN = 20


@dataclass
class Verdict:
    faults: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    files: int = 0
    rows: int = 0
    compared: int = 0
    """How many hours and months were compared with another dataset's."""
    readable: set[Partition] = field(default_factory=set, repr=False)

    def add(self, other: "Verdict") -> None:
        self.faults += other.faults
        self.notes += other.notes
        self.files += other.files
        self.rows += other.rows
        self.readable |= other.readable

    def to_dict(self) -> dict[str, object]:
        names = ("faults", "notes", "files", "rows", "compared")
        return {"sound": not self.faults, **{name: getattr(self, name) for name in names}}


def verify(output: Output) -> Verdict:
    verdict = Verdict(faults=[*output.damage, *_journal_faults(output)])
    for dataset in output.datasets():
        _DatasetCheck(output, dataset, verdict).run()
    for comparison in comparisons(output, verdict.readable):
        verdict.faults += comparison.faults
        verdict.notes += comparison.notes
        verdict.compared += comparison.compared
    return verdict


def _journal_faults(output: Output) -> Iterator[str]:
    journal = output.layout.journal
    if output.is_lake:
        return
    if not file_status(journal):
        yield f"{journal} is missing, so nothing proves these files whole: run the job again"
    elif problem := output.database.damage():
        yield f"{journal} is damaged ({problem}): move its folder away and run the job again"
    elif damaged := output.journal.damaged_replies():
        yield f"{len(damaged)} archived replies are damaged ({damaged[0]}): {DAMAGED_REPLY_REMEDY}"


def _check_partition(output: Output, partition: Partition) -> Verdict:
    """Check one partition, and do so again if a run has changed it meanwhile."""

    def progress() -> object:
        return output.states.get(partition).head, output.files.current(partition)

    with output.files.opened(partition):
        for _ in range(_ATTEMPTS):
            before = progress()
            with suppress(FileNotFoundError, pa.ArrowException):
                verdict = _PartitionCheck(output, partition).run()
                if progress() == before:
                    return verdict
    return Verdict(notes=[f"{partition} was not checked, because a run keeps changing it"])


class _PartitionCheck:
    def __init__(self, output: Output, partition: Partition) -> None:
        self._output, self._partition, self._dataset = output, partition, partition.dataset
        self._verdict = Verdict()
        self._remedy = "run its job again" if output.is_lake else "run `harvester rebuild`"

    def _fault(self, what: str) -> None:
        self._verdict.faults.append(f"{self._partition} {what}: {self._remedy}")

    def _note(self, what: str) -> None:
        self._verdict.notes.append(f"{self._dataset.name}: {self._partition} {what}")

    def run(self) -> Verdict:
        output, partition = self._output, self._partition
        state, path = output.states.get(partition), output.layout.file(partition)
        if loss := state.head and loss_of(output, partition, state):
            self._verdict.faults.append(str(loss))
            self._remedy = "a run restores what it can"
        if output.files.current(partition) != path:
            self._note("was being replaced when a run stopped: the next run finishes that")
        elif not file_status(path):
            if state.rows:
                self._fault(f"is missing, with its {state.rows:,} rows")
        elif not is_readable(path, self._dataset):
            self._fault("is damaged and cannot be read")
        else:
            record = "the lake's state" if output.is_lake else "the journal"
            if not state.sha256:
                self._verdict.faults.append(
                    f"{partition} is unknown to {record}: run the job again"
                )
            elif not output.files.is_intact(partition, state, thorough=True):
                self._fault(f"is not the file that {record} recorded")
            elif state.schema not in ("", fingerprint(schema_of(self._dataset))):
                self._note(f"predates some columns: to fill them, {self._remedy}")
            self._check_rows(path)
        return self._verdict

    def _check_rows(self, path: Path) -> None:
        dataset, schema = self._dataset, schema_of(self._dataset)
        all_sources = source_batches(dataset, self._output.states.sources(self._partition))
        unknown = template_id(unknown_template(dataset))
        doubled = sharing = absent = guessed = 0
        with open_parquet(path) as file:
            batches = row_groups(file, schema, dataset.key[0])
            for chunk in chunks([*batches, *all_sources]):
                rows = chunk.read(batches, schema)
                keys, sources = (
                    row_keys(dataset, rows),
                    chunk.read(all_sources, sources_schema(dataset)),
                )
                sources = sources.filter(sources["position"].is_valid())
                if has_repeats(keys):
                    distinct = len(pc.unique(contents_of(dataset, rows)))
                    doubled += len(rows) - distinct
                    sharing += distinct - len(pc.unique(keys))
                absent += is_in(pc.unique(sources["key"]), keys).false_count
                guessed += len(
                    pc.unique(sources["key"].filter(pc.equal(sources["template"], unknown)))
                )
                self._verdict.rows += len(rows)
        self._verdict.files += 1
        self._verdict.readable.add(self._partition)
        if doubled:
            self._fault(f"has {doubled:,} duplicate rows")
        if absent:
            self._fault(f"lacks {absent:,} rows that CCEE returned")
        if sharing:
            self._note(f"has {sharing:,} rows that share a key with a different row")
        if guessed:
            self._note(f"has {guessed:,} rows of which no query is known")


class _DatasetCheck:
    def __init__(self, output: Output, dataset: Dataset, verdict: Verdict) -> None:
        self._output, self._dataset, self._verdict = output, dataset, verdict

    def run(self) -> None:
        output, dataset = self._output, self._dataset
        for partition in sorted({*output.states.of(dataset), *output.files.present(dataset)}):
            self._verdict.add(_check_partition(output, partition))
        self._verdict.faults += output.files.foreign(dataset)
        for name, size in output.files.others(dataset).items():
            if not name.endswith(".parquet"):
                self._check_stray(name, size)
        self._verdict.notes += map(retirement_notice, retired_queries(output, dataset))
        templates = output.journal.templates(dataset).values()
        if ids := {
            id for each in templates for id in output.coverage.entries(each, State.UNCONFIRMED)
        }:
            self._note(
                f"two outputs disagree on rows of {len(ids):,} id(s): the next run asks CCEE"
            )
        if is_regular(dataset):
            self._note_calendar()

    def _note(self, what: str) -> None:
        self._verdict.notes.append(f"{self._dataset.name}: {what}")

    def _check_stray(self, name: str, size: int) -> None:
        """Report a file that is not Parquet, as a fault if it stops a reader of the folder."""
        # pandas and pyarrow skip hidden names, and Polars skips empty files.
        is_hidden = any(part.startswith((".", "_")) for part in name.split("/"))
        stopped = ["pandas", "pyarrow"] * (not is_hidden) + ["Polars"] * bool(size)
        said = f"{self._output.files.shown(name)} is not ours"
        if stopped:
            fault = f"{said}, and the folder fails to read in {', '.join(stopped)}: move it away"
            self._verdict.faults.append(fault)
        else:
            self._note(f"{said}, though readers skip it")

    def _note_calendar(self) -> None:
        """Note the hours or months that have no row. That is no fault: contracts start and end."""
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
