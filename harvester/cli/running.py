"""Runs jobs for a command: signals, progress and the summary."""

import os
import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from harvester.cli.common import console, print_table
from harvester.cli.progress import watching
from harvester.engine.run import run_jobs
from harvester.engine.stop import Stop
from harvester.job.model import Job
from harvester.plan.options import Options
from harvester.result import STRICT_CODES, Result
from harvester.store.parquet import SYNTHETIC_NOTICE
from harvester.text import counted, duration, printable

_FAILURES_SHOWN = 50


def run_watched(
    jobs: Sequence[Job], options: Options, bars: bool = True, log_lines: bool = True
) -> Result:
    with _stop_on_signals() as stop, watching(bars, log_lines) as watcher:
        return run_jobs(jobs, options, stop, watcher)


@contextmanager
def _stop_on_signals() -> Iterator[Stop]:
    stop, on_terminal = Stop(), sys.stderr.isatty()

    def handle(number: int, frame: object) -> None:
        # Unbuffered writes only: the signal may have landed inside another write.
        if stop.requested:
            if on_terminal:
                os.write(2, b"\x1b[?25h\n")  # The bars hid the cursor.
            os._exit(130)
        if on_terminal:
            os.write(2, b"\nStopping: saving the complete answers. Ctrl-C again stops at once.\n")
        stop.request()

    names = ("SIGINT", "SIGTERM", "SIGBREAK")
    numbers = [getattr(signal, name) for name in names if hasattr(signal, name)]
    previous = {number: signal.signal(number, handle) for number in numbers}
    try:
        yield stop
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def print_summary(result: Result) -> None:
    out = console()
    print_table(
        ("dataset", "requests", "rows fetched", "rows held", "restated", "state"),
        (
            (d.dataset, d.requests, d.rows, d.rows_held, d.restatements, _state(d.complete))
            for d in result.datasets
        ),
    )
    out.print()
    for dataset in result.datasets:
        if dataset.extra_paths:
            paths = ", ".join(dataset.extra_paths)
            out.print(f"Note: {dataset.dataset} keeps in _extra: {paths}", style="yellow")
        for code, line in dataset.silences().items():
            if not any((f.dataset, f.code) == (dataset.dataset, code) for f in result.failures):
                out.print(printable(f"Warning: {dataset.dataset}: {line}", 2000), style="yellow")
    for warning in result.warnings:
        out.print(f"Warning: {warning}", style="yellow")
    if not result.access_error:
        for failure in result.failures[:_FAILURES_SHOWN]:
            out.print(printable(f"Failed: {failure}", 2000), style="red")
        if (more := len(result.failures) - _FAILURES_SHOWN) > 0:
            out.print(f"... and {more:,} more failures: the run's log has them all")
    if result.restatements:
        out.print(f"CCEE restated {counted(result.restatements, 'row')}: see `harvester changes`.")
    if result.published_files is not None:
        out.print(f"Sent {counted(result.published_files, 'changed file')} to the lake.")
    out.print(_verdict(result), style="bold green" if result.complete else "bold red")
    places = (dataset.path for dataset in result.datasets)
    for folder in dict.fromkeys(p.parent if isinstance(p, Path) else result.output for p in places):
        out.print(printable(f"Files: {folder}", 2000))
    if result.synthetic:
        out.print(SYNTHETIC_NOTICE, style="yellow")


def _state(complete: bool) -> str:
    return "complete" if complete else "INCOMPLETE"


def _verdict(result: Result) -> str:
    rows, requests = counted(result.rows, "row"), counted(result.requests, "request")
    work = f"{rows} from {requests} in {duration(result.seconds)}"
    if result.complete:
        counts = {
            "empty id": sum(len(dataset.empty_ids) for dataset in result.datasets),
            "hole": sum(len(dataset.holes) for dataset in result.datasets),
            "stalled id": sum(len(dataset.stalled) for dataset in result.datasets),
            "flagged hour": sum(f.hours for dataset in result.datasets for f in dataset.flagged),
        }
        gaps = [counted(count, noun) for noun, count in counts.items() if count]
        note = f" Note the {' and '.join(gaps)} above." if gaps else ""
        return f"Complete: {work if result.requests else 'all was already held'}.{note}"
    if result.access_error:
        return "Stopped: no access."
    if not result.interrupted and all(f.code in STRICT_CODES for f in result.failures):
        return f"Incomplete by --strict: {work}."
    state = "Interrupted" if result.interrupted else "Incomplete"
    step = "Correct the job, and run" if any(f.code == "job" for f in result.failures) else "Run"
    return f"{state}: {work}. {step} it again to ask for only what is missing."
