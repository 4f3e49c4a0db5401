"""Mirrors the datasets to a folder or an object store."""

import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

import orjson
import pyarrow as pa

from harvester.catalog import DATASETS
from harvester.errors import JobError, OutputError
from harvester.lake.address import Folder, Remote, address_of
from harvester.lake.objects import Objects
from harvester.store.files import FileRecord
from harvester.store.layout import FILE_NAME, Layout, Partition
from harvester.store.output import Output
from harvester.store.writer import SANDBOX, SYNTHETIC_NOTICE
from harvester.text import printable

MANIFEST = "_harvester_lake.json"
"""The lake's origin, and the checksum of each object that we wrote. It lies in the lake, so that
it cannot outlive what it describes."""
_UNSURE = ""
"""In place of a checksum, while an object may be either the old one or the new."""
_NOTICE = Layout(Path()).synthetic_notice.name
_BLOCK_BYTES = 1 << 20
_CHECKPOINT_SECONDS = 10


class _Refusal(Exception):
    """Why the mirror is not whole, with its remedy."""


class _Stopped(Exception):
    pass


class Lake:
    def __init__(self, address: Folder | Remote) -> None:
        self._address = address

    @classmethod
    def at(cls, uri: str) -> "Lake":
        """Checks the URI without contacting it. Raises JobError."""
        return cls(address_of(uri))

    def require_apart_from(self, output: Path) -> None:
        """Raises JobError where the lake is an output folder, or one lies in the other's data."""
        if not isinstance(self._address, Folder):
            return
        lake, output = self._address.path.resolve(), output.resolve()
        is_an_output = lake == output or Layout(lake).journal.exists()
        if is_an_output or Layout(output).owns(lake) or Layout(lake).owns(output):
            raise JobError(
                f"{self._address}: the lake must stand apart from output folders and their "
                "datasets: publish to another folder"
            )

    def mirror(self, output: Output, stopping: Callable[[], bool]) -> int:
        """Returns the number of files sent. Raises OutputError."""
        try:
            return _Mirror(Objects(*self._address.connect()), output, stopping).run()
        except _Refusal as refusal:
            message = str(refusal)
        except (OSError, ValueError, ImportError, pa.ArrowException) as error:
            cause = printable(self._address.without_secrets(str(error)), 400)
            message = (
                f"cannot publish ({cause}): check the address, the credentials and the right to "
                "write there, then run again. The output folder is whole"
            )
        # Raised out here, so that it does not carry the library's error and the URI in it.
        raise OutputError(f"{self._address}: {message}")


class _Mirror:
    def __init__(self, objects: Objects, output: Output, stopping: Callable[[], bool]) -> None:
        self._objects = objects
        self._output = output
        self._stopping = stopping
        self._checksums: dict[str, str] = {}
        self._saved: dict[str, str] | None = None
        self._saved_at = time.monotonic()
        self._skipped: list[str] = []
        self._sent = 0

    def run(self) -> int:
        self._claim()
        records: dict[Partition, FileRecord] = {}
        sizes: dict[str, int] = {}
        for dataset in self._output.datasets():
            records |= self._output.files.records(dataset)
            sizes |= self._objects.sizes(dataset.name)
        due = [p for p, record in records.items() if self._is_due(p, record, sizes.get(str(p)))]
        with suppress(_Stopped):
            self._send([p for p in due if self._may_send(p, records[p], str(p) in sizes)], records)
            # Only what the journal saw go: a new output folder must not empty the lake.
            self._remove([str(p) for p, record in records.items() if not record.rows], sizes)
        self._save()
        if self._skipped:
            more = len(self._skipped) - 1
            raise _Refusal(self._skipped[0] + (f" ({more} more were not sent)" if more else ""))
        return self._sent

    def _claim(self) -> None:
        in_root, ours = self._objects.sizes(), self._output.origin
        origin = self._load() if MANIFEST in in_root else None
        origin = origin or (SANDBOX if _NOTICE in in_root else self._origin_of_files())
        if origin not in (None, ours):
            raise _Refusal(
                f"this lake holds {printable(str(origin), 80)} data and cannot take {ours} data: "
                "publish to another folder or prefix"
            )
        self._objects.clear_incoming()
        if self._output.is_synthetic and _NOTICE not in in_root:
            self._objects.put(_NOTICE, [f"{SYNTHETIC_NOTICE}\n".encode()])

    def _load(self) -> str | None:
        """Returns the lake's origin. A damaged manifest counts as none: all is sent again."""
        content = self._objects.get(MANIFEST)
        try:
            manifest = orjson.loads(content)
            origin, self._checksums = str(manifest["origin"]), dict(manifest["sha256"])
        except (ValueError, KeyError, TypeError):
            return None
        self._saved = dict(self._checksums)
        return origin

    def _save(self) -> None:
        if self._checksums != self._saved:
            manifest = {"origin": self._output.origin, "sha256": self._checksums}
            layout = orjson.OPT_INDENT_2 | orjson.OPT_SORT_KEYS
            self._objects.put(MANIFEST, [orjson.dumps(manifest, option=layout)])
            self._saved, self._saved_at = dict(self._checksums), time.monotonic()

    def _origin_of_files(self) -> str | None:
        folders = sorted(self._objects.folders().intersection(DATASETS))
        names = (n for folder in folders for n in self._objects.sizes(folder))
        origins = (self._objects.origin_of(name) for name in names if name.endswith(FILE_NAME))
        return next(filter(None, origins), None)

    def _is_due(self, partition: Partition, record: FileRecord, size: int | None) -> bool:
        held = (self._checksums.get(str(partition)), size)
        return record.rows > 0 and held != (record.sha256, record.size)

    def _may_send(self, partition: Partition, record: FileRecord, replaces: bool) -> bool:
        if self._stopping():
            raise _Stopped
        if not self._output.files.matches(partition, record, trust_stamp=False):
            self._skipped.append(
                f"{partition} was not sent, because it is not the file that the journal "
                "recorded: `harvester rebuild` restores it"
            )
        elif replaces and not self._is_ours(str(partition)):
            self._skipped.append(
                f"{partition} was not sent, because the lake has another's file of that name: "
                "move it away, or publish elsewhere"
            )
        else:
            return True
        return False

    def _is_ours(self, name: str) -> bool:
        return name in self._checksums or self._objects.origin_of(name) == self._output.origin

    def _send(self, partitions: list[Partition], records: dict[Partition, FileRecord]) -> None:
        self._checksums |= dict.fromkeys(map(str, partitions), _UNSURE)
        self._save()
        for partition in partitions:
            self._objects.put(str(partition), self._blocks(self._output.layout.file(partition)))
            self._checksums[str(partition)] = records[partition].sha256
            self._sent += 1
            if time.monotonic() - self._saved_at > _CHECKPOINT_SECONDS:
                self._save()

    def _blocks(self, path: Path) -> Iterator[bytes]:
        with path.open("rb") as file:
            while block := file.read(_BLOCK_BYTES):
                if self._stopping():
                    raise _Stopped
                yield block

    def _remove(self, names: list[str], sizes: dict[str, int]) -> None:
        for name in names:
            if name in sizes and self._is_ours(name):
                self._objects.delete(name)
            self._checksums.pop(name, None)
