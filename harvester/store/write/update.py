"""What a commit can apply to a partition: a run's answers, another copy of it, or a `drop`."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa

from harvester.catalog.model import Dataset
from harvester.store.batches import Batch, Chunk
from harvester.store.commits import Commit, CommitLog
from harvester.store.duplicates import duplicate_keys, identified
from harvester.store.entries import Entry, EntryMap
from harvester.store.state import EventBlock, PartitionState
from harvester.store.templates import Templates
from harvester.store.write.merge import (
    RANKED_SOURCE,
    Merged,
    MergeInput,
    Side,
    versions_of,
)


@dataclass(frozen=True)
class HeldChunk:
    """What a partition holds of one chunk."""

    dataset: Dataset
    templates: Templates
    chunk: Chunk
    rows: pa.Table
    """Under `stored_schema`, with `_key`."""
    sources: pa.Table

    def as_side(self, shared_keys: pa.Array) -> Side:
        return Side.stored(*identified(self.dataset, self.rows, self.sources, shared_keys))


class Update:
    """The base class changes nothing. With it, a commit only writes the held rows again."""

    batches: Sequence[Batch] = ()
    """All that the update reads, a chunk at a time."""
    provenance_by_rank: Mapping[int, tuple[str | None, int]] = {}
    """The transaction id and the time of each new answer."""
    answered_before: Mapping[int, Mapping[str, Sequence[Entry]]] = {}
    """For each new answer's rank, the older answers that it replaces, by requested id."""
    misread_templates: Collection[int] = ()
    """Templates whose rows go because we had misread them, and not because CCEE restated them."""
    copy: tuple[Path, PartitionState] | None = None
    """Another file, which stands as it is if the merged rows are equal to its own."""
    history: Sequence[EventBlock] = ()
    """The events that it brings from another output."""

    def bears_on(self, rows: pa.Table, sources: pa.Table, chunk: Chunk) -> bool:
        """Return False if it surely changes nothing in a chunk, which is then only copied."""
        return True

    def merge_input(self, held: HeldChunk) -> MergeInput:
        """Set the update against what is held, and cut the sources that it replaces."""
        ours = held.as_side(duplicate_keys(held.sources))
        sources = ours.sources.select(RANKED_SOURCE)
        return self._alone(held.dataset, ours, sources, sources.slice(0, 0))

    def examine(self, held: HeldChunk, merged: Merged) -> None:
        """Note what a chunk's merge calls for, such as a question to CCEE."""

    def record(self, coverage: EntryMap, commit: Commit) -> None:
        """Change the partition's coverage, once every chunk has been merged."""

    def logged(self, log: CommitLog, commit: Commit) -> CommitLog:
        """Return the partition's log with this commit in it."""
        return log.appended([commit])

    @staticmethod
    def _alone(dataset: Dataset, ours: Side, standing: pa.Table, cut: pa.Table) -> MergeInput:
        """Return the merge's input for an update that only removes row sources and adds no rows."""
        nothing = Side(ours.rows.slice(0, 0), standing.slice(0, 0))
        cut = cut.append_column("cut_by", pa.nulls(len(cut), pa.int64()))
        return MergeInput(ours, nothing, standing, cut, versions_of(dataset, ours.rows))
