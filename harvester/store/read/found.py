"""The rows that given queries currently return, read back from the files."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from harvester.catalog.model import Dataset, Kind, Row
from harvester.soap.identity import added_columns, keys_of, spans_of
from harvester.soap.query import Query, Scope
from harvester.soap.schema import schema_of
from harvester.store.claims import claims_file, claims_schema, within
from harvester.store.offers import row_keys
from harvester.store.output import Output
from harvester.store.parquet import open_parquet
from harvester.store.pieces import conform
from harvester.store.plain import json_rows
from harvester.store.write.repair import as_repaired
from harvester.timeline import Span


@dataclass(frozen=True)
class Found:
    row: Row
    scope: Scope
    span: Span | None
    """When the row holds, where it says."""
    asked_during: Sequence[Span]
    windows: Sequence[Span] = ()
    """The whole window of the answer that brought it, where that is known."""


def found_rows(
    output: Output, dataset: Dataset, queries: Sequence[Query], column: str
) -> Iterator[Found]:
    """Of a series, which is large, only the distinct values of `column`."""
    for partition, record in sorted(
        output.records.of(dataset).items(), key=lambda each: each[0].span
    ):
        if record.asked and not any(query.window.overlaps(record.asked) for query in queries):
            continue
        with as_repaired(output, partition, record) as repaired:
            if repaired is None:
                continue
            stored = conform(
                claims_file(repaired[1]).read(use_threads=False), claims_schema(dataset)
            )
            if not (claims := _claims_by_scope(output, stored, queries)):
                continue
            sources = pc.unique(stored["source"]).drop_null().to_pylist()
            windows = {each.id: each.query.window for each in output.journal.answers(sources)}
            with open_parquet(repaired[0]) as file:
                for group in range(file.num_row_groups):
                    rows = conform(
                        file.read_row_group(group, use_threads=False), schema_of(dataset)
                    )
                    keys = (keys_of if record.is_format_1 else row_keys)(dataset, rows)
                    rows = rows.append_column("_key", keys)
                    for scope, own in claims.items():
                        yield from _claimed(scope, rows, own, column, partition.span, windows)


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
    scope: Scope,
    rows: pa.Table,
    claims: pa.Table,
    column: str,
    partition: Span,
    windows: Mapping[int, Span],
) -> Iterator[Found]:
    rows = rows.filter(pc.is_in(rows["_key"], claims["key"]))
    if scope.dataset.kind is Kind.SERIES:
        for value in pc.unique(rows[column]).to_pylist():
            yield Found({column: value}, scope, None, [partition])
        return
    asked_during: dict[str, dict[str, list[Span]]] = defaultdict(lambda: defaultdict(list))
    brought: dict[str, list[Span]] = defaultdict(list)
    for claim in claims.filter(pc.is_in(claims["key"], rows["_key"])).to_pylist():
        brought[claim["key"]] = [windows[claim["source"]]] if claim["source"] in windows else []
        asked_during[claim["key"]][claim["subject"]].append(Span(claim["start"], claim["until"]))
    starts, ends = (edge.to_pylist() for edge in spans_of(scope.dataset, rows))
    for row, start, end in zip(json_rows(rows), starts, ends, strict=True):
        span = None if start is None else Span(start, end)
        for subject, during in asked_during[row["_key"]].items():
            yield Found(_as_asked(row, scope, subject), scope, span, during, brought[row["_key"]])


def _as_asked(row: Row, scope: Scope, subject: str) -> Row:
    """A row that several ids returned is stored once, with just one of them added to it."""
    if scope.id_list and scope.id_list.column in added_columns(scope.dataset):
        return {**row, scope.id_list.column: scope.id_of(subject)}
    return row
