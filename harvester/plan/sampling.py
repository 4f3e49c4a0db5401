"""Gets every row of a register from a service that may ignore the end of a window.

Each period is first requested in one query. If a row starts in a later month than its query's
window, the service respects periods. If no row does, one probe query looks for the same evidence.
Only if that finds none either is one day of each month requested.
"""

from collections.abc import Generator, Iterable, Sequence
from dataclasses import replace

from harvester.plan.discovery import rows_found
from harvester.plan.rounds import Round, Rounds, RoundState
from harvester.plan.wants import Want
from harvester.soap.query import ONE_DAY, PROBE
from harvester.store.read.found import Found
from harvester.timeline import Span, Unit, advance, cut, floor

_EARLIEST_PROBE = 946_692_000
"""The year 2000. An older start may be a placeholder, or a period that the service refuses."""


def with_samples(state: RoundState) -> Rounds:
    """Yield the rounds that fetch a register whose service may ignore the end of a window.

    The first asks for the full periods. If its rows do not show that the service respects periods,
    a probe query may test that. If there is still no evidence, the last round asks for single days
    in each month, and these are added to `state.wants`.
    """
    yield (whole := Round(list(state.wants)))

    answered = (want.without(whole.failed[want.template]) for want in state.wants)
    wants = [want for want in answered if want.ids]
    if not wants or not (yield from _needs_samples(state, wants)):
        return

    now = state.freshness.now
    # The days need their own template, or the full period's answer would count as covering them.
    samples = [
        replace(want.under({**want.template.filters, ONE_DAY: True}), spans=_days(want.spans, now))
        for want in wants
    ]
    state.wants += samples
    yield Round(samples)


def _needs_samples(state: RoundState, wants: list[Want]) -> Generator[Round, None, bool]:
    """Return True if single days must be requested, because the service may ignore periods.

    If the held rows do not show that it respects them, this may first yield a round with a probe.
    If the probe fails, other than by a refusal, the result is False.
    """
    found = list(rows_found(state.output, wants))
    if any(map(_shown_by_periods, found)):
        return False
    if not (probed := _oldest(found)):
        return True
    start, probe = probed[0], _probe(*probed, wants)
    yield (probing := Round.optional([probe]))
    shown = (row.span.start >= start for row in rows_found(state.output, [probe]) if row.span)
    return not (probing.failed or any(shown))


def _shown_by_periods(found: Found) -> bool:
    """Return True if a row starts in a later month than a window that returned it."""
    span = found.span
    return any(span and span.start >= advance(each.start, Unit.MONTH) for each in found.windows)


def _oldest(rows: Iterable[Found]) -> tuple[int, Found] | None:
    """Return the earliest plausible start among the rows, and the row that has it."""
    dated = ((row.span.start, row) for row in rows if row.span and row.span.start > _EARLIEST_PROBE)
    return min(dated, key=lambda each: each[0], default=None)


def _probe(start: int, found: Found, wants: Sequence[Want]) -> Want:
    """Return a want that starts a month before a row does, and ends just after the row's start.

    Only a service that respects periods returns that row for it.
    """
    own = [want for want in wants if want.template == found.template]
    assert found.template.id_list
    id = found.row[found.template.id_list.column]
    want = next((want.among([id]) for want in own if id in want.ids), own[0])
    window = Span(advance(start, Unit.MONTH, -1), advance(start, Unit.DAY))
    # Each window has its own template, so that the rows of different probes are not confused.
    filters = {**want.template.filters, PROBE: str(window)}
    return replace(want.under(filters), ids=want.ids[:1], spans=(window,))


def _days(periods: Iterable[Span], now: int) -> tuple[Span, ...]:
    """Return one-day spans: each period's first and last day, and the first day of its months.

    Months after the next one are left out, except for the period's first and last day.
    """
    starts = set()
    for period in periods:
        begun = Span(period.start, min(period.end, advance(now, Unit.MONTH, 2)))
        starts |= {period.start, floor(period.end - 1, Unit.DAY)}
        starts |= {month.start for month in cut(begun, Unit.MONTH)}
    return tuple(Span(start, advance(start, Unit.DAY)) for start in sorted(starts))
