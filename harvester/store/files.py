"""An output's partition files. A file and its recorded state change together or not at all."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from uuid import uuid4

from harvester.catalog.model import Dataset
from harvester.errors import OutputError
from harvester.store.journal.states import States
from harvester.store.layout import Layout, Partition, file_status
from harvester.store.parquet import sha256_of
from harvester.store.state import PartitionState

_RENAME_WAITS = (0.05, 0.1, 0.25, 0.5, 1, 2)


class Files:
    """The files of an output folder. A lake's subclass downloads each when it is needed."""

    def __init__(self, layout: Layout, states: States) -> None:
        self._layout = layout
        self._states = states

    def listing(self, dataset: Dataset) -> dict[str, int]:
        """Return the size of every file in a dataset's folder, by its path below that folder."""
        return self._layout.files(dataset)

    def shown(self, name: object = "") -> Path | str:
        """Return where a user finds the output, or the file or folder of that name in it."""
        return self._layout.root / str(name)

    def is_here(self, partition: Partition) -> bool:
        """Return True if `fetch` has nothing to do."""
        return True

    def fetch(self, partition: Partition) -> None:
        """Make sure that the partition's file is on this machine. This may update its state."""

    def release(self, partition: Partition) -> None:
        """Say that a fetched file is not needed any more."""

    @contextmanager
    def opened(self, partition: Partition) -> Iterator[Path]:
        """Yield the path at which the partition's file can be read, if it has one."""
        self.fetch(partition)
        try:
            yield self._layout.file(partition)
        finally:
            self.release(partition)

    def present(self, dataset: Dataset) -> dict[Partition, int]:
        """Return the partitions that have a file, in time order, each with the file's size."""
        named = ((Partition.named(dataset, n), size) for n, size in self.listing(dataset).items())
        return dict(sorted((partition, size) for partition, size in named if partition))

    def others(self, dataset: Dataset) -> dict[str, int]:
        """Return the files in the dataset's folder that are no partition's, with their sizes."""
        files = sorted(self.listing(dataset).items())
        return {f"{dataset.name}/{n}": size for n, size in files if not Partition.named(dataset, n)}

    def foreign(self, dataset: Dataset) -> list[str]:
        """Return a message for each Parquet file in the dataset's folder that is no partition's."""
        names = (name for name in self.others(dataset) if name.endswith(".parquet"))
        return [foreign_file_message(self.shown(name)) for name in names]

    def row_count(self, dataset: Dataset) -> int:
        return sum(state.rows for state in self._states.of(dataset).values())

    def scratch(self) -> Path:
        """Return a new name for a file of work in progress."""
        return self._layout.scratch / f"{uuid4().hex}.tmp"

    def current(self, partition: Partition) -> Path:
        """Return where the recorded file should be. A kill may have left it in `scratch`."""
        name = self._states.local(partition, "scratch_file")
        if name and file_status(self._layout.scratch / name):
            return self._layout.scratch / name
        return self._layout.file(partition)

    def is_intact(
        self, partition: Partition, state: PartitionState, thorough: bool = False
    ) -> bool:
        """Return True if the file is as recorded. An untouched one is read only if `thorough`."""
        path = self.current(partition)
        if not file_status(path):
            return not state.sha256
        return (not thorough and self.is_untouched(partition)) or sha256_of(path) == state.sha256

    def is_untouched(self, partition: Partition) -> bool:
        """Return True if the file has the size and times that it had when it was last checked."""
        stat = _stat(self._layout.file(partition))
        return stat is not None and stat == self._states.local(partition, "file_stat")

    def expect(self, partition: Partition, path: Path) -> None:
        """Record that this file is the partition's. Call it in the transaction of the commit."""
        is_in_place = path == self._layout.file(partition)
        self._states.set_local(partition, "scratch_file", None if is_in_place else path.name)
        self._states.set_local(partition, "file_stat", None)

    def swap_in(self, partition: Partition) -> None:
        """Rename an intact file into its place, and spare later runs from reading it."""
        path, current = self._layout.file(partition), self.current(partition)
        if current != path:
            path.parent.mkdir(parents=True, exist_ok=True)
            _replace(current, path)
        self._states.set_local(partition, "scratch_file", None)
        self._states.set_local(partition, "file_stat", _stat(path))

    def clear_scratch(self) -> None:
        recorded = self._states.scratch_files()
        for path in self._layout.scratch.iterdir():
            if path.name not in recorded:
                discard(path)

    def set_aside(self, partition: Partition) -> Path:
        """Move a file that cannot be trusted out of readers' way. It is never deleted."""
        kept = self._layout.private / "damaged" / f"{time.time_ns()}-{partition.dataset.name}.bin"
        kept.parent.mkdir(exist_ok=True)
        return self._layout.file(partition).replace(kept)


def foreign_file_message(place: object) -> str:
    return f"{place} is not ours, and readers would count its rows: move it away"


def discard(scratch_file: Path) -> None:
    """Delete a scratch file. If another program holds it open, a later run deletes it."""
    with suppress(OSError):
        scratch_file.unlink()


def _stat(path: Path) -> str | None:
    status = file_status(path)
    return f"{status.st_size}:{status.st_mtime_ns}:{status.st_ctime_ns}" if status else None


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
