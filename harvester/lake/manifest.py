"""The lake's origin, and the checksum of each partition in it.

It lies in the lake, so that it cannot outlive what it describes. It only saves downloads: a file
that it does not vouch for is fetched and looked at before it is replaced.
"""

import time

import orjson

from harvester.objects.base import Objects, TooLarge

MANIFEST = "_harvester_lake.json"
_CHECKPOINT_SECONDS = 10
_MOST_BYTES = 1 << 26


class Manifest:
    def __init__(self, objects: Objects, origin: str) -> None:
        self._objects = objects
        self._origin = origin
        self._noted: dict[str, str] = {}
        self._is_stored = False
        self._saved_at = time.monotonic()
        self.sha256: dict[str, str] = {}

    def load(self) -> str | None:
        """Returns the lake's origin. A damaged manifest counts as none."""
        try:
            manifest = orjson.loads(self._objects.read(MANIFEST, _MOST_BYTES)[0])
            origin, self.sha256 = str(manifest["origin"]), dict(manifest["sha256"])
        except (ValueError, KeyError, TypeError, FileNotFoundError, TooLarge):
            return None
        self._is_stored = True
        return origin

    def note(self, name: str, sha256: str) -> None:
        if self.sha256.get(name) != sha256:
            self.sha256[name] = self._noted[name] = sha256
        if time.monotonic() - self._saved_at > _CHECKPOINT_SECONDS:
            self.save()

    def save(self) -> None:
        if self._is_stored and not self._noted:
            return
        if self._is_stored:
            # Another output may have published meanwhile.
            self.load()
        self.sha256 |= self._noted
        manifest = {"origin": self._origin, "sha256": self.sha256}
        layout = orjson.OPT_INDENT_2 | orjson.OPT_SORT_KEYS
        self._objects.write(MANIFEST, orjson.dumps(manifest, option=layout), None)
        self._noted, self._is_stored, self._saved_at = {}, True, time.monotonic()
