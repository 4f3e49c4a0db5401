"""Turns what a merge changed into events of the history, and packs them."""

from collections import defaultdict
from collections.abc import Mapping

import orjson
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from harvester.catalog.model import Dataset, Kind
from harvester.soap.identity import added_columns, contents_of, spans_of
from harvester.soap.schema import schema_of
from harvester.store.claims import part_spans
from harvester.store.history import NEW, events_schema, read_events
from harvester.store.journal.records import Records
from harvester.store.layout import Partition
from harvester.store.pieces import (
    CHUNK_ROWS,
    WRITING,
    conform,
    distinct,
    is_among,
    positions_in,
    with_columns,
)
from harvester.store.write.merge import Answers, Merged
from harvester.timeline import Span, subtract


def events_of(
    dataset: Dataset, merged: Merged, answers: Answers, run: int, now: int
) -> pa.Table | None:
    if not len(merged.held) and not answers.earlier:
        return None
    new = merged.rows.filter(merged.is_new)
    stay = merged.rows["_id"].filter(pc.invert(merged.is_new))
    old = merged.held.filter(pc.invert(is_among(merged.held["_id"], stay)))
    late = _late_claims(dataset, merged, new, answers)
    was_known = is_among(new["_id"], merged.old_claims["id"])
    added = new.filter(pc.and_not(is_among(new["_id"], late), was_known))
    if not len(old) and not len(added):
        return None

    after = new.take(positions_in(old["_id"], new["_id"]))
    ranks = merged.cut["to"].take(positions_in(old["_id"], merged.cut["id"])).to_pylist()
    cutters = [answer and answer.transaction_id for answer in map(answers.by_rank.get, ranks)]
    transactions = pc.coalesce(after["_transaction_id"], pa.array(cutters, pa.string()))
    kinds = pc.if_else(_are_restated(dataset, merged, old, after, late), "changed", None)
    kinds = pc.if_else(after["_id"].is_valid(), kinds, "withdrawn")
    # Rows of a scope that is being replaced were our misreading, not CCEE's word.
    misread = merged.old_claims.filter(is_among(merged.old_claims["scope"], answers.replaced))
    kinds = pc.if_else(is_among(old["_id"], misread["id"]), None, kinds)
    lacking = pa.array([late[id] for id in added["_id"].to_pylist()], pa.string())
    events = [
        _events(dataset, old, with_columns(after, _transaction_id=transactions), kinds),
        _events(
            dataset, pa.table({"_transaction_id": lacking}), added, pa.repeat("added", len(added))
        ),
    ]
    count = len(old) + len(added)
    return with_columns(
        pa.concat_tables(events), _run=pa.repeat(run, count), _at=pa.repeat(now, count)
    )


def _events(dataset: Dataset, old: pa.Table, new: pa.Table, kinds: pa.Array) -> pa.Table:
    later = {NEW + name: new[name] for name in schema_of(dataset).names}
    return conform(with_columns(old, **later, _kind=kinds), events_schema(dataset))


def _late_claims(
    dataset: Dataset, merged: Merged, new: pa.Table, answers: Answers
) -> dict[str, str | None]:
    """The new rows, or parts, that an earlier answer should have had: that answer's transaction."""
    claims = merged.offered.filter(is_among(merged.offered["rank"], answers.earlier))
    claims = claims.filter(pc.and_(claims["own"], is_among(claims["id"], new["_id"])))
    if not dataset.parts:
        claims = claims.filter(pc.invert(is_among(claims["id"], merged.old_claims["id"])))
    places = positions_in(claims["id"], new["_id"])
    start, until = (edge.take(places) for edge in spans_of(dataset, new))
    known = set()
    if dataset.parts:
        start, until = part_spans(dataset, claims["part"], start, until)
        known = set(distinct(merged.old_claims, "id", "part"))
    windows = dataset.windows
    # Readings and prices come as time passes: those of hours still to come were not lacking.
    ripens = dataset.kind is Kind.SERIES and (
        dataset.is_price or bool(windows and windows.past_only)
    )
    late = {}
    for claim, *own in zip(claims.to_pylist(), start.to_pylist(), until.to_pylist(), strict=True):
        span, held = Span(claim["start"], claim["until"]), answers.earlier[claim["rank"]]
        before = [each for each in held.get(claim["subject"], ()) if each.span.overlaps(span)]
        if own[0] is None:
            # It may belong to any time in the window.
            before = [] if subtract([span], (each.span for each in before)) else before
        else:
            before = [
                e for e in before if span.overlaps(Span(*own)) and not (ripens and own[1] > e.at)
            ]
        if before and (claim["id"], claim["part"]) not in known:
            late[claim["id"]] = before[0].transaction_id
    return late


def _are_restated(
    dataset: Dataset, merged: Merged, old: pa.Table, new: pa.Table, late: Mapping[str, object]
) -> pa.Array:
    """Whether CCEE says otherwise now. How we asked is no restatement, nor a new period's parts."""
    given = defaultdict(set)
    for claims in (merged.old_claims, merged.claims):
        for id, added in distinct(claims.filter(claims["added"].is_valid()), "id", "added"):
            for name in orjson.loads(added).keys() - set(added_columns(dataset)):
                given[name].add(id)
    blank = {name: is_among(old["_id"], ids) for name, ids in given.items()}
    parts_differ = pa.repeat(False, len(old))
    if dataset.parts:
        had, has = (set(distinct(c, "id", "part")) for c in (merged.old_claims, merged.claims))
        parts_differ = is_among(old["_id"], {*late, *(id for id, part in had - has if part)})
        with_parts = is_among(old["_id"], {id for id, part in has - had if part})
        blank |= dict.fromkeys((dataset.parts[0], *dataset.span), with_parts)

    def stated(rows: pa.Table) -> pa.Array:
        absent = {name: pa.scalar(None, rows[name].type) for name in blank}
        columns = {name: pc.if_else(blank[name], absent[name], rows[name]) for name in blank}
        return contents_of(dataset, with_columns(rows, **columns))

    return pc.or_(parts_differ, pc.not_equal(stated(old), stated(new)))


class EventLog:
    """One draft's events, packed as they come."""

    def __init__(self, partition: Partition) -> None:
        self._partition = partition
        self._blobs: list[tuple[int, pa.Buffer]] = []
        self._loose: list[pa.Table] = []
        self.restatements = 0
        self.transactions: set[str] = set()

    def add(self, events: pa.Table) -> None:
        self.restatements += len(events) - events["_kind"].null_count
        for side in ("", NEW):
            self.transactions.update(
                pc.unique(events[f"{side}_transaction_id"]).drop_null().to_pylist()
            )
        self._loose.append(events)
        if sum(map(len, self._loose)) >= CHUNK_ROWS:
            self._pack()

    def store(self, records: Records, now: int) -> None:
        # A blob of its own would cost a few changes a hundred times their size.
        if (
            self._loose
            and not self._blobs
            and (short := records.take_short_history(self._partition, CHUNK_ROWS // 4))
        ):
            self._loose.insert(0, read_events(self._partition.dataset, short))
            now = max(now, pc.max(self._loose[0]["_at"]).as_py())
        if self._loose:
            self._pack()
        for count, blob in self._blobs:
            records.add_history(self._partition, count, now, blob)

    def _pack(self) -> None:
        events, sink = pa.concat_tables(self._loose), pa.BufferOutputStream()
        whole = [
            f.name
            for f in events.schema
            if pa.types.is_integer(f.type) or pa.types.is_timestamp(f.type)
        ]
        pq.write_table(
            events,
            sink,
            use_dictionary=[f.name for f in events.schema if pa.types.is_string(f.type)],
            column_encoding=dict.fromkeys(whole, "DELTA_BINARY_PACKED"),
            write_statistics=False,
            store_schema=False,
            **WRITING,
        )
        self._blobs.append((len(events), sink.getvalue()))
        self._loose = []
