"""Takes rows away at a user's request. To the merge, that is an empty answer that is not held."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import pyarrow as pa
import pyarrow.compute as pc

from harvester.catalog.values import Id
from harvester.soap.query import QueryTemplate
from harvester.store.commits import Commit
from harvester.store.duplicates import duplicate_keys
from harvester.store.entries import Entry, EntryMap, Group, RequestKey, State
from harvester.store.incoming import addable_columns
from harvester.store.sources import overlap, query_windows, split
from harvester.store.tables import is_in, semi_join
from harvester.store.write.deletions import Question
from harvester.store.write.merge import RANKED_SOURCE, MergeInput
from harvester.store.write.update import HeldChunk, Update
from harvester.timeline import ALWAYS, Span, intersect


@dataclass(frozen=True)
class Target:
    """What to drop. An empty `ids` or `periods` selects all."""

    templates: Mapping[int, QueryTemplate]
    ids: Mapping[str, Collection[Id]] = field(default_factory=dict)
    """By column. As in a job, the lists are alternatives."""
    periods: Sequence[Span] = ()

    def spans_of(self, key: RequestKey, spans: Iterable[Span]) -> list[Span]:
        """Return the parts of these spans that are dropped, of what was asked under that key."""
        template = self.templates.get(key[0])
        if not template or (self.ids and key[1] not in self.requested_ids(template)):
            return []
        return intersect(spans, self.periods or [ALWAYS])

    def requested_ids(self, template: QueryTemplate) -> set[str]:
        return (
            set(map(str, self.ids.get(template.id_list.column, ()))) if template.id_list else set()
        )


class Drop(Update):
    def __init__(self, target: Target, at: float, is_misread: bool = False) -> None:
        """With `is_misread`, the history does not show the rows as withdrawn."""
        self._target, self._at = target, at
        self._emptied: set[Question] = set()
        self.misread_templates = list(target.templates) if is_misread else ()

    def merge_input(self, held: HeldChunk) -> MergeInput:
        ours = held.as_side(duplicate_keys(held.sources))
        standing = ours.sources.select(RANKED_SOURCE)
        cuts = [standing.slice(0, 0)]
        for period in self._target.periods or [ALWAYS]:
            is_during = overlap(standing["start"], standing["until"], period)
            is_selected = self._is_selected(held, ours.rows, standing)
            standing, cut = split(standing, pc.and_(is_selected, is_during), period)
            cuts.append(cut)
        self._emptied.update(query_windows(held.dataset, cut := pa.concat_tables(cuts)))
        return self._alone(held.dataset, ours, standing, cut)

    def _is_selected(self, held: HeldChunk, rows: pa.Table, sources: pa.Table) -> pa.Array:
        """Mark the target's sources: those asked for by one of its ids, or whose row names one."""
        target = self._target
        selected = pa.repeat(not target.ids, len(sources))
        for column, ids in target.ids.items():
            by_it = [
                i for i, t in target.templates.items() if t.id_list and t.id_list.column == column
            ]
            is_by_it = is_in(sources["template"], by_it)
            is_named = is_in(sources["id"], semi_join(rows, column, ids)["_id"])
            if column == held.dataset.key[0]:  # A lost row is known only by its sources.
                is_named = is_in(sources["first_key"], ids)
            elif column in addable_columns(held.dataset):  # Other ids may return the same row.
                is_named = pc.and_not(is_named, is_by_it)
            is_asked = pc.and_(is_by_it, is_in(sources["requested_id"], map(str, ids)))
            selected = pc.or_(selected, pc.or_(is_asked, is_named))
        return pc.and_(selected, is_in(sources["template"], target.templates))

    def changes(self, coverage: Iterable[Group]) -> bool:
        """Return True if, once prepared, it removes any source or coverage of the partition."""
        return bool(self._dropped(EntryMap(coverage)))

    def record(self, coverage: EntryMap, commit: Commit) -> None:
        for key, span in self._dropped(coverage):
            coverage.cut(key, span)
            coverage.put(key, Entry(span, self._at, state=State.NOT_HELD, commit=commit.id))

    def _dropped(self, coverage: EntryMap) -> list[Question]:
        asked = (
            (key, span)
            for key, entries in coverage.items()
            for span in self._target.spans_of(key, (entry.span for entry in entries))
        )
        return [*self._emptied, *asked]
