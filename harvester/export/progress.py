"""A bar for an export that keeps someone waiting at a terminal."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_QUIET_SECONDS = 1.0


@contextmanager
def progress_bar(count_rows: Callable[[], int]) -> Iterator[Callable[[int], None]]:
    """Gives a function that takes the rows done so far. Rows are counted only for a bar."""
    if not sys.stderr.isatty():
        yield lambda done: None
        return
    from rich.console import Console
    from rich.progress import Progress

    bar = Progress(console=Console(stderr=True), transient=True)
    due = time.monotonic() + _QUIET_SECONDS

    def show(done: int) -> None:
        if not bar.tasks and time.monotonic() >= due:
            bar.add_task("Exporting", total=count_rows(), completed=done)
            bar.start()
        for task in bar.task_ids:
            bar.update(task, completed=done)

    try:
        yield show
    finally:
        if bar.tasks:
            bar.stop()
