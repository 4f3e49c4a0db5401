"""Works out the state of each id in each month, such as held, empty or failed."""

import time
from collections import defaultdict
from collections.abc import Iterable, Sequence
from enum import IntEnum
from typing import NamedTuple

from harvester.catalog.model import Dataset, Kind
from harvester.catalog.values import Id
from harvester.plan.freshness import Freshness, settled_part
from harvester.soap.query import QueryTemplate
from harvester.status.months import (
    UNDATED,
    month_of,
    months_between,
    months_of,
    start_of_month,
)
from harvester.status.standing import Entries
from harvester.store.data_ranges import DataRanges
from harvester.store.journal.coverage import Entry
from harvester.store.layout import Partition
from harvester.store.lost import Loss
from harvester.timeline import Span, intersect, merge


class State(IntEnum):
    """Names the state of an id in a month. If several apply, the highest is shown."""

    EMPTY = 1
    HELD = 2
    PROVISIONAL = 3
    MISSING = 4
    FAILED = 5
    LOST = 6

    def __str__(self) -> str:
        return self.name.lower()


class Cell(NamedTuple):
    state: State
    is_partial: bool = False
    """True if only some of the month's days were requested."""


class ListedId(NamedTuple):
    list: str
    """The name of the id list. Both it and the id are empty for a query that takes no ids."""
    id: Id


Grid = dict[ListedId, dict[int, Cell]]


def grid_of(
    held: Entries,
    pending: Entries,
    ranges: DataRanges,
    altered: Sequence[Partition],
    losses: Sequence[Loss],
    lookback: int,
) -> Grid:
    """Return the state of each id in each month of one dataset, such as held, empty or failed.

    `held` has the answered spans, `pending` those still to fetch, and `ranges` those with rows.
    `altered` lists the partitions whose files differ from the journal, so their rows count as
    missing. `lookback` decides which recent answers are still provisional.
    """
    if not held:
        return {}
    dataset = next(iter(held)).dataset
    altered_months = {month for partition in altered for month in months_of(partition.span)}
    states: dict[ListedId, dict[int, State]] = defaultdict(dict)
    asked: dict[ListedId, list[Span]] = defaultdict(list)

    def mark(template: QueryTemplate, text: str, months: Iterable[int], state: State) -> None:
        """Give the id `text` this state in these months, except where it has a higher one."""
        own = states[_listed_id(template, text)]
        own.update({month: max(state, own.get(month, state)) for month in months})

    for template, by_requested_id in held.items():
        for text, own in by_requested_id.items():
            for each in own:
                asked[_listed_id(template, text)].append(each.span)
                mark(template, text, months_of(each.span), State.EMPTY)
                mark(template, text, _provisional(dataset, each, lookback), State.PROVISIONAL)
        for (text, _), spans in ranges.get(template, {}).items():
            answered = intersect(spans, (each.span for each in by_requested_id.get(text, ())))
            months = {month for span in answered for month in months_of(span)}
            mark(template, text, months, State.HELD)
            mark(
                template,
                text,
                months if UNDATED in altered_months else months & altered_months,
                State.MISSING,
            )
        for text, own in pending[template].items():
            for gap in own:
                mark(
                    template, text, months_of(gap.span), State.FAILED if gap.code else State.MISSING
                )
    for template, text, span in (each for loss in losses for each in loss.asked if each[0].profile):
        mark(template, text, months_of(span), State.LOST)
    return {s: _cells(dataset, states[s], asked[s]) for s in sorted(states) if states[s]}


def _listed_id(template: QueryTemplate, text: str) -> ListedId:
    """Return the grid's key for a requested id that is stored as text."""
    return ListedId(template.by or "", template.id_of(text))


def _provisional(dataset: Dataset, held: Entry, lookback: int) -> range:
    """Return the months of an answered span that are not settled, and will be requested again."""
    settled = settled_part(dataset, held.span, held.at, lookback)
    # Data with no period is requested by every run, so it is not shown as provisional.
    if month_of(held.span.start) == UNDATED:
        return range(0)
    if not Freshness(int(time.time()), lookback).is_known(held.at):
        return months_of(held.span)
    return months_of(Span(settled.end, held.span.end))


def _cells(dataset: Dataset, states: dict[int, State], asked: list[Span]) -> dict[int, Cell]:
    """Return one id's cell for each month, marking the months that `asked` covers only in part.

    In a series, a month with no state between the first and the last counts as missing.
    """
    edges = {edge for span in merge(asked) for edge in span if month_of(edge) != UNDATED}
    partial = {month_of(edge) for edge in edges if edge != start_of_month(month_of(edge))}
    cells = {m: Cell(state, m in partial and state < State.MISSING) for m, state in states.items()}
    if dataset.kind is not Kind.SERIES:
        return cells
    return dict.fromkeys(months_between(min(cells), max(cells)), Cell(State.MISSING)) | cells
