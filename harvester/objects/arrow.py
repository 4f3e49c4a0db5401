"""A lake in one of pyarrow's other file systems, such as gs://, abfs:// or hdfs://.

They have no conditional write. So a write first looks at the object and then replaces it, and it
can undo what another writer did in between.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from uuid import uuid4

from pyarrow import fs

from harvester.objects.base import (
    BLOCK_BYTES,
    INCOMING,
    Conflict,
    Explanation,
    Listed,
    Objects,
    Opened,
)

_REMEDY = "check the address, the credentials and their rights, then run again"
_OPEN_ATTEMPTS = 5
_DAY_NS = 86_400 * 10**9


class ArrowObjects(Objects):
    def __init__(self, place: str, uri: str, without_secrets: Callable[[str], str]) -> None:
        super().__init__(place)
        self._without_secrets = without_secrets
        self._has_cleared = False
        try:
            self._filesystem, root = fs.FileSystem.from_uri(uri)
        except Exception as error:
            cause = without_secrets(str(error))
            raise Explanation(cause, _REMEDY, True).error(place, "connect") from None
        self._root: str = root.rstrip("/")

    def _listing(self, folder: str) -> dict[str, Listed]:
        selector = fs.FileSelector(self._path(folder), allow_not_found=True, recursive=True)
        files = (info for info in self._filesystem.get_file_info(selector) if info.is_file)
        return {self._name(info.path): Listed(info.size, self._tag(info)) for info in files}

    def _top_names(self) -> set[str]:
        selector = fs.FileSelector(self._root, allow_not_found=True)
        return {info.base_name for info in self._filesystem.get_file_info(selector)}

    @contextmanager
    def _open(self, name: str) -> Iterator[Opened]:
        for _ in range(_OPEN_ATTEMPTS):
            if not (tag := self._tag(info := self._info(name))):
                raise FileNotFoundError(name)
            with self._filesystem.open_input_stream(self._path(name), compression=None) as stream:
                # A stream has no tag of its own, so the object must be the same before and after.
                if self._tag(self._info(name)) == tag:
                    yield Opened(info.size, tag, iter(partial(stream.read, BLOCK_BYTES), b""))
                    return
        raise OSError("another writer keeps replacing it")

    def _write(self, name: str, content: bytes, expected: str | None) -> str:
        target = self._path(name)
        if self._filesystem.type_name == "gcs":
            # There an object appears only when it is whole, and a move needs the right to delete.
            self._require(name, expected)
            self._put(target, content)
            return self._tag(self._info(name))
        temporary = self._path(f"{INCOMING}/{uuid4().hex}.tmp")
        for path in (temporary, target):
            self._filesystem.create_dir(path.rpartition("/")[0])
        self._remove_leftovers()
        try:
            self._put(temporary, content)
            self._require(name, expected)
            self._filesystem.move(temporary, target)
        except BaseException:
            with suppress(OSError):
                self._filesystem.delete_file(temporary)
            raise
        return self._tag(self._info(name))

    def _remove_leftovers(self) -> None:
        """Remove the files of killed writes, once. No write that is still going on is a day old."""
        if self._has_cleared:
            return
        self._has_cleared = True
        with suppress(OSError):
            for info in self._filesystem.get_file_info(fs.FileSelector(self._path(INCOMING))):
                if info.mtime_ns and time.time_ns() - info.mtime_ns > _DAY_NS:
                    self._filesystem.delete_file(info.path)

    def _explain(self, error: Exception, verb: str) -> Explanation:
        # Through fsspec, any library may raise errors of its own classes.
        cause = self._without_secrets(str(error) or type(error).__name__)
        return Explanation(cause, _REMEDY, is_unreachable=not self._answers())

    def _answers(self) -> bool:
        with suppress(Exception):
            self._filesystem.get_file_info(self._root)
            return True
        return False

    def _put(self, path: str, content: bytes) -> None:
        with self._filesystem.open_output_stream(path, compression=None) as stream:
            stream.write(content)

    def _require(self, name: str, expected: str | None) -> None:
        if expected is not None and self._tag(self._info(name)) != expected:
            raise Conflict(f"another writer has changed {name}")

    def _info(self, name: str) -> fs.FileInfo:
        return self._filesystem.get_file_info(self._path(name))

    def _path(self, name: str) -> str:
        return f"{self._root}/{name}" if name else self._root

    def _name(self, path: str) -> str:
        return path.lstrip("/").removeprefix(self._root.lstrip("/")).lstrip("/")

    def _tag(self, info: fs.FileInfo) -> str:
        if not info.is_file:
            return ""
        if info.mtime_ns is None and isinstance(self._filesystem, fs.PyFileSystem):
            # Many of fsspec's file systems give pyarrow no time, but they have a tag of their own.
            return str(self._filesystem.handler.fs.ukey(info.path))
        return f"{info.size}-{info.mtime_ns}"
