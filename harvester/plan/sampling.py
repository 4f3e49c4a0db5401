"""Gets every row of a register from a service that may answer for a window's start alone.

Each period is asked for whole. A row that starts in a later month than the window which brought
it shows that periods are honoured. Where there is none, one probe looks for that sign, and only
without it is a day of each month asked for.
"""

from collections.abc import Generator, Iterable, Sequence
from dataclasses import replace

from harvester.plan.discovery import rows_found
from harvester.plan.rounds import Course, Round, Rounds
from harvester.plan.wants import Want
from harvester.soap.query import ONE_DAY, PROBE
from harvester.store.read.found import Found
from harvester.timeline import Span, Unit, advance, cut, floor

_EARLIEST_PROBE = 946_692_000
"""The year 2000. An older start may be a placeholder, or a period that the service refuses."""


def with_samples(course: Course) -> Rounds:
    yield (whole := Round(list(course.wants)))

    answered = (want.without(whole.failed[want.template]) for want in course.wants)
    wants = [want for want in answered if want.ids]
    if not wants or not (yield from _needs_samples(course, wants)):
        return

    now = course.freshness.now
    # In a template of their own, or the whole period's answer would count as covering them.
    samples = [
        replace(want.under({**want.template.filters, ONE_DAY: True}), spans=_days(want.spans, now))
        for want in wants
    ]
    course.wants += samples
    yield Round(samples)


def _needs_samples(course: Course, wants: list[Want]) -> Generator[Round, None, bool]:
    found = list(rows_found(course.output, wants))
    if any(map(_shown_by_periods, found)):
        return False
    if not (probed := _oldest(found)):
        return True
    start, probe = probed[0], _probe(*probed, wants)
    yield (probing := Round.optional([probe]))
    shown = (row.span.start >= start for row in rows_found(course.output, [probe]) if row.span)
    return not (probing.failed or any(shown))


def _shown_by_periods(found: Found) -> bool:
    span = found.span
    return any(span and span.start >= advance(each.start, Unit.MONTH) for each in found.windows)


def _oldest(rows: Iterable[Found]) -> tuple[int, Found] | None:
    """The row that the fewest others precede, and its start."""
    dated = ((row.span.start, row) for row in rows if row.span and row.span.start > _EARLIEST_PROBE)
    return min(dated, key=lambda each: each[0], default=None)


def _probe(start: int, found: Found, wants: Sequence[Want]) -> Want:
    """From the month before a row began: only a service that honours periods returns it."""
    own = [want for want in wants if want.template == found.template]
    assert found.template.id_list
    id = found.row[found.template.id_list.column]
    want = next((want.among([id]) for want in own if id in want.ids), own[0])
    window = Span(advance(start, Unit.MONTH, -1), advance(start, Unit.DAY))
    # One template for each window, so that no other probe's rows are taken for this one's.
    filters = {**want.template.filters, PROBE: str(window)}
    return replace(want.under(filters), ids=want.ids[:1], spans=(window,))


def _days(periods: Iterable[Span], now: int) -> tuple[Span, ...]:
    """Each period's first and last day, and between them each month's first, up to next month."""
    starts = set()
    for period in periods:
        begun = Span(period.start, min(period.end, advance(now, Unit.MONTH, 2)))
        starts |= {period.start, floor(period.end - 1, Unit.DAY)}
        starts |= {month.start for month in cut(begun, Unit.MONTH)}
    return tuple(Span(start, advance(start, Unit.DAY)) for start in sorted(starts))
