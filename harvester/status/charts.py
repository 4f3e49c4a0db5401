"""Computes the bars and the axes of the status page's charts."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, NamedTuple

from harvester.catalog.model import Dataset
from harvester.status.months import month_name
from harvester.status.totals import Totals, is_yearly

_MOST_BARS = 120
_MOST_STEPS = 4


class Bar(NamedTuple):
    label: str
    value: float
    column: int
    columns: int = 1


@dataclass(frozen=True)
class Chart:
    title: str
    detail: str
    columns: int
    bars: list[Bar]
    ticks: list[Decimal]
    """The round numbers on the axis, from the top down."""
    limit: int | None

    def depth(self, value: float | Decimal) -> float:
        """Return a value's distance from the top of the chart, as a percentage of its height."""
        high, low = self.ticks[0], self.ticks[-1]
        return round(float(100 * (high - Decimal(value)) / (high - low)), 2)


def totals_chart(dataset: Dataset, totals: Totals, months: Sequence[int]) -> Chart:
    """Return the chart of these totals, with one column for each of the grid's `months`."""
    if totals.problem:
        return _chart("No totals", totals.problem, len(months), [])
    yearly = is_yearly(dataset)
    bars = [
        Bar(month_name(own[0])[: 4 if yearly else 7], value, months.index(own[0]), len(own))
        for own, value in sorted(totals.by_months.items(), key=lambda item: item[0][0])
        if math.isfinite(value)
    ]
    title = f"{'Yearly' if yearly else 'Monthly'} {'mean' if dataset.is_price else 'total'}"
    version = [f"{k} {str(v).lower() if v is True else v}" for k, v in totals.version.items() if v]
    unit = totals.unit or "no stated unit"
    return _chart(f"{title}, in {unit}", ", ".join([totals.column, *version]), len(months), bars)


def rate_chart(summary: Mapping[str, Any]) -> Chart:
    """Return a chart of how many requests were in the quota's window at each moment of a run.

    `summary` is the run's summary. The bars count all services together if they share the quota,
    and otherwise the busiest one.
    """
    rate, services = summary["rate"], summary["services"].values()
    step = next(iter(services))["bucket_seconds"]
    shared = rate["per"] == "all"
    windows = [_in_window(s["buckets"], round(rate["seconds"] / step)) for s in services]
    count = max(bucket for service in services for bucket, _ in service["buckets"]) + 1
    per_bar = math.ceil(count / _MOST_BARS)
    peaks: Counter[int] = Counter()
    for bucket in {bucket for window in windows for bucket in window if bucket < count}:
        sent = (sum if shared else max)(window[bucket] for window in windows)
        peaks[bucket // per_bar] = max(peaks[bucket // per_bar], sent)
    bars = [
        Bar(f"{(bar + 1) * per_bar * step:,.4g} s", peaks[bar], bar)
        for bar in range(math.ceil(count / per_bar))
    ]
    title = f"Requests in the last {rate['seconds']:g} s"
    whose = "all services" if shared else "the busiest service"
    return _chart(title, f"{whose}; the line is the quota", len(bars), bars, rate["requests"])


def _in_window(buckets: Sequence[Sequence[int]], length: int) -> Counter[int]:
    """Return, for each bucket of time, the requests sent in the `length` buckets that end there.

    `buckets` has pairs of a bucket's number and its count of requests.
    """
    sent: Counter[int] = Counter()
    for bucket, count in buckets:
        sent.update(dict.fromkeys(range(bucket, bucket + length), count))
    return sent


def _chart(
    title: str, detail: str, columns: int, bars: list[Bar], limit: int | None = None
) -> Chart:
    """Return a chart whose axis covers zero, every bar and `limit`, which is drawn as a line."""
    values = [0, limit or 0, *(bar.value for bar in bars)]
    return Chart(title, detail, columns, bars, round_ticks(min(values), max(values)), limit)


def round_ticks(low: float, high: float) -> list[Decimal]:
    """Return axis values that cover `low` to `high`, from the highest down.

    They are 1, 2 or 5 times a power of ten apart.
    """
    bottom, top = Decimal(str(low)), Decimal(str(high if high > low else low + 1))
    least = (top - bottom) / _MOST_STEPS
    steps = (Decimal(digit).scaleb(least.adjusted()).normalize() for digit in (1, 2, 5, 10))
    step = next(step for step in steps if step >= least)
    counts = range(math.ceil(top / step), math.floor(bottom / step) - 1, -1)
    return [(count * step).normalize() for count in counts]
