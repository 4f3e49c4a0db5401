"""Which queries return which rows.

A claim says: asked about this subject during this span, this scope returned this row. Asking
again cuts the new window out of the older claims, and a row goes when its last claim does.
The claims of a partition also name its rows, so they outlive its file: a claim whose row is
nowhere to be found is a lost row.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from typing import Any

import orjson
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from harvester.catalog.model import Dataset, Kind
from harvester.soap.identity import spans_of
from harvester.soap.schema import MICROS, plain_values, schema_of
from harvester.store.journal.records import Filled
from harvester.store.pieces import (
    WRITING,
    Piece,
    flat,
    in_order,
    numbers,
    positions_in,
    row_groups,
    with_columns,
)
from harvester.timeline import ALWAYS, PLAUSIBLE, Span, merge, widen

CLAIM = ("lead", "key", "digest", "part", "scope", "subject", "start", "until", "own", "added")
"""`part` is a member of the row's group, as JSON, where an answer may show only some of them."""
ROW_FACTS = ("position", "source", "came", "stamp", "transaction")
"""The same in all of a row's claims: its place in the file (null if lost), the answer that holds
it, when the output got it, and its `_harvested_at` and `_transaction_id`."""

Windows = Sequence[tuple[int, Span, pa.Table]]
"""Each scope and window asked, with its subjects and their answers' ranks."""


@cache
def claims_schema(dataset: Dataset) -> pa.Schema:
    types = dict.fromkeys((*CLAIM, *ROW_FACTS), pa.int64())
    types |= dict.fromkeys(
        ("key", "digest", "part", "subject", "added", "transaction"), pa.string()
    )
    return pa.schema(
        types | {"lead": schema_of(dataset).field(dataset.key[0]).type, "own": pa.bool_()}
    )


def claims_writer(sink: pa.NativeFile, dataset: Dataset) -> pq.ParquetWriter:
    schema = claims_schema(dataset)
    integers = [field.name for field in schema if pa.types.is_integer(field.type)]
    encodings = {"key": "DELTA_BYTE_ARRAY"} | dict.fromkeys(integers, "DELTA_BINARY_PACKED")
    return pq.ParquetWriter(
        sink,
        schema,
        use_dictionary=[name for name in schema.names if name not in encodings],
        column_encoding=encodings,
        write_statistics=False,
        store_schema=False,
        **WRITING,
    )


def claims_file(blob: bytes) -> pq.ParquetFile:
    return pq.ParquetFile(pa.BufferReader(blob), page_checksum_verification=True)


def claim_pieces(dataset: Dataset, blob: bytes | None) -> list[Piece]:
    return row_groups(claims_file(blob), claims_schema(dataset), "lead") if blob else []


def claims_of(dataset: Dataset, offers: pa.Table) -> pa.Table:
    """With each offer's `id` and `rank`. A row claims the part of its window that it answers."""
    parts = pa.nulls(len(offers), pa.string())
    start, until = spans_of(dataset, offers)
    if dataset.parts:
        listed: list[list[Any]] = parts_of(dataset, offers)
        each = [(n, part) for n, own in enumerate(listed) for part in own or [None]]
        rows = pa.array([n for n, _ in each], pa.int64())
        offers, parts = offers.take(rows), pa.array([part for _, part in each], pa.string())
        start, until = part_spans(dataset, parts, start.take(rows), until.take(rows))
    start = pc.max_element_wise(start, offers["_start"])
    until = pc.min_element_wise(until, offers["_until"])
    # A row that lies outside the window answers all of it.
    inside = pc.less(start, until)
    columns = {
        "lead": offers[dataset.key[0]],
        "part": parts,
        "start": pc.if_else(inside, start, offers["_start"]),
        "until": pc.if_else(inside, until, offers["_until"]),
    }
    names = (*CLAIM, "id", "rank")
    return pa.table({n: columns[n] if n in columns else offers[f"_{n}"] for n in names})


def parts_of(dataset: Dataset, rows: pa.Table) -> list[list[str]]:
    assert dataset.parts
    groups: list[Any] = plain_values(rows[dataset.parts[0]])
    return [list(dict.fromkeys(orjson.dumps(m).decode() for m in own or ())) for own in groups]


def part_spans(
    dataset: Dataset, parts: pa.Array, start: pa.Array, until: pa.Array
) -> tuple[pa.Array, pa.Array]:
    """When each part holds: as its row does, where it does not say."""
    assert dataset.parts
    _, first, last = dataset.parts
    spans = list(zip(start.to_pylist(), until.to_pylist(), strict=True))
    for place, text in enumerate(parts.to_pylist()):
        if text and (member := orjson.loads(text))[first] is not None:
            end = ALWAYS.end if member[last] is None else member[last] // MICROS
            spans[place] = member[first] // MICROS, end
    return pa.array([s for s, _ in spans], pa.int64()), pa.array([e for _, e in spans], pa.int64())


def windows_of(asked: Iterable[tuple[int, Span, Iterable[str], int]]) -> Windows:
    """From each answer's scope, window, subjects and rank, oldest first.

    Answers for one window are taken together, but never before an older one that they overlap.
    """
    ranks: dict[tuple[int, int, Span], dict[str, int]] = defaultdict(dict)
    turns: dict[tuple[int, str], list[tuple[int, Span]]] = defaultdict(list)
    for scope, window, subjects, rank in asked:
        for subject in subjects:
            own = turns[scope, subject]
            turn = max((earlier + 1 for earlier, span in own if span.overlaps(window)), default=0)
            own.append((turn, window))
            ranks[turn, scope, window][subject] = rank
    schema = pa.schema({"subject": pa.string(), "rank": pa.int64()})
    return [
        (scope, window, pa.table([list(own), list(own.values())], schema=schema))
        for (_, scope, window), own in sorted(ranks.items())
    ]


def expire(claims: pa.Table, windows: Windows, unknown: int | None) -> tuple[pa.Table, pa.Table]:
    """The claims that still stand, and those that were cut, with the rank that each fell `to`.

    A claim of the `unknown` scope has its row's own span. It goes whole, if it has one.
    """
    cut = [with_columns(claims.slice(0, 0), to=pa.array([], pa.int64()))]
    present = set(pc.unique(claims["scope"]).to_pylist())
    for scope, window, asked in windows:
        if scope not in present:
            continue
        newer = asked["rank"].take(positions_in(claims["subject"], asked["subject"]))
        hit = pc.and_(within(claims, scope, window), pc.less(claims["rank"], newer))
        if scope == unknown:
            hit = pc.and_(hit, pc.not_equal(claims["start"], ALWAYS.start))
        if not pc.any(hit).as_py():
            continue
        hit = hit.fill_null(False)
        stale = claims.filter(hit)
        cut.append(with_columns(stale, to=newer.filter(hit)))
        before = stale.filter(pc.less(stale["start"], window.start))
        after = stale.filter(pc.greater(stale["until"], window.end))
        rest = [
            with_columns(before, until=pa.repeat(window.start, len(before))),
            with_columns(after, start=pa.repeat(window.end, len(after))),
        ]
        claims = pa.concat_tables([claims.filter(pc.invert(hit)), *rest * (scope != unknown)])
    return claims, pa.concat_tables(cut)


def within(claims: pa.Table, scope: int, window: Span) -> pa.ChunkedArray:
    return pc.and_(
        pc.equal(claims["scope"], scope), overlap(claims["start"], claims["until"], window)
    )


def overlap(start: pa.Array, until: pa.Array, window: Span) -> pa.Array:
    return pc.and_(pc.less(start, window.end), pc.greater(until, window.start))


def runs(table: pa.Table, first: str, after: str) -> Iterator[dict[str, Any]]:
    """Neighbours as one, where each `first` is the last one's `after` and the rest is equal."""
    if not len(table):
        return
    table = table.combine_chunks()
    goes_on = pc.equal(table[first][1:], table[after][:-1])
    for name in set(table.column_names) - {first, after}:
        if (column := table[name]).null_count < len(column):
            both_null = pc.and_(column[1:].is_null(), column[:-1].is_null())
            goes_on = pc.and_(goes_on, pc.coalesce(pc.equal(column[1:], column[:-1]), both_null))
    breaks, always = pc.invert(flat(goes_on)), pa.array([True])
    lasts = table[after].filter(pa.concat_arrays([breaks, always]))
    yield from with_columns(
        table.filter(pa.concat_arrays([always, breaks])), **{after: lasts}
    ).to_pylist()


def filled_of(dataset: Dataset, claims: pa.Table) -> list[Filled]:
    """The stretches that these claims span, in whole steps of the dataset."""
    names = ["scope", "subject", "start", "until"]
    names += ["lead"] * (dataset.kind is Kind.SERIES and not dataset.selectors)
    spans: dict[tuple[Any, ...], list[Span]] = defaultdict(list)
    for run in runs(in_order(claims.select(names), ["scope"]), "start", "until"):
        span = Span(run["start"], run["until"])
        is_an_instant = span.end - span.start == 1 and span.overlaps(PLAUSIBLE)
        whole = widen(span, dataset.windows.grain) if is_an_instant and dataset.windows else span
        spans[run["scope"], run["subject"], run.get("lead")].append(whole)
    return [
        Filled(scope, subject, *span, lead)
        for (scope, subject, lead), own in spans.items()
        for span in merge(own)
    ]


def firsts(ids: pa.Array) -> pa.Array:
    """Which are the first of their value."""
    return pc.equal(positions_in(ids, ids).cast(pa.int64()), numbers(len(ids)))


def window_around(dataset: Dataset, span: Span) -> Span:
    """The least window that can be asked for, and that covers a claim's span."""
    if dataset.windows is None or not PLAUSIBLE.start < span.start < span.end < PLAUSIBLE.end:
        return ALWAYS
    return widen(span, dataset.windows.grain)


def units_of(claims: pa.Table) -> pa.Array:
    """What each claims: a row, or a part of one."""
    return pc.binary_join_element_wise(claims["id"], claims["part"], "", null_handling="skip")
