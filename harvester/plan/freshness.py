"""Decides which held answers are still valid, and which must be requested again.

CCEE may revise recent data. So an answer is provisional unless it was fetched at least `lookback`
months after its period. A provisional answer is valid only on the day on which it was fetched, or
for longer under `recheck: taper`. A settled answer is valid until a refresh.
"""

from dataclasses import dataclass

from harvester.catalog.model import Dataset
from harvester.plan.taper import due_spans
from harvester.timeline import (
    ALWAYS,
    DAY,
    HOUR,
    Span,
    Unit,
    add_months,
    day_of,
    floor,
    start_of,
    subtract,
)


@dataclass(frozen=True)
class Freshness:
    now: int
    lookback: int
    refresh_from: int = ALWAYS.end
    """A refresh requests all the data from this instant on again."""

    @property
    def horizon(self) -> int:
        """The instant up to which an answer that is fetched today is settled."""
        return _horizon(self.now, self.lookback)

    def is_known(self, fetched_at: float) -> bool:
        """Return True if a fetch time was recorded and is at most one hour in the future."""
        return 0 < fetched_at <= self.now + HOUR

    def time_of(self, fetched_at: float, is_skewed: bool) -> float:
        """Return the time at which planning considers an answer to have been fetched.

        `is_skewed` means that the clock was wrong then. Such an answer counts as yesterday's at the
        latest, unless its time is missing or in the future.
        """
        if is_skewed and self.is_known(fetched_at):
            return min(fetched_at, floor(self.now, Unit.DAY) - DAY // 2)
        return fetched_at

    def trusted(self, dataset: Dataset, span: Span, fetched_at: float) -> Span:
        """Return the part of a span, fetched at that time, that need not be requested again.

        That is all of it if it was fetched today, and otherwise its settled part. Time that is
        being refreshed is left out. The result is empty if the dataset is `always_asked`, or if
        the time of the fetch is unknown or in the future.
        """
        if dataset.always_asked or not self.is_known(fetched_at):
            return Span(span.start, span.start)
        end = min(span.end, self._refresh_start(dataset))
        if fetched_at < floor(self.now, Unit.DAY):
            end = min(end, settled_part(dataset, span, fetched_at, self.lookback).end)
        return Span(span.start, max(span.start, end))

    def trusted_on_taper(
        self, dataset: Dataset, span: Span, fetched_at: float, period_end: int
    ) -> list[Span]:
        """Return the parts of a held span that need not be requested today under `recheck: taper`.

        They are the settled part and the provisional days that are not due yet, without the time
        that is being refreshed. `period_end` is the end of the job's period that contains the span.
        """
        if dataset.always_asked or not self.is_known(fetched_at):
            return []
        if dataset.windows is None or span == ALWAYS:
            return [self.trusted(dataset, span, fetched_at)]
        then, now = (self.provisional(dataset, span, t, period_end) for t in (fetched_at, self.now))
        due = due_spans(day_of(fetched_at), day_of(self.now), dataset.windows.grain)
        waiting = subtract([now], due)
        return subtract([Span(span.start, then.start), *waiting], [self.refreshed(dataset)])

    def provisional(self, dataset: Dataset, span: Span, fetched_at: float, period_end: int) -> Span:
        """Return the part of a span that had not settled when it was fetched. It may be empty.

        The taper asks for a month a few days at a time. Those days settle with the rest of their
        month, or at the end of the job's period, just as they do when they are asked for together.
        """
        if not self.is_known(fetched_at):
            return span
        whole = Span(span.start, max(span.end, period_end) if self.lookback else span.end)
        settled = settled_part(dataset, whole, fetched_at, self.lookback)
        return Span(min(settled.end, span.end), span.end)

    def may_have_data_now(self, first_seen: float, fetched_at: float) -> bool:
        """Return True if an empty answer about a new accounting event must be requested again.

        That is so if it was fetched before today, and less than `lookback` months (at least one)
        after `first_seen`, when the event was first seen.
        """
        settles = start_of(add_months(day_of(first_seen), max(self.lookback, 1)))
        return fetched_at < min(floor(self.now, Unit.DAY), settles)

    def refreshes(self, dataset: Dataset, span: Span) -> bool:
        """Return True if this run's refresh asks again for any part of the span."""
        return self._refresh_start(dataset) < span.end

    def refreshed(self, dataset: Dataset) -> Span:
        """Return the time that a refresh asks for again. It is empty if there is no refresh."""
        return Span(self._refresh_start(dataset), ALWAYS.end)

    def _refresh_start(self, dataset: Dataset) -> int:
        """Return the start of the refresh, rounded down to the dataset's smallest unit of time.

        It is `ALWAYS.end` if there is no refresh.
        """
        if dataset.windows is None or self.refresh_from in (ALWAYS.start, ALWAYS.end):
            return self.refresh_from
        return floor(self.refresh_from, dataset.windows.grain)


def _horizon(instant: float, lookback: int) -> int:
    """Return the start of the day that is `lookback` months before the instant."""
    return start_of(add_months(day_of(instant), -lookback))


def settled_part(dataset: Dataset, span: Span, fetched_at: float, lookback: int) -> Span:
    """Return the part of a span that ended at least `lookback` months before it was fetched.

    A span that settled only in part is cut at the start of a month, or of a year or a day for a
    dataset that is requested by those. The result may be empty.
    """
    horizon = _horizon(fetched_at, lookback)
    if span.end <= horizon:
        return span
    windows, unit = dataset.windows, Unit.MONTH
    if windows and windows.grain is Unit.YEAR:
        unit = Unit.YEAR
    elif windows and windows.step is Unit.DAY:
        unit = Unit.DAY
    return Span(span.start, max(span.start, floor(horizon, unit)))
