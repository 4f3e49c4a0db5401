"""Where another copy of a partition contradicts what CCEE told this output.

Each side asked at its own time, and a file says neither when its rows were last confirmed nor what
was asked for in vain. So the files cannot tell which is right, and CCEE must be asked again.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from harvester.catalog.model import Dataset, Kind
from harvester.soap.identity import contents_of, spans_of
from harvester.soap.schema import MICROS
from harvester.store.pieces import distinct, is_among, positions_in, with_columns
from harvester.store.write.merge import Copy, Merged
from harvester.timeline import Span

Claimed = tuple[int, str, int, int]
"""A scope, a subject and a span."""
_CLAIMED = ("scope", "subject", "start", "until")


def disputes(dataset: Dataset, merged: Merged, copy: Copy) -> Iterator[Claimed]:
    for claim in merged.cut.select(_CLAIMED).to_pylist():
        if _answered(copy, claim, Span(claim["start"], claim["until"])):
            yield _claimed(claim)
    if copy.was_held:  # Our own older or newer file, whose every difference one side has seen.
        return
    subjects = {subject for _, subject in copy.asked_here}
    theirs = merged.offered.filter(is_among(merged.offered["subject"], subjects))
    stamps = merged.offers["_harvested_at"].take(positions_in(theirs["id"], merged.offers["_id"]))
    theirs = with_columns(theirs, stamp=stamps.cast(pa.int64()))
    yield from _of_their_rows(dataset, merged, copy, _unseen(theirs, copy.our_gone))
    yield from _of_our_rows(dataset, merged, copy, theirs)


def _of_their_rows(
    dataset: Dataset, merged: Merged, copy: Copy, claims: pa.Table
) -> Iterator[Claimed]:
    """Those that we hold with other values, and those that a later answer to us left out."""
    held = merged.held.filter(is_among(merged.held["_id"], claims["id"]))
    held = held.filter(pc.invert(is_among(held["_harvested_at"].cast(pa.int64()), copy.their_gone)))
    offers = merged.offers.take(positions_in(held["_id"], merged.offers["_id"]))
    differ = held["_id"].filter(pc.not_equal(*(contents_of(dataset, t) for t in (held, offers))))
    for claim in claims.filter(is_among(claims["id"], differ)).to_pylist():
        if _answered(copy, claim, Span(claim["start"], claim["until"])):
            yield _claimed(claim)
    absent = claims.filter(pc.invert(is_among(claims["id"], merged.old_claims["id"])))
    for claim, span in _with_spans(dataset, absent, merged.offers):
        if any(at * MICROS > claim["stamp"] for at in _answered(copy, claim, span)):
            yield _claimed(claim)


def _of_our_rows(
    dataset: Dataset, merged: Merged, copy: Copy, theirs: pa.Table
) -> Iterator[Claimed]:
    """Those that they lack, where they show signs of having asked since."""
    claims = _unseen(merged.old_claims, copy.their_gone)
    is_absent = pc.invert(is_among(claims["id"], merged.offers["_id"]))
    claims = claims.filter(pc.and_(is_absent, pc.less(claims["stamp"], copy.written)))
    if not len(claims):
        return
    asked: dict[tuple[int, str], list[int]] = defaultdict(list)
    for scope, subject, *edges in distinct(theirs, *_CLAIMED):
        asked[scope, subject] += edges
    hulls = {by: Span(min(edges), max(edges)) for by, edges in asked.items()}
    for claim, span in _with_spans(dataset, claims, merged.held):
        hull = hulls.get((claim["scope"], claim["subject"]))
        is_suspect = copy.saw_others_go or (hull and hull.overlaps(span))
        if is_suspect and _answered(copy, claim, span):
            yield _claimed(claim)


def _unseen(claims: pa.Table, gone: Collection[int]) -> pa.Table:
    return claims.filter(pc.invert(is_among(claims["stamp"], gone)))


def _with_spans(
    dataset: Dataset, claims: pa.Table, rows: pa.Table
) -> Iterator[tuple[dict[str, Any], Span]]:
    """Each claim, and when an answer should have its row: a register's, for all its vigência."""
    start, until = claims["start"], claims["until"]
    if dataset.kind is Kind.REGISTER:
        own = spans_of(dataset, rows.take(positions_in(claims["id"], rows["_id"])))
        start, until = pc.min_element_wise(start, own[0]), pc.max_element_wise(until, own[1])
    spans = map(Span, start.to_pylist(), until.to_pylist())
    return zip(claims.select([*_CLAIMED, "stamp"]).to_pylist(), spans, strict=True)


def _answered(copy: Copy, claim: dict[str, Any], span: Span) -> list[float]:
    """When we were last answered on that span, in the claim's scope and for its subject."""
    entries = copy.asked_here.get((claim["scope"], claim["subject"]), ())
    return [entry.at for entry in entries if entry.span.overlaps(span)]


def _claimed(claim: dict[str, Any]) -> Claimed:
    return claim["scope"], claim["subject"], claim["start"], claim["until"]
