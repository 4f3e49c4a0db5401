"""Makes a copy of a partition from a file that release 0.1 or 0.2 wrote, and nothing else."""

from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import orjson
import pyarrow as pa
import pyarrow.parquet as pq

from harvester.catalog.model import Dataset, Kind
from harvester.soap.schema import MICROS
from harvester.store.contents import hull
from harvester.store.copies import Copy, copy_from_footer, sources_in_file, state_of_file
from harvester.store.entries import Entry, EntryMap, RequestKey, State
from harvester.store.legacy.unknown import guessed_template, with_guessed_queries
from harvester.store.parquet import ROWS_KEY, Footer
from harvester.store.sources import QUERY_SPAN, packed, query_windows, source_tables, sources_file
from harvester.store.state import Details, Summary
from harvester.store.tables import distinct, is_in, semi_join, with_constants
from harvester.timeline import Span


def copy_from_old_file(dataset: Dataset, path: Path, file: pq.ParquetFile, ours: bytes) -> Copy:
    """`ours` are the sources that the importing output has for that partition."""
    written = Footer.of(file).written
    if not written or not footer_fits(file):
        sources = sources_in_file(
            dataset, file, lambda rows, _: with_guessed_queries(dataset, rows)
        )
        details = Details(sources=packed(dataset, sources))
        return Copy(path, Summary(state_of_file(path, file)), details, [guessed_template(dataset)])

    copy, coverage = copy_from_footer(dataset, path, file), EntryMap()
    if dataset.kind is Kind.REGISTER:
        # An answer is as new as the newest row that it returned, at least.
        for sources in source_tables(dataset, copy.details.sources):
            found = distinct(sources, "harvested_at", *QUERY_SPAN)
            for at, template, requested_id, *span in found:
                _note_answer(coverage, (template, requested_id), Span(*span), at)

    # The footer lists the time of each reply of which a row was restated or withdrawn. If some of
    # our rows came in those replies, that output asked for them again before it wrote the file.
    gone = orjson.loads(file.metadata.metadata[ROWS_KEY]).get("gone", ())
    windows, withdrawals = defaultdict(list), [copy.withdrawals]
    for sources in source_tables(dataset, ours):
        replaced = semi_join(sources, "harvested_at", gone)
        withdrawals.append(with_constants(replaced.select(["key"]), at=written))
        for key, window in query_windows(dataset, replaced):
            windows[key].append(window)
    for key, own in windows.items():
        _note_answer(coverage, key, hull(own) or own[0], written)
    return replace(
        copy,
        summary=replace(copy.summary, coverage=coverage.groups()),
        withdrawals=pa.concat_tables(withdrawals),
        written_at=written,
    )


def footer_fits(file: pq.ParquetFile) -> bool:
    """Return False if another program has added or removed rows, and has kept our footer."""
    ends = (source[-1] for source in Footer.of(file).sources)
    return bool(max(ends, default=0) == file.metadata.num_rows)


def _note_answer(coverage: EntryMap, key: RequestKey, span: Span, micros: int) -> None:
    newer = [entry for entry in coverage[key] if entry.at > micros / MICROS]
    for entry in (Entry(span, micros / MICROS, state=State.NOT_HELD), *newer):
        coverage.put(key, entry)


def is_other_old_file(file: pq.ParquetFile, ours: bytes) -> bool:
    """Return True for a file of release 0.1 that has rows of replies which our sources lack.

    That tells another version from an edited one, since those files have no time of their own.
    """
    if Footer.of(file).written or "_harvested_at" not in file.schema_arrow.names:
        return False
    times = file.read(["_harvested_at"])[0].cast(pa.int64())
    known = sources_file(ours).read(["harvested_at"])[0] if ours else times.slice(0, 0)
    return bool(is_in(times, known).false_count)
