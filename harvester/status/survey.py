"""Collects each dataset's counts and problems, and the result of the last run."""

import time
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from harvester.catalog import DATASETS
from harvester.catalog.model import Dataset
from harvester.catalog.values import Id
from harvester.errors import OutputError
from harvester.job.model import Job
from harvester.plan.readings import FLAG_COLUMNS, flagged_hours, has_flags
from harvester.plan.requested import Requested
from harvester.plan.silence import holes_in
from harvester.plan.versions import describe_versions, may_have_versions, version_columns
from harvester.result import STRICT_CODES, Failure, Flagged, Hole, Stalled
from harvester.soap.query import NO_ID
from harvester.status.grid import Grid, State, grid_of
from harvester.status.jobs import Jobs
from harvester.status.months import month_name
from harvester.status.standing import Entries, Standing
from harvester.store.data_ranges import data_ranges
from harvester.store.journal import coverage
from harvester.store.journal.runs import PastRun
from harvester.store.layout import Partition
from harvester.store.lost import Loss, losses
from harvester.store.output import Output
from harvester.store.read.rows import Selection, batches_in, partition_batches
from harvester.text import abridged
from harvester.timeline import ALWAYS, Span, iso_time, merge


@dataclass
class DatasetStatus:
    dataset: Dataset
    rows: int = 0
    ids: int = 0
    """The number of distinct values in the key's first column."""
    size: int = 0
    periods: list[str] = field(default_factory=list)
    last_harvest: str | None = None
    """When CCEE last answered for any part of the dataset, even if no value changed."""
    failures: list[Failure] = field(default_factory=list)
    grid: Grid = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    losses: list[Loss] = field(default_factory=list)
    holes: list[Hole] = field(default_factory=list)
    stalled: list[Stalled] = field(default_factory=list)
    flagged: list[Flagged] = field(default_factory=list)
    versions: str = ""
    """A warning if the dataset holds one id and time in several versions, or else empty."""
    orphaned: list[str] = field(default_factory=list)
    """A warning for each group of rows that no job asks for any more."""
    empty_by_cause: dict[str, list[Id]] = field(default_factory=dict)
    unfinished: str = ""
    """The ids and periods that a run started to fetch, and that have no answer and no failure."""
    readable: list[Partition] = field(default_factory=list)

    def months(self) -> dict[int, Counter[State]]:
        """Count the ids in each state, for each month."""
        months: dict[int, Counter[State]] = defaultdict(Counter)
        for cells in self.grid.values():
            for month, cell in cells.items():
                months[month][cell.state] += 1
        return dict(sorted(months.items()))

    @property
    def empty_ids(self) -> list[Id]:
        """The ids for which CCEE had no rows, whatever the cause, sorted and without repeats."""
        return _in_order(id for ids in self.empty_by_cause.values() for id in ids)

    def to_dict(self) -> dict[str, Any]:
        plain = ("rows", "ids", "size", "periods", "last_harvest", "notes", "empty_ids")
        return {
            "dataset": self.dataset.name,
            **{name: getattr(self, name) for name in plain},
            "failures": list(map(asdict, self.failures)),
            "lost_rows": sum(loss.rows for loss in self.losses),
            "holes": list(map(asdict, self.holes)),
            "stalled": list(map(asdict, self.stalled)),
            "flagged": list(map(asdict, self.flagged)),
            "months": {
                month_name(month): {str(state): count for state, count in states.items()}
                for month, states in self.months().items()
            },
        }


@dataclass(frozen=True)
class Survey:
    output: Path | str
    synthetic: bool
    datasets: list[DatasetStatus]
    failures: list[Failure]
    last_run: PastRun | None
    """The latest run that ended and had sent a request."""
    access_error: str | None
    """Why the latest run that tried was refused access. Such a run records no failure."""

    def to_dict(self) -> dict[str, Any]:
        return {
            "output": str(self.output),
            "synthetic": self.synthetic,
            "datasets": [dataset.to_dict() for dataset in self.datasets],
            "failures": list(map(asdict, self.failures)),
        }


def survey(output: Output) -> Survey:
    """Read an output's files and journal, and return the counts and problems of every dataset.

    The result also has the failures that belong to no stored dataset, and the last run.
    """
    latest, with_requests = output.runs.latest(), output.runs.latest(least_requests=1)
    lookback = latest.summary["lookback"] if latest else Job.lookback
    # Failures that belong to no query, such as the lake's, are only in the run's summary.
    reported = [Failure(**each) for each in latest.summary["failures"]] if latest else []
    others = [
        failure
        for failure in reported
        if failure.profile is None and failure.code not in STRICT_CODES
    ]
    datasets = [_status(output, dataset, lookback) for dataset in output.datasets()]
    by_name = {status.dataset.name: status.failures for status in datasets}
    # A mistake in a job may mean that its dataset was never requested.
    absent = (dataset for dataset in DATASETS.values() if dataset.name not in by_name)
    general = [failure for dataset in absent for failure in Jobs(output, dataset).mistakes()]
    for failure in others:
        listed = by_name.get(failure.dataset, general)
        if (failure.code, failure.message) not in [(each.code, each.message) for each in listed]:
            listed.append(failure)
    failures = [failure for own in (*by_name.values(), general) for failure in own]
    refusals = (run.summary["access_error"] for run in (latest, with_requests) if run)
    refusal = next(filter(None, refusals), None)
    return Survey(
        output.files.shown(), output.is_synthetic, datasets, failures, with_requests, refusal
    )


def batches_of(
    output: Output, partitions: Sequence[Partition], columns: tuple[str, ...]
) -> Iterator[pa.Table]:
    """Yield the rows of these partitions in batches, with only these columns."""
    for partition in partitions:
        selection = Selection(partition.dataset, columns, {})
        yield from partition_batches(output, partition, selection)


def _status(output: Output, dataset: Dataset, lookback: int) -> DatasetStatus:
    """Return one dataset's counts, periods, problems and grid, from its files and the journal.

    `lookback` decides which recent answers are still provisional.
    """
    status, ranges = DatasetStatus(dataset), data_ranges(output, dataset)
    status.losses = losses(output, dataset)
    altered = _survey_files(output, status)
    templates = output.journal.templates(dataset).values()
    held = {
        s: {} if s.is_probe else output.coverage.entries(s, coverage.State.HELD) for s in templates
    }
    every = [each for template in held.values() for own in template.values() for each in own]
    status.periods = list(map(str, merge({each.span for each in every})))
    confirmed = max((each.at for each in every), default=0)
    status.last_harvest = iso_time(confirmed) if confirmed else None
    standing, jobs, rows = Standing(held, ranges), Jobs(output, dataset), Requested.of_rows(ranges)
    pending = {
        template: standing.still_pending(template, jobs.pending(template)) for template in templates
    }
    status.unfinished = _unfinished(pending)
    for found, cause, at in jobs.empty():
        if ids := [*status.empty_by_cause.get(cause, ()), *standing.still_empty(found, at)]:
            status.empty_by_cause[cause] = _in_order(ids)
    status.failures = [*_failures(dataset, pending), *jobs.mistakes()]
    status.stalled = jobs.stalled(rows, time.time())
    status.orphaned = jobs.orphaned(rows)
    _inspect_rows(output, status, rows)
    status.grid = grid_of(held, pending, ranges, altered, status.losses, lookback)
    status.holes = holes_in(output, dataset, ranges)
    return status


def _inspect_rows(output: Output, status: DatasetStatus, rows: Requested) -> None:
    """Read the dataset's rows to set `status.flagged` and `status.versions`, where they apply.

    `rows` says which requested ids have rows. A file that cannot be read raises no error here.
    """
    dataset = status.dataset
    # A file that cannot be read is reported separately.
    with suppress(OutputError):
        if has_flags(dataset):
            status.flagged = flagged_hours(batches_in(output, Selection(dataset, FLAG_COLUMNS, {})))
        if may_have_versions(dataset, rows):
            batches = batches_in(output, Selection(dataset, version_columns(dataset), {}))
            status.versions = describe_versions(dataset, batches)


def _survey_files(output: Output, status: DatasetStatus) -> list[Partition]:
    """Read the dataset's files, and return the partitions whose files are gone or altered.

    It also fills `status` with the rows, ids and bytes, the readable partitions, and a note for
    each problem with a file.
    """
    dataset, ids = status.dataset, set[Id | None]()
    states, present = output.states.of(dataset), output.files.present(dataset)
    recorded = {partition: state for partition, state in states.items() if state.sha256}
    altered = [p for p, state in recorded.items() if not output.files.is_intact(p, state)]
    for partition, size in present.items():
        status.size += size
        try:
            for rows in batches_of(output, [partition], dataset.key[:1]):
                status.rows += len(rows)
                ids.update(pc.unique(rows[0]).to_pylist())
        except OutputError as error:
            if partition not in altered:
                status.notes.append(str(error))
        else:
            if partition not in altered:
                status.readable.append(partition)
    status.ids = len(ids - {None})
    lost = {loss.partition for loss in status.losses}
    status.notes += [
        f"{p} is gone or altered: `harvester rebuild` restores it" for p in altered if p not in lost
    ]
    if set(present) - recorded.keys():
        status.notes.append("some of its files have no recorded state: run their jobs again")
    status.notes += output.files.foreign(dataset)
    return altered


def _in_order(ids: Iterable[Id]) -> list[Id]:
    """Return the distinct ids sorted, numbers before texts, and without `NO_ID`."""
    return sorted(set(ids) - {NO_ID}, key=lambda id: (isinstance(id, str), id))


def _unfinished(pending: Entries) -> str:
    """Return a short text with the ids and periods that are pending but have not failed, or ""."""
    gaps = [
        (template.id_of(requested_id), gap.span)
        for template, by_requested_id in pending.items()
        for requested_id, own in by_requested_id.items()
        for gap in own
        if not gap.code
    ]
    ids, periods = _in_order(id for id, _ in gaps), merge({span for _, span in gaps})
    return "; ".join(filter(None, (abridged(ids), abridged(periods))))


def _failures(dataset: Dataset, gaps: Entries) -> list[Failure]:
    """Group the pending entries that failed into failures, each with its ids and periods.

    Entries are grouped if they have the same code, message, transaction id and profile.
    """
    found: dict[tuple[Any, ...], tuple[set[Id], set[Span]]] = defaultdict(lambda: (set(), set()))
    for template, by_requested_id in gaps.items():
        for requested_id, gap in (
            (s, gap) for s, own in by_requested_id.items() for gap in own if gap.code
        ):
            ids, spans = found[gap.code, gap.message or "", gap.transaction_id, template.profile]
            ids.add(template.id_of(requested_id))
            spans.add(gap.span)
    return [
        Failure(
            dataset.name,
            code,
            message,
            transaction,
            profile,
            tuple(_in_order(ids)),
            tuple(map(str, merge(spans - {ALWAYS}))),
        )
        for (code, message, transaction, profile), (ids, spans) in found.items()
    ]
