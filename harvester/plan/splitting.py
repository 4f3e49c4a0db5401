"""The ways to cut a query into smaller ones that together ask the same."""

from harvester.catalog.model import Kind
from harvester.plan.packing import SHORTER_WINDOWS, days_in
from harvester.soap.query import Query
from harvester.timeline import ALWAYS, Span, Unit, cut

_FEWEST_DAYS = {Unit.DAY: 1, Unit.MONTH: 31, Unit.YEAR: 366}


def halves(query: Query) -> list[Query]:
    """By ids, or else by time for a series. Empty where it cannot be cut."""
    ids, window, windows = query.ids, query.window, query.dataset.windows
    if len(ids) > 1:
        middle = len(ids) // 2
        return [query.about(ids[:middle]), query.about(ids[middle:])]
    if windows is None or query.dataset.kind is not Kind.SERIES:
        return []
    steps = list(cut(window, windows.grain))
    if len(steps) < 2:
        return []
    middle = steps[len(steps) // 2].start
    return [query.during(Span(window.start, middle)), query.during(Span(middle, window.end))]


def shorter_windows(query: Query) -> list[int]:
    """The lengths in days to try, longest first, when a window may be too long."""
    windows = query.dataset.windows
    if windows is None or query.window == ALWAYS:
        return []
    shortest, length = _FEWEST_DAYS[windows.grain], days_in(query.window)
    return [days for days in SHORTER_WINDOWS if shortest <= days < length]


def singly(query: Query) -> list[Query]:
    return [query.about((id,)) for id in query.ids]
