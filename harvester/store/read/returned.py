"""Reads the rows that given queries return, and none that only other queries return."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise
from pathlib import Path

import orjson
import pyarrow as pa
import pyarrow.compute as pc

from harvester.catalog.model import Dataset
from harvester.errors import OutputError
from harvester.soap.identity import added_columns
from harvester.soap.query import Query
from harvester.soap.schema import schema_of
from harvester.store.claims import claims_file, within
from harvester.store.offers import addable_columns
from harvester.store.output import Output, reading
from harvester.store.parquet import Footer, group_offsets, open_parquet
from harvester.store.pieces import conform, is_among, numbers, with_columns
from harvester.store.read.rows import Selection, _shaped, _worded

_SOURCE_COLUMNS = ["scope", "subject", "start", "until", "added", "position"]


def returned_batches(
    place: Path, selection: Selection, queries: Sequence[Query]
) -> Iterator[pa.Table]:
    """Yield the selected rows that any of the queries returns, in the order of `read_batches`.

    A column that the request fills, because the reply lacks it, has the value that these queries
    gave it. The selection's ids must be in columns of the dataset's key.
    """
    dataset = selection.dataset
    with reading(place) as output:
        records = output.records.of(dataset)
        for partition in sorted(records, key=lambda each: each.span):
            record, path = records[partition], output.layout.file(partition)
            if not record.asked or not any(q.window.overlaps(record.asked) for q in queries):
                continue
            claims = output.records.claims(partition)
            if not claims or not len(sources := _sources(output, claims, queries)):
                continue
            if sources["position"].null_count:
                raise OutputError(f"{path} has lost some of these rows: ask again with refresh")
            with _worded(path), open_parquet(path) as file:
                if Footer.of(file).written != record.written:
                    raise OutputError(f"{path} has just been replaced: ask again")
                for group, (first, end) in enumerate(pairwise(group_offsets(file))):
                    at = sources["position"]
                    own = sources.filter(pc.and_(pc.greater_equal(at, first), pc.less(at, end)))
                    if not len(own):
                        continue
                    positions = numbers(end - first, first)
                    is_returned = is_among(positions, own["position"])
                    rows = conform(file.read_row_group(group), schema_of(dataset))
                    rows = _as_asked(
                        dataset, rows.filter(is_returned), positions.filter(is_returned), own
                    )
                    rows = with_columns(rows, _also=pa.nulls(len(rows), pa.string()))
                    yield _shaped(rows.filter(selection.wanted(rows)), partition, selection)


def _sources(output: Output, claims: bytes, queries: Sequence[Query]) -> pa.Table:
    """Return the position and the added values of each row that one of the queries returns."""
    found, stored = [], claims_file(claims).read(_SOURCE_COLUMNS)
    for query in queries:
        if (scope := output.journal.find_scope(query.scope)) is not None:
            own = stored.filter(within(stored, scope, query.window))
            found.append(own.filter(pc.is_in(own["subject"], pa.array(query.subjects))))
    return pa.concat_tables(found) if found else pa.table({})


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
