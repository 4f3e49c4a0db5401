"""A partition's Parquet file. Its footer says which queries returned its rows, so that the file
can be taken in without a journal: from a lake, from a backup, or after the journal is lost."""

import hashlib
from collections.abc import Iterator, Mapping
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
from harvester.soap.query import Scope
from harvester.soap.schema import schema_of
from harvester.store.claims import runs
from harvester.store.journal import Journal
from harvester.store.offers import COPIED, keyed, offer_schema, unknown_offers
from harvester.store.pieces import WRITING, Piece, conform, in_order, row_groups, with_columns
from harvester.timeline import ALWAYS

ORIGIN_KEY = b"ccee-harvester.origin"
SANDBOX = "sandbox"
SYNTHETIC_NOTICE = "Synthetic data from a sandbox. None of it comes from CCEE."
_FOOTER_KEY = b"ccee-harvester.rows"
_RUN = ("scope", "subject", "start", "until", "own", "added", "position", "after")


@dataclass
class Footer:
    written: int | None = None
    """Epoch microseconds. None in a format 1 file, which says nothing else either."""
    gone: list[int] = field(default_factory=list)
    """The `_harvested_at` of each reply of which a row has been superseded or withdrawn."""
    scopes: dict[str, tuple[str, str, int]] = field(default_factory=dict)
    claims: list[list[Any]] = field(default_factory=list)
    """Each is `_RUN`: one claim on a run of rows. With no window, each row has its own span."""
    also: dict[str, str] = field(default_factory=dict)
    """`_also`, by the row's position."""

    @classmethod
    def of(cls, file: pq.ParquetFile) -> "Footer":
        text = (file.metadata.metadata or {}).get(_FOOTER_KEY)
        try:
            return cls(**orjson.loads(text)) if text else cls()
        except (ValueError, TypeError):
            return cls()

    def add(
        self, claims: pa.Table, spans: Mapping[str, pa.Array], also: pa.ChunkedArray, offset: int
    ) -> None:
        """`claims` point into some rows, which come after `offset` others. `spans` are the `start`
        and `until` of each claim's row."""
        is_own_span = pc.and_(*(pc.equal(spans[n], claims[n]) for n in spans)).fill_null(False)
        edges = {name: pc.if_else(is_own_span, None, claims[name]) for name in spans}
        position = pc.add(claims["position"], offset)
        table = with_columns(claims, **edges, position=position, after=pc.add(position, 1))
        table = in_order(table.select(_RUN), ["scope"])
        self.claims += [list(run.values()) for run in runs(table, "position", "after")]
        if also.null_count < len(also):
            texts = enumerate(also.to_pylist(), offset)
            self.also |= {str(place): text for place, text in texts if text}

    def write_to(self, writer: pq.ParquetWriter, scopes: dict[int, Scope]) -> None:
        for id in sorted({claim[0] for claim in self.claims}):
            scope = scopes[id]
            self.scopes[str(id)] = scope.by or "", scope.filters_json, scope.profile
        writer.add_key_value_metadata({_FOOTER_KEY: orjson.dumps(vars(self))})

    def also_column(self, offset: int, count: int) -> pa.Array:
        if not self.also:
            return pa.nulls(count, pa.string())
        return pa.array([self.also.get(str(offset + n)) for n in range(count)], pa.string())


def open_parquet(source: Path | pa.NativeFile) -> pq.ParquetFile:
    # Absolute, or pyarrow would take a colon for a URI's, and expand a `~`.
    where = source.absolute() if isinstance(source, Path) else source
    return pq.ParquetFile(where, page_checksum_verification=True)


def rows_writer(path: Path, dataset: Dataset, origin: str) -> pq.ParquetWriter:
    metadata = {ORIGIN_KEY: origin.encode()}
    if origin == SANDBOX:
        metadata[b"ccee-harvester.notice"] = SYNTHETIC_NOTICE.encode()
    schema = schema_of(dataset).with_metadata(metadata)
    return pq.ParquetWriter(path.absolute(), schema, **WRITING)


def origin_of(file: pq.ParquetFile) -> str | None:
    """None where the harvester did not write it."""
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
    return f"{version('ccee-harvester')}:{fingerprint(schema_of(dataset))}"


def is_readable(path: Path, dataset: Dataset) -> bool:
    """Whether every page of the file reads, and its columns are the dataset's."""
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
    sizes = (file.metadata.row_group(group).num_rows for group in range(file.num_row_groups))
    return list(accumulate(sizes, initial=0))


def row_pieces(file: pq.ParquetFile, dataset: Dataset) -> list[Piece]:
    """The file's rows, with `_also`."""
    footer = Footer.of(file)

    def load(piece: Piece, offset: int) -> pa.Table:
        rows = piece.load()
        return with_columns(rows, _also=footer.also_column(offset, len(rows)))

    pieces = row_groups(file, schema_of(dataset), dataset.key[0])
    return [
        Piece(piece.lead, piece.counts, partial(load, piece, offset))
        for piece, offset in zip(pieces, group_offsets(file), strict=False)
    ]


def offers_in(file: pq.ParquetFile, dataset: Dataset, journal: Journal) -> Iterator[pa.Table]:
    """The file's rows as offers, a row group at a time."""
    footer, schema = Footer.of(file), offer_schema(dataset)
    scopes = {
        int(id): journal.scope_id(Scope.stored(dataset.name, *fields))
        for id, fields in footer.scopes.items()
    }
    for group, offset in enumerate(group_offsets(file)[:-1]):
        rows = keyed(dataset, conform(file.read_row_group(group), schema_of(dataset)))
        if footer.written is None:
            yield unknown_offers(journal, dataset, rows)
            continue
        own = [c for c in footer.claims if offset <= c[-2] < offset + len(rows)]
        claims = [[scopes[c[0]], *c[1:-2]] for c in own]
        positions = pa.array([p - offset for c in own for p in range(*c[-2:])], pa.int64())
        of_claim = pa.array([n for n, c in enumerate(own) for _ in range(*c[-2:])], pa.int64())
        columns = {
            f"_{name}": pa.array([c[n] for c in claims], schema.field(f"_{name}").type).take(
                of_claim
            )
            for n, name in enumerate(_RUN[:-2])
        }
        columns["_start"] = columns["_start"].fill_null(ALWAYS.start)
        columns["_until"] = columns["_until"].fill_null(ALWAYS.end)
        rows = with_columns(
            rows.take(positions), **columns, _rank=pa.repeat(COPIED, len(positions))
        )
        yield conform(rows, schema)
