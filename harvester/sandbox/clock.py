"""Brasília time. Instants are epoch seconds, so that arithmetic is right across clock changes."""

from datetime import UTC, date, datetime, time, timedelta, timezone
from functools import cache, lru_cache
from importlib import resources
from zoneinfo import ZoneInfo

HOUR = 3600
DAY = 24 * HOUR


def _packaged_zone() -> ZoneInfo:
    # Windows has no zone data, and an old system still believes in Brazilian summer time.
    with (resources.files("tzdata") / "zoneinfo" / "America" / "Sao_Paulo").open("rb") as file:
        return ZoneInfo.from_file(file, key="America/Sao_Paulo")


ZONE = _packaged_zone()
_STANDARD = timezone(timedelta(hours=-3))
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def instant(moment: date) -> int:
    """A day's first instant, or a datetime's own. One with no offset is Brasília wall time."""
    exact = moment if isinstance(moment, datetime) else datetime.combine(moment, time())
    return int((exact if exact.tzinfo else exact.replace(tzinfo=ZONE)).timestamp())


def local(at: int) -> datetime:
    # On Windows, `datetime.fromtimestamp` raises OSError before 1970.
    return (_EPOCH + timedelta(seconds=at)).astimezone(ZONE)


@lru_cache(maxsize=4096)
def label(at: int) -> str:
    return local(at).isoformat()


def standard_label(at: int) -> str:
    return local(at).astimezone(_STANDARD).isoformat()


def as_standard(at: int) -> int:
    """The instant at which a clock that ignores summer time shows what Brasília's does at `at`."""
    # A second earlier, so that the day with no midnight starts at midnight all the same.
    return at + HOUR if local(at - 1).dst() else at


def is_repeated(wall: datetime) -> bool:
    """Whether the clock showed this time twice, on the night that it was put back."""
    first, second = (wall.replace(tzinfo=ZONE, fold=fold).timestamp() for fold in (0, 1))
    return first < second


def day_start(at: int, days_later: int = 0) -> int:
    return instant(local(at).date() + timedelta(days=days_later))


def hours_in(start: int, end: int) -> range:
    """The first instant of each hour that starts in [start, end)."""
    return range(-(-start // HOUR) * HOUR, end, HOUR)


def month(year: int, number: int = 1) -> int:
    """Months are counted from year zero, so that they can be added and ranged over."""
    return year * 12 + number - 1


def month_of(at: int) -> int:
    moment = local(at)
    return month(moment.year, moment.month)


@cache
def month_start(index: int) -> int:
    return instant(date(index // 12, index % 12 + 1, 1))


def month_label(index: int) -> str:
    return label(month_start(index))


def month_hours(index: int) -> range:
    return range(month_start(index), month_start(index + 1), HOUR)


@lru_cache(maxsize=256)
def months_touching(start: int, end: int) -> range:
    return range(month_of(start), month_of(end - 1) + 1) if start < end else range(0)


@lru_cache(maxsize=300)
def hour_labels(index: int) -> tuple[str, ...]:
    return tuple(local(at).isoformat() for at in month_hours(index))
