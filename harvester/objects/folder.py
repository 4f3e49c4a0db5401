"""A lake in a folder, with conditional writes that are atomic between processes."""

import errno
import itertools
import os
import stat
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import TypeVar
from uuid import uuid4

from filelock import BaseFileLock, FileLock, Timeout

from harvester.objects.base import (
    BLOCK_BYTES,
    INCOMING,
    Conflict,
    Explanation,
    Listed,
    Objects,
    Opened,
)

_Result = TypeVar("_Result")
_LOCK_SECONDS = 60
# Windows refuses to replace a file while a reader has it open, and to open it during the rename.
_BUSY_WAITS = (0.01, 0.05, 0.2, 0.5, 1, 2, 4) if os.name == "nt" else ()
_REMEDIES = {
    errno.ENOSPC: "free some space on its disk",
    errno.EROFS: "mount its disk for writing, or use another folder",
    errno.ENOTDIR: "a file is in the place of a folder, so move it away",
    errno.EEXIST: "a file is in the place of a folder, so move it away",
    errno.EISDIR: "a folder is in the place of the file, so move it away",
    errno.EXDEV: "keep the whole lake on one file system",
}


class _LeadsOutside(Exception):
    """A folder of the lake is a link to a place outside the lake."""


class FolderObjects(Objects):
    def __init__(self, root: Path) -> None:
        super().__init__(str(root))
        self._root = Path(os.path.realpath(root))
        self._has_cleared = False

    def local_path(self, name: str) -> Path:
        super().local_path(name)
        return self._root / name

    def _listing(self, folder: str) -> dict[str, Listed]:
        found = {}
        start = self._root / folder
        if folder and _file_status(start):
            return {}
        # Unlike `rglob`, this reports a folder that may not be read.
        for parent, _, names in os.walk(start, onerror=_raise_unless_absent, followlinks=True):
            for path in (Path(parent, name) for name in names):
                if status := _file_status(path):
                    name = path.relative_to(self._root).as_posix()
                    found[name] = Listed(status.st_size, _tag(status))
        return found

    def _top_names(self) -> set[str]:
        try:
            return {path.name for path in self._root.iterdir()}
        except FileNotFoundError:
            return set()

    @contextmanager
    def _open(self, name: str) -> Iterator[Opened]:
        path = self._root / name
        if not _file_status(path):
            raise FileNotFoundError(name)
        with _when_not_busy(lambda: path.open("rb")) as file:
            status = os.fstat(file.fileno())
            yield Opened(status.st_size, _tag(status), iter(partial(file.read, BLOCK_BYTES), b""))

    def _write(self, name: str, content: bytes, expected: str | None) -> str:
        target = self._root / name
        self._make_folder(self._root / INCOMING)
        with self._temporary_path() as temporary:
            with temporary.open("xb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            self._make_folder(target.parent)
            tag = _when_not_busy(partial(self._rename, temporary, name, expected))
        _sync_folder(target.parent)
        return tag

    def _rename(self, temporary: Path, name: str, expected: str | None) -> str:
        """Compare the tag and rename the file, as one step that no other writer can interrupt."""
        target = self._root / name
        with self._lock("rename").acquire(timeout=_LOCK_SECONDS, poll_interval=0.005):
            old = _file_status(target)
            if expected is not None and expected != (_tag(old) if old else ""):
                raise Conflict(f"another writer has changed {name}")
            if old and temporary.stat().st_mtime_ns <= old.st_mtime_ns:
                # Inodes are used again and file times are coarse, so an old tag could come back.
                later = old.st_mtime_ns + 1000
                with suppress(OSError):
                    os.utime(temporary, ns=(later, later))
            temporary.replace(target)
            return _tag(target.stat())

    def _make_folder(self, folder: Path) -> None:
        if not Path(os.path.realpath(folder)).is_relative_to(self._root):
            raise _LeadsOutside(f"a link in {folder} leads outside the lake")
        folder.mkdir(parents=True, exist_ok=True)

    @contextmanager
    def _temporary_path(self) -> Iterator[Path]:
        """Give a path for a new file, and remove the files that killed writers have left.

        A writer holds one of the numbered locks, and names its file after that number. The system
        releases the lock of a killed process. So whoever gets a lock may remove that lock's files.
        """
        incoming = self._root / INCOMING
        if not self._has_cleared:
            self._has_cleared = True
            for number in {path.name.partition("-")[0] for path in incoming.glob("*-*.tmp")}:
                with suppress(Timeout), self._lock(number).acquire(timeout=0):
                    self._remove_files_of(number)
        for number in map(str, itertools.count()):
            try:
                held = self._lock(number).acquire(timeout=0)
            except Timeout:
                continue
            with held:
                try:
                    yield incoming / f"{number}-{uuid4().hex}.tmp"
                finally:
                    self._remove_files_of(number)
            return

    def _remove_files_of(self, number: str) -> None:
        for path in (self._root / INCOMING).glob(f"{number}-*.tmp"):
            with suppress(OSError):
                path.unlink()

    def _lock(self, name: str) -> BaseFileLock:
        # Several users may write to one lake, and each must be able to open the lock's file.
        return FileLock(self._root / INCOMING / f"{name}.lock", mode=0o666)

    def _explain(self, error: Exception, verb: str) -> Explanation | None:
        if isinstance(error, _LeadsOutside):
            return Explanation(str(error), "replace the link with a real folder")
        if isinstance(error, Timeout):
            cause = f"another process has held {error.lock_file} for {_LOCK_SECONDS} seconds"
            return Explanation(cause, "end that process, then run again", is_unreachable=True)
        if isinstance(error, NotImplementedError):
            remedy = "use a folder on a file system that has them"
            return Explanation("its file system has no file locks", remedy, is_unreachable=True)
        if not isinstance(error, OSError):
            return None
        remedy = _REMEDIES.get(error.errno or 0, "check the folder and its disk")
        if isinstance(error, PermissionError):
            remedy = f"give this user the right to {'write' if verb == 'write' else 'read'} there"
            remedy += ", and close any program that has the file open" * bool(_BUSY_WAITS)
        path = error.filename2 or error.filename
        cause = f"{error.strerror}: {path}" if path else error.strerror or str(error)
        is_whole_lake = error.errno == errno.EROFS or str(path) == str(self._root)
        return Explanation(cause, remedy, is_whole_lake)


def _file_status(path: Path) -> os.stat_result | None:
    """Return the status of a regular file, or None if there is no such file."""
    try:
        status = path.stat()
    except (FileNotFoundError, NotADirectoryError):
        return None
    return status if stat.S_ISREG(status.st_mode) else None


def _tag(status: os.stat_result) -> str:
    return f"{status.st_ino}-{status.st_size}-{status.st_mtime_ns}"


def _raise_unless_absent(error: OSError) -> None:
    if not isinstance(error, FileNotFoundError):
        raise error


def _when_not_busy(action: Callable[[], _Result]) -> _Result:
    """Do the action, and repeat it for some seconds while Windows says that the file is in use."""
    for wait in _BUSY_WAITS:
        with suppress(PermissionError):
            return action()
        time.sleep(wait)
    return action()


def _sync_folder(folder: Path) -> None:
    """Make a rename last through a power cut, so that writes reach the disk in their order."""
    with suppress(OSError):  # Windows and some network shares cannot do this.
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
