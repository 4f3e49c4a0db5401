"""Shows a fetch's progress on a terminal or in Jupyter, and nothing anywhere else."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from rich.console import Console
from rich.live import Live
from rich.text import Text

from harvester.engine.progress import Progress
from harvester.engine.report import Watcher
from harvester.text import duration

_WAITS = {"quota": "waiting for the quota", "outage": "the service is down, still trying"}


class _Lines(Watcher):
    """Keeps one line of text for each dataset, and passes all the lines on when one changes."""

    def __init__(self, show: Callable[[str], None]) -> None:
        self._show = show
        self._lines: dict[str, str] = {}

    def progressed(self, datasets: Sequence[Progress]) -> None:
        if datasets:
            self._lines |= {each.dataset: _line(each) for each in datasets}
            self._show("\n".join(self._lines.values()))

    def finished(self, progress: Progress) -> None:
        self.progressed([progress])


def _line(progress: Progress) -> str:
    parts = [f"{progress.dataset}: {progress.done:,} of {progress.total:,} requests"]
    if progress.wait:
        parts.append(_WAITS.get(progress.wait.cause, f"waiting for {progress.wait.cause}"))
    if progress.seconds_left is not None:
        parts.append(f"{duration(progress.seconds_left)} left")
    return ", ".join(parts)


@contextmanager
def shown_progress() -> Iterator[Watcher]:
    ipython: Any = sys.modules.get("IPython")
    if ipython and hasattr(ipython.get_ipython(), "kernel"):
        # An updated display needs no widget extension. It is created here, on the cell's thread.
        cell = ipython.display.display({"text/plain": ""}, raw=True, display_id=True)
        yield _Lines(lambda text: cell.update({"text/plain": text}, raw=True))
    elif sys.stderr and sys.stderr.isatty():
        console = Console(stderr=True)
        with Live(console=console, auto_refresh=False, redirect_stdout=False) as live:
            yield _Lines(lambda text: live.update(Text(text), refresh=True))
    else:
        yield Watcher()
