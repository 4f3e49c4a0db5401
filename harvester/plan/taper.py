"""The schedule of `recheck: taper`, which asks for provisional data less often as it gets older."""

import math
from collections.abc import Iterable, Iterator, Sequence
from datetime import date, timedelta
from functools import lru_cache

from harvester.catalog.model import Dataset
from harvester.job.model import Task
from harvester.plan.packing import days_in, pages_for, records_in
from harvester.soap.query import QueryTemplate
from harvester.timeline import (
    ALWAYS,
    Span,
    Unit,
    add_months,
    cut,
    intersect,
    merge,
    start_of,
    widen,
)

_DAYS_ASKED_DAILY = 2
_DAYS_BETWEEN_FUTURE_REQUESTS = 7
_CLOSING_DAY = 16
"""By this day of a month, CCEE has closed the metering and the contracts of the month before."""


@lru_cache(maxsize=4096)
def due_spans(asked: date, today: date, grain: Unit) -> tuple[Span, ...]:
    """Return the time that is due today, if it is provisional and was last asked for on `asked`.

    A day is due once the time since it was asked for has reached the age that it had then. For
    example, 8 May was 2 days old on 10 May, and so it is due again on 12 May.
    """
    if asked >= today:
        return ()
    waited = today - asked
    first = min(asked - waited, today - timedelta(_DAYS_ASKED_DAILY))
    closed_since = Span(_end_of_closed_months(asked), _end_of_closed_months(today))
    due = [widen(span, grain) for span in merge([Span.of_days(first, today), closed_since])]
    if waited.days >= _DAYS_BETWEEN_FUTURE_REQUESTS:
        due.append(Span(start_of(today), ALWAYS.end))
    return tuple(merge(due))


def _end_of_closed_months(day: date) -> int:
    """Return the end of the latest month that CCEE has closed by this day.

    That is the month before from the 16th on, and otherwise the month before that one.
    """
    return start_of(add_months(day.replace(day=1), 0 if day.day >= _CLOSING_DAY else -1))


def free_additions(
    task: Task, template: QueryTemplate, ids: int, missing: Sequence[Span], not_due: Sequence[Span]
) -> Iterator[Span]:
    """Yield the parts of `not_due` that can be fetched with `missing` in no more requests.

    `not_due` is provisional time that need not be requested today, and `ids` is the number of ids.
    For example, a point's readings take one request for a day or a month, so the month is
    requested.
    """
    for stretch in merge([*missing, *not_due]):
        is_monthly = template.dataset.partitions is Unit.MONTH
        for whole in cut(stretch, Unit.MONTH) if is_monthly else [stretch]:
            parts = intersect(missing, [whole])
            if _requests(task, template, ids, [whole]) <= _requests(task, template, ids, parts):
                yield from intersect(not_due, [whole])


def _requests(task: Task, template: QueryTemplate, ids: int, spans: Iterable[Span]) -> int:
    """Estimate the requests for this many ids in these spans, ignoring any learned limits."""
    dataset = template.dataset
    page_size = task.page_size if isinstance(task.page_size, int) else dataset.page_size
    per_request = task.ids_per_request or (
        template.by and dataset.selector(template.by).per_request
    )
    queries = math.ceil(ids / (per_request or 1))
    return sum(
        max(
            queries * _fewest_windows(dataset, span),
            pages_for(ids * records_in(dataset, span), page_size),
        )
        for span in spans
    )


def _fewest_windows(dataset: Dataset, span: Span) -> int:
    """Return the span's number of days if the dataset is requested by day, or else 1."""
    return days_in(span) if dataset.windows and dataset.windows.step is Unit.DAY else 1
