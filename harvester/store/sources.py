"""Row sources: which queries return which rows.

A source says: "asked about this id during this span, this query template returned this row".
A newer answer cuts its window out of the older sources, and a row goes when its last source does.

The sources also name a partition's rows, so they outlive its file. A source whose row cannot be
found anywhere is a *lost* row.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from typing import Any, NamedTuple

import orjson
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from harvester.catalog.model import Dataset, Kind
from harvester.soap.identity import spans_of
from harvester.soap.schema import MICROS, plain_values, schema_of
from harvester.store.batches import PARQUET_OPTIONS, Batch, row_groups
from harvester.store.state import DataRange
from harvester.store.tables import (
    conform,
    joined_ranges,
    look_up,
    sorted_by,
    with_columns,
    with_constants,
)
from harvester.store.templates import template_id, unknown_template
from harvester.timeline import ALWAYS, PLAUSIBLE, Span, merge, widen

_ABOUT_QUERY = {
    "key": pa.string(),
    "digest": pa.string(),  # Tells apart the records that share a key. Null for any other.
    "part": pa.string(),  # As JSON, one vigência of a contract, which is returned by itself.
    "template": pa.int64(),
    "requested_id": pa.string(),
    "start": pa.int64(),
    "until": pa.int64(),
    "is_requested": pa.bool_(),  # False for a record of an id that nobody asked for.
    "added": pa.string(),  # As JSON, the values that the request gave the row.
}
ABOUT_ROW = {
    "position": pa.int64(),  # The row's place in the file. Null if it is lost.
    "answer": pa.int64(),  # The answer whose archived replies hold the row.
    "valid_from": pa.int64(),  # The id of the commit that brought this version.
    "harvested_at": pa.int64(),
    "transaction_id": pa.string(),
}
"""The columns that are the same in all the sources of one row."""
SOURCE_COLUMNS = ("first_key", *_ABOUT_QUERY)
QUERY_SPAN = ("template", "requested_id", "start", "until")
_RANKS = pa.schema({"requested_id": pa.string(), "rank": pa.int64()})


class Window(NamedTuple):
    """What some answers cover: one template and one span, for several requested ids."""

    template: int
    span: Span
    ranks: pa.Table
    """Each `requested_id`, with the `rank` of its answer. A higher rank is a newer answer."""


@cache
def sources_schema(dataset: Dataset) -> pa.Schema:
    first_key = schema_of(dataset).field(dataset.key[0]).type
    return pa.schema({"first_key": first_key, **_ABOUT_QUERY, **ABOUT_ROW})


def sources_writer(sink: pa.NativeFile, dataset: Dataset) -> pq.ParquetWriter:
    schema, rising = sources_schema(dataset), ("start", "until", "position")
    encodings = {"key": "DELTA_BYTE_ARRAY"} | dict.fromkeys(rising, "DELTA_BINARY_PACKED")
    return pq.ParquetWriter(
        sink,
        schema,
        use_dictionary=[name for name in schema.names if name not in encodings],
        column_encoding=encodings,
        write_statistics=False,
        store_schema=False,
        **PARQUET_OPTIONS,
    )


def packed(dataset: Dataset, tables: Iterable[pa.Table]) -> bytes:
    """Return sources in their stored form, or no bytes if there are none."""
    sink, count = pa.BufferOutputStream(), 0
    with sources_writer(sink, dataset) as writer:
        for table in filter(len, tables):
            writer.write_table(conform(table, writer.schema))
            count += len(table)
    return sink.getvalue().to_pybytes() if count else b""


def sources_file(content: bytes) -> pq.ParquetFile:
    return pq.ParquetFile(pa.BufferReader(content), page_checksum_verification=True)


def source_batches(dataset: Dataset, content: bytes) -> list[Batch]:
    if not content:
        return []
    return row_groups(sources_file(content), sources_schema(dataset), "first_key")


def source_tables(dataset: Dataset, content: bytes) -> Iterator[pa.Table]:
    return (batch.load() for batch in source_batches(dataset, content))


def sources_of(dataset: Dataset, incoming: pa.Table) -> pa.Table:
    """Make the sources of incoming rows, with each row's `id` and its answer's `rank`.

    A source spans the part of the query's window in which its row holds. A row that lies outside
    the window, or has no dates, spans all of the window.
    """
    parts = pa.nulls(len(incoming), pa.string())
    start, until = spans_of(dataset, incoming)
    if dataset.parts:
        listed: list[list[Any]] = _parts_of(incoming[dataset.parts[0]])
        each = [(n, part) for n, own in enumerate(listed) for part in own or [None]]
        rows = pa.array([n for n, _ in each], pa.int64())
        incoming, parts = incoming.take(rows), pa.array([part for _, part in each], pa.string())
        start, until = part_spans(dataset, parts, start.take(rows), until.take(rows))
    start = pc.max_element_wise(start, incoming["_start"])
    until = pc.min_element_wise(until, incoming["_until"])
    is_inside = pc.less(start, until)
    columns = {
        "first_key": incoming[dataset.key[0]],
        "part": parts,
        "start": pc.if_else(is_inside, start, incoming["_start"]),
        "until": pc.if_else(is_inside, until, incoming["_until"]),
    }
    names = (*SOURCE_COLUMNS, "id", "rank")
    return pa.table({n: columns[n] if n in columns else incoming[f"_{n}"] for n in names})


def _parts_of(column: pa.ChunkedArray) -> list[list[str]]:
    groups: list[Any] = plain_values(column)
    return [list(dict.fromkeys(orjson.dumps(m).decode() for m in own or ())) for own in groups]


def part_spans(
    dataset: Dataset, parts: pa.Array, start: pa.Array, until: pa.Array
) -> tuple[pa.Array, pa.Array]:
    """Return when each part holds. A part with no dates takes its row's `start` and `until`."""
    if not dataset.parts:
        return start, until
    _, first, last = dataset.parts
    spans = list(zip(start.to_pylist(), until.to_pylist(), strict=True))
    for place, text in enumerate(parts.to_pylist()):
        if text and (member := orjson.loads(text))[first] is not None:
            end = ALWAYS.end if member[last] is None else member[last] // MICROS
            spans[place] = member[first] // MICROS, end
    return pa.array([s for s, _ in spans], pa.int64()), pa.array([e for _, e in spans], pa.int64())


def units_of(sources: pa.Table) -> pa.Array:
    """Return text for what each source returns: a whole row, or one part of a row."""
    return pc.binary_join_element_wise(sources["id"], sources["part"], "", null_handling="skip")


def windows_of(answers: Iterable[tuple[int, Span, Iterable[str], int]]) -> list[Window]:
    """Group answers, each a template, a span, requested ids and a rank, into few windows.

    The answers must come oldest first. No window comes before an older one that it overlaps.
    """
    ranks: dict[tuple[int, int, Span], dict[str, int]] = defaultdict(dict)
    turns: dict[tuple[int, str], list[tuple[int, Span]]] = defaultdict(list)
    for template, span, requested_ids, rank in answers:
        for requested_id in requested_ids:
            own = turns[template, requested_id]
            turn = max((earlier + 1 for earlier, other in own if other.overlaps(span)), default=0)
            own.append((turn, span))
            ranks[turn, template, span][requested_id] = rank
    return [
        Window(template, span, pa.table([list(own), list(own.values())], schema=_RANKS))
        for (_, template, span), own in sorted(ranks.items())
    ]


def ranks_in(sources: pa.Table, window: Window) -> pa.Array:
    """Return the rank of the window's answer for each source that it covers, and else null."""
    ranks = look_up(sources["requested_id"], window.ranks["requested_id"], window.ranks["rank"])
    return pc.if_else(within(sources, window.template, window.span), ranks, None)


def expire(
    dataset: Dataset, sources: pa.Table, windows: Sequence[Window]
) -> tuple[pa.Table, pa.Table]:
    """Cut each window out of the sources whose `rank` is lower than its answer's.

    Returns the sources that stand, and the pieces that were cut. Each piece has the rank of the
    answer that cut it, in `cut_by`.
    """
    cut = [with_constants(sources.slice(0, 0), cut_by=0)]
    present = set(pc.unique(sources["template"]).to_pylist())
    for window in (window for window in windows if window.template in present):
        ranks = ranks_in(sources, window)
        is_cut, span = pc.less(sources["rank"], ranks).fill_null(False), window.span
        if window.template == template_id(unknown_template(dataset)):
            # Its sources span their own rows. They go whole, unless the row has no dates.
            is_cut, span = pc.and_(is_cut, pc.not_equal(sources["start"], ALWAYS.start)), ALWAYS
        if pc.any(is_cut).as_py():
            sources, pieces = split(sources, is_cut, span)
            cut.append(with_columns(pieces, cut_by=ranks.filter(is_cut)))
    return sources, pa.concat_tables(cut)


def split(sources: pa.Table, is_cut: pa.Array, span: Span) -> tuple[pa.Table, pa.Table]:
    """Cut a span out of the marked sources. Returns all that is left, and the pieces cut out."""
    marked = sources.filter(is_cut)
    before = with_constants(marked.filter(pc.less(marked["start"], span.start)), until=span.start)
    after = with_constants(marked.filter(pc.greater(marked["until"], span.end)), start=span.end)
    pieces = with_columns(
        marked,
        start=pc.max_element_wise(marked["start"], span.start),
        until=pc.min_element_wise(marked["until"], span.end),
    )
    return pa.concat_tables([sources.filter(pc.invert(is_cut)), before, after]), pieces


def within(sources: pa.Table, template: int, span: Span) -> pa.ChunkedArray:
    """Mark the sources of this template that overlap the span."""
    return pc.and_(
        pc.equal(sources["template"], template), overlap(sources["start"], sources["until"], span)
    )


def overlap(start: pa.Array, until: pa.Array, span: Span) -> pa.Array:
    return pc.and_(pc.less(start, span.end), pc.greater(until, span.start))


def ranges_of(dataset: Dataset, sources: pa.Table) -> list[DataRange]:
    """Return the intervals that these sources span. An instant stands for its day or month."""
    names = [*QUERY_SPAN, *["first_key"] * (dataset.kind is Kind.SERIES and not dataset.selectors)]
    spans: dict[tuple[Any, ...], list[Span]] = defaultdict(list)
    for row in joined_ranges(sorted_by(sources.select(names), ["template"]), "start", "until"):
        span = Span(row["start"], row["until"])
        if span.end - span.start == 1 and span.overlaps(PLAUSIBLE) and dataset.windows:
            span = widen(span, dataset.windows.grain)
        spans[row["template"], row["requested_id"], row.get("first_key")].append(span)
    return [
        DataRange(template, requested_id, span, first_key)
        for (template, requested_id, first_key), own in spans.items()
        for span in merge(own)
    ]


def window_around(dataset: Dataset, span: Span) -> Span:
    """Return the smallest window that can be asked for and that covers the span."""
    if dataset.windows is None or not PLAUSIBLE.start < span.start < span.end < PLAUSIBLE.end:
        return ALWAYS
    return widen(span, dataset.windows.grain)


def query_windows(dataset: Dataset, sources: pa.Table) -> Iterator[tuple[tuple[int, str], Span]]:
    """Yield the template, requested id and window of the queries behind these sources."""
    for each in ranges_of(dataset, sources):
        yield (each.template, each.requested_id), window_around(dataset, each.span)
