"""A partition's next state. It is worked out a chunk at a time, and then committed or discarded.

This is the only way in which a partition's rows change. The commit records the new state in one
transaction, and then renames the new file into place. After a kill, the next run does the rename.
"""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from harvester.catalog.model import Dataset
from harvester.soap.schema import schema_of
from harvester.store.batches import Batch, Chunk, chunks
from harvester.store.commits import Commit, CommitLog, new_id
from harvester.store.contents import Contents, hull
from harvester.store.entries import EntryMap, groups_to_json
from harvester.store.files import discard
from harvester.store.incoming import incoming_schema, row_keys
from harvester.store.layout import Partition
from harvester.store.output import Output
from harvester.store.parquet import (
    fingerprint,
    open_parquet,
    reader_of,
    rows_writer,
    sha256_of,
    stored_batches,
    stored_schema,
)
from harvester.store.sources import packed, source_batches, sources_schema
from harvester.store.state import Details, PartitionState, Summary, ranges_to_json
from harvester.store.tables import (
    distinct,
    look_up,
    numbers,
    with_columns,
    with_constants,
)
from harvester.store.templates import fields_of
from harvester.store.write.clock_marks import next_commits, with_head
from harvester.store.write.events import EventLog, events_of
from harvester.store.write.merge import HELD, Merged, merge, restored_rows, same_values
from harvester.store.write.update import HeldChunk, Update
from harvester.timeline import Span

_COMMITS_IN_FOOTER = 200


@dataclass(eq=False)
class _Candidate:
    """An existing file. If the merged rows turn out to be its own, no new file is needed."""

    path: Path
    state: PartitionState
    batches: list[Batch]
    has_same_rows: bool
    has_same_added_ids: bool = True

    def compare(self, dataset: Dataset, merged: pa.Table, own: pa.Table) -> None:
        if merged is own or not self.has_same_rows:
            return
        marks = ["_transaction_id", "_harvested_at"]
        self.has_same_rows = (
            len(merged) == len(own)
            and merged.select(marks).equals(own.select(marks))
            and not same_values(
                dataset, merged, with_columns(own, _id=numbers(len(own)))
            ).false_count
        )
        self.has_same_added_ids &= merged["_also"].equals(own["_also"])


class PendingCommit:
    def __init__(
        self, output: Output, partition: Partition, update: Update, scratch: Path | None = None
    ) -> None:
        self._output = output
        self._partition = partition
        self._dataset = partition.dataset
        self._update = update
        self._templates = output.journal.templates(self._dataset)
        self._log = output.states.log(partition)
        self._old = output.states.get(partition)
        self._commit = Commit(new_id(), 0, author=output.id)
        self._events = EventLog(partition)
        self._pages: set[tuple[int, int | None]] = set()
        self._scratch = scratch or output.files.scratch()
        self._contents = Contents(self._dataset, self._old)
        self._state = self._old
        self.file: Path | None = None
        """The file that has the merged rows, if the partition needs one."""
        self.sources = b""
        self.reader = reader_of(self._dataset) if not self._old.rows else self._old.reader
        self.rows_received = self.rows_arrived = self.rows_ended = 0

    @property
    def restatements(self) -> int:
        return self._events.restatements

    @property
    def row_count(self) -> int:
        """Return how many rows the partition will have, lost ones included."""
        return self._contents.rows + self._contents.lost

    @property
    def asked(self) -> Span | None:
        """Return the span of all the windows in which the partition's rows were ever returned."""
        return self._contents.asked

    def prepare(
        self, own: Path | None, found: Sequence[Batch] = (), needs_file: bool = False
    ) -> "PendingCommit":
        """Apply the update to the rows that the partition's sources name, in a scratch file.

        Those rows are looked for in `found`, which were read from archived replies, and then in
        `own`, which is the recorded file if it is intact.
        """
        old_sources = self._output.states.sources(self._partition)
        if not (needs_file or self._old.sha256 or old_sources or self._update.batches):
            return self
        dataset, origin, copy = self._dataset, self._output.origin or "", self._update.copy
        with ExitStack() as stack:
            ours = self._candidate(stack, own, self._old) if own else None
            candidates = list(filter(None, (copy and self._candidate(stack, *copy), ours)))
            writer = stack.enter_context(rows_writer(self._scratch, dataset, origin))
            held_sources, is_unchanged = source_batches(dataset, old_sources), True

            def merged_sources() -> Iterator[pa.Table]:
                nonlocal is_unchanged
                held = [*(ours.batches if ours else ()), *held_sources, *found]
                for chunk in chunks([*held, *self._update.batches]):
                    old_rows = chunk.read(ours.batches if ours else (), stored_schema(dataset))
                    old = chunk.read(held_sources, sources_schema(dataset))
                    rows, sources = self._apply(chunk, old_rows, old, found)
                    for each in candidates:
                        theirs = old_rows if each is ours else self._rows_of(each, chunk)
                        each.compare(dataset, rows, theirs)
                    if len(rows):
                        writer.write_table(rows.select(writer.schema.names))
                    position = pc.add(sources["position"], self._contents.rows)
                    stored = with_columns(sources, position=position).select(old.column_names)
                    self._contents.add(rows, sources)
                    is_unchanged = is_unchanged and stored.equals(old)
                    yield stored

            new_sources = packed(dataset, merged_sources())
            self.sources = old_sources if is_unchanged else new_sources
            if not self._contents.rows:  # Older pyarrow cannot read a file that has no row group.
                writer.write_table(writer.schema.empty_table())
            self._choose_file(candidates, ours)
            if self.file == self._scratch:
                self._fill_footer()
                self._contents.footer.write_to(writer)
        return self

    def _candidate(self, stack: ExitStack, path: Path, state: PartitionState) -> _Candidate:
        file = stack.enter_context(open_parquet(path))
        is_current = fingerprint(file.schema_arrow) == fingerprint(schema_of(self._dataset))
        is_current &= state.rows == file.metadata.num_rows
        return _Candidate(path, state, stored_batches(file, self._dataset), is_current)

    def _rows_of(self, candidate: _Candidate, chunk: Chunk) -> pa.Table:
        holders = {b for b in candidate.batches if not chunk.first_keys.isdisjoint(b.counts)}
        return Chunk(chunk.first_keys, holders).read(
            candidate.batches, stored_schema(self._dataset)
        )

    def _apply(
        self, chunk: Chunk, rows: pa.Table, sources: pa.Table, found: Sequence[Batch]
    ) -> tuple[pa.Table, pa.Table]:
        """Return one chunk's merged rows, and their sources with positions that start at 0."""
        dataset, update = self._dataset, self._update
        is_untouched = not found and not update.bears_on(rows, sources, chunk)
        if is_untouched and (own := _pointing_into(rows, sources)):
            return rows, own
        rows = with_columns(rows, _key=row_keys(dataset, rows))
        if found:
            rows = restored_rows(
                dataset, sources, chunk.read(found, incoming_schema(dataset)), rows
            )
        held = HeldChunk(dataset, self._templates, chunk, rows, sources)
        inputs = update.merge_input(held)
        merged = merge(dataset, inputs, self._templates, self._commit.id, update.provenance_by_rank)
        update.examine(held, merged)
        self._note_changes(merged)
        return merged.rows, merged.sources

    def _note_changes(self, merged: Merged) -> None:
        if events := events_of(self._dataset, merged, self._update):
            self._events.add(
                with_constants(events, _run=self._output.run_id, _valid_to=self._commit.id)
            )
        if self._update.provenance_by_rank:
            # A table is numbered through all its pages, so it needs every one of them.
            is_table = bool(self._dataset.table_key)
            self._pages.update((id, None if is_table else at) for id, at in _pages_used(merged))
        if _ends_lost_rows(merged):
            self._commit = self._commit._replace(loses_history=True)
        self.rows_received += pc.sum(pc.not_equal(merged.rows["_rank"], HELD), min_count=0).as_py()
        self.rows_arrived += merged.is_new.true_count
        self.rows_ended += len(merged.ended)

    def _choose_file(self, candidates: list[_Candidate], ours: _Candidate | None) -> None:
        """Decide which file stands, and work out all of the new state but that file's checksum."""
        old, contents = self._old, self._contents
        equal = [each for each in candidates if each.has_same_rows]
        version = f"{self._commit.id:014x}"
        is_only_restored = not ours and not (self.rows_arrived or self.rows_ended)
        if ours in equal or (is_only_restored and old.sha256 and old.rows == contents.rows):
            version = old.version
        elif equal:
            version = equal[0].state.version
        self._commit = self._commit._replace(
            changes_rows=bool(self.rows_arrived or self.rows_ended)
        )
        written = max(each.written for each in (old, *(each.state for each in candidates)))
        self.file = self._scratch
        self._state = replace(old, written=max(self._output.clock.micros(), written + 1))
        if equal := [each for each in equal if each.has_same_added_ids]:
            # A copy that need not be sent back to the lake is the better, unless rows are lost.
            is_same_file = equal[0].state.sha256 == equal[-1].state.sha256
            chosen = equal[-1] if contents.lost or is_same_file else equal[0]
            self.file, self._state = chosen.path, chosen.state
        other = self._update.copy[1] if self._update.copy else old
        self._state = replace(
            self._state,
            rows=contents.rows,
            schema=fingerprint(schema_of(self._dataset)),
            version=version,
            lost=contents.lost,
            extent=hull([contents.extent, other.extent]),
            asked=hull([contents.asked, other.asked]),
        )

    def _fill_footer(self) -> None:
        footer, commit = self._contents.footer, self._commits()[-1]
        footer.written = self._state.written
        coverage, log = self._coverage(), self._update.logged(self._log, commit)
        templates = {source[0] for source in footer.sources} | {id for id, _ in coverage}
        footer.templates = {str(id): fields_of(self._templates[id]) for id in sorted(templates)}
        is_trusted = not commit.skew and commit.at >= self._old.head_at
        footer.state = {"version": self._state.version, "at": commit.at if is_trusted else None}
        # A file that lacks some rows must not seem to say that they were withdrawn.
        if not self._contents.lost:
            seen = {entry.commit for _, entry in coverage.each()}
            seen.update(each.id for each in log.commits[-_COMMITS_IN_FOOTER:])
            footer.state |= {"coverage": groups_to_json(coverage.groups()), "seen": sorted(seen)}

    def _commits(self) -> list[Commit]:
        return next_commits(self._output, self._partition, self._commit)

    def _coverage(self) -> EntryMap:
        coverage = EntryMap(self._output.states.summary(self._partition).coverage)
        self._update.record(coverage, self._commit)
        return coverage

    def discard(self) -> None:
        discard(self._scratch)

    def commit(self, also: Callable[[], None] = lambda: None) -> None:
        """Record the new state and whatever `also` records, and then rename the file into place."""
        output, partition, state = self._output, self._partition, self._state
        is_new_file = self.file is not None and state.sha256 != self._old.sha256
        if self.file == self._scratch:
            with self._scratch.open("r+b") as file:
                os.fsync(file.fileno())
            size, is_new_file = self._scratch.stat().st_size, True
            state = replace(state, size=size, sha256=sha256_of(self._scratch))
        *marks, commit = self._commits()
        log: CommitLog = self._update.logged(self._log.appended(marks), commit)
        ranges = ranges_to_json(sorted(self._contents.ranges, key=lambda each: each[:3]))
        state = with_head(replace(state, reader=self.reader), log)
        summary = Summary(state, self._coverage().groups(), ranges)
        if commit.changes_rows:
            output.restores.note_change()
        with output.database.transaction():
            history = [*self._update.history, *self._events.blocks(output.states)]
            output.states.put(partition, summary, Details(log, self.sources, history))
            if self.file and (is_new_file or self.file != output.files.current(partition)):
                output.files.expect(partition, self.file)
            output.journal.keep(self._pages, self._events.transactions)
            also()
        if self.file != self._scratch:
            self.discard()
        if self.file:
            output.files.swap_in(partition)


def _pointing_into(rows: pa.Table, sources: pa.Table) -> pa.Table | None:
    """Return the sources with positions that start at 0, or None if they do not fit these rows."""
    positions = sources["position"]
    first, last = pc.min_max(positions).as_py().values()
    if positions.null_count or first is None or last - first + 1 != len(rows):
        return None
    return with_columns(sources, position=pc.subtract(positions, first))


def _pages_used(merged: Merged) -> list[tuple[int, int]]:
    """Return the answer and the time of each new page that some row now rests on."""
    used = merged.inputs.theirs.rows.select(["_id", "_answer", "_harvested_at"])
    if len(merged.inputs.ours.rows) or len(used) != len(merged.rows):  # Or else each became a row.
        kept = look_up(used["_id"], merged.rows["_id"], merged.rows["_answer"])
        used = used.filter(pc.equal(used["_answer"], kept))
    return distinct(used, "_answer", "_harvested_at")


def _ends_lost_rows(merged: Merged) -> bool:
    """Return True if a lost version was replaced or withdrawn, so that it will never be known."""
    for side in (merged.inputs.ours, merged.inputs.theirs):
        if side.is_stored and len(lost := side.lost):
            now = look_up(lost["id"], merged.sources["id"], merged.sources["valid_from"])
            is_gone = pc.not_equal(now, lost["valid_from"]).fill_null(True)
            if pc.any(pc.and_not(is_gone, lost["has_ended"])).as_py():
                return True
    return False
