"""Another copy of a partition: from a lake, or a file that the journal does not know."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from harvester.catalog.model import Dataset
from harvester.soap.query import QueryTemplate
from harvester.soap.schema import schema_of
from harvester.store.commits import CommitLog
from harvester.store.entries import State, groups_from_json
from harvester.store.incoming import with_keys
from harvester.store.parquet import FOOTER_SOURCE, Footer, group_offsets, sha256_of
from harvester.store.sources import packed, sources_of, sources_schema
from harvester.store.state import Details, PartitionState, Summary
from harvester.store.tables import conform, numbers, with_columns
from harvester.store.templates import template_id
from harvester.timeline import ALWAYS

WITHDRAWALS = pa.schema({"key": pa.string(), "at": pa.int64()})
"""The key of each row that an output withdrew, with the time in epoch microseconds."""


@dataclass(frozen=True)
class Copy:
    file: Path | None
    """None if the partition has no file, or if its file is gone."""
    summary: Summary
    details: Details
    templates: list[QueryTemplate]
    withdrawals: pa.Table = field(default_factory=WITHDRAWALS.empty_table)
    """Those that its history does not show."""
    written_at: int | None = None
    """When a file with no state was committed, if that is known for sure."""

    @property
    def has_history(self) -> bool:
        return bool(self.details.log.commits)


def copy_from_footer(dataset: Dataset, path: Path, file: pq.ParquetFile) -> Copy:
    """Make a copy of a file and what its footer says. It has no history, and nothing is held."""
    footer = Footer.of(file)
    templates = {
        int(id): QueryTemplate.stored(dataset.name, *own) for id, own in footer.templates.items()
    }
    stored = groups_from_json(footer.state.get("coverage", ()))
    # Its later commits and its pending work are unknown, so a run must ask CCEE again.
    coverage = [(id, entry._replace(state=State.NOT_HELD), ids) for id, entry, ids in stored]

    def with_queries(rows: pa.Table, offset: int) -> pa.Table:
        own = [each for each in footer.sources if offset <= each[-2] < offset + len(rows)]
        own = [[template_id(templates[id]), *rest] for id, *rest in own]
        places = pa.array([p - offset for each in own for p in range(*each[-2:])], pa.int64())
        which = pa.array([n for n, each in enumerate(own) for _ in range(*each[-2:])], pa.int64())
        types = sources_schema(dataset)
        columns = {
            f"_{name}": pa.array([each[n] for each in own], types.field(name).type).take(which)
            for n, name in enumerate(FOOTER_SOURCE)
        }
        columns["_start"] = columns["_start"].fill_null(ALWAYS.start)
        columns["_until"] = columns["_until"].fill_null(ALWAYS.end)
        return with_columns(rows.take(places), **columns)

    sources = packed(dataset, sources_in_file(dataset, file, with_queries))
    log = CommitLog(known_from_files=frozenset(footer.state.get("seen", ())))
    return Copy(
        path,
        Summary(state_of_file(path, file), coverage),
        Details(log, sources),
        list(templates.values()),
        written_at=footer.state.get("at"),
    )


def state_of_file(path: Path, file: pq.ParquetFile) -> PartitionState:
    """Return what a file says about itself. If it states no version, its checksum serves."""
    footer, sha256 = Footer.of(file), sha256_of(path)
    return PartitionState(
        file.metadata.num_rows,
        path.stat().st_size,
        sha256,
        written=footer.written,
        version=footer.state.get("version", sha256[:14]),
    )


def sources_in_file(
    dataset: Dataset, file: pq.ParquetFile, with_queries: Callable[[pa.Table, int], pa.Table]
) -> Iterator[pa.Table]:
    """Yield the sources of each row group's rows.

    `with_queries` is given the rows and the position of the first. It returns each row once for
    every query that returned it, with the columns that `incoming_schema` has about that query.
    """
    for group, offset in enumerate(group_offsets(file)[:-1]):
        rows = with_keys(dataset, conform(file.read_row_group(group), schema_of(dataset)))
        rows = with_queries(with_columns(rows, _id=numbers(len(rows), offset)), offset)
        yield stored_sources(dataset, rows)


def stored_sources(dataset: Dataset, rows: pa.Table) -> pa.Table:
    """Make the sources of a file's rows. Each is beside its query, and `_id` is its position."""
    sources = sources_of(dataset, with_columns(rows, _rank=numbers(len(rows))))
    facts = rows.select(["_harvested_at", "_transaction_id"]).take(sources["rank"])
    return with_columns(
        sources,
        position=sources["id"],
        harvested_at=facts["_harvested_at"].cast(pa.int64()),
        transaction_id=facts["_transaction_id"],
    )
