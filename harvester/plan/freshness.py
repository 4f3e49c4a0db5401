"""Which of what is held need not be asked for again."""

from dataclasses import dataclass

from harvester.catalog.model import Dataset
from harvester.timeline import ALWAYS, Span, Unit, add_months, day_of, floor, start_of


@dataclass(frozen=True)
class Freshness:
    now: int
    lookback: int
    refresh_from: int = ALWAYS.end
    """All from this instant on is asked for again."""

    def trusted(self, dataset: Dataset, span: Span, fetched_at: float) -> Span:
        """The part of a span, fetched at that time, that stands. It may be empty."""
        if dataset.always_asked:
            return Span(span.start, span.start)
        end = min(span.end, self._refresh_start(dataset))
        if fetched_at < floor(self.now, Unit.DAY):
            end = min(end, settled_part(dataset, span, fetched_at, self.lookback).end)
        return Span(span.start, max(span.start, end))

    def may_have_come(self, turned_up: float, fetched_at: float) -> bool:
        """Whether an empty answer is provisional, for having come soon after its subject did."""
        settles = start_of(add_months(day_of(turned_up), self.lookback))
        return fetched_at < min(floor(self.now, Unit.DAY), settles)

    def refreshes(self, dataset: Dataset, span: Span) -> bool:
        return self._refresh_start(dataset) < span.end

    def refreshed(self, dataset: Dataset) -> Span:
        """The time that a refresh asks for again. Empty where there is none."""
        return Span(self._refresh_start(dataset), ALWAYS.end)

    def _refresh_start(self, dataset: Dataset) -> int:
        if dataset.windows is None or self.refresh_from in (ALWAYS.start, ALWAYS.end):
            return self.refresh_from
        return floor(self.refresh_from, dataset.windows.grain)


def settled_part(dataset: Dataset, span: Span, fetched_at: float, lookback: int) -> Span:
    """What had ended at least `lookback` months before it was fetched. The rest is provisional."""
    horizon = start_of(add_months(day_of(fetched_at), -lookback))
    if span.end <= horizon:
        return span
    windows, unit = dataset.windows, Unit.MONTH
    if windows and windows.grain is Unit.YEAR:
        unit = Unit.YEAR
    elif windows and windows.step is Unit.DAY:
        unit = Unit.DAY
    return Span(span.start, max(span.start, floor(horizon, unit)))
