"""Works with Brasília's calendar and with spans of time. An instant is in seconds since 1970."""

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
    """The time from `start` up to, but not including, `end`."""

    start: int
    end: int

    @classmethod
    def of_days(cls, first: date, last: date) -> "Span":
        """Return the span from the start of `first` to the end of `last`."""
        return cls(start_of(first), start_of(last + timedelta(days=1)))

    def overlaps(self, other: "Span") -> bool:
        return self.start < other.end and other.start < self.end

    def __str__(self) -> str:
        """Format the span as in a job file, such as `2024` or `2024-01..2024-03`."""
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
"""The years 1900 to 2199. A date outside them is a placeholder, not a real date."""


def wall_clock(instant: float) -> datetime:
    """Return the date and time in Brasília at an instant."""
    # On Windows, `datetime.fromtimestamp` raises OSError before 1970 and after 3000.
    return (_EPOCH + timedelta(seconds=instant)).astimezone(ZONE)


def iso_time(instant: float) -> str:
    return wall_clock(instant).isoformat(timespec="seconds")


def day_of(instant: float) -> date:
    return wall_clock(instant).date()


@lru_cache(maxsize=16384)
def start_of(day: date) -> int:
    """Return a day's first instant, which is 01:00 on a day when summer time began."""
    return int(datetime(day.year, day.month, day.day, tzinfo=ZONE).timestamp())


def standard_day_of(instant: int) -> date:
    """Return the day of an instant in Brasília's standard time, ignoring summer time."""
    shown = wall_clock(instant)
    return (shown - (shown.dst() or timedelta())).date()


def is_ambiguous(instant: int) -> bool:
    """Return True if this local time occurred twice, because summer time ended."""
    shown = wall_clock(instant)
    return shown.replace(fold=0).utcoffset() != shown.replace(fold=1).utcoffset()


def add_months(day: date, months: int) -> date:
    year, month = divmod(day.year * 12 + day.month - 1 + months, 12)
    return date(year, month + 1, min(day.day, calendar.monthrange(year, month + 1)[1]))


@lru_cache(maxsize=16384)
def floor(instant: int, unit: Unit) -> int:
    """Return the start of the day, month or year that contains the instant."""
    day = day_of(instant)
    if unit is not Unit.DAY:
        day = day.replace(day=1, month=1 if unit is Unit.YEAR else day.month)
    return start_of(day)


@lru_cache(maxsize=16384)
def advance(instant: int, unit: Unit, count: int = 1) -> int:
    """Return the start of the day, month or year `count` after the one that contains `instant`."""
    day = day_of(floor(instant, unit))
    if unit is Unit.DAY:
        return start_of(day + timedelta(days=count))
    return start_of(add_months(day, count * (12 if unit is Unit.YEAR else 1)))


def widen(span: Span, unit: Unit) -> Span:
    """Extend a span at both ends to whole days, months or years."""
    return Span(floor(span.start, unit), advance(span.end - 1, unit))


def cut(span: Span, unit: Unit, count: int = 1) -> Iterator[Span]:
    """Split a span into parts of `count` calendar days, months or years."""
    start = span.start
    while start < span.end:
        end = min(advance(start, unit, count), span.end)
        yield Span(start, end)
        start = end


def merge(spans: Iterable[Span]) -> list[Span]:
    """Join the spans that touch or overlap, and return the result in order."""
    merged: list[Span] = []
    for span in sorted(spans):
        if merged and span.start <= merged[-1].end:
            merged[-1] = Span(merged[-1].start, max(merged[-1].end, span.end))
        elif span.start < span.end:
            merged.append(span)
    return merged


def subtract(spans: Iterable[Span], holes: Iterable[Span]) -> list[Span]:
    """Return the parts of `spans` that are outside all the `holes`."""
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
    """Return the parts of `spans` that are also in `others`."""
    return subtract(spans, subtract([ALWAYS], others))
