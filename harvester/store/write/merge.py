"""Lays what is offered over the rows and claims that some ids of a partition have.

Runs, repairs, rebuilds and the lake all change rows through `merge`, which keeps these rules:

- A row stays while any claim on it stands, and only a newer answer to the same query cuts one.
- Of the versions of a row, the newest stands.
- A row whose values are as they were is the row that it was, with its transaction id and time.
- A claimed row that is neither held nor offered keeps its claims, and is lost.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from harvester import timeline
from harvester.catalog.model import Dataset
from harvester.soap.identity import contents_of
from harvester.soap.query import Scope
from harvester.soap.schema import MICROS, TIME, schema_of
from harvester.store.claims import (
    CLAIM,
    ROW_FACTS,
    Windows,
    claims_of,
    expire,
    firsts,
    units_of,
    windows_of,
)
from harvester.store.journal import Answer
from harvester.store.journal.coverage import Entry
from harvester.store.offers import COPIED, addable_columns, unknown_scope
from harvester.store.pieces import (
    conform,
    distinct,
    flat,
    in_order,
    is_among,
    numbers,
    positions_in,
    taken,
    where,
    with_columns,
)
from harvester.store.twins import claim_ids, identified, paired, shared_keys
from harvester.store.write.compose import composed, with_newest_parts

HELD = 0
"""The rank of what the partition already has: below any answer's."""
_PROVENANCE = ("_transaction_id", "_harvested_at")


@dataclass(frozen=True)
class Answers:
    """The offers are CCEE's word on these windows."""

    windows: Windows = ()
    by_rank: Mapping[int, Answer] = field(default_factory=dict)
    replaced: Collection[int] = ()
    """Scopes whose rows were misread, and which these answers take the place of."""
    earlier: Mapping[int, Mapping[str, Sequence[Entry]]] = field(default_factory=dict)
    """For each answer's rank: what was held of its subjects before it."""

    def bear_on(self, rows: pa.Table, claims: pa.Table, scopes: Mapping[int, Scope]) -> bool:
        """Whether they could cut one of these claims, or contradict one of these rows."""
        if not self.windows:
            return False
        asked = pa.concat_tables([subjects for *_, subjects in self.windows])["subject"]
        lists = filter(None, (scopes[scope].id_list for scope, *_ in self.windows))
        columns = [claims["subject"], *(rows[name] for name in {each.column for each in lists})]
        return any(is_among(pc.unique(c).cast(pa.string()), asked).true_count for c in columns)


@dataclass(frozen=True)
class Copy:
    """The offers are another copy of the partition, which may be older, newer or both."""

    path: Path
    was_held: bool
    """It lay in this output, unknown to the journal. So its rows came when they were harvested."""
    written: int
    their_gone: Collection[int]
    our_gone: Collection[int]
    saw_others_go: bool
    """Some rows that they have seen go are of replies that we never had."""
    asked_here: Mapping[tuple[int, str], Sequence[Entry]]
    """Our coverage by scope and subject, of which our own claims know better."""

    @cached_property
    def our_windows(self) -> Windows:
        """They outrank the copy's claims."""
        return windows_of(
            (scope, window, [subject], COPIED + 1)
            for (scope, subject), entries in self.asked_here.items()
            for window in timeline.merge(entry.span for entry in entries)
        )


@dataclass(frozen=True)
class Merged:
    rows: pa.Table
    """Sorted, with `_key`, `_id`, `_rank`, `_source`, `_also` and `_came`."""
    claims: pa.Table
    """Those that stand, in the order of their rows, with `id` and `rank`."""
    held: pa.Table
    old_claims: pa.Table
    cut: pa.Table
    offers: pa.Table
    offered: pa.Table
    """The offers' claims."""
    is_new: pa.Array
    """Which rows were not held, or not with these values."""

    def pages(self) -> list[tuple[int, int]]:
        """The answer and the time of each offered page that a row has come to rest on."""
        used = self.offers.select(["_id", "_source", "_harvested_at"])
        if len(self.held) or len(used) != len(self.rows):  # Else each offer became a row.
            sources = self.rows["_source"].take(positions_in(used["_id"], self.rows["_id"]))
            used = used.filter(pc.equal(used["_source"], sources))
        return distinct(used, "_source", "_harvested_at")

    def gone(self, with_offers: bool) -> list[int]:
        """The `_harvested_at` of the rows, lost ones too, that did not stay as they were."""
        seen = [self.old_claims.select(["id", "stamp"])]
        if with_offers:
            seen.append(pa.table({"id": self.offers["_id"], "stamp": _stamps(self.offers)}))
        rows = pa.concat_tables(seen)
        stamps = self.claims["stamp"].take(positions_in(rows["id"], self.claims["id"]))
        differs = pc.not_equal(stamps, rows["stamp"]).fill_null(True)
        return list(pc.unique(rows["stamp"].filter(differs)).drop_null().to_pylist())

    def forgets_lost_rows(self) -> bool:
        """Whether a lost row was replaced or withdrawn, so that its values will never be known."""
        lost = self.old_claims["id"].filter(
            pc.invert(is_among(self.old_claims["id"], self.held["_id"]))
        )
        still = self.claims["id"].filter(self.claims["position"].is_null())
        return bool(is_among(lost, still).false_count)


def held_rows(dataset: Dataset, found: pa.Table, own: pa.Table, claims: pa.Table) -> pa.Table:
    """The rows that the claims name: from archived replies or other files, or else our own."""
    claims = with_columns(claims, id=claim_ids(claims))
    found = pa.concat_tables([found, conform(own, found.schema)])
    found = identified(dataset, found, shared_keys(claims, found.slice(0, 0)))
    facts = claims.select(ROW_FACTS).take(positions_in(found["_id"], claims["id"]))
    named = pc.or_kleene(
        pc.equal(found["_source"], facts["source"]), pc.equal(_stamps(found), facts["stamp"])
    )
    found = with_columns(
        found,
        _transaction_id=facts["transaction"],
        _harvested_at=facts["stamp"].cast(TIME),
    ).filter(named)
    return composed(dataset, found.filter(firsts(found["_id"])), claims)


def merge(
    dataset: Dataset,
    held: pa.Table,
    claims: pa.Table,
    offers: pa.Table,
    news: Answers | Copy,
    scopes: Mapping[int, Scope],
    now: int,
) -> Merged:
    """`offers` are newest first."""
    unknown = next((id for id, scope in scopes.items() if scope == unknown_scope(dataset)), None)
    shared = shared_keys(claims, offers)
    held, old, offers = paired(dataset, held, claims, offers, shared)
    old = with_columns(old, rank=pa.repeat(HELD, len(old)))
    facts = old.select(ROW_FACTS).take(positions_in(held["_id"], old["id"]))
    held = with_columns(
        held, _rank=pa.repeat(HELD, len(held)), _source=facts["source"], _came=facts["came"]
    )
    offered = claims_of(dataset, offers)
    if isinstance(news, Copy):
        newer, standing, cut = _reconciled(offers, offered, old, news)
    else:
        both = pa.concat_tables([old.select(offered.column_names), offered])
        newer, (standing, cut) = offers, expire(both, news.windows, unknown)
    standing = with_newest_parts(dataset, _without_guesses(standing, unknown))
    standing = _without_probed(standing, [id for id, scope in scopes.items() if scope.is_probe])
    if dataset.table_key and isinstance(news, Answers):
        standing = _with_whole_tables(dataset, standing, held, offers)

    names = [*schema_of(dataset).names, "_key", "_id", "_rank", "_source"]
    rows = pa.concat_tables([newer.select(names), held.select(names)])
    newest = positions_in(standing["id"], rows["_id"])
    rows = taken(with_columns(rows, _place=numbers(len(rows))), pc.unique(newest).drop_null())
    rows = _with_digests(dataset, composed(dataset, rows, standing), shared)
    rows = in_order(rows, (*dataset.key, "_key", "_digest"))
    places = positions_in(newest.cast(pa.int64()), rows["_place"])
    was_held = isinstance(news, Copy) and news.was_held
    rows = with_columns(rows, _came=_stamps(rows) if was_held else pa.repeat(now, len(rows)))
    rows, is_new = _dated(dataset, rows, held, cut, news)
    standing = _with_facts(standing, places, rows, old)
    return Merged(rows, standing, held, old, cut, offers, offered, is_new)


def _with_digests(dataset: Dataset, rows: pa.Table, shared: pa.Array) -> pa.Table:
    return with_columns(identified(dataset, rows, shared), _id=rows["_id"])


def _reconciled(
    offers: pa.Table, offered: pa.Table, old: pa.Table, copy: Copy
) -> tuple[pa.Table, pa.Table, pa.Table]:
    """Each side yields the rows that the other has seen go. Otherwise the later reply stands."""
    theirs, ours = _stamps(offers), old["stamp"].take(positions_in(offers["_id"], old["id"]))
    outdated = pc.or_kleene(pc.less(ours, theirs), is_among(ours, copy.their_gone))
    is_newer = pc.and_(pc.not_equal(ours, theirs), outdated).fill_null(True)
    newer = offers.filter(pc.and_(is_newer, pc.invert(is_among(theirs, copy.our_gone))))
    is_withdrawn = pc.and_(
        is_among(old["stamp"], copy.their_gone), pc.invert(is_among(old["id"], offers["_id"]))
    )
    # Where they replaced a row of ours, they had our claims on it and have brought them up to date.
    is_replaced = pc.and_(
        is_among(old["stamp"], copy.their_gone), is_among(old["id"], newer["_id"])
    )
    old = old.select(offered.column_names)
    cut = old.filter(pc.or_(is_withdrawn, is_replaced))
    kept = old.filter(pc.invert(pc.or_(is_withdrawn, is_replaced)))
    # Their claims on a row of ours count for what we never asked, unless their version is past.
    is_past = pc.and_(pc.not_equal(ours, theirs), is_among(theirs, copy.our_gone))
    is_newest = is_among(offered["id"], newer["_id"])
    is_ours = pc.and_not(
        is_among(offered["id"], kept["id"]), is_among(offered["id"], offers["_id"].filter(is_past))
    )
    news, _ = expire(offered.filter(pc.and_not(is_ours, is_newest)), copy.our_windows, None)
    standing = pa.concat_tables([kept, offered.filter(is_newest), news])
    if len(kept):
        alike = [name for name in standing.column_names if name != "rank"]
        once = standing.group_by(alike, use_threads=False).aggregate([("rank", "max")])
        standing = with_columns(once, rank=once["rank_max"]).select(standing.column_names)
    return newer, standing, with_columns(cut, to=pa.nulls(len(cut), pa.int64()))


def _without_guesses(claims: pa.Table, unknown: int | None) -> pa.Table:
    """A row that a known query returns needs no claim of the unknown scope."""
    if unknown is None:
        return claims
    is_guess = pc.equal(claims["scope"], unknown)
    units = units_of(claims)
    is_known = is_among(units, units.filter(pc.invert(is_guess)))
    return claims.filter(pc.invert(pc.and_(is_guess, is_known)))


def _without_probed(claims: pa.Table, probes: list[int]) -> pa.Table:
    """Less those on rows that only a probe returns."""
    if not probes:
        return claims
    asked_for = claims["id"].filter(pc.invert(is_among(claims["scope"], probes)))
    return claims.filter(is_among(claims["id"], asked_for))


def _with_whole_tables(
    dataset: Dataset, claims: pa.Table, held: pa.Table, offers: pa.Table
) -> pa.Table:
    """Of a table that is replaced whole, only the rows of its newest answer stay claimed."""
    names = [*dataset.table_key, "_id", "_rank"]
    offers = offers.filter(is_among(offers["_id"], claims["id"]))
    rows = pa.concat_tables([offers.select(names), held.select(names)])
    texts = [pc.cast(rows[name], pa.string()) for name in dataset.table_key]
    tables = pc.binary_join_element_wise(*texts, "\x1f", null_handling="replace")
    current = pc.equal(rows["_rank"], rows["_rank"].take(positions_in(tables, tables)))
    is_past = pc.invert(is_among(claims["id"], rows["_id"].filter(current)))
    return claims.filter(pc.invert(pc.and_(is_past, is_among(claims["id"], rows["_id"]))))


def _dated(
    dataset: Dataset, rows: pa.Table, held: pa.Table, cut: pa.Table, news: Answers | Copy
) -> tuple[pa.Table, pa.Array]:
    """Rows that are as they were keep their provenance. Also gives which are not."""
    if not len(held):
        return rows, pa.repeat(True, len(rows))
    before = held.take(positions_in(rows["_id"], held["_id"]))
    same = same_values(dataset, rows, before)
    if isinstance(news, Copy):
        # Two copies must come to agree on these too.
        same = pc.and_(same, flat(pc.equal(_stamps(rows), _stamps(before)).fill_null(False)))
    elif (lessened := pc.and_not(flat(pc.equal(rows["_rank"], HELD)), same)).true_count:
        # These lost a part or an added id, to an answer that left them out.
        ranks = cut["to"].take(positions_in(rows["_id"], cut["id"])).to_pylist()
        answers = [news.by_rank.get(rank) for rank in ranks]
        stamps = pa.array([a and round(a.fetched_at * MICROS) for a in answers], TIME)
        transactions = pa.array([a and a.transaction_id for a in answers], pa.string())
        dates = dict(zip(_PROVENANCE, (transactions, stamps), strict=True))
        lessened = pc.and_(lessened, stamps.is_valid())
        rows = with_columns(rows, **{n: pc.if_else(lessened, dates[n], rows[n]) for n in dates})
    kept = {name: pc.if_else(same, before[name], rows[name]) for name in (*_PROVENANCE, "_came")}
    source = pc.coalesce(pc.if_else(same, before["_source"], rows["_source"]), rows["_source"])
    return with_columns(rows, **kept, _source=source), pc.invert(same)


def same_values(dataset: Dataset, rows: pa.Table, others: pa.Table) -> pa.Array:
    """Row by row. Where `others` has no `_id`, there is no row."""
    names, present = [*dataset.column_names, "_extra"], flat(others["_id"].is_valid())
    rows, others = where(rows.select(names), present), where(others.select(names), present)
    if rows.equals(others):
        return present
    same = pc.equal(contents_of(dataset, rows), contents_of(dataset, others))
    for name in addable_columns(dataset):
        both_null = pc.and_(rows[name].is_null(), others[name].is_null())
        same = pc.and_(same, pc.coalesce(pc.equal(rows[name], others[name]), both_null))
    return pc.replace_with_mask(present, present, flat(same))


def _with_facts(claims: pa.Table, places: pa.Array, rows: pa.Table, old: pa.Table) -> pa.Table:
    """`places` are those of the claims' rows."""
    of_rows = {
        "source": rows["_source"],
        "came": rows["_came"],
        "stamp": _stamps(rows),
        "transaction": rows["_transaction_id"],
        "digest": rows["_digest"],
    }
    facts = {name: column.take(places) for name, column in of_rows.items()}
    if places.null_count:
        lost = old.take(positions_in(claims["id"], old["id"]))
        facts = {name: pc.if_else(places.is_valid(), facts[name], lost[name]) for name in facts}
    order = ["position"] + ["key", *CLAIM[2:]] * (len(claims) > len(rows))
    return in_order(with_columns(claims, **facts, position=places.cast(pa.int64())), order)


def _stamps(rows: pa.Table) -> pa.ChunkedArray:
    return rows["_harvested_at"].cast(pa.int64())
