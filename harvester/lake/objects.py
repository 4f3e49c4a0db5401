"""A lake's objects, by their names below its root. Each appears whole or not at all."""

import shutil
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from uuid import uuid4

import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import fs

from harvester.store.parquet import ORIGIN_KEY

# Outside every dataset's folder, and named so that no reader would take it even there.
_INCOMING = "_harvester_incoming_"
_WITHOUT_FOLDERS = ("s3", "gcs")


class Overtaken(Exception):
    """Another has replaced the object meanwhile: look at it again."""


class Objects:
    def __init__(self, filesystem: fs.FileSystem, root: str) -> None:
        self._filesystem = filesystem
        self._root = root

    def sizes(self, folder: str = "") -> dict[str, int]:
        """All below a folder; without one, what lies in the root itself."""
        selector = fs.FileSelector(self._path(folder), allow_not_found=True, recursive=bool(folder))
        found = self._filesystem.get_file_info(selector)
        return {self._name(info.path): info.size for info in found if info.is_file}

    def folders(self) -> set[str]:
        found = self._filesystem.get_file_info(fs.FileSelector(self._root, allow_not_found=True))
        return {info.base_name for info in found if not info.is_file}

    def get(self, name: str) -> bytes:
        with self._filesystem.open_input_stream(self._path(name)) as stream:
            return bytes(stream.read())

    def download(self, name: str, target: Path) -> None:
        with (
            self._filesystem.open_input_stream(self._path(name)) as stream,
            target.open("wb") as file,
        ):
            shutil.copyfileobj(stream, file, 1 << 20)

    def stamp(self, name: str) -> str:
        """Changes when the object does. Empty where there is none."""
        info = self._filesystem.get_file_info(self._path(name))
        return f"{info.size}:{info.mtime_ns}" if info.is_file else ""

    def origin_of(self, name: str) -> str | None:
        """What a Parquet file says of itself. None where the harvester did not write it."""
        with self._filesystem.open_input_file(self._path(name)) as file:
            try:
                origin = (pq.read_metadata(file).metadata or {}).get(ORIGIN_KEY)
            except pa.ArrowInvalid:
                return None
        return origin.decode(errors="replace") if origin else None

    def put(self, name: str, blocks: Iterable[bytes], in_place_of: str | None = None) -> None:
        """`in_place_of` is the `stamp` that the object must still have."""
        # Closing an S3 stream completes the upload, even as an exception unwinds. So it is never
        # opened under the final name.
        incoming, target = self._path(f"{_INCOMING}{uuid4().hex}.tmp"), self._path(name)
        if self._filesystem.type_name not in _WITHOUT_FOLDERS:
            self._filesystem.create_dir(target.rpartition("/")[0])
        try:
            with self._filesystem.open_output_stream(incoming) as stream:
                for block in blocks:
                    stream.write(block)
            if in_place_of is not None and self.stamp(name) != in_place_of:
                raise Overtaken("another output keeps replacing it")
            self._filesystem.move(incoming, target)
        except BaseException:
            with suppress(OSError):
                self._filesystem.delete_file(incoming)
            raise

    def clear_incoming(self, before: float) -> None:
        """Remove what killed uploads left. One that was written to since then is another's."""
        selector = fs.FileSelector(self._root, allow_not_found=True)
        for info in self._filesystem.get_file_info(selector):
            if info.base_name.startswith(_INCOMING) and (info.mtime_ns or 0) < before * 1e9:
                with suppress(FileNotFoundError):
                    self._filesystem.delete_file(info.path)

    def _path(self, name: str) -> str:
        return f"{self._root}/{name}" if name else self._root

    def _name(self, path: str) -> str:
        return path.removeprefix(self._root).lstrip("/")
