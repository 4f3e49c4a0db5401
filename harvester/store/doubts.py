"""What new answers would take away, and what CCEE must be asked before they may."""

from collections import Counter, defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

import pyarrow as pa
import pyarrow.compute as pc

from harvester.catalog.model import Dataset
from harvester.soap.identity import spans_of
from harvester.soap.query import Scope
from harvester.store.claims import firsts, overlap, part_spans
from harvester.store.merge import HELD, Answers, Merged
from harvester.store.pieces import distinct, is_among, positions_in
from harvester.store.replaced import is_retired
from harvester.timeline import Span

Asked = tuple[int, str]
"""A scope and a subject."""


@dataclass
class Doubts:
    asked_again: int = 0
    withdrawn: Counter[tuple[int, str]] = field(default_factory=Counter)
    """Rows, by the rank and the subject of the answer that takes them away."""
    shortened: set[tuple[int, str]] = field(default_factory=set)
    """The ranks and subjects of the answers that replace claims on rows."""
    follow_ups: dict[Asked, set[tuple[Asked, Span]]] = field(
        default_factory=lambda: defaultdict(set)
    )
    """For each answer that lacks a row: the older queries that returned it."""

    def add(
        self, dataset: Dataset, merged: Merged, answers: Answers, scopes: Mapping[int, Scope]
    ) -> None:
        if not len(merged.old_claims):
            return
        cut = merged.cut.filter(pc.equal(merged.cut["rank"], HELD))
        self.asked_again += len(pc.unique(cut["id"]))
        self.shortened.update(distinct(merged.cut.filter(merged.cut["own"]), "to", "subject"))
        going = cut.filter(pc.invert(is_among(cut["id"], merged.claims["id"])))
        going = going.filter(firsts(going["id"]))
        self.withdrawn.update(
            zip(going["to"].to_pylist(), going["subject"].to_pylist(), strict=True)
        )
        older = merged.claims.filter(pc.equal(merged.claims["rank"], HELD))
        if len(older):
            self._find_contradictions(dataset, merged, older, answers, scopes)

    def _find_contradictions(
        self,
        dataset: Dataset,
        merged: Merged,
        older: pa.Table,
        answers: Answers,
        scopes: Mapping[int, Scope],
    ) -> None:
        places = positions_in(older["id"], merged.rows["_id"])
        start, until = (edge.take(places) for edge in spans_of(dataset, merged.rows))
        if dataset.parts:
            start, until = part_spans(dataset, older["part"], start, until)
        if dataset.windows and dataset.windows.standard_time:
            # The service's day is not ours, so a row's time does not say which answer has it.
            start = until = pa.nulls(len(older), pa.int64())
        units, were_cut = _units(older), is_among(older["id"], merged.cut["id"])
        for scope_id, window, asked in answers.windows:
            scope = scopes[scope_id]
            # A row that does not say when it holds did so wherever it was returned.
            then = pc.coalesce(overlap(start, until, window), were_cut)
            if not scope.profile or scope_id in answers.replaced or not pc.any(then).as_py():
                continue
            alike = [
                id
                for id, each in scopes.items()
                if _ask_alike(each, scope) and not is_retired(each)
            ]
            then = pc.and_(then, is_among(older["scope"], alike))
            suspects, undated = older.filter(then), start.filter(then).is_null().to_pylist()
            subjects = set(asked["subject"].to_pylist())
            ranks = [
                r
                for r, a in answers.by_rank.items()
                if (a.scope_id, a.query.window) == (scope_id, window)
            ]
            returned = _by_unit(
                merged.offered.filter(is_among(merged.offered["rank"], ranks)),
                scope_id,
                suspects,
                subjects,
            )
            dropped = _by_unit(
                merged.cut.filter(is_among(merged.cut["to"], ranks)), scope_id, suspects, subjects
            )
            expected = _by_unit(merged.old_claims, scope_id, suspects, subjects)
            if scope.id_list:
                named = pc.cast(
                    merged.rows[scope.id_list.column].take(places.filter(then)), pa.string()
                )
                is_asked = is_among(named, subjects)
                pairs = (
                    units.filter(then).filter(is_asked).to_pylist(),
                    named.filter(is_asked).to_pylist(),
                )
                for unit, subject in zip(*pairs, strict=True):
                    expected[unit].add(subject)
            if not expected:
                continue
            for claim, unit, is_undated in zip(
                suspects.to_pylist(), units.filter(then).to_pylist(), undated, strict=True
            ):
                for subject in (dropped if is_undated else expected)[unit] - returned[unit]:
                    again = (claim["scope"], claim["subject"]), Span(claim["start"], claim["until"])
                    self.follow_ups[scope_id, subject].add(again)


def _ask_alike(one: Scope, other: Scope) -> bool:
    return (one.filters_json, one.profile) == (other.filters_json, other.profile)


def _units(claims: pa.Table) -> pa.Array:
    """What is claimed: a row, or a part of one."""
    return pc.binary_join_element_wise(claims["id"], claims["part"], "", null_handling="skip")


def _by_unit(
    claims: pa.Table, scope: int, suspects: pa.Table, subjects: Collection[str]
) -> dict[str, set[str]]:
    """Which of these subjects claim each suspect's row or part, in that scope."""
    claims = claims.filter(
        pc.and_(pc.equal(claims["scope"], scope), is_among(claims["subject"], subjects))
    )
    claims = claims.filter(is_among(claims["id"], suspects["id"]))
    found = defaultdict(set)
    for unit, subject in zip(
        _units(claims).to_pylist(), claims["subject"].to_pylist(), strict=True
    ):
        found[unit].add(subject)
    return found
