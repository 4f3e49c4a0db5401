"""The ways to cut a question into smaller ones that together ask the same."""

from harvester.catalog.model import Kind
from harvester.plan.packing import SHORTER_WINDOWS, days_in
from harvester.soap.query import Question
from harvester.timeline import ALWAYS, Span, Unit, cut

_FEWEST_DAYS = {Unit.DAY: 1, Unit.MONTH: 31, Unit.YEAR: 366}


def halves(question: Question) -> list[Question]:
    """By ids, or else by time for a series. Empty where it cannot be cut."""
    ids, window, windows = question.ids, question.window, question.dataset.windows
    if len(ids) > 1:
        middle = len(ids) // 2
        return [question.about(ids[:middle]), question.about(ids[middle:])]
    if windows is None or question.dataset.kind is not Kind.SERIES:
        return []
    steps = list(cut(window, windows.grain))
    if len(steps) < 2:
        return []
    middle = steps[len(steps) // 2].start
    return [question.during(Span(window.start, middle)), question.during(Span(middle, window.end))]


def shorter_windows(question: Question) -> list[int]:
    """The lengths in days to try, longest first, when a window may be too long."""
    windows = question.dataset.windows
    if windows is None or question.window == ALWAYS:
        return []
    shortest, length = _FEWEST_DAYS[windows.grain], days_in(question.window)
    return [days for days in SHORTER_WINDOWS if shortest <= days < length]


def singly(question: Question) -> list[Question]:
    return [question.about((id,)) for id in question.ids]
