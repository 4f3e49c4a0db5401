"""Splits a query into smaller queries that together ask for the same data."""

import math

from harvester.catalog.model import Kind
from harvester.plan.packing import batches, within_days
from harvester.soap.query import Query
from harvester.timeline import Span, cut


def halves(query: Query) -> list[Query]:
    """Split a query in two by ids, or by time for one id's series. Return [] if it cannot be."""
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


def quarters(query: Query) -> list[Query]:
    """Split a query by ids into at most four queries with the same window."""
    return at_most(query, ids=math.ceil(len(query.ids) / 4))


def at_most(query: Query, ids: int, days: int | None = None) -> list[Query]:
    """Split a query into queries of at most `ids` ids and, if given, at most `days` days.

    A window is not cut below the dataset's smallest unit of time.
    """
    windows = within_days(query.dataset, query.window, days)
    return [
        Query(query.template, own, window) for window in windows for own in batches(query.ids, ids)
    ]
