"""Finds the meter readings that have stopped coming, and those that CCEE flags as unreliable."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from itertools import groupby

import pyarrow as pa
import pyarrow.compute as pc

from harvester.catalog.medida import TRUSTED_STATUSES
from harvester.catalog.model import Dataset
from harvester.plan.requested import Requested
from harvester.plan.wants import Want
from harvester.result import Flagged, Stalled
from harvester.store.journal.coverage import State
from harvester.store.output import Output
from harvester.timeline import DAY, Unit, floor, iso_time

STALLED_AFTER_DAYS = 7
FLAG_COLUMNS = ("ponto_id", "intervalo_inicio", "status")


def is_of_readings(dataset: Dataset) -> bool:
    """Return whether a dataset should have a reading for every interval of a point or a meter."""
    windows = dataset.windows
    is_regular = bool(windows and windows.record_seconds and not windows.sparse)
    return is_regular and dataset.key[0] in ("ponto_id", "medidor_id")


def has_flags(dataset: Dataset) -> bool:
    """Return True if the dataset has regular meter readings with a `status` column."""
    return is_of_readings(dataset) and "status" in dataset.column_names


def last_readings(dataset: Dataset, rows: Requested, now: float) -> dict[str, int]:
    """Return the start of each id's last reading up to now, under any profile and filter."""
    assert dataset.windows and dataset.windows.record_seconds
    step, last = int(dataset.windows.record_seconds), dict[str, int]()
    for (_, id), spans in rows:
        for span in (span for span in spans if span.start < now):
            last[id] = max(span.end - step, last.get(id, span.start))
    return last


def stalled_ids(output: Output, wants: Sequence[Want], rows: Requested, now: int) -> list[Stalled]:
    """Return the ids whose readings have stopped, each with the time of its last reading.

    An id has stopped if CCEE's answers go on for more than a week after that reading. Only wants
    with relative periods count. `rows` gives the spans in which each id has rows.
    """
    feeds = [
        want
        for want in wants
        if want.task.relative_periods
        and not want.template.dataset.is_made_sparse(want.template.filters)
    ]
    if not feeds or not is_of_readings(dataset := feeds[0].template.dataset):
        return []
    # Days that could not be asked for are a failure, and say nothing about the meter.
    answered = Requested.of_wants(feeds) & Requested.in_state(output, dataset, State.HELD)
    ends: dict[str, int] = defaultdict(int)
    for (_, id), spans in answered:
        ends[id] = max(ends[id], min(spans[-1].end, floor(now, Unit.DAY)))
    return [
        Stalled(id, iso_time(last))
        for id, last in sorted(last_readings(dataset, rows, now).items())
        if ends[id] - last > STALLED_AFTER_DAYS * DAY
    ]


def flagged_hours(batches: Iterable[pa.Table]) -> list[Flagged]:
    """Count, for each id and status, the hours whose status says that the reading is unreliable.

    An hour that has several versions with one status counts once. The rows must be in order of id
    and time.
    """
    hours = Counter[tuple[str, str]]()
    for (id, _), same_hour in groupby(_flagged_rows(batches), key=lambda row: row[:2]):
        hours.update({(id or "", status) for *_, status in same_hour})
    return [Flagged(id, status, count) for (id, status), count in sorted(hours.items())]


def _flagged_rows(batches: Iterable[pa.Table]) -> Iterable[tuple[str | None, int, str]]:
    """Yield the id, start and status of each row whose status is neither null nor trusted."""
    for rows in batches:
        is_trusted = pc.is_in(rows["status"], pa.array(TRUSTED_STATUSES))
        own = rows.filter(pc.and_(rows["status"].is_valid(), pc.invert(is_trusted)))
        id, start, status = (own[name] for name in FLAG_COLUMNS)
        columns = id, start.cast(pa.int64()), status
        yield from zip(*(column.to_pylist() for column in columns), strict=True)
