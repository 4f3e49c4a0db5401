"""Finds what a merge would take away, and which older answers it contradicts."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import pyarrow as pa
import pyarrow.compute as pc

from harvester.soap.identity import spans_of
from harvester.soap.query import QueryTemplate
from harvester.store.entries import RequestKey
from harvester.store.legacy.retired import is_retired
from harvester.store.sources import Window, overlap, part_spans, query_windows, units_of
from harvester.store.tables import (
    anti_join,
    distinct,
    first_of_each,
    is_in,
    positions_in,
    semi_join,
    with_columns,
)
from harvester.store.write.merge import HELD, RANKED_SOURCE, Merged
from harvester.store.write.update import HeldChunk
from harvester.timeline import DAY, Span

Question = tuple[RequestKey, Span]


@dataclass
class DeletionCheck:
    """What a run's answers would take away from one partition, added up over its chunks."""

    asked_again: int = 0
    """How many held rows the answers cover."""
    withdrawn: Counter[tuple[int, str]] = field(default_factory=Counter)
    """How many rows would go, by the rank and the requested id of the answer that lacks them."""
    withdrawn_from: set[Question] = field(default_factory=set)
    """The queries that had returned the rows, or the parts of rows, that would go."""
    replacing: set[tuple[int, str]] = field(default_factory=set)
    """The rank and the requested id of each answer that replaces one with rows."""
    follow_ups: dict[RequestKey, set[Question]] = field(default_factory=lambda: defaultdict(set))
    """For each answer that lacks a row: the older queries that returned it."""

    def add(self, held: HeldChunk, merged: Merged, windows: Iterable[Window]) -> None:
        if not len(held.sources):
            return
        all_cut = merged.inputs.cut
        self.replacing.update(
            distinct(all_cut.filter(all_cut["is_requested"]), "cut_by", "requested_id")
        )
        cut = all_cut.filter(pc.equal(all_cut["rank"], HELD))
        self.asked_again += len(pc.unique(cut["id"]))
        gone = without_units_of(cut, merged.sources)
        self.withdrawn_from.update(query_windows(held.dataset, gone))
        rows = first_of_each(anti_join(gone, "id", merged.sources["id"]), "id")
        self.withdrawn.update(
            zip(rows["cut_by"].to_pylist(), rows["requested_id"].to_pylist(), strict=True)
        )
        older = merged.sources.filter(pc.equal(merged.sources["rank"], HELD))
        for asked, question in contradictions(held, merged, older, windows):
            self.follow_ups[asked].add(question)


def without_units_of(sources: pa.Table, others: pa.Table) -> pa.Table:
    """Keep the sources of the rows, or parts of rows, that none of the others returns."""
    if not len(sources):
        return sources
    return sources.filter(pc.invert(is_in(units_of(sources), units_of(others))))


def contradictions(
    held: HeldChunk, merged: Merged, older: pa.Table, windows: Iterable[Window]
) -> Iterator[tuple[RequestKey, Question]]:
    """Find the `older` sources of rows that an answer in these windows should have had, and lacks.

    Yields the answer that lacks the row, and the older query that must be asked again.
    """
    if not len(older):
        return
    dataset, places = held.dataset, positions_in(older["id"], merged.rows["_id"])
    start, until = (edge.take(places) for edge in spans_of(dataset, merged.rows))
    start, until = part_spans(dataset, older["part"], start, until)
    if dataset.windows and dataset.windows.standard_time:
        # The service's day is not ours, so a row's time does not say which answer has it.
        start = until = pa.nulls(len(older), pa.int64())
    older = with_columns(older, unit=units_of(older), is_undated=start.is_null(), place=places)
    was_cut = is_in(older["id"], merged.inputs.cut["id"])
    is_sample = is_in(older["template"], [id for id, t in held.templates.items() if t.is_one_day])
    for window in windows:
        template = held.templates[window.template]
        # A row that does not say when it holds did so wherever it was returned.
        holds = pc.coalesce(overlap(start, until, window.span), was_cut)
        if is_sample.true_count:
            # A service that is sampled may answer for the window's start alone.
            is_later = pc.and_(is_sample, pc.greater_equal(start, window.span.start + DAY))
            holds = pc.and_not(holds, pc.and_not(is_later.fill_null(False), was_cut))
        if template.profile and pc.any(holds).as_py():
            alike = [id for id, other in held.templates.items() if _asks_alike(other, template)]
            suspects = semi_join(older.filter(holds), "template", alike)
            suspects = suspects.filter(pc.less(suspects["rank"], pc.max(window.ranks["rank"])))
            yield from _lacking_in(window, template, suspects, merged)


def _lacking_in(
    window: Window, template: QueryTemplate, suspects: pa.Table, merged: Merged
) -> Iterator[tuple[RequestKey, Question]]:
    """`suspects` are the older sources of rows that hold during the window."""
    inputs, asked = merged.inputs, window.ranks

    def ids_by_unit(sources: pa.Table) -> dict[str, set[str]]:
        sources = sources.filter(pc.equal(sources["template"], window.template))
        sources = semi_join(sources, "requested_id", asked["requested_id"])
        sources = semi_join(sources, "id", suspects["id"])
        return _grouped(units_of(sources), sources["requested_id"])

    expected = ids_by_unit(inputs.stored_sources)
    if template.id_list:
        # A row that names a requested id is expected too, whichever query brought it.
        named = merged.rows[template.id_list.column].take(suspects["place"]).cast(pa.string())
        is_asked = is_in(named, asked["requested_id"])
        for unit, ids in _grouped(
            suspects["unit"].filter(is_asked), named.filter(is_asked)
        ).items():
            expected[unit] |= ids
    if not expected:
        return
    sides = (side.sources.select(RANKED_SOURCE) for side in (inputs.ours, inputs.theirs))
    returned = ids_by_unit(semi_join(pa.concat_tables(sides), "rank", asked["rank"]))
    dropped = ids_by_unit(semi_join(inputs.cut, "cut_by", asked["rank"]))
    ranks = dict(zip(*(column.to_pylist() for column in asked.columns), strict=True))
    for source in semi_join(suspects, "unit", list(expected)).to_pylist():
        unit, span = source["unit"], Span(source["start"], source["until"])
        for requested_id in (dropped if source["is_undated"] else expected)[unit] - returned[unit]:
            if source["rank"] < ranks[requested_id]:
                older = source["template"], source["requested_id"]
                yield (window.template, requested_id), (older, span)


def fallback_of(template: QueryTemplate) -> QueryTemplate | None:
    """Return the template that is asked in place of this one when CCEE refuses it."""
    dataset, fallback = template.dataset, template.dataset.fallback
    if not fallback or fallback.also_if_empty or not template.profile:
        return None
    filters = fallback.filters(template.filters)
    return QueryTemplate.of(dataset, template.by, filters, template.profile) if filters else None


def _asks_alike(other: QueryTemplate, template: QueryTemplate) -> bool:
    """Return True if the template should return every row that the other one does."""
    same = (each.as_sent for each in (template, fallback_of(template)) if each)
    return other.as_sent in same and not is_retired(other)


def _grouped(units: pa.Array, requested_ids: pa.Array) -> dict[str, set[str]]:
    found = defaultdict(set)
    for unit, requested_id in zip(units.to_pylist(), requested_ids.to_pylist(), strict=True):
        found[unit].add(requested_id)
    return found
