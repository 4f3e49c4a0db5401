"""Repeatable randomness, and the daily and yearly rhythms that make a series look real."""

import math
from functools import lru_cache
from hashlib import blake2b

from harvester.sandbox import clock

_DAYTIME = (7, 6, 6, 6, 6, 7, 8, 10, 12, 13, 13, 13, 12, 13, 14, 14, 13, 12, 12, 12, 11, 10, 9, 8)


def noise(*key: object) -> float:
    """A number in [-1, 1) that depends on the key alone, in any process."""
    return int.from_bytes(blake2b(repr(key).encode(), digest_size=4).digest()) / 2**31 - 1


def pick(count: int, *key: object) -> int:
    return int((noise(*key) + 1) / 2 * count)


def season(month: int, peak: int) -> float:
    """1 in the calendar month `peak`, and -1 half a year later."""
    return math.cos((month % 12 + 1 - peak) * math.tau / 12)


def demand(at: int) -> float:
    """A working week: about 1 on average, low at night and at weekends."""
    moment = clock.local(at)
    weekday = {5: 0.85, 6: 0.72}.get(moment.weekday(), 1.06)
    return _DAYTIME[moment.hour] / 10.3 * weekday


@lru_cache(maxsize=600)
def hourly_weights(month: int, level: bool) -> tuple[int, ...]:
    """Thousandths of the month's average, by hour. Their mean is exactly 1000."""
    hours = clock.month_hours(month)
    if level:
        return (1000,) * len(hours)
    shape = [demand(at) * (1 + 0.03 * noise("demand", at)) for at in hours]
    return split(1000 * len(hours), shape)


def split(total: int, shares: list[float]) -> tuple[int, ...]:
    """Whole numbers in proportion to the shares, which add up to the total."""
    scale = total / sum(shares)
    parts = [int(share * scale) for share in shares]
    short = total - sum(parts)
    return tuple(part + (index < short) for index, part in enumerate(parts))


def decimal(value: int, places: int) -> str:
    """The text of a count of hundredths, thousandths or the like."""
    return f"{value / 10**places:.{places}f}"
