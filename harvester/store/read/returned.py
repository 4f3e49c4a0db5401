"""Reads the rows that given queries return, and none that only other queries return."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise

import orjson
import pyarrow as pa
import pyarrow.compute as pc

from harvester.catalog.model import Dataset
from harvester.errors import OutputError
from harvester.soap.identity import added_columns
from harvester.soap.query import Query
from harvester.soap.schema import schema_of
from harvester.store.incoming import addable_columns
from harvester.store.layout import Partition
from harvester.store.opening import Place, reading
from harvester.store.output import Output
from harvester.store.parquet import Footer, group_offsets, open_parquet
from harvester.store.read.found import partitions_reached, sources_by_template
from harvester.store.read.rows import Selection, reading_errors, shaped
from harvester.store.tables import conform, is_in, numbers, with_columns


def returned_batches(
    place: Place, selection: Selection, queries: Sequence[Query]
) -> Iterator[pa.Table]:
    """Yield the selected rows that any of the queries returns, in the order of `read_batches`.

    A column that the request fills, because the reply lacks it, has the value that these queries
    gave it. The selection's ids must be in columns of the dataset's key.
    """
    with reading(place, [selection.dataset]) as output:
        for partition in partitions_reached(output, selection.dataset, queries):
            for rows in _returned_rows(output, partition, queries):
                rows = with_columns(rows, _also=pa.nulls(len(rows), pa.string()))
                yield shaped(rows.filter(selection.wanted(rows)), partition, selection)


def _returned_rows(
    output: Output, partition: Partition, queries: Sequence[Query]
) -> Iterator[pa.Table]:
    dataset, shown = partition.dataset, output.files.shown(partition)
    with output.files.opened(partition) as path:
        written = output.states.get(partition).written
        if not (found := sources_by_template(dataset, output.states.sources(partition), queries)):
            return
        sources = pa.concat_tables(found.values()).select(["position", "added"])
        if (at := sources["position"]).null_count:
            raise OutputError(f"{shown} has lost some of these rows: ask again with refresh")
        with reading_errors(shown), open_parquet(path) as file:
            if Footer.of(file).written != written:
                raise OutputError(f"{shown} has just been replaced: ask again")
            for group, (first, end) in enumerate(pairwise(group_offsets(file))):
                own = sources.filter(pc.and_(pc.greater_equal(at, first), pc.less(at, end)))
                if len(own):
                    positions = numbers(end - first, first)
                    is_returned = is_in(positions, own["position"])
                    rows = conform(file.read_row_group(group), schema_of(dataset)).filter(
                        is_returned
                    )
                    yield _as_asked(dataset, rows, positions.filter(is_returned), own)


def _as_asked(dataset: Dataset, rows: pa.Table, positions: pa.Array, sources: pa.Table) -> pa.Table:
    """Replace the values that another query gave a row with those that these queries gave it."""
    if not (names := addable_columns(dataset)):
        return rows
    choices = defaultdict(list)
    for source in sources.select(["position", "added"]).to_pylist():
        added = orjson.loads(source["added"] or "{}")
        choices[source["position"]].append(dict.fromkeys(added_columns(dataset)) | added)
    values = rows.select(names).to_pylist()
    for row, position in zip(values, positions.to_pylist(), strict=True):
        if not any(choice.items() <= row.items() for choice in choices[position]):
            row.update(choices[position][0])
    columns = {name: pa.array([row[name] for row in values], rows[name].type) for name in names}
    return with_columns(rows, **columns)
