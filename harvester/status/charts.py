"""The geometry of the page's bar charts."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from harvester.catalog.model import Dataset
from harvester.status.months import month_name
from harvester.status.totals import Totals
from harvester.timeline import Unit

_MOST_BARS = 120


@dataclass(frozen=True)
class Bar:
    label: str
    value: float
    top: float
    """As a percentage of the chart's height, from above."""
    height: float


@dataclass(frozen=True)
class Chart:
    title: str
    detail: str
    bars: list[Bar | None]
    """None leaves a place empty."""
    high: float
    low: float
    ends: tuple[str, str]
    limit_at: float | None = None


def totals_chart(dataset: Dataset, totals: Totals) -> Chart:
    yearly = dataset.windows is not None and dataset.windows.grain is Unit.YEAR
    months = range(min(totals.by_month), max(totals.by_month) + 1, 12 if yearly else 1)
    points = [(month_name(m)[: 4 if yearly else 7], totals.by_month.get(m)) for m in months]
    title = f"{'Yearly' if yearly else 'Monthly'} {'mean' if dataset.is_price else 'total'}"
    version = [f"{k} {str(v).lower() if v is True else v}" for k, v in totals.version.items() if v]
    unit = totals.unit or "no stated unit"
    return _chart(f"{title}, in {unit}", ", ".join([totals.column, *version]), points)


def rate_chart(summary: Mapping[str, Any]) -> Chart:
    """The requests in the quota's window up to each moment of a run."""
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
    bars = range(math.ceil(count / per_bar))
    points = [(f"{(bar + 1) * per_bar * step:,.4g} s", peaks[bar]) for bar in bars]
    title = f"Requests in the last {rate['seconds']:g} s"
    whose = "all services" if shared else "the busiest service"
    return _chart(title, f"{whose}; the line is the quota", points, rate["requests"])


def _in_window(buckets: Sequence[Sequence[int]], length: int) -> Counter[int]:
    sent: Counter[int] = Counter()
    for bucket, count in buckets:
        sent.update(dict.fromkeys(range(bucket, bucket + length), count))
    return sent


def _chart(
    title: str, detail: str, points: Sequence[tuple[str, float | None]], limit: int | None = None
) -> Chart:
    drawn = {label: v for label, v in points if v is not None and math.isfinite(v)}
    high, low = max([0, limit or 0, *drawn.values()]), min([0, *drawn.values()])
    scale = 100 / ((high - low) or 1)

    def bar(label: str, value: float) -> Bar:
        return Bar(label, value, (high - max(value, 0)) * scale, abs(value) * scale)

    bars = [bar(label, drawn[label]) if label in drawn else None for label, _ in points]
    limit_at = None if limit is None else (high - limit) * scale
    return Chart(title, detail, bars, high, low, (points[0][0], points[-1][0]), limit_at)
