"""Reads a dataset back, opening only the partitions that a selection touches."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from harvester import catalog
from harvester.catalog.model import ID_LISTS, Dataset, Id
from harvester.errors import JobError, OutputError
from harvester.job.ids import list_named, parse_ids
from harvester.job.periods import parse_periods
from harvester.job.problems import either, shown, suggest
from harvester.soap.identity import any_of, spans_of
from harvester.soap.schema import schema_of
from harvester.store.files import open_parquet
from harvester.store.layout import Layout, Partition
from harvester.store.output import reading
from harvester.store.pieces import conform
from harvester.timeline import DAY, Span, merge, widen

_RESTORE = "run `harvester rebuild`, or the job again, to restore it"


def folder_schema(dataset: Dataset) -> pa.Schema:
    """The files' columns, then those that the folders' names hold."""
    keys = [(key, pa.int64()) for key in dataset.partition_keys]
    return pa.schema([*schema_of(dataset), *keys])


@dataclass(frozen=True)
class Selection:
    dataset: Dataset
    columns: tuple[str, ...]
    ids: Mapping[str, tuple[Id, ...]]
    """By column. As in a job, the lists are alternatives."""
    periods: tuple[Span, ...] = ()

    @classmethod
    def of(
        cls, name: str, lists: Mapping[str, object], periods: object, columns: Sequence[str] | None
    ) -> "Selection":
        """From values as a user gives them, where None selects all. Raises JobError."""
        dataset = catalog.find(str(name))
        ids = dict(_ids(dataset, key, given) for key, given in lists.items() if given is not None)
        return cls(dataset, _columns(dataset, columns), ids, _periods(dataset, periods))

    @property
    def schema(self) -> pa.Schema:
        return pa.schema(map(folder_schema(self.dataset).field, self.columns))

    def touches(self, partition: Partition) -> bool:
        # A row lies in the partition of its start, and may run on into the next.
        overhang = self.dataset.windows.margin_days * DAY if self.dataset.windows else 0
        reach = Span(partition.span.start, partition.span.end + overhang)
        return not self.periods or any(map(reach.overlaps, self.periods))

    def wanted(self, rows: pa.Table) -> pa.Array:
        mask = pa.repeat(True, len(rows))
        if self.ids:
            named = [pc.is_in(rows[c], pa.array(ids, rows[c].type)) for c, ids in self.ids.items()]
            mask = any_of(named).combine_chunks()
        if self.periods:
            start, end = spans_of(self.dataset, rows)
            end = pc.max_element_wise(end, pc.add(start, 1))
            during = [
                pc.and_(pc.less(start, p.end), pc.greater(end, p.start)) for p in self.periods
            ]
            # A row that does not say when it holds is not ruled out.
            mask = pc.and_(mask, any_of(during).fill_null(True))
        return mask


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


def read_batches(root: Path, selection: Selection) -> Iterator[pa.Table]:
    """A row group at a time: partitions in time order, each sorted by id and time."""
    layout, dataset = Layout(root), selection.dataset
    if gone := next(filter(selection.touches, _deleted(layout, dataset)), None):
        raise OutputError(f"{layout.file(gone)} is gone, and its rows with it: {_RESTORE}")
    for partition in filter(selection.touches, layout.partitions(dataset)):
        yield from partition_batches(layout, partition, selection)


def partition_batches(
    layout: Layout, partition: Partition, selection: Selection
) -> Iterator[pa.Table]:
    dataset, path = selection.dataset, layout.file(partition)
    deciding = [*selection.ids, *(dataset.span if selection.periods else ())]
    stored = [name for name in selection.columns if name not in partition.keys] or [dataset.key[0]]

    def load(group: int, names: Sequence[str]) -> pa.Table:
        rows = file.read_row_group(group, [n for n in names if n in file.schema_arrow.names])
        return conform(rows, pa.schema(map(schema_of(dataset).field, names)))

    with _worded(path), open_parquet(path) as file:
        for group in range(file.num_row_groups):
            mask = selection.wanted(load(group, deciding)) if deciding else None
            if mask is not None and not pc.any(mask).as_py():
                continue
            rows = load(group, stored) if mask is None else load(group, stored).filter(mask)
            for key, value in partition.keys.items():
                rows = rows.append_column(key, pa.repeat(value, len(rows)))
            yield rows.select(selection.columns)


def is_synthetic(root: Path) -> bool:
    with suppress(OutputError), reading(root) as output:
        return output.is_synthetic
    return Layout(root).synthetic_notice.exists()


def _deleted(layout: Layout, dataset: Dataset) -> list[Partition]:
    # A damaged journal must not keep anyone from the rows.
    with suppress(OutputError), reading(layout.root) as output:
        records = output.files.records(dataset).items()
        expected = [partition for partition, file in records if file.rows and not file.incoming]
        return [partition for partition in expected if not layout.file(partition).exists()]
    return []


@contextmanager
def _worded(path: Path) -> Iterator[None]:
    try:
        yield
    except PermissionError:
        raise OutputError(f"{path} may not be read: check its permissions") from None
    except (OSError, pa.ArrowException):
        raise OutputError(f"{path} is damaged: {_RESTORE}") from None
