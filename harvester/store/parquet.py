"""A partition's Parquet file.

Its footer repeats the row sources and the coverage as they were when the file was written. So a
file can be imported without its state: after the journal is lost, or an older one is restored.
"""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache, partial
from importlib.metadata import version
from itertools import accumulate
from pathlib import Path
from typing import Any

import orjson
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from harvester.catalog.model import Dataset
from harvester.soap.schema import schema_of
from harvester.store.batches import PARQUET_OPTIONS, Batch, row_groups
from harvester.store.sources import QUERY_SPAN
from harvester.store.tables import joined_ranges, sorted_by, with_columns

ORIGIN_KEY = b"ccee-harvester.origin"
SANDBOX = "sandbox"
SYNTHETIC_NOTICE = "Synthetic data from a sandbox. None of it comes from CCEE."
FOOTER_SOURCE = (*QUERY_SPAN, "is_requested", "added")
# Release 0.2 reads the first key, and fails on a name that it does not know.
ROWS_KEY, _STATE_KEY = b"ccee-harvester.rows", b"ccee-harvester.state"


@dataclass
class Footer:
    written: int = 0
    """The same as `PartitionState.written`. It is 0 if the file has no footer of ours."""
    templates: dict[str, Any] = field(default_factory=dict)
    sources: list[list[Any]] = field(default_factory=list)
    """Each is `FOOTER_SOURCE`, then the range of positions of the rows that have this source.
    A null span means that each row has its own span."""
    also: dict[str, str] = field(default_factory=dict)
    """The `_also` column, by the row's position."""
    state: dict[str, Any] = field(default_factory=dict)
    """The file's `version`, its `coverage`, the commits that it has `seen`, and the time of its
    commit (`at`), which is null if the clock was in doubt."""

    @classmethod
    def of(cls, file: pq.ParquetFile) -> "Footer":
        metadata = file.metadata.metadata or {}
        try:
            rows, state = orjson.loads(metadata[ROWS_KEY]), metadata.get(_STATE_KEY, b"{}")
            fields = (rows[name] for name in ("written", "scopes", "claims", "also"))
            return cls(*fields, orjson.loads(state))  # type: ignore[call-arg]
        except (KeyError, ValueError, TypeError):
            return cls()

    def write_to(self, writer: pq.ParquetWriter) -> None:
        rows = {
            "written": self.written,
            "scopes": self.templates,
            "claims": self.sources,
            "also": self.also,
        }
        metadata = {ROWS_KEY: orjson.dumps(rows), _STATE_KEY: orjson.dumps(self.state)}
        writer.add_key_value_metadata(metadata)

    def add(
        self, sources: pa.Table, spans: Mapping[str, pa.Array], also: pa.ChunkedArray, offset: int
    ) -> None:
        """Note the sources and `_also` of some rows, which come after `offset` other rows.

        `spans` has the `start` and `until` of each source's row.
        """
        is_own_span = pc.and_(*(pc.equal(spans[n], sources[n]) for n in spans)).fill_null(False)
        edges = {name: pc.if_else(is_own_span, None, sources[name]) for name in spans}
        first = pc.add(sources["position"], offset)
        table = with_columns(sources.select(FOOTER_SOURCE), **edges, first=first)
        table = sorted_by(with_columns(table, end=pc.add(first, 1)), ["template"])
        self.sources += [list(row.values()) for row in joined_ranges(table, "first", "end")]
        if also.null_count < len(also):
            texts = enumerate(also.to_pylist(), offset)
            self.also |= {str(place): text for place, text in texts if text}

    def also_column(self, offset: int, count: int) -> pa.Array:
        if not self.also:
            return pa.nulls(count, pa.string())
        return pa.array([self.also.get(str(offset + n)) for n in range(count)], pa.string())


@cache
def stored_schema(dataset: Dataset) -> pa.Schema:
    """Return the file's columns and `_also`, which the footer keeps.

    `_also` is JSON with all the values of an added id, for a row that several ids returned.
    """
    return schema_of(dataset).append(pa.field("_also", pa.string()))


def open_parquet(source: Path | pa.NativeFile) -> pq.ParquetFile:
    # With a relative path, pyarrow would take a colon for a URI's, and would expand a `~`.
    where = source.absolute() if isinstance(source, Path) else source
    return pq.ParquetFile(where, page_checksum_verification=True)


def rows_writer(path: Path, dataset: Dataset, origin: str) -> pq.ParquetWriter:
    metadata = {ORIGIN_KEY: origin.encode()}
    if origin == SANDBOX:
        metadata[b"ccee-harvester.notice"] = SYNTHETIC_NOTICE.encode()
    schema = schema_of(dataset).with_metadata(metadata)
    return pq.ParquetWriter(path.absolute(), schema, **PARQUET_OPTIONS)


def origin_of(file: pq.ParquetFile) -> str | None:
    """Return the host that the rows came from, or None if the harvester did not write the file."""
    origin = (file.metadata.metadata or {}).get(ORIGIN_KEY)
    return origin.decode(errors="replace") if origin else None


def sha256_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def fingerprint(schema: pa.Schema) -> str:
    declared = ";".join(f"{field.name}:{field.type}" for field in schema)
    return hashlib.sha256(declared.encode()).hexdigest()[:16]


@cache
def reader_of(dataset: Dataset) -> str:
    """Return text that changes when a new release or schema may read a reply differently."""
    return f"{version('ccee-harvester')}:{fingerprint(schema_of(dataset))}"


def is_readable(path: Path, dataset: Dataset) -> bool:
    """Return True if every page of the file can be read, and its columns are the dataset's."""
    schema = schema_of(dataset)
    try:
        with open_parquet(path) as file:
            shared = [name for name in schema.names if name in file.schema_arrow.names]
            for batch in file.iter_batches(columns=shared, use_threads=False):
                batch.cast(pa.schema(map(schema.field, batch.schema.names)))
            return dataset.key[0] in shared
    except PermissionError:
        raise
    except (OSError, pa.ArrowException, UnicodeError):
        return False


def group_offsets(file: pq.ParquetFile) -> list[int]:
    """Return the position of each row group's first row, and then the number of rows."""
    sizes = (file.metadata.row_group(group).num_rows for group in range(file.num_row_groups))
    return list(accumulate(sizes, initial=0))


def stored_batches(file: pq.ParquetFile, dataset: Dataset) -> list[Batch]:
    """Return the file's row groups, under `stored_schema`."""
    footer = Footer.of(file)

    def load(batch: Batch, offset: int) -> pa.Table:
        rows = batch.load()
        return with_columns(rows, _also=footer.also_column(offset, len(rows)))

    batches = row_groups(file, schema_of(dataset), dataset.key[0])
    return [
        Batch(batch.column, batch.counts, partial(load, batch, offset))
        for batch, offset in zip(batches, group_offsets(file), strict=False)
    ]
