"""Turns what a merge changed into events of the history, and packs them."""

from collections import defaultdict
from collections.abc import Mapping

import orjson
import pyarrow as pa
import pyarrow.compute as pc

from harvester.catalog.model import Dataset, Kind
from harvester.soap.identity import added_columns, contents_of, spans_of
from harvester.soap.schema import schema_of
from harvester.store.batches import CHUNK_ROWS
from harvester.store.history import NEW, events_schema, packed_events, read_events
from harvester.store.journal.states import States
from harvester.store.layout import Partition
from harvester.store.sources import part_spans
from harvester.store.state import EventBlock
from harvester.store.tables import (
    anti_join,
    conform,
    distinct,
    is_in,
    look_up,
    positions_in,
    semi_join,
    with_columns,
)
from harvester.store.write.merge import Merged
from harvester.store.write.update import Update
from harvester.timeline import Span, subtract


def events_of(dataset: Dataset, merged: Merged, update: Update) -> pa.Table | None:
    """Return a chunk's events, still without their run and their commit, or None if it has none."""
    old, before = merged.ended, merged.inputs.stored_sources
    if not len(old) and not update.answered_before:
        return None
    new = merged.rows.filter(merged.is_new)
    late = _late_rows(dataset, merged, new, update)
    added = anti_join(semi_join(new, "_id", late), "_id", before["id"])
    if not len(old) and not len(added):
        return None

    after, cut = look_up(old["_id"], merged.rows["_id"], merged.rows), merged.inputs.cut
    ranks = look_up(old["_id"], cut["id"], cut["cut_by"]).to_pylist()
    cut_by = [update.provenance_by_rank.get(rank, (None,))[0] for rank in ranks]
    transactions = pc.coalesce(after["_transaction_id"], pa.array(cut_by, pa.string()))
    kinds = pc.if_else(_are_restated(dataset, merged, old, after, late), "changed", None)
    kinds = pc.if_else(after["_id"].is_valid(), kinds, "withdrawn")
    misread = semi_join(before, "template", update.misread_templates)
    kinds = pc.if_else(is_in(old["_id"], misread["id"]), None, kinds)
    ended = _events(dataset, old, with_columns(after, _transaction_id=transactions), kinds)

    lacked_by = pa.array([late[id] for id in added["_id"].to_pylist()], pa.string())
    nothing = pa.table({"_transaction_id": lacked_by})
    return pa.concat_tables(
        [ended, _events(dataset, nothing, added, pa.repeat("added", len(added)))]
    )


def _events(dataset: Dataset, old: pa.Table, new: pa.Table, kinds: pa.Array) -> pa.Table:
    later = {NEW + name: new[name] for name in schema_of(dataset).names}
    return conform(with_columns(old, **later, _kind=kinds), events_schema(dataset))


def _late_rows(
    dataset: Dataset, merged: Merged, new: pa.Table, update: Update
) -> dict[str, str | None]:
    """Find the new rows, or rows with a new part, that an earlier answer should have had.

    Returns the transaction id of that earlier answer, by the row's id.
    """
    before, sources = merged.inputs.stored_sources, merged.inputs.theirs.sources
    sources = semi_join(sources, "rank", update.answered_before)
    sources = semi_join(sources.filter(sources["is_requested"]), "id", new["_id"])
    if not dataset.parts:
        sources = anti_join(sources, "id", before["id"])
    known = set(distinct(before, "id", "part")) if dataset.parts else set()
    places = positions_in(sources["id"], new["_id"])
    start, until = (edge.take(places) for edge in spans_of(dataset, new))
    start, until = part_spans(dataset, sources["part"], start, until)
    # Readings and prices appear as time passes, so an answer did not lack those of later hours.
    is_past_only = dataset.is_price or bool(dataset.windows and dataset.windows.past_only)
    appears_later = dataset.kind is Kind.SERIES and is_past_only
    late = {}
    for source, *own in zip(sources.to_pylist(), start.to_pylist(), until.to_pylist(), strict=True):
        span = Span(source["start"], source["until"])
        entries = update.answered_before[source["rank"]].get(source["requested_id"], ())
        earlier = [entry for entry in entries if entry.span.overlaps(span)]
        if own[0] is None:
            # A row with no dates may belong to any time in the window.
            is_expected = not subtract([span], (entry.span for entry in earlier))
        else:
            earlier = [entry for entry in earlier if not (appears_later and own[1] > entry.at)]
            is_expected = span.overlaps(Span(*own))
        if earlier and is_expected and (source["id"], source["part"]) not in known:
            late[source["id"]] = earlier[0].transaction_id
    return late


def _are_restated(
    dataset: Dataset, merged: Merged, old: pa.Table, new: pa.Table, late: Mapping[str, object]
) -> pa.Array:
    """Mark the rows about which CCEE now says something else.

    An id that the request added is no restatement, and neither is the part of a new period.
    """
    before_and_after = merged.inputs.stored_sources, merged.sources
    given = defaultdict(set)
    for sources in before_and_after:
        for id, added in distinct(sources.filter(sources["added"].is_valid()), "id", "added"):
            for name in orjson.loads(added).keys() - set(added_columns(dataset)):
                given[name].add(id)
    ignored = {name: is_in(old["_id"], ids) for name, ids in given.items()}
    parts_differ = pa.repeat(False, len(old))
    if dataset.parts:
        had, has = (set(distinct(sources, "id", "part")) for sources in before_and_after)
        parts_differ = is_in(old["_id"], {*late, *(id for id, part in had - has if part)})
        unchanged = set() if merged.inputs.theirs.is_stored else had
        gained_parts = is_in(old["_id"], {id for id, part in has - unchanged if part})
        ignored |= dict.fromkeys((dataset.parts[0], *dataset.span), gained_parts)

    def stated(rows: pa.Table) -> pa.Array:
        blank = {n: pc.if_else(ignored[n], pa.scalar(None, rows[n].type), rows[n]) for n in ignored}
        return contents_of(dataset, with_columns(rows, **blank))

    return pc.or_(parts_differ, pc.not_equal(stated(old), stated(new)))


class EventLog:
    """The events of one pending commit. They are packed as they come, to keep memory flat."""

    def __init__(self, partition: Partition) -> None:
        self._partition = partition
        self._blocks: list[EventBlock] = []
        self._unpacked: list[pa.Table] = []
        self.restatements = 0
        self.transactions: set[str] = set()

    def add(self, events: pa.Table) -> None:
        self.restatements += len(events) - events["_kind"].null_count
        for name in ("_transaction_id", f"{NEW}_transaction_id"):
            self.transactions.update(pc.unique(events[name]).drop_null().to_pylist())
        self._unpacked.append(events)
        if sum(map(len, self._unpacked)) >= CHUNK_ROWS:
            self._blocks.append(packed_events(pa.concat_tables(self._unpacked)))
            self._unpacked = []

    def blocks(self, states: States) -> list[EventBlock]:
        """Return the blocks to store. Call it in the transaction of the commit."""
        if not self._unpacked:
            return self._blocks
        # A block of their own would cost a few events a hundred times their size.
        short = None if self._blocks else states.take_short_block(self._partition, CHUNK_ROWS // 4)
        earlier = [read_events(self._partition.dataset, short)] if short else []
        return [*self._blocks, packed_events(pa.concat_tables([*earlier, *self._unpacked]))]
