"""Builds a task's requests from the rows of the datasets that it looks up.

For example, settlement results are requested for each accounting event that CCEE has listed.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice

from harvester.catalog import DATASETS
from harvester.catalog.lookup import Findings
from harvester.catalog.values import Id, Row
from harvester.job.model import Discovered, Task
from harvester.plan.discovery import Discovery, rows_found
from harvester.plan.wants import Want, spans_of
from harvester.soap.query import NO_ID, QueryTemplate
from harvester.text import abridged
from harvester.timeline import ALWAYS, Span, Unit, cut, merge, widen

_MOST_QUERIES = 1_000_000
_NEWS_SHOWN = 12


def looked_up_wants(task: Task, discovery: Discovery) -> tuple[list[Want], list[str]]:
    """Build a task's wants from the held rows of the datasets that it looks up.

    Also return a message for each mistake in the task that those rows show. Warnings are added to
    `discovery.warnings`.
    """
    dataset, lookup = task.dataset, task.dataset.lookup
    assert lookup
    found = Findings(
        task.options,
        dataset.variants(task.options),
        _ids(task, lookup.through, discovery) if lookup.through else (),
        {each.dataset.name: list(_rows(each, discovery)) for each in task.lookups},
        {
            name: _condition(task, name, discovery)
            for name in task.lists
            if dataset.selector(name).as_condition
        },
        discovery.warnings,
    )
    requests = list(islice(lookup.requests(found), _MOST_QUERIES + 1))
    if len(requests) > _MOST_QUERIES:
        return [], [f"it needs over {_MOST_QUERIES:,} queries: narrow its periods or its id lists"]
    if not requests and not found.errors and not found.warnings and not task.joined:
        empty = (name for name in lookup.datasets if not found.rows[name])
        source = next(empty, lookup.datasets[0])
        found.warnings.append(f"{source} found nothing for {dataset.name} to ask for")
    months: dict[tuple[QueryTemplate, tuple[Id, ...], float | None], list[Span]] = defaultdict(list)
    for request in requests:
        template = QueryTemplate.of(
            dataset, lookup.by, request.filters, task.perfil or discovery.profile
        )
        ids = request.ids if lookup.by else (NO_ID,)
        months[template, ids, request.first_seen].append(request.month)
    wants = [
        Want(task, template, ids, tuple(merge(own)), first_seen)
        for (template, ids, first_seen), own in months.items()
    ]
    return [want for want in wants if want.ids], found.errors


def _ids(task: Task, name: str, discovery: Discovery) -> tuple[Id, ...]:
    """Return the sorted ids of the task's list `name`, whether they are listed or discovered."""
    given = task.lists[name]
    if isinstance(given, Discovered):
        return tuple(sorted(discovery.ids_found(task.dataset, name, DATASETS[given.dataset])))
    return tuple(sorted(given))


def _rows(lookup: Task, discovery: Discovery) -> Iterator[tuple[Row, Span]]:
    """Yield a lookup's rows with their months. Rows outside the lookup's periods are skipped."""
    spans = spans_of(lookup, discovery.now)
    wants = [want for want in discovery.asked[lookup.dataset] if want.task is lookup]
    for found in rows_found(discovery.output, wants):
        if found.span is None:
            yield found.row, ALWAYS
        elif any(map(found.span.overlaps, spans)):
            yield found.row, widen(found.span, Unit.MONTH)


def _condition(task: Task, name: str, discovery: Discovery) -> Callable[[int, Span], Sequence[Id]]:
    """Return a function that gives the ids of the list `name` for a profile and a month.

    An id that the job lists may belong to any profile. A discovered id applies only to the profiles
    that have it, and to the months in which it exists.
    """
    given = task.lists[name]
    if not isinstance(given, Discovered):
        return lambda profile, month: given
    found_ids = discovery.ids_found(task.dataset, name, DATASETS[given.dataset])
    by_holder = defaultdict(list)
    for id, facts in found_ids.items():
        for holder in {None} if None in facts.holders else facts.holders:
            by_holder[holder].append(id)
    return lambda profile, month: [
        id
        for id in (*by_holder[profile], *by_holder[None])
        if any(map(month.overlaps, found_ids[id].life))
    ]


def news_in(missing: Iterable[Want]) -> list[str]:
    """Return a notice that names the re-runs that these wants ask for, or [] if there are none."""
    news = {
        lookup.news(want.template.filters, month)
        for want in missing
        if (lookup := want.template.dataset.lookup) and lookup.news
        for span in want.spans
        for month in cut(span, Unit.MONTH)
    }
    named = sorted(filter(None, news), reverse=True)
    said = (
        f"asked for {abridged(named, _NEWS_SHOWN)}; any rows are kept in addition to the original's"
    )
    return [said] if named else []
