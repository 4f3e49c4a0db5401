"""Mirrors the datasets to a folder or an object store.

A file that another output put there is merged into ours before ours replaces it.
"""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import pyarrow as pa

from harvester.catalog import DATASETS
from harvester.catalog.model import Dataset
from harvester.errors import JobError, OutputError
from harvester.lake.manifest import MANIFEST, Manifest
from harvester.objects.address import Folder, Remote, address_of
from harvester.objects.base import Conflict, Listed, Objects, StoreError
from harvester.store.journal.records import Record
from harvester.store.layout import FILE_NAME, Layout, Partition
from harvester.store.lost import loss_of
from harvester.store.output import Output
from harvester.store.parquet import (
    SANDBOX,
    SYNTHETIC_NOTICE,
    is_readable,
    open_parquet,
    origin_of,
    sha256_of,
)
from harvester.store.write.repair import Repairs, is_another_version, repair, take_in
from harvester.text import printable
from harvester.timeline import ALWAYS

_NOTICE = Layout(Path()).synthetic_notice.name
_BLOCK_BYTES = 1 << 20
_ATTEMPTS = 3
_ERRORS = (OSError, ValueError, ImportError, pa.ArrowException)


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

    def take_in(
        self,
        output: Output,
        datasets: Collection[Dataset],
        run: int,
        repairs: Repairs,
        stopping: Callable[[], bool],
    ) -> None:
        """Merge into the output what others have put in the lake. `mirror` reports any trouble."""
        with suppress(OutputError), self._worded():
            self._connect(output, run, repairs, stopping).visit(datasets, send=False)

    def mirror(
        self, output: Output, run: int, stopping: Callable[[], bool]
    ) -> tuple[int, str | None]:
        """Returns the number of files sent, and why not all were, if so."""
        repairs = repair(output, output.datasets(), run=run)
        mirror = None
        try:
            with self._worded():
                mirror = self._connect(output, run, repairs, stopping)
                mirror.visit(output.datasets(), send=True)
        except OutputError as error:
            return mirror.sent if mirror else 0, str(error)
        return mirror.sent, None

    def _connect(
        self, output: Output, run: int, repairs: Repairs, stopping: Callable[[], bool]
    ) -> "_Mirror":
        return _Mirror(self._address.connect(), output, run, repairs, stopping)

    @contextmanager
    def _worded(self) -> Iterator[None]:
        try:
            yield
            return
        except _Refusal as refusal:
            message = self._address.without_secrets(str(refusal))
        except StoreError as error:
            raise OutputError(f"cannot publish to {error}") from None
        except _ERRORS as error:
            message = _cannot_publish(self._address.without_secrets(str(error)))
        raise OutputError(f"{self._address}: {message}") from None


def _cannot_publish(cause: str) -> str:
    return (
        f"cannot publish ({printable(cause, 400)}): check the address, the credentials and "
        "the right to write there, then run again. The output folder is whole"
    )


class _Mirror:
    def __init__(
        self,
        objects: Objects,
        output: Output,
        run: int,
        repairs: Repairs,
        stopping: Callable[[], bool],
    ) -> None:
        self._objects = objects
        self._output = output
        self._run = run
        self._repairs = repairs
        self._stopping = stopping
        self._manifest = Manifest(objects, output.origin or "")
        self._troubles: list[str] = []
        self.sent = 0

    def visit(self, datasets: Collection[Dataset], send: bool) -> None:
        self._claim(send)
        with suppress(_Stopped):
            for dataset in datasets:
                listed = self._objects.listing(dataset.name)
                there = (Partition.named(dataset, name.partition("/")[2]) for name in listed)
                partitions = {*filter(None, there), *self._output.records.of(dataset)}
                for partition in sorted(partitions, key=lambda p: p.span):
                    self._visit(partition, listed.get(str(partition)), send)
        if send:
            self._manifest.save()
        if self._troubles:
            more = len(self._troubles) - 1
            raise _Refusal(self._troubles[0] + (f" ({more} more were not sent)" if more else ""))

    def _claim(self, send: bool) -> None:
        in_root, ours = self._objects.top_names(), self._output.origin
        origin = self._manifest.load() if MANIFEST in in_root else None
        origin = origin or (SANDBOX if _NOTICE in in_root else self._origin_of_files())
        if origin not in (None, ours):
            raise _Refusal(
                f"this lake holds {printable(str(origin), 80)} data and cannot take {ours} data: "
                "publish to another folder or prefix"
            )
        if send:
            if self._output.is_synthetic and _NOTICE not in in_root:
                self._objects.write(_NOTICE, f"{SYNTHETIC_NOTICE}\n".encode(), None)
            self._manifest.save()

    def _origin_of_files(self) -> str | None:
        folders = sorted(self._objects.top_names().intersection(DATASETS))
        names = (n for folder in folders for n in self._objects.listing(folder))
        origins = (self._origin_of(name) for name in names if name.endswith(FILE_NAME))
        return next(filter(None, origins), None)

    def _origin_of(self, name: str) -> str | None:
        copy = self._output.files.scratch()
        try:
            self._objects.download(name, copy)
            with suppress(pa.ArrowInvalid), open_parquet(copy) as file:
                return origin_of(file)
            return None
        finally:
            copy.unlink(missing_ok=True)

    def _visit(self, partition: Partition, there: Listed | None, send: bool) -> None:
        """Trouble with one partition keeps no other from the lake."""
        for attempts_left in reversed(range(_ATTEMPTS)):
            if self._stopping():
                raise _Stopped
            try:
                return self._exchange(partition, there, send)
            except (_Refusal, OutputError) as refusal:
                if isinstance(refusal, StoreError) and refusal.is_unreachable:
                    raise
                return self._troubles.append(f"{partition} was not sent: {refusal}")
            except (*_ERRORS, Conflict) as error:
                # This also ends the whole visit at once, if it is the lake that is down.
                there = self._objects.listing(partition.dataset.name).get(str(partition))
                if not attempts_left:
                    self._troubles.append(f"{partition}: {_cannot_publish(str(error))}")
        return None

    def _exchange(self, partition: Partition, there: Listed | None, send: bool) -> None:
        output, name = self._output, str(partition)
        if blocked := self._repairs.blocked.get(partition):
            raise _Refusal(blocked)
        record, listed = output.records.get(partition), self._manifest.sha256.get(name)
        version = None if there is None else f"{listed}:{there.size}"
        if record and version == record.version and not record.lost:
            return self._note_sent(partition, record, record.version)
        if version and not (record and version == record.sent and not record.lost):
            version, record = self._take_in(partition, record), output.records.get(partition)
        if (
            not send
            or not record
            or not (path := output.files.current(partition, record)).is_file()
        ):
            return None
        if version != record.version:
            if loss := loss_of(output, partition, record):
                raise _Refusal(str(loss))
            windows = (query.window for query in output.coverage.disputed(partition.dataset))
            if any(window.overlaps(record.asked or ALWAYS) for window in windows):
                raise _Refusal(
                    "the lake and this output disagree on some of its rows: run any job for "
                    f"{partition.dataset.name} with this output, which asks CCEE about them"
                )
            if not output.files.is_intact(partition, record, thorough=True):
                raise _Refusal(
                    "it is not the file that the journal recorded: `harvester rebuild` restores it"
                )
            self._objects.write(name, b"".join(self._blocks(path)), there.tag if there else "")
            self.sent += 1
        self._manifest.note(name, record.sha256)
        return self._note_sent(partition, record, record.version)

    def _take_in(self, partition: Partition, record: Record | None) -> str:
        """Returns the version of the lake's file."""
        output, copy = self._output, self._output.files.scratch()
        try:
            self._objects.download(str(partition), copy)
            version = f"{sha256_of(copy)}:{copy.stat().st_size}"
            if record and not record.lost and version in (record.version, record.sent):
                return version
            if self._is_a_harvesters(partition, copy):
                if (
                    not record
                    or version == record.sent
                    or is_another_version(output, partition, record, copy)
                ):
                    take_in(output, partition, copy, self._run, self._repairs)
            elif str(partition) not in self._manifest.sha256:
                raise _Refusal(
                    "the lake has another's file of that name: move it away, or publish elsewhere"
                )
        finally:
            if copy.name not in output.records.incoming():
                copy.unlink(missing_ok=True)
        had_lost = bool(record and record.lost)
        if record := output.records.get(partition):
            if had_lost and not record.lost:
                self._repairs.notes.append(f"{partition}: its lost rows are back, from the lake")
            self._note_sent(partition, record, version)
        return version

    def _is_a_harvesters(self, partition: Partition, copy: Path) -> bool:
        if not is_readable(copy, partition.dataset):
            return False
        with open_parquet(copy) as file:
            return origin_of(file) == self._output.origin

    def _note_sent(self, partition: Partition, record: Record, version: str) -> None:
        if record.sent != version:
            self._output.records.update(partition, sent=version)

    def _blocks(self, path: Path) -> Iterator[bytes]:
        with path.open("rb") as file:
            while block := file.read(_BLOCK_BYTES):
                if self._stopping():
                    raise _Stopped
                yield block
