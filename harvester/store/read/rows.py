"""Reads a dataset back. It opens only the partitions that a selection touches."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import reduce
from itertools import pairwise
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from harvester.errors import OutputError
from harvester.soap.schema import schema_of
from harvester.store.commits import NO_HISTORY, Uncertainty
from harvester.store.incoming import addable_columns
from harvester.store.layout import Layout, Partition, file_status
from harvester.store.lost import is_newer, loss_of
from harvester.store.opening import Place, reading, without_journal
from harvester.store.output import Output
from harvester.store.parquet import Footer, group_offsets, open_parquet, origin_of
from harvester.store.read.past import interleaved, past_of, refusal
from harvester.store.read.selection import Selection, folder_schema
from harvester.store.sources import overlap
from harvester.store.tables import (
    conform,
    flat,
    is_in,
    numbers,
    taken,
    with_columns,
    with_constants,
)
from harvester.timeline import Span

__all__ = ["Selection", "batches_in", "folder_schema", "is_synthetic", "read_batches"]
_RESTORE = "run `harvester rebuild`, or the job again, to restore it"


def read_batches(place: Place, selection: Selection) -> Iterator[pa.Table]:
    """Yield the selected rows a row group at a time: partitions in time order, each by its key."""
    with ExitStack() as stack:
        try:
            output = stack.enter_context(reading(place, [selection.dataset]))
            output.states.of(selection.dataset)
        except OutputError:
            if selection.as_of is not None or not isinstance(place, Path):
                raise
            # A damaged journal must not keep anyone from the rows.
            output = stack.enter_context(without_journal(place))
        yield from batches_in(output, selection)


def batches_in(output: Output, selection: Selection) -> Iterator[pa.Table]:
    """Do as `read_batches` does, on an output that is already open."""
    present, states = output.files.present(selection.dataset), output.states.of(selection.dataset)
    # A restored backup may lack whole partitions that the output held then.
    for gap in output.states.restore_gaps() if selection.as_of is not None else ():
        if gap.start <= (selection.as_of or 0) < gap.end:
            raise refusal(output.files.shown(), Uncertainty(gap, NO_HISTORY))
    extents = {p: state.extent for p, state in states.items() if not is_newer(output, p, state)}
    touched = [p for p in sorted({*present, *states}) if selection.touches(p, extents.get(p))]
    for partition in touched:
        require_whole(output, partition, selection)
    for partition in touched:
        if selection.as_of is not None:
            yield from _past_batches(output, partition, selection, selection.as_of)
        elif partition in present:
            yield from partition_batches(output, partition, selection)


def require_whole(output: Output, partition: Partition, selection: Selection) -> None:
    """Raise OutputError if the partition's file may lack some of the selected rows."""
    state, shown = output.states.get(partition), output.files.shown(partition)
    if not state.sha256:
        return
    path = output.layout.file(partition)
    is_stale = not (output.files.is_intact(partition, state) or is_newer(output, partition, state))
    if (loss := loss_of(output, partition, state)) and selection.may_lack(loss):
        raise OutputError(f"{shown} is {'damaged or gone' if is_stale else 'incomplete'}. {loss}")
    if is_stale and not file_status(path):
        if state.rows:
            raise OutputError(f"{shown} is gone, and its rows with it: {_RESTORE}")
    elif is_stale:
        with reading_errors(shown), open_parquet(path) as file:
            is_older = origin_of(file) and Footer.of(file).written != state.written
            if is_older or file.metadata.num_rows != state.rows:
                raise OutputError(f"{shown} is an older or an altered copy: {_RESTORE}")


def partition_batches(
    output: Output, partition: Partition, selection: Selection
) -> Iterator[pa.Table]:
    """Yield the selected rows of one partition's file, whatever its state says of it."""
    with (
        output.files.opened(partition) as path,
        reading_errors(output.files.shown(partition)),
        open_parquet(path) as file,
    ):
        for rows in _groups(file, selection, _stored(partition, selection)):
            yield shaped(rows, partition, selection)


def _groups(
    file: pq.ParquetFile, selection: Selection, names: Sequence[str], later: pa.Array | None = None
) -> Iterator[pa.Table]:
    """Yield the selected rows of each row group, except those at the `later` positions."""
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
            masks += [pc.invert(is_in(numbers(end - first, first), own))] if len(own) else []
        if deciding := selection.deciding:
            also = footer.also_column(first, end - first)
            masks.append(selection.wanted(with_columns(load(group, deciding), _also=also)))
        if not masks:
            yield load(group, names)
        elif pc.any(mask := reduce(pc.and_, masks)).as_py():
            yield taken(load(group, names), pc.indices_nonzero(flat(mask)))


def _past_batches(
    output: Output, partition: Partition, selection: Selection, moment: int
) -> Iterator[pa.Table]:
    key, shown = selection.dataset.key, output.files.shown(partition)
    names = list(dict.fromkeys([*_stored(partition, selection), *key]))
    with output.files.opened(partition), ExitStack() as stack:
        state = output.states.get(partition)
        past = past_of(output, partition, state, moment, [*names, *selection.deciding])
        ended = (
            past.ended.filter(selection.wanted(past.ended)) if selection.deciding else past.ended
        )
        stack.enter_context(reading_errors(shown))
        present: Iterable[pa.Table] = ()
        if state.rows:
            file = stack.enter_context(open_parquet(output.files.current(partition)))
            if Footer.of(file).written != state.written:
                raise OutputError(f"{shown} has just been replaced: read it again")
            present = _groups(file, selection, names, past.later)
        for rows in interleaved(present, ended.select(names), key):
            yield shaped(rows, partition, selection)


def _stored(partition: Partition, selection: Selection) -> list[str]:
    """Return the selected columns that are in the file. One is needed just to count the rows."""
    return [n for n in selection.columns if n not in partition.keys] or [selection.dataset.key[0]]


def shaped(rows: pa.Table, partition: Partition, selection: Selection) -> pa.Table:
    """Return the selected columns, including those that the partition's folder names hold."""
    return with_constants(rows, **partition.keys).select(selection.columns)


def is_synthetic(place: Place) -> bool:
    with suppress(OutputError), reading(place, ()) as output:
        return output.is_synthetic
    return isinstance(place, Path) and bool(file_status(Layout(place).synthetic_notice))


@contextmanager
def reading_errors(shown: object) -> Iterator[None]:
    """Turn the failure to read a Parquet file into an error that names it."""
    try:
        yield
    except PermissionError:
        raise OutputError(f"{shown} may not be read: check its permissions") from None
    except (OSError, pa.ArrowException):
        raise OutputError(f"{shown} is damaged: {_RESTORE}") from None
