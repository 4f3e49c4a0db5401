"""Partition files and the journal's record of them, which change together or not at all."""

import time
from pathlib import Path
from uuid import uuid4

from harvester.catalog.model import Dataset
from harvester.errors import OutputError
from harvester.store.journal.records import Record, Records
from harvester.store.layout import Layout, Partition
from harvester.store.parquet import sha256_of

_RENAME_WAITS = (0.05, 0.1, 0.25, 0.5, 1, 2)


def _stat(path: Path) -> str:
    status = path.stat()
    return f"{status.st_size}:{status.st_mtime_ns}:{status.st_ctime_ns}"


class Files:
    def __init__(self, layout: Layout, records: Records) -> None:
        self._layout = layout
        self._records = records

    def row_count(self, dataset: Dataset) -> int:
        return sum(record.rows for record in self._records.of(dataset).values())

    def scratch(self) -> Path:
        return self._layout.scratch / f"{uuid4().hex}.tmp"

    def current(self, partition: Partition, record: Record | None) -> Path:
        """Where the recorded file should be: it may still await its swap."""
        if record and record.incoming and (self._layout.scratch / record.incoming).exists():
            return self._layout.scratch / record.incoming
        return self._layout.file(partition)

    def is_intact(self, partition: Partition, record: Record, thorough: bool = False) -> bool:
        """Whether the file is as recorded. Unless `thorough`, an untouched one is not read."""
        path = self.current(partition, record)
        if not path.is_file():
            return record.rows == 0 and record.is_format_1  # Which kept no empty file.
        untouched = not thorough and self.is_untouched(partition, record)
        return untouched or sha256_of(path) == record.sha256

    def is_untouched(self, partition: Partition, record: Record) -> bool:
        path = self._layout.file(partition)
        return path.is_file() and _stat(path) == record.stat

    def swap_in(self, partition: Partition, record: Record) -> None:
        """Put an intact file in its place, and spare later runs from reading it."""
        path, current = self._layout.file(partition), self.current(partition, record)
        if current != path:
            path.parent.mkdir(parents=True, exist_ok=True)
            _replace(current, path)
        stat = _stat(path) if path.is_file() else None
        if (record.incoming, record.stat) != (None, stat):
            self._records.update(partition, incoming=None, stat=stat)

    def clear_scratch(self) -> None:
        recorded = self._records.incoming()
        for path in self._layout.scratch.iterdir():
            if path.name not in recorded:
                path.unlink()

    def set_aside(self, partition: Partition) -> Path:
        """Move a file that cannot be trusted out of readers' way. It is never deleted."""
        kept = self._layout.private / "damaged" / f"{time.time_ns()}-{partition.dataset.name}.bin"
        kept.parent.mkdir(exist_ok=True)
        return self._layout.file(partition).replace(kept)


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
