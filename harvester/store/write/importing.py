"""Another copy of a partition, as an update of ours.

Both sides have answers, and the merge needs their order. An answer is newer than all that its
output had seen. Between two that had not seen each other, CCEE's time decides. So each answer gets
a rank: negative if the other side has seen it, and else positive, and within that by its time.

A newer answer that lacks a row is believed if its output had the row and withdrew it. If that
output never had the row, the deletion is *unconfirmed*: the row stays until CCEE is asked again.
"""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property

import pyarrow as pa
import pyarrow.compute as pc

from harvester.catalog.model import Dataset
from harvester.soap.schema import MICROS
from harvester.store.batches import Batch
from harvester.store.clock import TOLERANCE
from harvester.store.commits import EARLIEST, Commit, CommitLog
from harvester.store.copies import WITHDRAWALS, Copy
from harvester.store.duplicates import duplicate_keys, identified
from harvester.store.entries import Entry, EntryMap, RequestKey, State
from harvester.store.history import all_events, packed_events, read_events
from harvester.store.incoming import row_keys
from harvester.store.layout import Partition
from harvester.store.legacy.retired import is_retired
from harvester.store.output import Output
from harvester.store.parquet import open_parquet, stored_batches, stored_schema
from harvester.store.sources import (
    Window,
    expire,
    query_windows,
    ranks_in,
    source_batches,
    sources_schema,
    window_around,
    windows_of,
)
from harvester.store.state import Details, EventBlock
from harvester.store.tables import anti_join, flat, is_in, look_up, with_columns
from harvester.store.templates import template_id, unknown_template
from harvester.store.write.deletions import Question, contradictions, without_units_of
from harvester.store.write.merge import (
    RANKED_SOURCE,
    Merged,
    MergeInput,
    Side,
    restored_rows,
    versions_of,
)
from harvester.store.write.update import HeldChunk, Update
from harvester.timeline import Span

_TIES = 4
"""A rank is a time in microseconds times this, which leaves room to break ties."""
_SEEN = -(2**62)


class _Party:
    """One of the two outputs whose copies are merged."""

    def __init__(
        self,
        dataset: Dataset,
        coverage: EntryMap,
        details: Details,
        other: CommitLog,
        horizon: float,
        is_ours: bool,
    ) -> None:
        self._dataset, self._details, self._other = dataset, details, other
        self.more_withdrawals = WITHDRAWALS.empty_table()
        self.ranked: list[tuple[int, RequestKey, Entry]] = []
        for key, entry in coverage.each():
            if entry.at > horizon:  # A time in the future counts as unknown.
                entry = entry._replace(at=0)
            tie = 2 * (entry.state != State.NOT_HELD) + is_ours
            rank = max(round(entry.at * MICROS), 1) * _TIES + tie
            self.ranked.append((rank + _SEEN * (entry.commit in other.seen), key, entry))
        self.ranked.sort(key=lambda each: each[0])
        self.windows = _windows(self.ranked)

    def side(self, stored: Side) -> Side:
        """Rank the side's sources and rows, and mark the versions that the other side has ended."""
        sources = stored.sources
        # A source that no answer covers came from an older file. Its row's own time stands in.
        ranks = pc.multiply(sources["harvested_at"].fill_null(1), _TIES)
        for window in self.windows:
            ranks = pc.coalesce(ranks_in(sources, window), ranks)
        sources = with_columns(sources, rank=ranks)
        newest = sources.group_by("id", use_threads=False).aggregate([("rank", "max")])
        # Between answers that both sides have seen, the histories decide and not the times.
        row_ranks = look_up(stored.rows["_id"], newest["id"], newest["rank_max"])
        rows = with_columns(stored.rows, _rank=pc.max_element_wise(row_ranks, 0))
        return replace(stored, rows=rows, sources=sources)

    def with_endings(self, side: Side, other: Side) -> Side:
        """Mark the versions that the other side once had, and has no longer."""
        sources = side.sources
        theirs = look_up(sources["id"], other.sources["id"], other.sources["valid_from"])
        is_gone = pc.not_equal(theirs, sources["valid_from"]).fill_null(True)
        has_ended = pc.and_(is_in(sources["valid_from"], self._other.ids), is_gone)
        rows_ended = look_up(side.rows["_id"], sources["id"], has_ended).fill_null(False)
        rows = with_columns(side.rows, _has_ended=rows_ended)
        return replace(side, rows=rows, sources=with_columns(sources, has_ended=has_ended))

    @cached_property
    def withdrawals(self) -> pa.Table:
        """Return the key and the time of each withdrawal in this output's history, newest first."""
        events = all_events(self._dataset, self._details.history)
        events = events.filter(pc.equal(events["_kind"], "withdrawn"))
        commits = self._details.log.commits
        ids = pa.array([commit.id for commit in commits], pa.int64())
        times = pa.array([commit.at + commit.skew * MICROS for commit in commits], pa.int64())
        columns = [row_keys(self._dataset, events), look_up(events["_valid_to"], ids, times)]
        found = pa.concat_tables([pa.table(columns, WITHDRAWALS.names), self.more_withdrawals])
        return found.sort_by([("at", "descending")])

    def has_withdrawn(self, sources: pa.Table) -> pa.Array:
        """Mark the sources whose row this output withdrew after their answer came."""
        if not len(sources):
            return pa.array([], pa.bool_())
        at = look_up(sources["key"], self.withdrawals["key"], self.withdrawals["at"])
        return flat(pc.greater(pc.multiply(at, _TIES), sources["rank"]).fill_null(False))


class Import(Update):
    def __init__(
        self, output: Output, partition: Partition, copy: Copy, files: ExitStack, was_ours: bool
    ) -> None:
        """`was_ours` says that this output held the copy's rows without its journal knowing."""
        dataset, details = partition.dataset, output.states.details(partition)
        self._dataset, self._copy, self._was_ours = dataset, copy, was_ours
        self._templates = output.journal.templates(dataset)
        horizon = output.clock.now() + TOLERANCE
        ours = EntryMap(output.states.summary(partition).coverage)
        self._ours = _Party(dataset, ours, details, copy.details.log, horizon, is_ours=True)
        theirs = EntryMap(copy.summary.coverage)
        self._theirs = _Party(dataset, theirs, copy.details, details.log, horizon, is_ours=False)
        self._theirs.more_withdrawals = copy.withdrawals
        both = [*self._ours.ranked, *self._theirs.ranked]
        self._ranked = sorted(both, key=lambda each: each[0])
        self._windows = _windows(self._ranked)
        self._unseen_windows = _windows([each for each in self._ranked if each[0] > 0])

        self._rows: Sequence[Batch] = ()
        if copy.file:
            self._rows = stored_batches(files.enter_context(open_parquet(copy.file)), dataset)
            self.copy = copy.file, copy.summary.state
        self._sources = source_batches(dataset, copy.details.sources)
        self.batches = [*self._rows, *self._sources]
        self.history = list(_new_blocks(dataset, copy.details.history, details.log))
        self.unconfirmed: set[Question] = set()

    def merge_input(self, held: HeldChunk) -> MergeInput:
        dataset = self._dataset
        rows = held.chunk.read(self._rows, stored_schema(dataset))
        rows = with_columns(rows, _key=row_keys(dataset, rows))
        sources = held.chunk.read(self._sources, sources_schema(dataset))
        shared_keys = duplicate_keys(pa.concat_tables([held.sources, sources]))

        def side(party: _Party, own: pa.Table, sources: pa.Table, others: pa.Table) -> Side:
            positions = sources["position"]
            if positions.null_count or len(pc.unique(positions)) > len(own):
                # Some of its rows are lost, and the other side may have them.
                own = restored_rows(dataset, sources, others, own)
            own = own.select([*stored_schema(dataset).names, "_key"])
            return party.side(Side.stored(*identified(dataset, own, sources, shared_keys)))

        ours = side(self._ours, held.rows, held.sources, rows)
        theirs = side(self._theirs, rows, sources, held.rows)
        ours, theirs = (
            self._ours.with_endings(ours, theirs),
            self._theirs.with_endings(theirs, ours),
        )

        standing, cut = self._expired(ours, theirs)
        versions = pa.concat_tables(
            [_without_outdated(ours, theirs), _without_outdated(theirs, ours)]
        ).sort_by([("_rank", "descending"), ("_has_ended", "ascending")])
        return MergeInput(ours, theirs, standing, cut, versions_of(dataset, versions))

    def _expired(self, ours: Side, theirs: Side) -> tuple[pa.Table, pa.Table]:
        """Cut the older sources of both sides, but keep those whose deletion is unconfirmed."""
        dataset, kept, cuts = self._dataset, [], []
        for side, other in ((ours, self._theirs), (theirs, self._ours)):
            sources = side.sources.select(RANKED_SOURCE)
            # No answer covers the unknown template, so only a later withdrawal ends its sources.
            is_unknown = flat(pc.equal(sources["template"], template_id(unknown_template(dataset))))
            withdrawn = other.has_withdrawn(sources.filter(is_unknown))
            sources = sources.filter(
                pc.invert(pc.replace_with_mask(is_unknown, is_unknown, withdrawn))
            )
            standing, cut = expire(dataset, sources, self._windows)
            kept.append(standing)
            cuts.append((cut, other))
        standing = pa.concat_tables(kept)
        for cut, other in cuts if not dataset.has_temporary_rows else ():
            gone = without_units_of(cut.filter(pc.greater(cut["rank"], 0)), standing)
            gone = gone.filter(pc.invert(other.has_withdrawn(gone)))
            self.unconfirmed.update(query_windows(dataset, gone))
            kept.append(gone.select(RANKED_SOURCE))
        once = pa.concat_tables(kept).group_by(list(RANKED_SOURCE[:-1]), use_threads=False)
        standing = once.aggregate([("rank", "max")])
        standing = with_columns(standing, rank=standing["rank_max"]).select(RANKED_SOURCE)
        return standing, pa.concat_tables(cut for cut, _ in cuts)

    def examine(self, held: HeldChunk, merged: Merged) -> None:
        # Each side has followed up its own answers, so a contradiction needs rows from both.
        if len(held.sources) and len(merged.inputs.theirs.sources):
            for _, (key, span) in contradictions(
                held, merged, merged.sources, self._unseen_windows
            ):
                self.unconfirmed.add((key, window_around(self._dataset, span)))

    def record(self, coverage: EntryMap, commit: Commit) -> None:
        coverage.clear()
        for _, key, entry in self._ranked:
            coverage.put(key, entry)
        for key, span in self.unconfirmed:
            template = self._templates[key[0]]
            if template.profile and not (template.is_probe or is_retired(template)):
                replaced = coverage.cut(key, span)
                at = max((entry.at for entry in replaced), default=0)
                coverage.put(key, Entry(span, at, state=State.UNCONFIRMED, commit=commit.id))

    def logged(self, log: CommitLog, commit: Commit) -> CommitLog:
        copy = self._copy
        if self._was_ours and (commit.changes_rows or not log.commits):
            # The file's own commits are unknown, but they had all happened when it was written.
            since = log.commits[-1].at if log.commits else EARLIEST
            if copy.written_at and since <= copy.written_at <= commit.at:
                commit = commit._replace(at=copy.written_at, skew=0)
            log = replace(log, gaps=(*log.gaps, Span(min(since, commit.at), commit.at)))
        is_merge = bool(log.commits) and copy.has_history
        merged = log.with_commits_of(copy.details.log, arrival=commit)
        return merged.appended([commit._replace(is_merge=is_merge)])


def _windows(ranked: Sequence[tuple[int, RequestKey, Entry]]) -> list[Window]:
    return windows_of((key[0], entry.span, [key[1]], rank) for rank, key, entry in ranked)


def _without_outdated(side: Side, other: Side) -> pa.Table:
    """Return the side's rows, except those of which the other side has lost a newer version."""
    lost = other.lost.sort_by([("rank", "descending")])
    newer = look_up(side.rows["_id"], lost["id"], lost["rank"])
    is_older = pc.or_(pc.less(side.rows["_rank"], newer), side.rows["_has_ended"])
    return side.rows.filter(pc.invert(is_older.fill_null(False)))


def _new_blocks(
    dataset: Dataset, blocks: Sequence[EventBlock], ours: CommitLog
) -> Iterator[EventBlock]:
    """Yield the events of the commits that our log lacks."""
    for block in blocks:
        if ours.ids.isdisjoint(block.commits):
            yield block
        elif not ours.ids.issuperset(block.commits):
            yield packed_events(anti_join(read_events(dataset, block), "_valid_to", ours.ids))
