"""Gives each row an id: its key, and more where records that differ share one."""

from collections import defaultdict
from dataclasses import dataclass, field

import pyarrow as pa
import pyarrow.compute as pc

from harvester.catalog.model import Dataset, Row
from harvester.soap.identity import content_columns
from harvester.store.offers import digests_of
from harvester.store.pieces import flat, is_among, positions_in, with_columns
from harvester.store.plain import json_rows
from harvester.timeline import Span, subtract

_SEPARATOR = "\x1e"


@dataclass
class _Twin:
    id: str
    digest: str | None
    row: Row
    claims: set[tuple[int, str, Span]] = field(default_factory=set)
    """Each one's scope, subject and span."""

    def is_claimed_by(self, scope: int) -> bool:
        return any(own == scope for own, _, _ in self.claims)


def shared_keys(claims: pa.Table, offers: pa.Table) -> pa.Array:
    keys = (
        claims["key"].filter(claims["digest"].is_valid()),
        offers["_key"].filter(offers["_digest"].is_valid()),
    )
    return pc.unique(pa.concat_arrays(list(map(flat, keys))))


def claim_ids(claims: pa.Table) -> pa.Array:
    return _joined(claims["key"], claims["digest"])


def identified(dataset: Dataset, rows: pa.Table, shared: pa.Array) -> pa.Table:
    """With `_digest` for the shared keys alone, and `_id`."""
    digests = pa.nulls(len(rows), pa.string())
    if len(shared):
        digests = digests_of(dataset, rows, is_among(rows["_key"], shared))
    return with_columns(rows, _digest=digests, _id=_joined(rows["_key"], digests))


def _joined(keys: pa.Array, digests: pa.Array) -> pa.Array:
    if digests.null_count == len(digests):
        return keys
    return pc.binary_join_element_wise(keys, digests, _SEPARATOR, null_handling="skip")


def paired(
    dataset: Dataset, held: pa.Table, claims: pa.Table, offers: pa.Table, shared: pa.Array
) -> tuple[pa.Table, pa.Table, pa.Table]:
    """The three with ids, such that a restated record has the id of the one that it replaces.

    A new record replaces one that its answer no longer shows: the likest, and for choice one that
    the same scope returned. The key's other records stay for as long as they are claimed.
    """
    held, offers = (identified(dataset, rows, shared) for rows in (held, offers))
    if not len(shared):
        return held, with_columns(claims, id=claims["key"]), offers
    # A key that had one record has claims with no digest.
    digests = held["_digest"].take(positions_in(claims["key"], held["_key"]))
    claims = with_columns(claims, digest=pc.coalesce(claims["digest"], digests))
    claims = with_columns(claims, id=claim_ids(claims))
    twins = _held_twins(held, claims.filter(is_among(claims["key"], shared)))
    is_twin = flat(offers["_digest"].is_valid())
    offered, content = json_rows(offers.filter(is_twin)), content_columns(dataset)
    answers: dict[tuple[int, str], list[Row]] = defaultdict(list)
    for row in offered:
        answers[row["_rank"], row["_key"]].append(row)
    ids: dict[tuple[int, str, str], str] = {}
    for (rank, key), rows in sorted(answers.items()):
        if dataset.parts and len({row["_digest"] for row in rows}) == 1:
            _rejoin(dataset, twins[key], rows[0])
        _pair(twins[key], rows, content)
        ids |= {(rank, key, twin.digest or ""): twin.id for twin in twins[key]}
    new = pa.array([ids[row["_rank"], row["_key"], row["_digest"]] for row in offered], pa.string())
    return (
        held,
        claims,
        with_columns(offers, _id=pc.replace_with_mask(flat(offers["_id"]), is_twin, new)),
    )


def _held_twins(held: pa.Table, claims: pa.Table) -> dict[str, list[_Twin]]:
    rows = {row["_id"]: row for row in json_rows(held.filter(held["_digest"].is_valid()))}
    by_id: dict[str, _Twin] = {}
    twins = defaultdict(list)
    for claim in claims.to_pylist():
        if (id := claim["id"]) not in by_id:
            by_id[id] = _Twin(id, claim["digest"], rows.get(id, {}))
            twins[claim["key"]].append(by_id[id])
        by_id[id].claims.add(
            (claim["scope"], claim["subject"], Span(claim["start"], claim["until"]))
        )
    return twins


def _pair(twins: list[_Twin], rows: list[Row], content: list[str]) -> None:
    """Brings one key's twins up to date with one answer."""
    shown, scope = {row["_digest"]: row for row in rows}, rows[0]["_scope"]
    new = sorted(shown.keys() - {twin.digest for twin in twins})
    absent = {twin.id: twin for twin in twins if twin.digest not in shown}
    choices = sorted(
        (not twin.is_claimed_by(scope), sum(twin.row.get(n) != shown[d][n] for n in content), id, d)
        for id, twin in absent.items()
        for d in new
    )
    for *_, id, digest in choices:
        if digest in new and id in absent:
            twin = absent.pop(id)
            twin.digest, twin.row = digest, shown[digest]
            new.remove(digest)
    for digest in new:
        twins.append(
            _Twin(f"{shown[digest]['_id']}{_SEPARATOR}{len(twins)}", digest, shown[digest])
        )
    for twin in twins:
        if twin.digest in shown:
            twin.claims.add(_claim_of(shown[twin.digest]))
        else:
            twin.claims = _beside(twin, rows[0])


def _rejoin(dataset: Dataset, twins: list[_Twin], row: Row) -> None:
    """A key's only record in an answer is more parts of a twin that other queries return."""
    assert dataset.parts
    group = dataset.parts[0]
    rest = set(content_columns(dataset)) - {group, *dataset.span}

    def distance(twin: _Twin) -> tuple[bool, bool, bool, str]:
        has_part = any(part in (twin.row[group] or ()) for part in row[group] or ())
        beside = _beside(twin, row)
        return not beside, not has_part, beside == twin.claims, twin.id

    alike = [twin for twin in twins if twin.row and all(twin.row[n] == row[n] for n in rest)]
    if home := min(alike, key=distance, default=None):
        for twin in twins:
            twin.digest = None if twin.digest == row["_digest"] else twin.digest
        home.digest = row["_digest"]


def _claim_of(row: Row) -> tuple[int, str, Span]:
    return row["_scope"], row["_subject"], Span(row["_start"], row["_until"])


def _beside(twin: _Twin, row: Row) -> set[tuple[int, str, Span]]:
    """Its claims that this row's answer does not replace."""
    *asked, window = _claim_of(row)
    return {
        claim for claim in twin.claims if [*claim[:2]] != asked or subtract([claim[2]], [window])
    }
