"""Lays out a coverage grid in few lines and boxes, so that thousands of ids make a small page.

Consecutive months in the same state become one box. In a large grid, ids whose months are all in
the same states share one line.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import groupby

from harvester.catalog.model import ID_LISTS
from harvester.status.grid import Cell, Grid, ListedId, State
from harvester.status.months import UNDATED, month_name, range_name

_ONE_ROW_EACH = 40
_MONTHS_NAMED = 18
_NAMES_ACROSS = 30
"""A year that has less than 1/30 of the width has no room for its name."""


@dataclass(frozen=True)
class Box:
    """Represents consecutive months that are in the same state."""

    months: int
    style: str
    title: str


@dataclass(frozen=True)
class Line:
    label: str
    ids: list[str]
    """The ids that share the line. It is empty if the line has only one."""
    boxes: list[Box]


@dataclass(frozen=True)
class Drawing:
    months: list[int]
    """The month of each column."""
    headings: list[Box]
    lines: list[Line]


def drawing_of(grid: Grid, charted: Iterable[int]) -> Drawing:
    """Lay out a grid as lines of boxes, with the ids that have the worst problems first.

    There is a column for each month from the first to the last, counting the `charted` months,
    which the charts need. In a grid of more than 40 ids, those of one list with the same states
    share a line.
    """
    present = {month for cells in grid.values() for month in cells}.union(charted)
    dated = present - {UNDATED}
    months = [*present - dated, *(range(min(dated), max(dated) + 1) if dated else ())]
    alike: dict[tuple[object, tuple[Cell | None, ...]], list[ListedId]] = defaultdict(list)
    for listed_id, cells in grid.items():
        apart = listed_id if len(grid) <= _ONE_ROW_EACH else listed_id.list
        alike[apart, tuple(map(cells.get, months))].append(listed_id)
    worst_first = sorted(alike.items(), key=lambda item: -_trouble(item[0][1]))
    lines = [_line(listed_ids, months, cells) for (_, cells), listed_ids in worst_first]
    return Drawing(months, _headings(months), lines)


def _trouble(cells: Sequence[Cell | None]) -> int:
    """Return the worst state among the cells that are missing, failed or lost, or 0 if none is."""
    return max((cell.state for cell in cells if cell and cell.state >= State.MISSING), default=0)


def _line(listed_ids: list[ListedId], months: list[int], cells: Sequence[Cell | None]) -> Line:
    """Return the labelled line of ids that share these cells, one cell for each month.

    Consecutive months with equal cells become one box.
    """
    boxes = []
    for cell, run in groupby(zip(months, cells, strict=True), key=lambda pair: pair[1]):
        own = [month for month, _ in run]
        state = str(cell.state) if cell else "not asked"
        style = f"{state} part" if cell and cell.is_partial else state if cell else "none"
        part = ", some days only" if cell and cell.is_partial else ""
        boxes.append(Box(len(own), style, f"{range_name(own[0], own[-1])}: {state}{part}"))
    if not listed_ids[0].list:
        return Line("all", [], boxes)
    noun = ID_LISTS[listed_ids[0].list].noun
    if len(listed_ids) == 1:
        return Line(f"{noun} {listed_ids[0].id}", [], boxes)
    return Line(
        f"{len(listed_ids):,} {noun}s", [str(listed_id.id) for listed_id in listed_ids], boxes
    )


def _headings(months: list[int]) -> list[Box]:
    """Return the grid's column headings: one per month, or one per year if it has over 18 months.

    Only the first month and each January show their year. A year that is too narrow has no text.
    """
    if len(months) <= _MONTHS_NAMED:
        full = {*months[:1], *(month for month in months if month % 12 == 0)}
        return [Box(1, "", month_name(m)[0 if m in full else 5 :]) for m in months]
    years = Counter(month // 12 for month in months)
    return [
        Box(count, "", str(year or "any time") if count * _NAMES_ACROSS >= len(months) else "")
        for year, count in years.items()
    ]
