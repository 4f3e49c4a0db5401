"""What new answers would take away, and what CCEE must be asked before they may."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field

import pyarrow as pa
import pyarrow.compute as pc

from harvester.catalog.model import Dataset
from harvester.soap.identity import spans_of
from harvester.soap.query import Scope
from harvester.store.claims import firsts, overlap, part_spans, units_of
from harvester.store.pieces import distinct, is_among, positions_in, with_columns
from harvester.store.replaced import is_retired
from harvester.store.write.merge import HELD, Answers, Merged
from harvester.timeline import DAY, Span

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
        older = with_columns(older, unit=units_of(older), undated=start.is_null(), place=places)
        were_cut = is_among(older["id"], merged.cut["id"])
        is_sample = is_among(older["scope"], [id for id, s in scopes.items() if s.is_one_day])
        for scope_id, window, asked in answers.windows:
            scope = scopes[scope_id]
            # A row that does not say when it holds did so wherever it was returned.
            then = pc.coalesce(overlap(start, until, window), were_cut)
            if is_sample.true_count:
                # A service that is sampled may answer for the window's start alone.
                is_later = pc.and_(is_sample, pc.greater_equal(start, window.start + DAY))
                then = pc.and_not(then, pc.and_not(is_later.fill_null(False), were_cut))
            if scope.profile and scope_id not in answers.replaced and pc.any(then).as_py():
                alike = [id for id, other in scopes.items() if _asks_alike(other, scope)]
                suspects = older.filter(pc.and_(then, is_among(older["scope"], alike)))
                self._follow_up(merged, suspects, scope_id, scope, asked)

    def _follow_up(
        self, merged: Merged, suspects: pa.Table, scope_id: int, scope: Scope, asked: pa.Table
    ) -> None:
        """`suspects` are older claims on rows that hold in the window of these answers."""

        def by_unit(claims: pa.Table) -> dict[str, set[str]]:
            ours = pc.and_(
                pc.equal(claims["scope"], scope_id), is_among(claims["subject"], asked["subject"])
            )
            claims = claims.filter(pc.and_(ours, is_among(claims["id"], suspects["id"])))
            return _subjects_by_unit(units_of(claims), claims["subject"])

        expected = by_unit(merged.old_claims)
        if scope.id_list:
            # A row that names an asked id is expected too, whichever query brought it.
            named = merged.rows[scope.id_list.column].take(suspects["place"]).cast(pa.string())
            is_asked = is_among(named, asked["subject"])
            for unit, own in _subjects_by_unit(
                suspects["unit"].filter(is_asked), named.filter(is_asked)
            ).items():
                expected[unit] |= own
        if not expected:
            return
        returned = by_unit(merged.offered.filter(is_among(merged.offered["rank"], asked["rank"])))
        dropped = by_unit(merged.cut.filter(is_among(merged.cut["to"], asked["rank"])))
        for claim in suspects.filter(is_among(suspects["unit"], list(expected))).to_pylist():
            again = (claim["scope"], claim["subject"]), Span(claim["start"], claim["until"])
            for subject in (dropped if claim["undated"] else expected)[claim["unit"]] - returned[
                claim["unit"]
            ]:
                self.follow_ups[scope_id, subject].add(again)


def _asks_alike(other: Scope, scope: Scope) -> bool:
    """The wording that we fell back on counts too, while CCEE answers the first."""
    fallback = scope.dataset.fallback
    instead = fallback and not fallback.also_if_empty and fallback.filters(scope.filters)
    return other.as_sent in (scope.as_sent, (instead, scope.profile)) and not is_retired(other)


def _subjects_by_unit(units: pa.Array, subjects: pa.Array) -> dict[str, set[str]]:
    found = defaultdict(set)
    for unit, subject in zip(units.to_pylist(), subjects.to_pylist(), strict=True):
        found[unit].add(subject)
    return found
