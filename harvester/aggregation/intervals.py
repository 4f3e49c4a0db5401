"""The hours, days, months and years of Brasília's calendar, as columns."""

from collections.abc import Callable

import pyarrow as pa
import pyarrow.compute as pc

from harvester.errors import JobError
from harvester.job.problems import shown, suggest
from harvester.soap.schema import MICROS, TIME
from harvester.timeline import HOUR, PLAUSIBLE, Unit, advance, floor

INTERVALS = ("hour", "day", "month", "year")


def interval_named(by: object) -> str:
    if (name := str(by).strip().lower()) not in INTERVALS:
        raise JobError(f"by is {shown(str(by))}: {suggest(name, INTERVALS)}")
    return name


def is_on_calendar(times: pa.ChunkedArray) -> pa.ChunkedArray:
    seconds = _seconds(times)
    return pc.and_(pc.greater_equal(seconds, PLAUSIBLE.start), pc.less(seconds, PLAUSIBLE.end))


def starts_of(times: pa.ChunkedArray, by: str) -> pa.ChunkedArray:
    """Return the start of the interval that holds each time."""
    return _mapped(
        times, lambda time: time - time % HOUR if by == "hour" else floor(time, Unit(by))
    )


def ends_of(starts: pa.ChunkedArray, by: str) -> pa.ChunkedArray:
    return _mapped(starts, lambda start: start + HOUR if by == "hour" else advance(start, Unit(by)))


def hours_between(starts: pa.ChunkedArray, ends: pa.ChunkedArray) -> pa.ChunkedArray:
    return pc.divide(pc.subtract(_seconds(ends), _seconds(starts)), HOUR)


def _seconds(times: pa.ChunkedArray) -> pa.ChunkedArray:
    return pc.divide(times.cast(pa.int64()), MICROS)


def _mapped(times: pa.ChunkedArray, function: Callable[[int], int]) -> pa.ChunkedArray:
    # Arrow's own rounding of times fails on the days whose midnight the clocks skipped.
    seconds = _seconds(times)
    distinct = pc.unique(seconds)
    results = pa.array([function(each) * MICROS for each in distinct.to_pylist()], TIME)
    return results.take(pc.index_in(seconds, distinct))
