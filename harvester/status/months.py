"""Represents months as integers, so that a range of months is a `range`."""

from collections.abc import Iterable
from datetime import date
from functools import lru_cache
from itertools import groupby

import pyarrow as pa
import pyarrow.compute as pc

from harvester.timeline import PLAUSIBLE, Span, day_of, start_of

UNDATED = 0
"""The month number that stands for data that is requested with no period."""


@lru_cache(maxsize=65536)
def month_of(instant: int) -> int:
    """Return the month of a time in epoch seconds, as `year * 12 + month - 1`.

    A time that is not a plausible date gives `UNDATED`.
    """
    if not PLAUSIBLE.start <= instant < PLAUSIBLE.end:
        return UNDATED
    day = day_of(instant)
    return day.year * 12 + day.month - 1


def month_column(instants: pa.Array | pa.ChunkedArray) -> pa.Array:
    """Return the month number of each time in epoch seconds, with `UNDATED` for a null."""
    distinct = pc.unique(instants)
    months = [UNDATED if each is None else month_of(each) for each in distinct.to_pylist()]
    return pa.array(months, pa.int64()).take(pc.index_in(instants, distinct))


def months_between(first: int, last: int) -> range:
    """Return the months from `first` to `last` inclusive, or only `UNDATED` if either is that."""
    return range(UNDATED, UNDATED + 1) if UNDATED in (first, last) else range(first, last + 1)


def months_of(span: Span) -> range:
    """Return the months that a span overlaps, or only `UNDATED` if it is unbounded."""
    if span.end <= span.start:
        return range(0)
    return months_between(month_of(span.start), month_of(span.end - 1))


@lru_cache(maxsize=4096)
def start_of_month(month: int) -> int:
    """Return the first instant of a numbered month, in epoch seconds."""
    return start_of(date(month // 12, month % 12 + 1, 1))


def month_name(month: int) -> str:
    """Return a month number as text such as `2024-03`, or "any time" for `UNDATED`."""
    return "any time" if month == UNDATED else f"{month // 12}-{month % 12 + 1:02}"


def range_name(first: int, last: int) -> str:
    """Return a range of months as text: `2024-01..2024-03`, or `2024-01` for a single month."""
    return month_name(first) if first == last else f"{month_name(first)}..{month_name(last)}"


def range_names(months: Iterable[int]) -> list[str]:
    """Return the names of these months, with consecutive months joined into one period."""
    runs = groupby(enumerate(sorted(months)), key=lambda pair: pair[1] - pair[0])
    members = ([month for _, month in run] for _, run in runs)
    return [range_name(run[0], run[-1]) for run in members]
