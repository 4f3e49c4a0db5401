"""What a run shows while it goes: bars on a terminal, JSON lines anywhere else."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from rich import progress
from rich.text import Text

from harvester.cli.common import console
from harvester.engine.report import Watcher


class _JsonLines(Watcher):
    def logged(self, level: str, line: bytes) -> None:
        # A closed pipe must not cost the harvest.
        with suppress(OSError):
            sys.stderr.buffer.write(line + b"\n")
            sys.stderr.buffer.flush()


class _Rate(progress.ProgressColumn):
    def render(self, task: progress.Task) -> Text:
        took = task.finished_time
        speed = task.completed / took if took else task.speed
        return Text(f"{speed:5.1f} req/s" if speed else "", style="progress.data.speed")


class _Bars(Watcher):
    def __init__(self) -> None:
        self.display = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(bar_width=None),
            progress.MofNCompleteColumn(),
            _Rate(),
            progress.TimeRemainingColumn(),
            console=console(stderr=True),
            # Longer than the quota's window, or the estimate would swing with each burst.
            speed_estimate_period=180,
            refresh_per_second=4,
        )
        self._bars: dict[str, progress.TaskID] = {}
        self._pages: dict[str, tuple[int, int]] = {}

    def planned(self, dataset: str, pages: int) -> None:
        if pages:
            self._bars[dataset] = self.display.add_task(dataset, total=pages)
            self._pages[dataset] = 0, pages

    def advanced(self, dataset: str) -> None:
        if dataset in self._bars:
            done, planned = self._pages[dataset]
            self._pages[dataset] = done + 1, planned
            self.display.update(self._bars[dataset], advance=1, total=max(planned, done + 2))

    def finished(self, dataset: str, complete: bool) -> None:
        if (bar := self._bars.pop(dataset, None)) is not None and complete:
            self.display.update(bar, total=self._pages[dataset][0])

    def logged(self, level: str, line: bytes) -> None:
        if b'"event":"service_paused"' in line:
            self.display.console.print("A service is failing: pausing it, and trying now and then.")


@contextmanager
def watching() -> Iterator[Watcher]:
    if not sys.stderr.isatty():
        yield _JsonLines()
        return
    bars = _Bars()
    with bars.display:
        yield bars
