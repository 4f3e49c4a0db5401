"""Lists what CCEE has restated, from the events of each partition's history."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain, islice

import orjson
import pyarrow as pa
import pyarrow.compute as pc

from harvester.catalog import DATASETS
from harvester.catalog.model import ID_LISTS, Dataset
from harvester.catalog.values import Id, Row
from harvester.soap.identity import content_columns
from harvester.soap.schema import MICROS, schema_of
from harvester.store.history import new_rows_of
from harvester.store.output import Output
from harvester.store.plain import json_rows, shower
from harvester.store.read.restatements import Restatements, with_new_values
from harvester.store.read.selection import Selection
from harvester.store.tables import distinct, sorted_by
from harvester.timeline import ALWAYS, iso_time

_ROWS_AT_ONCE = 1024
_VALUES_SHOWN = 4


@dataclass(frozen=True)
class Change:
    seen_at: str
    dataset: str
    kind: str
    """changed, added or withdrawn."""
    id: Id | None
    time: str | None
    key: Row
    old: Row | None
    """The columns that differ, as they were. None for a row that was added."""
    new: Row | None
    old_transaction_id: str | None
    new_transaction_id: str | None

    @property
    def columns(self) -> list[str]:
        """Return the columns that differ, main values first. For a whole row, return only those."""
        values = self.old or self.new or {}
        names = [name for name in values if name not in self.key] or list(values)
        main = [name for name, _ in DATASETS[self.dataset].measures if name in names]
        if self.old and self.new:
            return list(dict.fromkeys([*main, *names]))
        return main or names[:_VALUES_SHOWN]

    @property
    def difference(self) -> str:
        """Return the old and new values in one short line."""
        sides, names = list(filter(None, (self.old, self.new))), self.columns
        shown = [
            f"{n} {' -> '.join(_shown(side[n]) for side in sides)}" for n in names[:_VALUES_SHOWN]
        ]
        more = [f"and {len(names) - len(shown)} more"] if len(names) > len(shown) else []
        return "; ".join([*shown, *more])


@dataclass(frozen=True)
class Tally:
    """One run's restatements of one dataset."""

    seen_at: str
    dataset: str
    changed: int
    added: int
    withdrawn: int
    ids: int
    first: str | None
    last: str | None

    @property
    def rows(self) -> int:
        return self.changed + self.added + self.withdrawn

    @property
    def days(self) -> str:
        """Return the days of the first and the last row affected."""
        return "..".join(dict.fromkeys(time[:10] for time in (self.first, self.last) if time))


def selections_of(
    name: str | None, lists: Mapping[str, object], periods: object
) -> list[Selection]:
    """Select from one dataset, or else from each that has a column for any of the lists."""
    if name is not None:
        return [Selection.of(name, lists, periods, None)]
    selections = []
    for dataset in sorted(DATASETS.values(), key=lambda dataset: dataset.name):
        own = {
            key: ids for key, ids in lists.items() if ID_LISTS[key].column in dataset.column_names
        }
        if own or not lists:
            selections.append(Selection.of(dataset.name, own, periods, None))
    return selections


@dataclass(frozen=True)
class Changes:
    output: Output
    selections: Sequence[Selection]
    since: float = ALWAYS.start

    @cached_property
    def _partitions(self) -> list[Restatements]:
        after = math.ceil(self.since * MICROS) - 1
        return [
            Restatements(self.output, partition, selection, after)
            for selection in self.selections
            for partition in self.output.states.of(selection.dataset)
            if selection.touches(partition, None)
        ]

    def warnings(self) -> list[str]:
        """Say for which times the list may be incomplete or wrongly dated.

        Raises OutputError if it is not known which of the changes came after `since`.
        """
        return list(dict.fromkeys(line for each in self._partitions for line in each.warnings()))

    def tallies(self) -> list[Tally]:
        """Count the changes of each run and dataset, in the order of the runs."""
        counts: dict[tuple[int, str], _Count] = defaultdict(_Count)
        for each in self._partitions:
            dataset = each.selection.dataset
            for events in each.events(["_run", *_place(dataset)]):
                for run, commit, kind in distinct(events, "_run", "_valid_to", "_kind"):
                    is_own = pc.equal(events["_valid_to"], commit), pc.equal(events["_kind"], kind)
                    own = events.filter(pc.and_(pc.and_(*is_own), pc.equal(events["_run"], run)))
                    ids, *times = (own[column] for column in _place(dataset))
                    counts[run, dataset.name].add(each.times[commit], kind, ids, times)
        in_order = sorted(counts, key=lambda key: (self._run_order[key[0]], key[1]))
        return [counts[key].tally(key[1]) for key in in_order]

    def __iter__(self) -> Iterator[Change]:
        """Yield the changes run by run, and within a run by dataset, partition, id and time."""
        return self._of_runs(sorted(self._run_order, key=self._run_order.__getitem__))

    def latest(self, count: int) -> list[Change]:
        runs = sorted(self._run_order, key=self._run_order.__getitem__, reverse=True)
        return list(islice(self._of_runs(runs), count))

    @cached_property
    def _run_order(self) -> dict[int, int]:
        order: dict[int, int] = {}
        for run, place in (pair for each in self._partitions for pair in each.runs.items()):
            order[run] = max(place, order.get(run, place))
        return order

    def _of_runs(self, runs: Iterable[int]) -> Iterator[Change]:
        # Each run's events are read only when their turn comes, since there may be millions.
        pairs = ((run, each) for run in runs for each in self._partitions if run in each.runs)
        return chain.from_iterable(_changes(each, run) for run, each in pairs)


@dataclass
class _Count:
    seen_at: list[int] = field(default_factory=list)
    kinds: Counter[str] = field(default_factory=Counter)
    ids: set[Id | None] = field(default_factory=set)
    times: set[str] = field(default_factory=set)

    def add(self, seen_at: int, kind: str, ids: pa.Array, times: Iterable[pa.Array]) -> None:
        self.seen_at.append(seen_at)
        self.kinds[kind] += len(ids)
        self.ids.update(pc.unique(ids).to_pylist())
        for column in times:
            ends = (end.cast(pa.int64()).as_py() for end in pc.min_max(column).values())
            self.times.update(str(shower(column.type)(end)) for end in ends if end is not None)

    def tally(self, dataset: str) -> Tally:
        changed, added, withdrawn = (self.kinds[k] for k in ("changed", "added", "withdrawn"))
        first, last = min(self.times, default=None), max(self.times, default=None)
        seen_at, ids = iso_time(min(self.seen_at) / MICROS), len(self.ids - {None})
        return Tally(seen_at, dataset, changed, added, withdrawn, ids, first, last)


def _place(dataset: Dataset) -> list[str]:
    """Return the columns that have a row's id and its time."""
    return [dataset.key[0], *([dataset.placed_by] if dataset.placed_by else dataset.span[:1])]


def _changes(restatements: Restatements, run: int) -> Iterator[Change]:
    dataset = restatements.selection.dataset
    events = pa.concat_tables(e.filter(pc.equal(e["_run"], run)) for e in restatements.events())
    places = with_new_values(events, _place(dataset)).select(_place(dataset))
    order = [f"_{name}" for name in places.column_names]
    events = sorted_by(pa.table([*events, *places], [*events.column_names, *order]), order)
    names, content = schema_of(dataset).names, content_columns(dataset)
    for start in range(0, len(events), _ROWS_AT_ONCE):
        batch = events.slice(start, _ROWS_AT_ONCE)
        times = map(restatements.times.__getitem__, batch["_valid_to"].to_pylist())
        old, new = json_rows(batch.select(names)), json_rows(new_rows_of(dataset, batch))
        for each in zip(times, batch["_kind"].to_pylist(), old, new, strict=True):
            yield _change(dataset, content, *each)


def _change(dataset: Dataset, content: list[str], at: int, kind: str, old: Row, new: Row) -> Change:
    before, after = ({} if kind == "added" else old), ({} if kind == "withdrawn" else new)
    row, differing = after or before, [n for n in content if before.get(n) != after.get(n)]
    id, *time = (row[name] for name in _place(dataset))
    return Change(
        iso_time(at / MICROS),
        dataset.name,
        kind,
        id,
        str(time[0]) if time and time[0] is not None else None,
        {name: row[name] for name in dataset.key},
        {name: before[name] for name in differing} if before else None,
        {name: after[name] for name in differing} if after else None,
        old["_transaction_id"],
        new["_transaction_id"],
    )


def _shown(value: object) -> str:
    return value if isinstance(value, str) else orjson.dumps(value).decode()
