"""Brasília's calendar, and spans of time on it. An instant is whole seconds since the epoch."""

import calendar
from collections.abc import Iterable, Iterator
from datetime import UTC, date, datetime, timedelta
from enum import StrEnum
from functools import lru_cache
from importlib.resources import files
from typing import NamedTuple
from zoneinfo import ZoneInfo

ZONE_NAME = "America/Sao_Paulo"

# From the tzdata package: Windows has no zone data, and a system's may be stale.
with files("tzdata").joinpath("zoneinfo", "America", "Sao_Paulo").open("rb") as _zone_file:
    ZONE = ZoneInfo.from_file(_zone_file, key=ZONE_NAME)

HOUR = 3600
DAY = 24 * HOUR
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


class Unit(StrEnum):
    DAY = "day"
    MONTH = "month"
    YEAR = "year"


class Span(NamedTuple):
    """From `start` up to, but not including, `end`."""

    start: int
    end: int

    @classmethod
    def of_days(cls, first: date, last: date) -> "Span":
        return cls(start_of(first), start_of(last + timedelta(days=1)))

    def overlaps(self, other: "Span") -> bool:
        return self.start < other.end and other.start < self.end

    def __str__(self) -> str:
        """As a job file would write it."""
        if self == ALWAYS:
            return "any time"
        width = next(
            width
            for unit, width in ((Unit.YEAR, 4), (Unit.MONTH, 7), (Unit.DAY, 10))
            if unit is Unit.DAY or widen(self, unit) == self
        )
        first, last = (day_of(t).isoformat()[:width] for t in (self.start, self.end - 1))
        return first if first == last else f"{first}..{last}"


ALWAYS = Span(-(2**40), 2**40)
"""The window of a query that takes no period."""
PLAUSIBLE = Span(-2_208_988_800, 7_258_118_400)
"""1900 to 2199. A date outside it is a placeholder, not a place on the calendar."""


def wall_clock(instant: float) -> datetime:
    # On Windows, `datetime.fromtimestamp` raises OSError before 1970 and after 3000.
    return (_EPOCH + timedelta(seconds=instant)).astimezone(ZONE)


def iso_time(instant: float) -> str:
    return wall_clock(instant).isoformat(timespec="seconds")


def day_of(instant: float) -> date:
    return wall_clock(instant).date()


@lru_cache(maxsize=16384)
def start_of(day: date) -> int:
    """A day's first instant: 01:00 where the clocks skipped midnight."""
    return int(datetime(day.year, day.month, day.day, tzinfo=ZONE).timestamp())


def standard_day_of(instant: int) -> date:
    """The day that a clock which ignores summer time shows."""
    shown = wall_clock(instant)
    return (shown - (shown.dst() or timedelta())).date()


def is_ambiguous(instant: int) -> bool:
    """Whether the clocks showed this instant's time twice."""
    shown = wall_clock(instant)
    return shown.replace(fold=0).utcoffset() != shown.replace(fold=1).utcoffset()


def add_months(day: date, months: int) -> date:
    year, month = divmod(day.year * 12 + day.month - 1 + months, 12)
    return date(year, month + 1, min(day.day, calendar.monthrange(year, month + 1)[1]))


@lru_cache(maxsize=16384)
def floor(instant: int, unit: Unit) -> int:
    day = day_of(instant)
    if unit is not Unit.DAY:
        day = day.replace(day=1, month=1 if unit is Unit.YEAR else day.month)
    return start_of(day)


@lru_cache(maxsize=16384)
def advance(instant: int, unit: Unit, count: int = 1) -> int:
    """The start of the day, month or year `count` after the one that holds `instant`."""
    day = day_of(floor(instant, unit))
    if unit is Unit.DAY:
        return start_of(day + timedelta(days=count))
    return start_of(add_months(day, count * (12 if unit is Unit.YEAR else 1)))


def widen(span: Span, unit: Unit) -> Span:
    return Span(floor(span.start, unit), advance(span.end - 1, unit))


def cut(span: Span, unit: Unit, count: int = 1) -> Iterator[Span]:
    """The span in pieces of `count` calendar days, months or years."""
    start = span.start
    while start < span.end:
        end = min(advance(start, unit, count), span.end)
        yield Span(start, end)
        start = end


def merge(spans: Iterable[Span]) -> list[Span]:
    """The same instants as sorted spans that neither touch nor overlap."""
    merged: list[Span] = []
    for span in sorted(spans):
        if merged and span.start <= merged[-1].end:
            merged[-1] = Span(merged[-1].start, max(merged[-1].end, span.end))
        elif span.start < span.end:
            merged.append(span)
    return merged


def subtract(spans: Iterable[Span], holes: Iterable[Span]) -> list[Span]:
    left: list[Span] = []
    merged_holes = merge(holes)
    for start, end in merge(spans):
        for hole in merged_holes:
            if hole.start < end and start < hole.end:
                left.append(Span(start, hole.start))
                start = hole.end
        left.append(Span(start, end))
    return [span for span in left if span.start < span.end]


def intersect(spans: Iterable[Span], others: Iterable[Span]) -> list[Span]:
    return subtract(spans, subtract([ALWAYS], others))
