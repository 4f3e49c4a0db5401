"""The lake's manifest, which says which host its rows came from and which format it has."""

from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import orjson
import pyarrow as pa

from harvester.catalog import DATASETS
from harvester.errors import OutputError
from harvester.lake.documents import require_known_format
from harvester.objects.base import Conflict, Objects, TooLarge
from harvester.store.journal.tables import FORMAT_VERSION
from harvester.store.layout import FILE_NAME, Layout
from harvester.store.parquet import SANDBOX, SYNTHETIC_NOTICE, open_parquet, origin_of
from harvester.text import printable

MANIFEST = "_harvester_lake.json"
_NOTICE = Layout(Path()).synthetic_notice.name
_LARGEST = 16 * 2**20


class Manifest:
    def __init__(self, objects: Objects) -> None:
        self._objects = objects
        self._load()

    def _load(self) -> None:
        self._content, self._tag = b"", None
        self.names = self._objects.top_names()
        """The files and folders in the lake's root."""
        self.origin: str | None = None
        with suppress(
            TooLarge, ValueError, LookupError, TypeError, AttributeError, FileNotFoundError
        ):
            self._content, self._tag = self._objects.read(MANIFEST, _LARGEST)
            manifest = orjson.loads(self._content)
            require_known_format(self._objects.place, manifest.get("format", 0))
            self.origin = printable(str(manifest["origin"]), 300)
        if not self.origin:  # A damaged manifest counts as none.
            self.origin = SANDBOX if _NOTICE in self.names else self._origin_of_files()

    def require_origin(self, origin: str) -> None:
        if self.origin not in (None, origin):
            raise OutputError(
                f"{self._objects.place}: this lake holds {self.origin} data and cannot take "
                f"{origin} data: publish to another folder or prefix"
            )

    def claim(self, origin: str) -> None:
        """Mark the lake as this host's. Call it before anything else is written there."""
        self.require_origin(origin)
        # Release 0.2 lists checksums here, and replaces a listed file without looking at it. So
        # the list is emptied before any file changes.
        manifest = {"format": FORMAT_VERSION, "origin": origin, "sha256": {}}
        content = orjson.dumps(manifest, option=orjson.OPT_INDENT_2)
        if content != self._content:
            try:
                expected = self._tag if MANIFEST in self.names else ""
                self._tag, self._content = self._objects.write(MANIFEST, content, expected), content
            except Conflict:
                self._load()
                self.require_origin(origin)
        if origin == SANDBOX and _NOTICE not in self.names:
            self._objects.write(_NOTICE, f"{SYNTHETIC_NOTICE}\n".encode(), None)
        self.origin, self.names = origin, self.names | {MANIFEST, _NOTICE}

    def _origin_of_files(self) -> str | None:
        folders = sorted(self.names.intersection(DATASETS))
        names = (
            n for each in folders for n in self._objects.listing(each) if n.endswith(FILE_NAME)
        )
        for name in names:
            with TemporaryDirectory() as folder, suppress(FileNotFoundError, pa.ArrowException):
                self._objects.download(name, path := Path(folder, FILE_NAME))
                with open_parquet(path) as file:
                    if origin := origin_of(file):
                        return origin
        return None
