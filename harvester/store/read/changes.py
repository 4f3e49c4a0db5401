"""What CCEE has restated, read from the history."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice

import orjson
import pyarrow as pa
import pyarrow.compute as pc

from harvester.catalog import DATASETS
from harvester.catalog.model import ID_LISTS, Dataset, Id, Row
from harvester.soap.identity import content_columns
from harvester.soap.schema import MICROS, schema_of
from harvester.store.history import NEW, events_after
from harvester.store.journal import format1
from harvester.store.layout import Partition
from harvester.store.output import Output
from harvester.store.pieces import distinct, in_order, with_columns
from harvester.store.plain import json_rows, shower
from harvester.store.read.rows import Selection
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
        """Those that differ, main values first. Of a row that came or went whole, only those."""
        values = self.old or self.new or {}
        names = [name for name in values if name not in self.key] or list(values)
        main = [name for name, _ in DATASETS[self.dataset].measures if name in names]
        if self.old and self.new:
            return list(dict.fromkeys([*main, *names]))
        return main or names[:_VALUES_SHOWN]

    @property
    def difference(self) -> str:
        """In one short line."""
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
        """Those of the first and the last row affected."""
        return "..".join(dict.fromkeys(time[:10] for time in (self.first, self.last) if time))


def selections_of(
    name: str | None, lists: Mapping[str, object], periods: object
) -> list[Selection]:
    """Of one dataset, or else of each that has a column for any of the lists."""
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

    def tallies(self) -> list[Tally]:
        counts: dict[tuple[int, str], _Count] = defaultdict(_Count)
        for selection in self.selections:
            dataset, name = selection.dataset, selection.dataset.name
            for run, change in self._of_format_1(selection):
                counts[run, name].add(change.seen_at, change.kind, 1, [change.id], [change.time])
            for events in self._events(selection, ["_run", "_kind", *_place(dataset)]):
                for run, kind in distinct(events, "_run", "_kind"):
                    own = events.filter(
                        pc.and_(pc.equal(events["_run"], run), pc.equal(events["_kind"], kind))
                    )
                    ids, *times = (own[column] for column in _place(dataset))
                    shown = [_time(t.type, end) for t in times for end in pc.min_max(t).values()]
                    seen_at = iso_time(pc.min(own["_at"]).as_py() / MICROS)
                    counts[run, name].add(
                        seen_at, kind, len(own), pc.unique(ids).to_pylist(), shown
                    )
        return [count.tally(name) for (_, name), count in sorted(counts.items())]

    def __iter__(self) -> Iterator[Change]:
        """Run by run, each by dataset, id and time."""
        return chain.from_iterable(changes for _, changes in self._by_run())

    def latest(self, count: int) -> list[Change]:
        runs = sorted(self._by_run(), key=lambda each: -each[0])
        return list(islice(chain.from_iterable(changes for _, changes in runs), count))

    def _by_run(self) -> list[tuple[int, Iterable[Change]]]:
        """Each run's events are read only when their turn comes: there may be millions."""
        found: dict[tuple[int, str], list[Iterable[Change]]] = defaultdict(list)
        for selection in self.selections:
            name = selection.dataset.name
            for run, change in self._of_format_1(selection):
                found[run, name].append([change])
            for partition in self._partitions(selection):
                events = self._events(selection, ["_run"], [partition])
                for run in {run for each in events for run in pc.unique(each["_run"]).to_pylist()}:
                    found[run, name].append(self._of_run(selection, partition, run))
        return [(run, changes) for run, name in sorted(found) for changes in found[run, name]]

    def _of_run(self, selection: Selection, partition: Partition, run: int) -> Iterator[Change]:
        events = self._events(selection, None, [partition])
        own = [each.filter(pc.equal(each["_run"], run)) for each in events]
        yield from _changes(selection.dataset, pa.concat_tables(own))

    def _partitions(self, selection: Selection) -> list[Partition]:
        known = self.output.records.of(selection.dataset)
        return sorted((p for p in known if selection.touches(p, None)), key=lambda p: p.span)

    def _events(
        self,
        selection: Selection,
        names: Sequence[str] | None,
        partitions: Sequence[Partition] | None = None,
    ) -> Iterator[pa.Table]:
        """Those selected. Each of `names`, if given, is the new row's or else the old one's."""
        fields, after = schema_of(selection.dataset).names, math.ceil(self.since * MICROS) - 1
        either = [name for name in (*(names or ()), *selection.deciding) if name in fields]
        read = names and list(
            dict.fromkeys([*names, *either, *(NEW + n for n in either), "_at", "_kind", "_also"])
        )
        for partition in partitions or self._partitions(selection):
            for events in events_after(self.output.records, partition, after, read):
                events = events.filter(events["_kind"].is_valid())
                rows = with_columns(
                    events, **{n: pc.coalesce(events[NEW + n], events[n]) for n in either}
                )
                events = rows if names else events
                yield events.filter(selection.wanted(rows)) if selection.deciding else events

    def _of_format_1(self, selection: Selection) -> Iterator[tuple[int, Change]]:
        dataset = selection.dataset
        for run, seen_at, *rest in format1.changes(self.output.database, dataset.name, self.since):
            change = Change(iso_time(seen_at), dataset.name, *rest)
            if not selection.deciding or selection.wanted(_row_of(selection, change))[0].as_py():
                yield run, change


@dataclass
class _Count:
    seen_at: list[str] = field(default_factory=list)
    kinds: Counter[str] = field(default_factory=Counter)
    ids: set[Id | None] = field(default_factory=set)
    times: set[str] = field(default_factory=set)

    def add(
        self,
        seen_at: str,
        kind: str,
        rows: int,
        ids: Iterable[Id | None],
        times: Iterable[str | None],
    ) -> None:
        self.seen_at = [min([seen_at, *self.seen_at])]
        self.kinds[kind] += rows
        self.ids.update(ids)
        self.times.update(filter(None, times))

    def tally(self, dataset: str) -> Tally:
        changed, added, withdrawn = (self.kinds[k] for k in ("changed", "added", "withdrawn"))
        first, last = min(self.times, default=None), max(self.times, default=None)
        return Tally(
            self.seen_at[0], dataset, changed, added, withdrawn, len(self.ids - {None}), first, last
        )


def _place(dataset: Dataset) -> list[str]:
    """The columns with a row's id and time."""
    return [dataset.key[0], *([dataset.placed_by] if dataset.placed_by else dataset.span[:1])]


def _time(type: pa.DataType, value: pa.Scalar) -> str | None:
    return str(shower(type)(value.cast(pa.int64()).as_py())) if value.is_valid else None


def _changes(dataset: Dataset, events: pa.Table) -> Iterator[Change]:
    names, content = schema_of(dataset).names, content_columns(dataset)
    order = {f"_{n}": pc.coalesce(events[NEW + n], events[n]) for n in _place(dataset)}
    events = in_order(with_columns(events, **order), order)
    for start in range(0, len(events), _ROWS_AT_ONCE):
        batch = events.slice(start, _ROWS_AT_ONCE)
        old = json_rows(batch.select(names))
        new = json_rows(batch.select([NEW + name for name in names]).rename_columns(names))
        about = zip(batch["_at"].to_pylist(), batch["_kind"].to_pylist(), old, new, strict=True)
        yield from (_change(dataset, content, *each) for each in about)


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


def _row_of(selection: Selection, change: Change) -> pa.Table:
    """As much of a row as a format 1 change tells."""
    dataset = selection.dataset
    known = dict(zip(_place(dataset), (change.id, change.time), strict=False))
    known |= {**change.key, **(change.old or {}), **(change.new or {})}
    columns = {
        name: pa.array([None if known.get(name) is None else str(known[name])], pa.string()).cast(
            schema_of(dataset).field(name).type
        )
        for name in selection.deciding
    }
    return pa.table({**columns, "_also": pa.nulls(1, pa.string())})


def _shown(value: object) -> str:
    return value if isinstance(value, str) else orjson.dumps(value).decode()
