"""What a run shows while it goes: bars on a terminal, JSON lines anywhere else."""

import math
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

from rich import progress

from harvester.cli.common import console
from harvester.engine.progress import Progress
from harvester.engine.report import Watcher

_WAITS = {
    "quota": "waiting {} for the quota",
    "another run": "waiting {} for another run",
    "outage": "outage for {}, still trying",
}


class _JsonLines(Watcher):
    def logged(self, level: str, line: bytes) -> None:
        # A closed pipe must not cost the harvest.
        with suppress(OSError):
            sys.stderr.buffer.write(line + b"\n")
            sys.stderr.buffer.flush()


class Bars(Watcher):
    def __init__(self) -> None:
        self.display = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(bar_width=None),
            progress.MofNCompleteColumn(),
            progress.TextColumn("{task.fields[state]}", style="yellow", markup=False),
            progress.TextColumn("{task.fields[left]}", style="progress.remaining", markup=False),
            console=console(stderr=True),
            refresh_per_second=4,
        )
        self._bars: dict[str, progress.TaskID] = {}

    def progressed(self, datasets: Sequence[Progress]) -> None:
        for each in datasets:
            left = "" if each.seconds_left is None else f"{_clock(each.seconds_left)} left"
            self._show(each, _state(each), left)

    def finished(self, progress: Progress) -> None:
        self._show(progress, "" if progress.done == progress.total else "incomplete", "")

    def _show(self, each: Progress, state: str, left: str) -> None:
        if each.dataset not in self._bars:
            self._bars[each.dataset] = self.display.add_task(each.dataset, state="", left="")
        bar = self._bars[each.dataset]
        self.display.update(bar, completed=each.done, total=each.total, state=state, left=left)


def _state(each: Progress) -> str:
    if each.wait is None:
        return f"{each.per_second:.1f} req/s" if each.per_second else ""
    return _WAITS[each.wait.cause].format(_clock(each.wait.seconds))


def _clock(seconds: float) -> str:
    minutes, rest = divmod(math.ceil(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    return f"{hours}:{minutes:02}:{rest:02}" if hours else f"{minutes}:{rest:02}"


@contextmanager
def watching(bars: bool, log_lines: bool) -> Iterator[Watcher]:
    """Show bars if standard error is a terminal, or log lines if it is not, where allowed."""
    if not sys.stderr.isatty():
        yield _JsonLines() if log_lines else Watcher()
    elif bars:
        watcher = Bars()
        with watcher.display:
            yield watcher
    else:
        yield Watcher()
