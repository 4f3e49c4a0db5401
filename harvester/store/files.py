"""Partition files and the journal's record of them, which change together or not at all."""

import hashlib
import os
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from harvester.catalog import DATASETS
from harvester.catalog.model import Dataset
from harvester.errors import OutputError
from harvester.soap.schema import schema_of
from harvester.store.database import Database
from harvester.store.layout import Layout, Partition

ORIGIN_KEY = b"ccee-harvester.origin"
_RENAME_WAITS = (0.05, 0.1, 0.25, 0.5, 1, 2)
_ROW = "dataset = ? AND name = ?"


@dataclass(frozen=True)
class FileRecord:
    rows: int
    size: int
    sha256: str
    schema: str
    stamp: str | None
    incoming: str | None


def sha256_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def fingerprint(schema: pa.Schema) -> str:
    declared = ";".join(f"{field.name}:{field.type}" for field in schema)
    return hashlib.sha256(declared.encode()).hexdigest()[:16]


def open_parquet(source: Path | pa.NativeFile) -> pq.ParquetFile:
    return pq.ParquetFile(source, page_checksum_verification=True)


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


def _stamp(path: Path) -> str:
    status = path.stat()
    return f"{status.st_size}:{status.st_mtime_ns}:{status.st_ctime_ns}"


class Files:
    def __init__(self, layout: Layout, database: Database) -> None:
        self._layout = layout
        self._database = database

    def records(self, dataset: Dataset) -> dict[Partition, FileRecord]:
        sql = "SELECT name, rows, size, sha256, schema, stamp, incoming FROM file WHERE dataset = ?"
        rows = self._database.rows(sql, dataset.name)
        return {Partition(dataset, name): FileRecord(*rest) for name, *rest in rows}

    def row_count(self, dataset: Dataset) -> int:
        return sum(record.rows for record in self.records(dataset).values())

    def claims(self, partition: Partition) -> pq.ParquetFile | None:
        blob = self._database.value(f"SELECT claims FROM file WHERE {_ROW}", *_names(partition))
        return open_parquet(pa.BufferReader(blob)) if blob else None

    def matches(self, partition: Partition, record: FileRecord, trust_stamp: bool = True) -> bool:
        """Whether the file is as the journal recorded it. An untouched file is not read."""
        path = self._layout.file(partition)
        if not path.exists():
            return record.rows == 0
        return (trust_stamp and _stamp(path) == record.stamp) or sha256_of(path) == record.sha256

    def restamp(self, partition: Partition, record: FileRecord) -> None:
        """Spare the next run from reading a file that was only copied or touched."""
        path = self._layout.file(partition)
        if record.rows and (stamp := _stamp(path)) != record.stamp:
            self._database.run(f"UPDATE file SET stamp = ? WHERE {_ROW}", stamp, *_names(partition))

    def commit(self, partition: Partition, incoming: Path, rows: int, claims: pa.Buffer) -> None:
        """Record a finished scratch file, then swap it in. A kill between the two is mended."""
        with incoming.open("r+b") as file:
            os.fsync(file.fileno())
        facts = (rows, incoming.stat().st_size, sha256_of(incoming))
        schema = fingerprint(schema_of(partition.dataset))
        with self._database.transaction():
            self._database.run(
                "INSERT OR REPLACE INTO file VALUES (?, ?, ?, ?, ?, ?, NULL, ?, ?)",
                *(*_names(partition), *facts, schema, incoming.name, memoryview(claims)),
            )
            self._database.run("UPDATE change SET pending = NULL WHERE pending = ?", incoming.name)
        self._swap_in(partition, incoming, rows)

    def finish_interrupted(self) -> None:
        """Swap in what was committed, and clear away what was not."""
        sql = "SELECT dataset, name, incoming, rows FROM file WHERE incoming IS NOT NULL"
        for dataset, name, incoming, rows in self._database.rows(sql):
            self._swap_in(Partition(DATASETS[dataset], name), self._layout.scratch / incoming, rows)
        self._database.run("DELETE FROM change WHERE pending IS NOT NULL")
        self.clear_scratch()

    def clear_scratch(self) -> None:
        committed = {name for (name,) in self._database.rows("SELECT incoming FROM file")}
        for path in self._layout.scratch.iterdir():
            if path.name not in committed:
                path.unlink()

    def set_aside(self, partition: Partition) -> Path:
        """Move a file that cannot be read out of readers' way. It is never deleted."""
        kept = self._layout.private / "damaged" / f"{time.time_ns()}-{partition.dataset.name}.bin"
        kept.parent.mkdir(exist_ok=True)
        return self._layout.file(partition).replace(kept)

    def _swap_in(self, partition: Partition, incoming: Path, rows: int) -> None:
        path, stamp = self._layout.file(partition), None
        if rows == 0:
            path.unlink(missing_ok=True)
            incoming.unlink(missing_ok=True)
            self._remove_empty_folders(path)
        elif incoming.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            _replace(incoming, path)
            stamp = _stamp(path)
        sql = f"UPDATE file SET incoming = NULL, stamp = ? WHERE {_ROW}"
        self._database.run(sql, stamp, *_names(partition))

    def _remove_empty_folders(self, path: Path) -> None:
        with suppress(OSError):
            for folder in path.relative_to(self._layout.root).parents[:-1]:
                (self._layout.root / folder).rmdir()


def _names(partition: Partition) -> tuple[str, str]:
    return partition.dataset.name, partition.name


def _replace(source: Path, target: Path) -> None:
    # Windows refuses the rename while a reader has the old file open.
    for wait in (*_RENAME_WAITS, 0):
        try:
            source.replace(target)
            return
        except PermissionError:
            time.sleep(wait)
    raise OutputError(
        f"{target}: cannot replace this file: close the program that has it open, or make its "
        "folder writable, and run again. The old file is whole"
    )
