"""The rows that given queries currently return, read back from the files."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from harvester.catalog.model import Dataset, Kind, Row
from harvester.soap.identity import added_columns, keys_of, spans_of
from harvester.soap.query import Query, Scope
from harvester.soap.schema import schema_of
from harvester.store.claims import within
from harvester.store.files import open_parquet
from harvester.store.output import Output
from harvester.store.pieces import conform
from harvester.store.plain import json_rows
from harvester.timeline import Span


@dataclass(frozen=True)
class Found:
    row: Row
    scope: Scope
    span: Span | None
    """When the row holds, where it says."""
    asked_during: Sequence[Span]


def found_rows(
    output: Output, dataset: Dataset, queries: Sequence[Query], column: str
) -> Iterator[Found]:
    """Of a series, which is large, only the distinct values of `column`."""
    for partition in output.layout.partitions(dataset):
        if (claims_file := output.files.claims(partition)) is None:
            continue
        claims = _claims_by_scope(output, claims_file.read(use_threads=False), queries)
        if not claims:
            continue
        with open_parquet(output.layout.file(partition)) as file:
            for group in range(file.num_row_groups):
                rows = conform(file.read_row_group(group, use_threads=False), schema_of(dataset))
                rows = rows.append_column("_key", keys_of(dataset, rows))
                for scope, own in claims.items():
                    yield from _claimed(scope, rows, own, column, partition.span)


def _claims_by_scope(
    output: Output, claims: pa.Table, queries: Sequence[Query]
) -> dict[Scope, pa.Table]:
    matching = defaultdict(list)
    for query in queries:
        if (scope := output.journal.find_scope(query.scope)) is not None:
            asked = pc.is_in(claims["subject"], pa.array(query.subjects, pa.string()))
            if len(own := claims.filter(pc.and_(asked, within(claims, scope, query.window)))):
                matching[query.scope].append(own)
    return {scope: pa.concat_tables(tables) for scope, tables in matching.items()}


def _claimed(
    scope: Scope, rows: pa.Table, claims: pa.Table, column: str, partition: Span
) -> Iterator[Found]:
    rows = rows.filter(pc.is_in(rows["_key"], claims["key"]))
    if scope.dataset.kind is Kind.SERIES:
        for value in pc.unique(rows[column]).to_pylist():
            yield Found({column: value}, scope, None, [partition])
        return
    asked_during: dict[str, dict[str, list[Span]]] = defaultdict(lambda: defaultdict(list))
    for claim in claims.filter(pc.is_in(claims["key"], rows["_key"])).to_pylist():
        asked_during[claim["key"]][claim["subject"]].append(Span(claim["start"], claim["until"]))
    starts, ends = (edge.to_pylist() for edge in spans_of(scope.dataset, rows))
    for row, start, end in zip(json_rows(rows), starts, ends, strict=True):
        span = None if start is None else Span(start, end)
        for subject, during in asked_during[row["_key"]].items():
            yield Found(_as_asked(row, scope, subject), scope, span, during)


def _as_asked(row: Row, scope: Scope, subject: str) -> Row:
    """A row that several ids returned is stored once, with just one of them added to it."""
    if scope.id_list and scope.id_list.column in added_columns(scope.dataset):
        return {**row, scope.id_list.column: scope.id_of(subject)}
    return row
