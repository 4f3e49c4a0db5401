"""Says which rows and columns of a dataset a reader wants."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date

import orjson
import pyarrow as pa
import pyarrow.compute as pc

from harvester import catalog
from harvester.catalog.model import ID_LISTS, Dataset, Kind
from harvester.catalog.values import Id
from harvester.errors import JobError
from harvester.job.ids import list_named, parse_ids
from harvester.job.periods import parse_moment, parse_periods
from harvester.job.problems import either, shown, suggest
from harvester.soap.identity import any_of, spans_of
from harvester.soap.schema import MICROS, schema_of
from harvester.store.layout import Partition
from harvester.store.lost import Loss
from harvester.store.tables import flat
from harvester.timeline import DAY, Span, merge, widen


def folder_schema(dataset: Dataset) -> pa.Schema:
    """Return the files' columns, and then those that the folders' names hold."""
    keys = [(key, pa.int64()) for key in dataset.partition_keys]
    return pa.schema([*schema_of(dataset), *keys])


@dataclass(frozen=True)
class Selection:
    dataset: Dataset
    columns: tuple[str, ...]
    ids: Mapping[str, tuple[Id, ...]]
    """By column. As in a job, the lists are alternatives."""
    periods: tuple[Span, ...] = ()
    as_of: int | None = None
    """Epoch microseconds."""

    @classmethod
    def of(
        cls,
        name: str,
        lists: Mapping[str, object],
        periods: object,
        columns: Sequence[str] | None,
        as_of: object = None,
    ) -> "Selection":
        """Make a selection from values as a user gives them. None selects all."""
        dataset = catalog.find(str(name))
        ids = dict(_ids(dataset, key, given) for key, given in lists.items() if given is not None)
        return cls(
            dataset, _columns(dataset, columns), ids, _periods(dataset, periods), _moment(as_of)
        )

    @property
    def schema(self) -> pa.Schema:
        return pa.schema(map(folder_schema(self.dataset).field, self.columns))

    @property
    def deciding(self) -> list[str]:
        """Return the columns that `wanted` looks at, beside `_also`."""
        return [*self.ids, *(self.dataset.span if self.periods else ())]

    def touches(self, partition: Partition, extent: Span | None) -> bool:
        """Return True if the partition may have a selected row. `extent` is its own, if known."""
        dataset, reach = self.dataset, extent
        if reach is None and not dataset.placed_by and not partition.is_undated:
            # A row lies in the partition of its start, and may run on into the next.
            overhang = dataset.windows.margin_days * DAY if dataset.windows else 0
            reach = Span(partition.span.start, partition.span.end + overhang)
        return not self.periods or reach is None or any(map(reach.overlaps, self.periods))

    def may_lack(self, loss: Loss) -> bool:
        """Return True if some of the lost rows may be selected ones."""
        first_keys = self.ids.get(self.dataset.key[0])
        if first_keys and len(self.ids) == 1 and loss.first_keys.isdisjoint(first_keys):
            return False
        spans = [span for *_, span in loss.asked]
        timed = (
            self.periods and self.dataset.kind is not Kind.REGISTER and not self.dataset.placed_by
        )
        return not timed or any(span.overlaps(period) for span in spans for period in self.periods)

    def wanted(self, rows: pa.Table) -> pa.Array:
        """Mark the rows that have a selected id and overlap a selected period."""
        mask = pa.repeat(True, len(rows))
        if self.ids:
            named = [pc.is_in(rows[c], pa.array(ids, rows[c].type)) for c, ids in self.ids.items()]
            if rows["_also"].null_count < len(rows):
                named.append(pa.array(map(self._names_any, rows["_also"].to_pylist()), pa.bool_()))
            mask = flat(any_of(named))
        if self.periods:
            start, end = spans_of(self.dataset, rows)
            end = pc.max_element_wise(end, pc.add(start, 1))
            during = [
                pc.and_(pc.less(start, p.end), pc.greater(end, p.start)) for p in self.periods
            ]
            # A row that does not say when it holds is not ruled out.
            mask = pc.and_(mask, any_of(during).fill_null(True))
        return mask

    def _names_any(self, also: str | None) -> bool:
        values = orjson.loads(also or "{}")
        return any(id in self.ids.get(name, ()) for name, ids in values.items() for id in ids)


def _ids(dataset: Dataset, name: str, given: object) -> tuple[str, tuple[Id, ...]]:
    kind = list_named(name)
    if kind.column not in dataset.column_names:
        usable = [each.name for each in ID_LISTS.values() if each.column in dataset.column_names]
        remedy = f"filter by {either(usable)}" if usable else "leave that filter out"
        raise JobError(f"{dataset.name} has no {kind.column} to match {kind.name}: {remedy}")
    return kind.column, parse_ids(kind.name, given)


def _periods(dataset: Dataset, given: object) -> tuple[Span, ...]:
    periods = () if given is None else parse_periods(given)
    if not (dataset.span and dataset.windows):
        return ()
    return tuple(merge(widen(period, dataset.windows.grain) for period in periods))


def _moment(given: object) -> int | None:
    """Return epoch microseconds. A time with no offset is Brasília's. A day means its start."""
    if given is None:
        return None
    if not isinstance(given, str | date):
        raise JobError(
            f"as_of is {shown(str(given))}: give a datetime, or text such as 2024-05-17T06:00"
        )
    return round(parse_moment(given if isinstance(given, str) else given.isoformat()) * MICROS)


def _columns(dataset: Dataset, given: Sequence[str] | None) -> tuple[str, ...]:
    known = folder_schema(dataset).names
    chosen = known if given is None else [given] if isinstance(given, str) else list(given)
    if not chosen:
        raise JobError("columns is empty: name at least one, or leave it out")
    for name in chosen:
        if name not in known:
            remedy = suggest(str(name), known)
            raise JobError(f"{dataset.name} has no column {shown(str(name))}: {remedy}")
    return tuple(dict.fromkeys(chosen))
