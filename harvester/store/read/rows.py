"""Reads a dataset back, opening only the partitions that a selection touches."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from datetime import date
from functools import reduce
from itertools import pairwise
from pathlib import Path

import orjson
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from harvester import catalog
from harvester.catalog.model import ID_LISTS, Dataset, Id, Kind
from harvester.errors import JobError, OutputError
from harvester.job.ids import list_named, parse_ids
from harvester.job.periods import parse_moment, parse_periods
from harvester.job.problems import either, shown, suggest
from harvester.soap.identity import any_of, spans_of
from harvester.soap.schema import MICROS, schema_of
from harvester.store.claims import overlap
from harvester.store.journal.records import Record
from harvester.store.layout import Layout, Partition
from harvester.store.lost import Loss, is_newer, loss_of
from harvester.store.offers import addable_columns
from harvester.store.output import Output, reading, without_journal
from harvester.store.parquet import Footer, group_offsets, open_parquet, origin_of
from harvester.store.pieces import conform, flat, is_among, numbers, taken, with_columns
from harvester.store.read.past import had_begun, interleaved, past_of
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
        """From values as a user gives them, where None selects all. Raises JobError."""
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
        """The columns that `wanted` looks at, beside `_also`."""
        return [*self.ids, *(self.dataset.span if self.periods else ())]

    def touches(self, partition: Partition, record: Record | None) -> bool:
        dataset, reach = self.dataset, record.extent if record else None
        if reach is None and not dataset.placed_by and not partition.is_undated:
            # A row lies in the partition of its start, and may run on into the next.
            overhang = dataset.windows.margin_days * DAY if dataset.windows else 0
            reach = Span(partition.span.start, partition.span.end + overhang)
        return not self.periods or reach is None or any(map(reach.overlaps, self.periods))

    def may_lack(self, loss: Loss) -> bool:
        leads = self.ids.get(self.dataset.key[0])
        if leads and len(self.ids) == 1 and loss.leads.isdisjoint(leads):
            return False
        spans = [span for *_, span in loss.asked]
        timed = (
            self.periods and self.dataset.kind is not Kind.REGISTER and not self.dataset.placed_by
        )
        return not timed or any(span.overlaps(period) for span in spans for period in self.periods)

    def wanted(self, rows: pa.Table) -> pa.Array:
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
    """A time with no offset is Brasília's, and a day or a period stands for its start."""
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


def read_batches(root: Path, selection: Selection) -> Iterator[pa.Table]:
    """A row group at a time: partitions in time order, each sorted by id and time."""
    with ExitStack() as stack:
        try:
            output = stack.enter_context(reading(root))
            output.records.of(selection.dataset)
        except OutputError:
            if selection.as_of is not None:
                raise
            # A damaged journal must not keep anyone from the rows.
            output = stack.enter_context(without_journal(root))
        yield from batches_in(output, selection)


def batches_in(output: Output, selection: Selection) -> Iterator[pa.Table]:
    """Do as `read_batches` does, on an output that is already open."""
    records = output.records.of(selection.dataset)
    if selection.as_of is not None and not had_begun(output, selection.as_of):
        return
    present = output.layout.partitions(selection.dataset)
    known = {p: record for p, record in records.items() if not is_newer(output, p, record)}
    partitions = sorted({*present, *records}, key=lambda partition: partition.span)
    touched = [p for p in partitions if selection.touches(p, known.get(p))]
    for partition in filter(records.__contains__, touched):
        _require_whole(output, partition, records[partition], selection)
    for partition in touched:
        if selection.as_of is not None:
            yield from _past_batches(output, partition, records.get(partition), selection)
        elif partition in present:
            yield from partition_batches(output.layout.file(partition), partition, selection)


def _require_whole(
    output: Output, partition: Partition, record: Record, selection: Selection
) -> None:
    path = output.layout.file(partition)
    is_stale = not output.files.is_intact(partition, record) and not is_newer(
        output, partition, record
    )
    if (loss := loss_of(output, partition, record)) and selection.may_lack(loss):
        raise OutputError(f"{path} is {'damaged or gone' if is_stale else 'incomplete'}. {loss}")
    if is_stale and not path.exists():
        if record.rows:
            raise OutputError(f"{path} is gone, and its rows with it: {_RESTORE}")
    elif is_stale:
        with _worded(path), open_parquet(path) as file:
            is_older = origin_of(file) and Footer.of(file).written != record.written
            if is_older or file.metadata.num_rows != record.rows:
                raise OutputError(f"{path} is an older or an altered copy: {_RESTORE}")


def partition_batches(path: Path, partition: Partition, selection: Selection) -> Iterator[pa.Table]:
    with _worded(path), open_parquet(path) as file:
        for rows in _groups(file, selection, _stored(partition, selection)):
            yield _shaped(rows, partition, selection)


def _groups(
    file: pq.ParquetFile, selection: Selection, names: Sequence[str], later: pa.Array | None = None
) -> Iterator[pa.Table]:
    """The selected rows of each row group, less those at the `later` positions."""
    dataset, offsets = selection.dataset, group_offsets(file)
    footer = Footer.of(file) if selection.ids.keys() & addable_columns(dataset) else Footer()

    def load(group: int, names: Sequence[str]) -> pa.Table:
        rows = file.read_row_group(group, [n for n in names if n in file.schema_arrow.names])
        return conform(rows, pa.schema(map(schema_of(dataset).field, names)))

    after_later = None if later is None else pc.add(later, 1)
    for group, (first, end) in enumerate(pairwise(offsets)):
        masks = []
        if later is not None:
            own = pc.unique(later.filter(overlap(later, after_later, Span(first, end))))
            if len(own) == end - first:
                continue
            masks += [pc.invert(is_among(numbers(end - first, first), own))] if len(own) else []
        if deciding := selection.deciding:
            also = footer.also_column(first, end - first)
            masks.append(selection.wanted(with_columns(load(group, deciding), _also=also)))
        if not masks:
            yield load(group, names)
        elif pc.any(mask := reduce(pc.and_, masks)).as_py():
            yield taken(load(group, names), pc.indices_nonzero(flat(mask)))


def _past_batches(
    output: Output, partition: Partition, record: Record | None, selection: Selection
) -> Iterator[pa.Table]:
    assert selection.as_of is not None
    key, path = selection.dataset.key, output.files.current(partition, record)
    names = list(dict.fromkeys([*_stored(partition, selection), *key]))
    past = past_of(output, partition, record, selection.as_of, [*names, *selection.deciding])
    ended = past.ended.filter(selection.wanted(past.ended)) if selection.deciding else past.ended
    with _worded(path), ExitStack() as stack:
        present: Iterable[pa.Table] = ()
        if record and record.rows:
            file = stack.enter_context(open_parquet(path))
            if Footer.of(file).written != record.written:
                raise OutputError(f"{path} has just been replaced: read it again")
            present = _groups(file, selection, names, past.later)
        for rows in interleaved(present, ended.select(names), key):
            yield _shaped(rows, partition, selection)


def _stored(partition: Partition, selection: Selection) -> list[str]:
    return [n for n in selection.columns if n not in partition.keys] or [selection.dataset.key[0]]


def _shaped(rows: pa.Table, partition: Partition, selection: Selection) -> pa.Table:
    keys = {key: pa.repeat(value, len(rows)) for key, value in partition.keys.items()}
    return with_columns(rows, **keys).select(selection.columns)


def is_synthetic(root: Path) -> bool:
    with suppress(OutputError), reading(root) as output:
        return output.is_synthetic
    return Layout(root).synthetic_notice.exists()


@contextmanager
def _worded(path: Path) -> Iterator[None]:
    try:
        yield
    except PermissionError:
        raise OutputError(f"{path} may not be read: check its permissions") from None
    except (OSError, pa.ArrowException):
        raise OutputError(f"{path} is damaged: {_RESTORE}") from None
