"""Brings files and journal back in line, offline, whichever of them is the older."""

import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory

import pyarrow as pa
import pyarrow.compute as pc

from harvester.catalog.model import Dataset
from harvester.errors import OutputError
from harvester.soap.query import Query, Scope
from harvester.soap.schema import schema_of
from harvester.store.claims import claims_file, window_around
from harvester.store.journal.coverage import Entry, State
from harvester.store.journal.records import Record
from harvester.store.layout import Partition
from harvester.store.offers import archived_rows, offers_of
from harvester.store.output import Output, storage_errors
from harvester.store.parquet import (
    Footer,
    fingerprint,
    is_readable,
    offers_in,
    open_parquet,
    origin_of,
    reader_of,
)
from harvester.store.pieces import CHUNK_ROWS, Piece, is_among, spool
from harvester.store.replaced import is_retired, queries_of
from harvester.store.write.disputes import Claimed
from harvester.store.write.draft import Draft
from harvester.store.write.merge import Answers, Copy
from harvester.store.write.upgrade import upgrade_claims
from harvester.timeline import Span


@dataclass
class Repairs:
    mended: list[Partition] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    blocked: dict[Partition, str] = field(default_factory=dict)
    """Those that could not be written, and why."""


def repair(
    output: Output, datasets: Iterable[Dataset], rebuild: bool = False, run: int = 0
) -> Repairs:
    """Restore what was deleted or altered, take in what the journal does not know, and finish
    swaps and upgrades. A `rebuild` also reads again, from their replies, the rows that another
    release read."""
    repairs, wanted = Repairs(), set(datasets)
    for dataset in output.datasets():
        records = output.records.of(dataset)
        present = output.layout.partitions(dataset) if dataset in wanted else []
        if unknown := set(present) - records.keys():
            output.runs.note_older_files()
            repairs.notes.append(
                f"{dataset.name}: {len(unknown)} file(s) predate the journal; their rows are kept"
            )
        for partition in sorted({*records, *present}, key=lambda p: p.span):
            record = records.get(partition)
            if dataset in wanted or (record and (record.incoming or record.is_format_1)):
                try:
                    with storage_errors(output.layout):
                        _repair(output, partition, record, rebuild, run, repairs)
                except OutputError as error:
                    repairs.blocked[partition] = str(error)
    return repairs


def _repair(
    output: Output,
    partition: Partition,
    record: Record | None,
    rebuild: bool,
    run: int,
    repairs: Repairs,
) -> None:
    path = output.layout.file(partition)
    intact = record is not None and output.files.is_intact(partition, record, thorough=rebuild)
    if record and record.is_format_1:
        upgrade_claims(output, partition, record, intact)
    if record and intact:
        output.files.swap_in(partition, record)
        is_current = record.schema == fingerprint(schema_of(partition.dataset))
        # The same code would make the same rows of the same replies.
        must_reread = rebuild and (record.lost or record.reader != reader_of(partition.dataset))
        if is_current and not (must_reread or record.is_format_1):
            return
    copy = None
    if not intact and path.is_file() and _is_a_copy(output, partition, record):
        copy = path
    if not intact and (record or not copy):
        state = "was missing" if not path.is_file() else "was another version" if copy else None
        state = state or f"was damaged or altered (kept as {output.files.set_aside(partition)})"
        repairs.notes.append(f"{partition} {state}")
    if record or copy:
        take_in(output, partition, copy, run, repairs, intact, reread=rebuild or not intact)
    if not intact and record and (now := output.records.get(partition)) and not now.lost:
        repairs.notes[-1] += ": its rows are restored"


def _is_a_copy(output: Output, partition: Partition, record: Record | None) -> bool:
    """Whether a file that is not the recorded one is some other that the harvester wrote."""
    path = output.layout.file(partition)
    if not is_readable(path, partition.dataset):
        return False
    return record is None or is_another_version(output, partition, record, path)


def is_another_version(output: Output, partition: Partition, record: Record, path: Path) -> bool:
    """As against the recorded file, edited."""
    with open_parquet(path) as file:
        written = Footer.of(file).written
        if origin_of(file) != output.origin or written or record.written:
            return origin_of(file) == output.origin and written != record.written
        # Format 1 files do not say when they were written, but each refresh stamped their rows.
        stamps = file.read(["_harvested_at"])[0].cast(pa.int64())
    blob = output.records.claims(partition)
    ours = claims_file(blob).read(["stamp"])[0] if blob else stamps.slice(0, 0)
    return bool(is_among(stamps, ours).false_count)


def take_in(
    output: Output,
    partition: Partition,
    copy: Path | None,
    run: int,
    repairs: Repairs,
    intact: bool = True,
    reread: bool = False,
) -> None:
    """Merge another copy of a partition into ours. With none, write ours again."""
    scopes_before = output.journal.templates(partition.dataset)
    with _drafted(output, partition, copy, run, intact, reread, output.files.scratch()) as draft:

        def settle() -> None:
            if not copy or not (draft.arrived or draft.disputed):
                return
            # Pages fetched earlier must not overwrite what just came in, and where the copy
            # contradicts what we were told, CCEE decides.
            output.journal.drop_unfinished(scopes_before)
            for query in _to_ask(draft.disputed, output.journal.templates(partition.dataset)):
                output.coverage.note(query, State.UNCONFIRMED, Entry(query.window, time.time()))

        if copy and draft.arrived:
            draft.reader = None
        elif reread:
            draft.reader = reader_of(partition.dataset)
        draft.commit(settle)
    repairs.mended.append(partition)


def _to_ask(claims: Iterable[Claimed], scopes: Mapping[int, Scope]) -> Iterator[Query]:
    windows: dict[Scope, dict[str, list[Span]]] = defaultdict(lambda: defaultdict(list))
    for id, subject, *span in claims:
        if not ((scope := scopes[id]).is_probe or is_retired(scope)):
            windows[scope][subject].append(window_around(scope.dataset, Span(*span)))
    for scope, own in windows.items():
        yield from queries_of(scope, own)


def _copy_of(output: Output, partition: Partition, path: Path, footer: Footer) -> Copy:
    asked = {
        (id, subject): entries
        for id, scope in output.journal.templates(partition.dataset).items()
        for subject, entries in output.coverage.entries(scope, State.HELD).items()
    }
    gone, blob = output.records.gone(partition), output.records.claims(partition)
    stamps = pc.unique(claims_file(blob).read(["stamp"])[0]).to_pylist() if blob else ()
    return Copy(
        path,
        was_held=path == output.layout.file(partition),
        written=footer.written or 0,
        their_gone=footer.gone,
        our_gone=gone,
        saw_others_go=bool(set(footer.gone).difference(gone, stamps)),
        asked_here=asked,
    )


@contextmanager
def _drafted(
    output: Output,
    partition: Partition,
    copy: Path | None,
    run: int,
    intact: bool,
    reread: bool,
    scratch: Path,
) -> Iterator[Draft]:
    dataset, spooled = partition.dataset, scratch.with_suffix(".rows")
    record = output.records.get(partition)
    own = output.files.current(partition, record)
    found = list(_archived(output, partition, spooled)) if reread else []
    news: Answers | Copy = Answers()
    offers = []
    if copy:
        with open_parquet(copy) as file:
            tables = offers_in(file, dataset, output.journal)
            offers = [spool(spooled, rows, dataset.key[0]) for rows in tables]
            news = _copy_of(output, partition, copy, Footer.of(file))
    try:
        yield Draft(output, partition, run, scratch).write(
            news,
            offers,
            found=[*found, *offers] if record and (record.lost or not intact) else found,
            own=own if record and intact and own.is_file() else None,
        )
    finally:
        spooled.unlink(missing_ok=True)


def _archived(output: Output, partition: Partition, spooled: Path) -> Iterator[Piece]:
    """The rows of the answers that the partition's rows came from. A damaged reply gives none."""
    if not (blob := output.records.claims(partition)):
        return
    claims, lead = claims_file(blob).read(["source"]), partition.dataset.key[0]
    batch: list[pa.Table] = []
    for answer in output.journal.answers(pc.unique(claims["source"]).drop_null().to_pylist()):
        with suppress(OutputError):
            batch.append(offers_of(answer, archived_rows(output.journal, answer)))
        if sum(map(len, batch)) >= CHUNK_ROWS // 4:
            yield spool(spooled, pa.concat_tables(batch).combine_chunks(), lead)
            batch = []
    if batch:
        yield spool(spooled, pa.concat_tables(batch).combine_chunks(), lead)


@contextmanager
def as_repaired(
    output: Output, partition: Partition, record: Record
) -> Iterator[tuple[Path, bytes] | None]:
    """The partition's file and claims as a run would find them, changing nothing."""
    if output.files.is_intact(partition, record):
        path, claims = output.files.current(partition, record), output.records.claims(partition)
        yield (path, claims) if claims and record.rows else None
    elif record.is_format_1:
        yield None
    else:
        with (
            TemporaryDirectory() as folder,
            _drafted(output, partition, None, 0, False, True, Path(folder, "draft")) as draft,
        ):
            yield draft.file, draft.claims
