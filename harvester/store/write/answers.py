"""A run's new answers, as an update of one partition. They are newer than all that it holds."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import pyarrow as pa
import pyarrow.compute as pc

from harvester.soap.query import QueryTemplate
from harvester.soap.schema import MICROS
from harvester.store.batches import Batch, Chunk
from harvester.store.commits import Commit
from harvester.store.duplicates import duplicate_keys, matched
from harvester.store.entries import Entry, EntryMap, RequestKey, State
from harvester.store.incoming import incoming_schema
from harvester.store.journal import Answer, Journal
from harvester.store.layout import Partition
from harvester.store.replaced import replaced_by
from harvester.store.sources import expire, sources_of, windows_of
from harvester.store.tables import anti_join, is_in, with_columns
from harvester.store.templates import template_id, unknown_template
from harvester.store.write.deletions import DeletionCheck, fallback_of
from harvester.store.write.merge import RANKED_SOURCE, Merged, MergeInput, Side, versions_of
from harvester.store.write.update import HeldChunk, Update
from harvester.timeline import Span


@dataclass(eq=False)
class Staged:
    """A complete answer that waits to be applied to its partitions."""

    answer: Answer
    ids_with_rows: set[str]
    unknown_ids: set[str]
    """The requested ids of the unknown template that it speaks for."""
    answered_before: Mapping[str, Sequence[Entry]]
    partitions: tuple[str, ...]
    """The names of all the partitions that it bears on."""
    awaited: set[Partition]
    """Those of them that have yet to apply it."""
    withheld: set[str] = field(default_factory=set)
    """The requested ids that must stay as they were, since a deletion was not confirmed."""

    @property
    def requested_ids(self) -> list[str]:
        return [each for each in self.answer.query.requested_ids if each not in self.withheld]


class Answers(Update):
    def __init__(self, journal: Journal, rows: Mapping[Staged, Batch | None]) -> None:
        """`rows` has each answer's incoming rows for this partition, if there are any."""
        self.staged = sorted(rows, key=lambda each: each.answer.rank)
        answers = [each.answer for each in self.staged]
        self._lists = {a.query.template.id_list.column for a in answers if a.query.template.id_list}
        self._replaced = {a.template_id: replaced_by(journal, a.query.template) for a in answers}
        self.misread_templates = {id for own in self._replaced.values() for id in own}
        self.windows = windows_of(self._covered())
        self.batches = [
            _without(batch, each.withheld) for each in self.staged[::-1] if (batch := rows[each])
        ]
        self.provenance_by_rank = {
            each.rank: (each.transaction_id, round(each.fetched_at * MICROS)) for each in answers
        }
        self.answered_before = {
            each.answer.rank: each.answered_before for each in self.staged if each.answered_before
        }
        self.check = DeletionCheck()
        self.rechecks: list[tuple[RequestKey, Entry]] = []
        """What must be asked for once more on a later day. Set it before the commit."""

    def _covered(self) -> Iterator[tuple[int, Span, list[str], int]]:
        for staged in self.staged:
            answer, window = staged.answer, staged.answer.query.window
            for template in (answer.template_id, *self._replaced[answer.template_id]):
                yield template, window, staged.requested_ids, answer.rank
            if staged.unknown_ids:
                unknown = template_id(unknown_template(answer.query.dataset))
                yield unknown, window, list(staged.unknown_ids), answer.rank

    def bears_on(self, rows: pa.Table, sources: pa.Table, chunk: Chunk) -> bool:
        if not chunk.holders.isdisjoint(self.batches):
            return True
        if not self.windows:
            return False
        # An answer with no row here can still cut a source, or contradict a row that names its id.
        asked = pa.concat_tables(window.ranks for window in self.windows)["requested_id"]
        columns = [sources["requested_id"], *(rows[name] for name in self._lists)]
        return any(is_in(pc.unique(each).cast(pa.string()), asked).true_count for each in columns)

    def merge_input(self, held: HeldChunk) -> MergeInput:
        dataset = held.dataset
        incoming = held.chunk.read(self.batches, incoming_schema(dataset))
        shared_keys = duplicate_keys(held.sources, incoming)
        ours = held.as_side(shared_keys)
        incoming = matched(dataset, incoming, ours.rows, ours.sources, shared_keys)
        theirs = Side(incoming, sources_of(dataset, incoming))
        if dataset.fallback:
            ours = replace(ours, sources=_handed_to_fallback(held.templates, ours, theirs))
        both = pa.concat_tables([ours.sources.select(RANKED_SOURCE), theirs.sources])
        standing, cut = expire(dataset, both, self.windows)
        return MergeInput(ours, theirs, standing, cut, versions_of(dataset, incoming, ours.rows))

    def examine(self, held: HeldChunk, merged: Merged) -> None:
        windows = [each for each in self.windows if each.template not in self.misread_templates]
        self.check.add(held, merged, windows)

    def record(self, coverage: EntryMap, commit: Commit) -> None:
        for staged in self.staged:
            answer, window = staged.answer, staged.answer.query.window
            entry = Entry(
                window,
                answer.fetched_at,
                answer.transaction_id,
                is_skewed=bool(answer.is_skewed),
                answer=answer.id,
                commit=commit.id,
                asked_from=window.start,
                partitions=staged.partitions if len(staged.partitions) > 1 else (),
            )
            for requested_id in staged.requested_ids:
                coverage.put((answer.template_id, requested_id), entry)
                for template in self._replaced[answer.template_id]:
                    if (template, requested_id) in coverage:
                        coverage.put((template, requested_id), entry._replace(state=State.NOT_HELD))
        for key, recheck in self.rechecks:
            coverage.amend(key, recheck.span, withdrew_at=recheck.at)


def _without(batch: Batch, requested_ids: set[str]) -> Batch:
    if not requested_ids:
        return batch
    return replace(batch, load=lambda: anti_join(batch.load(), "_requested_id", requested_ids))


def _handed_to_fallback(
    templates: Mapping[int, QueryTemplate], ours: Side, theirs: Side
) -> pa.Table:
    """Move a row's sources from a template that CCEE now refuses to the one asked in its place.

    The refused query can never be asked again, so its sources would keep the row for ever. Only a
    row that the fallback has returned is moved, since the fallback may be the narrower query.
    """
    sources = ours.sources
    for id, template in templates.items():
        if fallback := fallback_of(template):
            other = template_id(fallback)
            returned = theirs.sources["id"].filter(pc.equal(theirs.sources["template"], other))
            moves = pc.and_(pc.equal(sources["template"], id), is_in(sources["id"], returned))
            sources = with_columns(sources, template=pc.if_else(moves, other, sources["template"]))
    return sources
