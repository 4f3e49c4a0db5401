"""Reads back the rows that given queries return now, so that a job can discover ids in them."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from harvester.catalog.model import Dataset, Kind
from harvester.catalog.values import Row
from harvester.soap.identity import added_columns, spans_of
from harvester.soap.query import Query, QueryTemplate
from harvester.soap.schema import schema_of
from harvester.store.entries import EntryMap
from harvester.store.incoming import row_keys
from harvester.store.layout import Partition
from harvester.store.output import Output
from harvester.store.parquet import open_parquet
from harvester.store.plain import json_rows
from harvester.store.sources import source_tables, within
from harvester.store.tables import conform, semi_join, with_columns
from harvester.store.templates import template_id
from harvester.store.write.repair import as_repaired
from harvester.timeline import Span


@dataclass(frozen=True)
class Found:
    row: Row
    template: QueryTemplate
    span: Span | None
    """When the row holds, if it says so."""
    asked_during: Sequence[Span]
    windows: Sequence[Span] = ()
    """For each answer that returns it: from the start of that query's window."""


def found_rows(
    output: Output, dataset: Dataset, queries: Sequence[Query], column: str
) -> Iterator[Found]:
    """Yield the rows that the queries return. Of a series, only each distinct value of `column`."""
    for partition in partitions_reached(output, dataset, queries):
        with as_repaired(output, partition) as repaired:
            if not repaired or not (returned := sources_by_template(dataset, repaired[1], queries)):
                continue
            coverage = EntryMap(output.states.summary(partition).coverage)
            with open_parquet(repaired[0]) as file:
                for group in range(file.num_row_groups):
                    rows = conform(
                        file.read_row_group(group, use_threads=False), schema_of(dataset)
                    )
                    rows = with_columns(rows, _key=row_keys(dataset, rows))
                    for template, sources in returned.items():
                        own = semi_join(rows, "_key", sources["key"])
                        if dataset.kind is not Kind.SERIES:
                            yield from _whole_rows(template, own, sources, coverage)
                            continue
                        for value in pc.unique(own[column]).to_pylist():
                            yield Found({column: value}, template, None, [partition.span])


def partitions_reached(
    output: Output, dataset: Dataset, queries: Sequence[Query]
) -> list[Partition]:
    """Return the partitions that have rows which were returned in one of the queries' windows."""
    windows, states = {query.window for query in queries}, output.states.of(dataset)
    return [
        p for p, state in states.items() if state.asked and any(map(state.asked.overlaps, windows))
    ]


def sources_by_template(
    dataset: Dataset, content: bytes, queries: Sequence[Query]
) -> Mapping[QueryTemplate, pa.Table]:
    """Return those of a partition's stored sources that belong to the queries."""
    matching = defaultdict(list)
    for sources in source_tables(dataset, content):
        present = set(pc.unique(sources["template"]).to_pylist())
        for query in (query for query in queries if template_id(query.template) in present):
            own = sources.filter(within(sources, template_id(query.template), query.window))
            if len(own := semi_join(own, "requested_id", query.requested_ids)):
                matching[query.template].append(own)
    return {template: pa.concat_tables(tables) for template, tables in matching.items()}


def _whole_rows(
    template: QueryTemplate, rows: pa.Table, sources: pa.Table, coverage: EntryMap
) -> Iterator[Found]:
    asked_during: dict[str, dict[str, list[Span]]] = defaultdict(lambda: defaultdict(list))
    for source in semi_join(sources, "key", rows["_key"]).to_pylist():
        span = Span(source["start"], source["until"])
        asked_during[source["key"]][source["requested_id"]].append(span)
    starts, ends = (edge.to_pylist() for edge in spans_of(template.dataset, rows))
    for row, start, end in zip(json_rows(rows), starts, ends, strict=True):
        holds = None if start is None else Span(start, end)
        for requested_id, during in asked_during[row["_key"]].items():
            windows = [
                Span(entry.asked_from, entry.span.end)
                for entry in coverage[template_id(template), requested_id]
                if entry.asked_from and any(map(entry.span.overlaps, during))
            ]
            yield Found(_as_asked(row, template, requested_id), template, holds, during, windows)


def _as_asked(row: Row, template: QueryTemplate, requested_id: str) -> Row:
    """Put this id in the row. A row that several ids returned is stored with only one of them."""
    if template.id_list and template.id_list.column in added_columns(template.dataset):
        return {**row, template.id_list.column: template.id_of(requested_id)}
    return row
