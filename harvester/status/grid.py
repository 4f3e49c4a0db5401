"""The state of each id in each month."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from enum import IntEnum
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from harvester.catalog.model import Dataset, Id, Kind
from harvester.plan.freshness import settled_part
from harvester.soap.query import Scope
from harvester.status.months import (
    UNDATED,
    month_column,
    month_of,
    months_between,
    months_of,
    start_of_month,
)
from harvester.store.coverage import Gap, Held
from harvester.store.layout import Partition
from harvester.store.output import Output
from harvester.timeline import Span, merge, subtract


class State(IntEnum):
    """Where an id was asked for in several ways, the highest stands."""

    EMPTY = 1
    HELD = 2
    PROVISIONAL = 3
    MISSING = 4
    FAILED = 5

    def __str__(self) -> str:
        return self.name.lower()


class Cell(NamedTuple):
    state: State
    is_partial: bool = False
    """Only some of the month's days were asked for."""


class Subject(NamedTuple):
    list: str
    """Empty, like the id, for what is asked by nothing."""
    id: Id


Grid = dict[Subject, dict[int, Cell]]
Gaps = Mapping[Scope, Mapping[str, Sequence[Gap]]]
Holdings = Mapping[Scope, Mapping[str, Sequence[Held]]]


def open_gaps(output: Output, held: Holdings) -> Gaps:
    """What is owed, less what the same query has since got under another profile."""
    gaps = {}
    for scope in held:
        alike = (scope.by, scope.filters_json)
        others = [h for s, h in held.items() if s != scope and (s.by, s.filters_json) == alike]
        gaps[scope] = {
            subject: [
                gap._replace(span=span)
                for gap in own
                for span in subtract(
                    [gap.span], (h.span for o in others for h in o.get(subject, ()))
                )
            ]
            for subject, own in output.coverage.gaps(scope).items()
        }
    return gaps


def grid_of(
    output: Output, held: Holdings, gaps: Gaps, lost: Sequence[Partition], lookback: int
) -> Grid:
    """`lost` are the partitions whose files are not as the journal recorded them."""
    if not held:
        return {}
    dataset = next(iter(held)).dataset
    with_rows = _months_with_rows(output, dataset)
    lost_months = {month for partition in lost for month in months_of(partition.span)}
    states: dict[Subject, dict[int, State]] = defaultdict(dict)
    asked: dict[Subject, list[Span]] = defaultdict(list)

    def mark(subject: Subject, months: Iterable[int], state: State) -> None:
        own = states[subject]
        own.update({month: max(state, own.get(month, state)) for month in months})

    for scope, by_subject in held.items():
        scope_id = output.journal.find_scope(scope)
        for text in {*by_subject, *gaps[scope]}:
            subject, filled = Subject(scope.by or "", scope.id_of(text)), with_rows[scope_id, text]
            for each in by_subject.get(text, ()):
                asked[subject].append(each.span)
                mark(subject, months_of(each.span), State.EMPTY)
                mark(subject, _provisional(dataset, each, lookback), State.PROVISIONAL)
            mark(subject, filled, State.HELD)
            mark(subject, filled if UNDATED in lost_months else filled & lost_months, State.MISSING)
            for gap in gaps[scope].get(text, ()):
                mark(subject, months_of(gap.span), State.FAILED if gap.code else State.MISSING)
    return {s: _cells(dataset, states[s], asked[s]) for s in sorted(states) if states[s]}


def _provisional(dataset: Dataset, held: Held, lookback: int) -> range:
    settled = settled_part(dataset, held.span, held.fetched_at, lookback)
    # What has no period is asked for again every time: it never settles, nor is it waiting to.
    if month_of(held.span.start) == UNDATED:
        return range(0)
    return months_of(Span(settled.end, held.span.end))


def _cells(dataset: Dataset, states: dict[int, State], asked: list[Span]) -> dict[int, Cell]:
    edges = {edge for span in merge(asked) for edge in span if month_of(edge) != UNDATED}
    partial = {month_of(edge) for edge in edges if edge != start_of_month(month_of(edge))}
    cells = {m: Cell(state, m in partial and state < State.MISSING) for m, state in states.items()}
    if dataset.kind is not Kind.SERIES:
        return cells
    return dict.fromkeys(months_between(min(cells), max(cells)), Cell(State.MISSING)) | cells


def _months_with_rows(output: Output, dataset: Dataset) -> dict[tuple[int | None, str], set[int]]:
    """By scope and subject. The claims know which query returned a row; the files do not."""
    months: dict[tuple[int | None, str], set[int]] = defaultdict(set)
    for partition in output.files.records(dataset):
        if (claims := output.files.claims(partition)) is None:
            continue
        for batch in claims.iter_batches(columns=["scope", "subject", "start", "until"]):
            first, last = month_column(batch["start"]), month_column(pc.subtract(batch["until"], 1))
            rows = pa.table([batch["scope"], batch["subject"], first, last], list("abcd"))
            distinct = rows.group_by(rows.column_names).aggregate([])
            for scope, subject, *ends in zip(*distinct.to_pydict().values(), strict=True):
                months[scope, subject].update(months_between(*ends))
    return months
