"""Brings an output's files and its journal back in line, whichever of them is the older.

The row sources say which rows exist. The file, the archived replies and other copies are only
places where a row can be found. So a repair replays nothing: it looks each row up.
"""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from tempfile import TemporaryDirectory

import pyarrow as pa
import pyarrow.compute as pc

from harvester.catalog.model import Dataset
from harvester.errors import OutputError
from harvester.soap.schema import schema_of
from harvester.store.batches import CHUNK_ROWS, Batch, spool
from harvester.store.commits import Commit
from harvester.store.copies import Copy, copy_from_footer
from harvester.store.files import discard
from harvester.store.incoming import archived_rows, incoming_rows
from harvester.store.layout import Partition, file_status
from harvester.store.legacy.files import copy_from_old_file, footer_fits, is_other_old_file
from harvester.store.output import Output, storage_errors
from harvester.store.parquet import (
    Footer,
    fingerprint,
    is_readable,
    open_parquet,
    origin_of,
    reader_of,
)
from harvester.store.sources import sources_file
from harvester.store.state import PartitionState
from harvester.store.write.clock_marks import with_head
from harvester.store.write.commit import PendingCommit
from harvester.store.write.importing import Import
from harvester.store.write.update import Update


@dataclass
class Repairs:
    mended: list[Partition] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    blocked: dict[Partition, str] = field(default_factory=dict)
    """The partitions that could not be written, and why."""


def repair(output: Output, datasets: Iterable[Dataset], rebuild: bool = False) -> Repairs:
    """Restore files that were deleted or altered, and import those that the journal does not know.

    A `rebuild` also reads again, from their replies, the rows that another release read.
    """
    repairs, wanted = Repairs(), set(datasets)
    has_renames = any(output.states.scratch_files())
    for dataset in (each for each in output.datasets() if each in wanted or has_renames):
        states = output.states.of(dataset)
        present = output.files.present(dataset) if dataset in wanted else {}
        if unknown := [p for p in present if p not in states or not states[p].sha256]:
            place = "the lake's state" if output.is_lake else "the journal"
            repairs.notes.append(
                f"{dataset.name}: {len(unknown)} file(s) predate {place}; their rows are kept"
            )
        for partition in sorted({*states, *present}):
            if dataset in wanted or output.states.local(partition, "scratch_file"):
                try:
                    with storage_errors(output.layout):
                        _repair(output, partition, rebuild, repairs)
                except OutputError as error:
                    repairs.blocked[partition] = str(error)
    return repairs


def sound_file(output: Output, partition: Partition) -> Path | None:
    """Return the partition's recorded file, after a repair if it needs one. None if it has none."""
    output.files.fetch(partition)
    if not output.files.is_intact(partition, output.states.get(partition)):
        _repair(output, partition, False, Repairs())
    return output.files.current(partition) if output.states.get(partition).sha256 else None


def _repair(output: Output, partition: Partition, rebuild: bool, repairs: Repairs) -> None:
    files, path = output.files, output.layout.file(partition)
    is_intact = files.is_intact(partition, output.states.get(partition), thorough=rebuild)
    state = output.states.get(partition)
    if is_intact:
        files.swap_in(partition)
        is_current = not state.sha256 or state.schema == fingerprint(schema_of(partition.dataset))
        # The same release would make the same rows of the same replies.
        is_outdated = state.lost or (state.rows and state.reader != reader_of(partition.dataset))
        if is_current and not (rebuild and is_outdated):
            return
        files.fetch(partition)
    copy = None if is_intact else copy_in(output, partition, path)
    if not is_intact and (state.sha256 or not copy):
        what = "was another version" if copy else None if file_status(path) else "was missing"
        what = what or f"was damaged or altered (kept as {files.set_aside(partition)})"
        repairs.notes.append(f"{partition} {what}")
    if state.sha256 or copy:
        rewrite(output, partition, copy, reread=rebuild or not is_intact, was_ours=True)
        repairs.mended.append(partition)
    if not is_intact and state.sha256 and not output.states.get(partition).lost:
        repairs.notes[-1] += ": its rows are restored"


def copy_in(output: Output, partition: Partition, path: Path) -> Copy | None:
    """Return the copy in a file that is not the recorded one, if the harvester wrote that file.

    Returns None if the file is absent or damaged, or if something else edited the recorded file.
    """
    dataset, state = partition.dataset, output.states.get(partition)
    if not file_status(path) or not is_readable(path, dataset):
        return None
    with open_parquet(path) as file:
        footer, sources = Footer.of(file), output.states.sources(partition)
        if state.sha256:
            is_other = footer.written != state.written or is_other_old_file(file, sources)
            if origin_of(file) != output.origin or not is_other:
                return None
        if footer.state and footer_fits(file):
            return copy_from_footer(dataset, path, file)
        return copy_from_old_file(dataset, path, file, sources)


def rewrite(
    output: Output,
    partition: Partition,
    copy: Copy | None,
    reread: bool = False,
    was_ours: bool = False,
) -> None:
    """Merge another copy into a partition. With no copy, write the partition's file again.

    With `reread`, its rows are read again from the archived replies, where those are kept.
    """
    templates = output.journal.templates(partition.dataset)
    for template in copy.templates if copy else ():
        output.journal.register(template)
    with _prepared(output, partition, copy, reread, was_ours, output.files.scratch()) as pending:
        has_news = bool(copy and (pending.rows_arrived or pending.rows_ended))
        if has_news or reread:
            pending.reader = None if has_news else reader_of(partition.dataset)
        # Pages that were fetched earlier must not overwrite what has just been imported.
        pending.commit(lambda: output.journal.drop_unfinished(templates if has_news else ()))


def adopt(output: Output, partition: Partition, copy: Copy) -> None:
    """Take a copy's state and file as they are. The copy must have all of our commits."""
    dataset, log, theirs = partition.dataset, output.states.log(partition), copy.details.log
    new = [commit for commit in theirs.commits if commit.id not in log.ids]
    # A new output, or a restored backup, takes over a history. Any other got these rows just now.
    is_takeover = not has_own_history(output, dataset) or any(c.author == output.id for c in new)
    arrival = None if is_takeover else Commit(0, output.clock.micros(), output.clock.skew)
    log = log.with_commits_of(theirs, arrival)
    summary = replace(copy.summary, state=with_head(copy.summary.state, log))
    if has_news := summary.state.version != output.states.get(partition).version:
        output.restores.note_change()
    with output.database.transaction():
        if has_news:
            output.journal.drop_unfinished(output.journal.templates(dataset))
        for template in copy.templates:
            output.journal.register(template)
        output.states.replace(partition, summary, replace(copy.details, log=log))
        if copy.file:
            output.files.expect(partition, copy.file)
    output.files.swap_in(partition)


def note_own_history(output: Output, dataset: Dataset) -> None:
    if not has_own_history(output, dataset):
        output.settings.set(f"has fetched {dataset.name}", True)


def has_own_history(output: Output, dataset: Dataset) -> bool:
    """Return True if this output has committed answers of its own to the dataset."""
    return bool(output.settings.get(f"has fetched {dataset.name}"))


@contextmanager
def as_repaired(output: Output, partition: Partition) -> Iterator[tuple[Path, bytes] | None]:
    """Yield the partition's file and sources as a run would find them, and change nothing."""
    output.files.fetch(partition)
    state: PartitionState = output.states.get(partition)
    if output.files.is_intact(partition, state):
        sources = output.states.sources(partition)
        yield (output.files.current(partition), sources) if state.rows else None
        return
    with (
        TemporaryDirectory() as folder,
        _prepared(output, partition, None, True, False, Path(folder, "repaired")) as pending,
    ):
        yield (pending.file, pending.sources) if pending.file and pending.sources else None


@contextmanager
def _prepared(
    output: Output,
    partition: Partition,
    copy: Copy | None,
    reread: bool,
    was_ours: bool,
    scratch: Path,
) -> Iterator[PendingCommit]:
    state, spooled = output.states.get(partition), scratch.with_suffix(".rows")
    has_file = state.sha256 and output.files.is_intact(partition, state, thorough=reread)
    try:
        with ExitStack() as files:
            update = Import(output, partition, copy, files, was_ours) if copy else Update()
            pending = PendingCommit(output, partition, update, scratch).prepare(
                output.files.current(partition) if has_file else None,
                list(_archived(output, partition, spooled)) if reread else [],
                needs_file=bool(copy and copy.file),
            )
        yield pending
    finally:
        discard(spooled)


def _archived(output: Output, partition: Partition, spooled: Path) -> Iterator[Batch]:
    """Read again the answers that the partition's rows came from. A damaged reply gives no rows."""
    if not (sources := output.states.sources(partition)):
        return
    ids = pc.unique(sources_file(sources).read(["answer"])[0]).drop_null().to_pylist()
    tables: list[pa.Table] = []
    answers = output.journal.answers(ids)
    for answer in answers:
        with suppress(OutputError):
            tables.append(incoming_rows(answer, archived_rows(output.journal, answer)))
        if tables and (sum(map(len, tables)) >= CHUNK_ROWS // 4 or answer is answers[-1]):
            rows, tables = pa.concat_tables(tables).combine_chunks(), []
            yield spool(spooled, rows, partition.dataset.key[0])
