"""Where another copy of a partition contradicts what CCEE told this output.

Each side asked at its own time, and a file says neither when its rows were last confirmed nor what
was asked for in vain. So the files cannot tell which is right, and CCEE must be asked again.
"""

from collections.abc import Collection, Iterator, Mapping
from itertools import chain
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from harvester.catalog.model import Dataset, Kind
from harvester.soap.identity import contents_of, spans_of
from harvester.soap.query import Scope
from harvester.soap.schema import MICROS
from harvester.store.pieces import distinct, is_among, positions_in, with_columns
from harvester.store.write.merge import Copy, Merged
from harvester.timeline import Span

Claimed = tuple[int, str, int, int]
"""A scope, a subject and a span."""
_CLAIMED = ("scope", "subject", "start", "until")


def disputes(
    dataset: Dataset, merged: Merged, copy: Copy, scopes: Mapping[int, Scope]
) -> Iterator[Claimed]:
    yield from _answered_here(copy, merged.cut)
    # Every difference from an older or a newer file of our own is one that either side has seen.
    if copy.asked_here and not copy.was_held:
        stamps = merged.offers["_harvested_at"].cast(pa.int64())
        places = positions_in(merged.offered["id"], merged.offers["_id"])
        theirs = _unseen(with_columns(merged.offered, stamp=stamps.take(places)), copy.our_gone)
        ours = _unseen(merged.old_claims, copy.their_gone)
        yield from _answered_here(copy, _on_other_values(dataset, merged, ours, theirs))
        yield from _on_rows_we_lack(dataset, merged, copy, theirs, scopes)
        yield from _on_rows_they_lack(dataset, merged, copy, ours)


def _answered_here(copy: Copy, claims: pa.Table) -> Iterator[Claimed]:
    for scope, subject, start, until in distinct(claims, *_CLAIMED):
        if _answered(copy, scope, subject, Span(start, until)):
            yield scope, subject, start, until


def _on_other_values(
    dataset: Dataset, merged: Merged, ours: pa.Table, theirs: pa.Table
) -> pa.Table:
    held = merged.held.filter(is_among(merged.held["_id"], theirs["id"]))
    offers = merged.offers.take(positions_in(held["_id"], merged.offers["_id"]))
    differ = pc.not_equal(contents_of(dataset, held), contents_of(dataset, offers))
    return ours.filter(is_among(ours["id"], held["_id"].filter(differ)))


def _on_rows_we_lack(
    dataset: Dataset, merged: Merged, copy: Copy, theirs: pa.Table, scopes: Mapping[int, Scope]
) -> Iterator[Claimed]:
    """Where a later answer to us, by any of the row's ids, should have had it."""
    absent = theirs.filter(pc.invert(is_among(theirs["id"], merged.old_claims["id"])))
    for asking in {scope for scope, _ in copy.asked_here}:
        ours = scopes[asking]
        alike = [id for id, scope in scopes.items() if scope.as_sent == ours.as_sent]
        claims = absent.filter(is_among(absent["scope"], alike))
        rows = merged.offers.take(positions_in(claims["id"], merged.offers["_id"]))
        named = rows[ours.id_list.column].cast(pa.string()) if ours.id_list else claims["subject"]
        by = pc.if_else(pc.equal(claims["scope"], asking), claims["subject"], named)
        subjects = [subject for scope, subject in copy.asked_here if scope == asking]
        claims = with_columns(claims, by=by).filter(is_among(by, subjects))
        for claim, span in _with_spans(dataset, claims, merged.offers, "by", "stamp"):
            answers = _answered(copy, asking, claim["by"], span)
            if any(at * MICROS > claim["stamp"] for at in answers):
                yield _claimed(claim)


def _on_rows_they_lack(
    dataset: Dataset, merged: Merged, copy: Copy, ours: pa.Table
) -> Iterator[Claimed]:
    """Where they show signs of having asked since: rows around it, or others that they saw go."""
    is_absent = pc.invert(is_among(ours["id"], merged.offers["_id"]))
    claims = ours.filter(pc.and_(is_absent, pc.less(ours["stamp"], copy.written)))
    if not len(claims):
        return
    if copy.saw_others_go:
        suspects = _with_spans(dataset, claims, merged.held)
    else:
        suspects = chain(*(_amid_theirs(dataset, merged, claims, by) for by in ("subject", "lead")))
    for claim, span in suspects:
        if _answered(copy, claim["scope"], claim["subject"], span):
            yield _claimed(claim)


def _amid_theirs(
    dataset: Dataset, merged: Merged, claims: pa.Table, by: str
) -> Iterator[tuple[dict[str, Any], Span]]:
    """The claims that lie between the first and the last of theirs with the same `by`."""
    edges = merged.offered.group_by(by).aggregate([("start", "min"), ("until", "max")])
    hulls = {each[by]: Span(each["start_min"], each["until_max"]) for each in edges.to_pylist()}
    own = _with_spans(dataset, claims.filter(is_among(claims[by], edges[by])), merged.held, "lead")
    return ((claim, span) for claim, span in own if hulls[claim[by]].overlaps(span))


def _unseen(claims: pa.Table, gone: Collection[int]) -> pa.Table:
    return claims.filter(pc.invert(is_among(claims["stamp"], gone)))


def _with_spans(
    dataset: Dataset, claims: pa.Table, rows: pa.Table, *names: str
) -> Iterator[tuple[dict[str, Any], Span]]:
    """Each claim, and when an answer should have its row: a register's, for all its vigência."""
    start, until = claims["start"], claims["until"]
    if dataset.kind is Kind.REGISTER:
        own = spans_of(dataset, rows.take(positions_in(claims["id"], rows["_id"])))
        start, until = pc.min_element_wise(start, own[0]), pc.max_element_wise(until, own[1])
    spans = map(Span, start.to_pylist(), until.to_pylist())
    return zip(claims.select([*_CLAIMED, *names]).to_pylist(), spans, strict=True)


def _answered(copy: Copy, scope: int, subject: str, span: Span) -> list[float]:
    """When CCEE last answered us on that span."""
    entries = copy.asked_here.get((scope, subject), ())
    return [entry.at for entry in entries if entry.span.overlaps(span)]


def _claimed(claim: dict[str, Any]) -> Claimed:
    return claim["scope"], claim["subject"], claim["start"], claim["until"]
