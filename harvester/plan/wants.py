"""Describes what a task asks for, before what is held is subtracted."""

from collections.abc import Container, Sequence
from dataclasses import dataclass, replace

from harvester.catalog.model import Kind
from harvester.catalog.values import Filters, Id
from harvester.job.model import Discovered, Task
from harvester.soap.query import NO_ID, Query, QueryTemplate
from harvester.timeline import (
    ALWAYS,
    Span,
    Unit,
    advance,
    floor,
    intersect,
    merge,
    standard_day_of,
    start_of,
    widen,
)


@dataclass(frozen=True)
class Want:
    """Holds ids and spans of one query template that a task asks for, whether held or not."""

    task: Task
    template: QueryTemplate
    ids: tuple[Id, ...]
    spans: tuple[Span, ...]
    first_seen: float | None = None
    """When the event that the want is about first appeared. See `MonthRequest.first_seen`."""

    def queries(self) -> list[Query]:
        """Return one query for each span, with all the ids and with no limit on its size."""
        return [Query(self.template, self.ids, span) for span in self.spans]

    def under(self, filters: Filters) -> "Want":
        """Return the same want with other filters."""
        template = self.template
        return replace(
            self,
            template=QueryTemplate.of(template.dataset, template.by, filters, template.profile),
        )

    def among(self, ids: Container[Id]) -> "Want":
        """Return the same want with only those of its ids that are in `ids`."""
        return replace(self, ids=tuple(id for id in self.ids if id in ids))

    def without(self, ids: Container[Id]) -> "Want":
        return replace(self, ids=tuple(id for id in self.ids if id not in ids))


def spans_of(task: Task, now: int) -> tuple[Span, ...]:
    """Return a task's periods, adjusted to the windows that its dataset can be asked for.

    They are widened to whole days, months or years, and the future is removed if the service has
    only the past. A dataset that takes no periods gets `(ALWAYS,)`. A snapshot keeps only the last
    month of each period, unless `monthly_snapshots` is set.
    """
    dataset, windows = task.dataset, task.dataset.windows
    if windows is None or not dataset.takes_periods(task.options):
        return (ALWAYS,)
    spans = [widen(period, windows.grain) for period in task.periods]
    if dataset.kind is Kind.SNAPSHOT:
        spans = [month for span in spans for month in _snapshot_months(task, span, now)]
    if windows.standard_time:
        spans = [Span(start_of(standard_day_of(span.start)), span.end) for span in spans]
    if windows.past_only:
        spans = intersect(spans, [Span(ALWAYS.start, advance(now, windows.step or Unit.DAY))])
    return tuple(merge(spans))


def _snapshot_months(task: Task, span: Span, now: int) -> list[Span]:
    """Return the last month of a span, or this month if that is earlier, as a list of one span.

    With `task.monthly_snapshots`, the result also covers the span's earlier months.
    """
    last = floor(min(span.end - 1, now), Unit.MONTH)
    first = min(span.start, last) if task.monthly_snapshots else last
    return [Span(first, advance(last, Unit.MONTH))]


def wants_of(
    task: Task, by: str | None, ids: Sequence[Id], profile: int, spans: tuple[Span, ...]
) -> list[Want]:
    """Return the wants for these ids of the list `by`: one for each set of filters and profile.

    The profile is the task's own, or else `profile`. If the ids are themselves profiles, each is
    requested under itself, unless the task has a profile and the request has a field for the id.
    """
    dataset = task.dataset
    by_profile = {task.perfil or profile: tuple(sorted(ids))}
    if by and dataset.selector(by).as_profile and not (task.perfil and dataset.sends(by)):
        by_profile = {int(id): (id,) for id in sorted(ids)}
    return [
        Want(task, QueryTemplate.of(dataset, by, filters, under), own, spans)
        for filters in dataset.variants(task.options)
        for under, own in by_profile.items()
    ]


def sent_lists(task: Task) -> dict[str, tuple[Id, ...] | Discovered]:
    """Return the task's id lists whose ids go into requests as they are, with no lookup."""
    lookup = task.dataset.lookup
    return {
        name: ids
        for name, ids in task.lists.items()
        if not (lookup and name == lookup.through) and not task.dataset.selector(name).as_condition
    }


def trial_want(task: Task, profile: int, now: int) -> Want:
    """Return a valid want for a task whose lookups have not been fetched, to test access."""
    lookup, profile = task.dataset.lookup, task.perfil or profile
    assert lookup
    given = task.lists.get(lookup.by or "")
    id = given[0] if isinstance(given, tuple) else profile if lookup.by else NO_ID
    template = QueryTemplate.of(task.dataset, lookup.by, lookup.trial, profile)
    return Want(task, template, (id,), spans_of(task, now))


def written_wants(task: Task, profile: int, now: int) -> list[Want]:
    """Return the wants for the ids that the job itself lists, or for a dataset that needs none."""
    spans = spans_of(task, now)
    lists = {name: ids for name, ids in sent_lists(task).items() if isinstance(ids, tuple)}
    if not task.lists and not task.lookups:
        own = [selector.list for selector in task.dataset.selectors if selector.as_profile]
        if not own:
            return wants_of(task, None, [NO_ID], profile, spans)
        lists = {own[0]: (task.perfil or profile,)}
    return [want for by, ids in lists.items() for want in wants_of(task, by, ids, profile, spans)]
