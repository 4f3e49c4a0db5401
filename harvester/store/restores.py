"""Notices that an output folder was replaced by an older backup of itself.

A backup knows nothing of what happened after it was made. So each run that changes rows also leaves
its number and its time outside the output, in the user's state folder. If the journal has a lower
number than that file, the output's past is unknown from the first missing run on.
"""

import time
from contextlib import suppress
from hashlib import sha256
from pathlib import Path

import orjson

from harvester.errors import JobError
from harvester.settings.values import load_settings
from harvester.store.commits import EARLIEST
from harvester.store.journal.notes import Notes
from harvester.timeline import Span

_RUNS_KEPT = 1000


class Restores:
    def __init__(self, root: Path, settings: Notes) -> None:
        self._root, self._settings = root, settings
        self._is_noted = False

    def gaps(self) -> list[Span]:
        """Return the times, in epoch microseconds, that restored backups have left unknown."""
        gaps = list(map(Span._make, self._settings.get("restores") or ()))
        ours, (latest, times) = self._settings.get("changing runs") or 0, self._outside()
        if missing := max(latest - ours, 0):
            start = min(times[-missing:]) if missing <= len(times) else EARLIEST
            gaps.append(Span(start, max(time.time_ns() // 1000, *times)))
        return gaps

    def record(self) -> None:
        """Keep the gap of a backup that has just been restored. Call it when a run starts."""
        if (latest := self._outside()[0]) > (self._settings.get("changing runs") or 0):
            self._settings.set("restores", list(map(tuple, self.gaps())))
            self._settings.set("changing runs", latest)

    def note_change(self) -> None:
        """Count this run as one that changes rows. Call it before each such commit."""
        if self._is_noted or not (path := self._path()):
            return
        self._is_noted, number = True, (self._settings.get("changing runs") or 0) + 1
        self._settings.set("changing runs", number)
        times = [*self._outside()[1], time.time_ns() // 1000][-_RUNS_KEPT:]
        with suppress(OSError):  # Without the file, only a lake can show a restored backup.
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(orjson.dumps([self._settings.get("id"), number, times]))

    def _outside(self) -> tuple[int, list[int]]:
        """Return the number of this output's latest changing run, and the times of the last few."""
        with suppress(OSError, ValueError, TypeError):
            if path := self._path():
                id, number, times = orjson.loads(path.read_bytes())
                if id == self._settings.get("id"):
                    return int(number), list(map(int, times))
        return 0, []

    def _path(self) -> Path | None:
        """Return where the file is. A lake's working copy has no id, and needs no file."""
        with suppress(JobError):
            if self._settings.get("id") and (folder := load_settings().state_dir):
                name = sha256(bytes(self._root.resolve())).hexdigest()[:32]
                return folder / "outputs" / f"{name}.json"
        return None
