"""Finds what a job asked for and CCEE has no data for: ids with no rows, and holes in a series."""

from collections import defaultdict
from collections.abc import Sequence

import orjson
import pyarrow.compute as pc

from harvester.catalog.model import ID_LISTS, Dataset
from harvester.catalog.values import Id
from harvester.job.model import Task
from harvester.plan.wants import Want, spans_of
from harvester.result import Hole
from harvester.soap.query import QueryTemplate
from harvester.store.data_ranges import DataRanges, absent_spans, is_regular
from harvester.store.journal.coverage import State
from harvester.store.lost import losses
from harvester.store.output import Output
from harvester.store.read.rows import Selection, batches_in
from harvester.text import abridged
from harvester.timeline import Span, Unit, floor, intersect, iso_time, merge, subtract


def empty_ids(
    output: Output, wants: Sequence[Want], ranges: DataRanges, now: int
) -> tuple[list[Id], str]:
    """Return the ids that the job lists and that CCEE answered with no rows, and a likely cause.

    An id counts only if all its wanted time was answered, and some of that time is before today.
    `ranges` says where each id has rows. An id with lost rows does not count.
    """
    asked: dict[tuple[str | None, Id], list[Want]] = defaultdict(list)
    for want in wants:
        for id in want.ids if _names_its_ids(want) else ():
            asked[want.template.by, id].append(want)
    requested_ids, templates = {str(id) for _, id in asked}, {want.template for want in wants}
    held = {
        template: output.coverage.entries(template, State.HELD, requested_ids)
        for template in templates
    }
    lost = {
        (s.by, requested_id)
        for want in wants[:1]
        for loss in losses(output, want.template.dataset)
        for s, requested_id, _ in loss.asked
    }
    empty: dict[Id, list[Want]] = {}
    for (by, id), own in asked.items():
        requested_id, spans = str(id), merge(span for want in own for span in want.spans)
        filters = {want.template.filters_json for want in own}
        rows = (
            ranges[s].get((requested_id, None), ())
            for s in ranges
            if s.by == by and s.filters_json in filters
        )
        if any(intersect(each, spans) for each in rows) or (by, requested_id) in lost:
            continue
        answered = (
            not subtract(w.spans, (e.span for e in held[w.template].get(requested_id, ())))
            for w in own
        )
        if _has_past(spans, now) and all(answered):
            empty[id] = own
    in_order = sorted(empty, key=lambda id: (isinstance(id, str), id))
    return in_order, _cause([want.template for own in empty.values() for want in own])


def empty_ids_behind_lookups(
    output: Output, tasks: Sequence[Task], wants: Sequence[Want], now: int
) -> list[Id]:
    """Return the listed ids that have no rows and that no query names as a requested id.

    Examples are the agents whose profiles are requested, and ids that are sent as conditions.
    """
    direct, empty = {(want.template.by, id) for want in wants for id in want.ids}, []
    filters = {value for want in wants for value in want.template.filters.values()}
    for task in tasks:
        spans = spans_of(task, now)
        if task.joined or not task.lookups or not _has_past(spans, now):
            continue
        # If a lookup found nothing, as in a month with no events, the ids are not the cause.
        general = (each.dataset for each in task.lookups if not each.lists)
        if not all(_values(output, Selection(d, d.key[:1], {}, spans)) for d in general):
            continue
        for name, given in task.lists.items():
            column, condition = ID_LISTS[name].column, task.dataset.selector(name).as_condition
            if not isinstance(given, tuple) or (condition and condition not in filters):
                continue
            if ids := tuple(id for id in given if (name, id) not in direct):
                found = _values(output, Selection(task.dataset, (column,), {column: ids}, spans))
                empty += [id for id in ids if id not in found]
    return empty


def _values(output: Output, selection: Selection) -> set[Id]:
    """Return the distinct values of the selection's first column in the held rows."""
    batches = batches_in(output, selection)
    return {value for rows in batches for value in pc.unique(rows[0]).to_pylist()}


def _has_past(spans: Sequence[Span], now: int) -> bool:
    """Return True if any of the spans starts before today."""
    return any(span.start < floor(now, Unit.DAY) for span in spans)


def _names_its_ids(want: Want) -> bool:
    """Return True if the job itself gives the want's ids, and they are expected to have rows.

    With no list, the id is the job's profile. Lookups and datasets that are often empty give False.
    """
    by, task = want.template.by, want.task
    if by is None or task.joined or task.dataset.often_empty:
        return False
    return not task.lists or isinstance(task.lists.get(by), tuple)


def _cause(templates: Sequence[QueryTemplate]) -> str:
    """Return a hint on why queries had no rows: their profiles, roles and the dataset's advice."""
    if not templates:
        return ""
    dataset = templates[0].dataset
    names = [option.name for option in dataset.options if option.as_owner]
    roles = sorted({str(s.filters[name]) for s in templates for name in names if name in s.filters})
    under = f"asked under profile {abridged(sorted({template.profile for template in templates}))}"
    under += f", as {' and '.join(roles)}" if roles else ""
    return "; ".join(filter(None, (under, dataset.if_empty)))


def holes_in(
    output: Output, dataset: Dataset, ranges: DataRanges, wants: Sequence[Want] | None = None
) -> list[Hole]:
    """Return the gaps between each id's rows, where CCEE answered with no data.

    Only a series with a row for every interval has gaps. With `wants`, only their ids and periods
    are checked. `ranges` says where each id has rows. Lost rows are not gaps.
    """
    if not is_regular(dataset):
        return []
    wanted: dict[tuple[str, str], list[Span]] = defaultdict(list)
    for want in wants or ():
        for id in want.ids:
            wanted[want.template.filters_json, str(id)] += want.spans
    lost = defaultdict(list)
    for _, requested_id, span in (each for loss in losses(output, dataset) for each in loss.asked):
        lost[requested_id].append(span)
    lacking: dict[Id, list[Span]] = defaultdict(list)
    requested_ids = None if wants is None else {requested_id for _, requested_id in wanted}
    absent = absent_spans(output, dataset, ranges, between_rows=True, requested_ids=requested_ids)
    for (filters, requested_id, id), (_, spans) in absent.items():
        if dataset.is_made_sparse(orjson.loads(filters)):
            continue
        lacking[id] += subtract(
            spans if wants is None else intersect(spans, wanted[filters, requested_id]),
            lost[requested_id],
        )
    return [
        Hole(id, iso_time(span.start), iso_time(span.end))
        for id in sorted(lacking, key=lambda id: (isinstance(id, str), id))
        for span in merge(lacking[id])
    ]
