"""Writes a run's log as JSON lines. It changes no global logging configuration."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import BinaryIO

import orjson
import structlog
from structlog.typing import FilteringBoundLogger

Echo = Callable[[str, bytes], None]
_LOGS_KEPT = 20


class _Sink:
    def __init__(self, file: BinaryIO, echo: Echo) -> None:
        self._file = file
        self._echo = echo

    def __getattr__(self, level: str) -> Callable[[bytes], None]:
        """Return a function that writes a log line to the file, and echoes it with this level.

        An error in writing the file is ignored.
        """

        def write(line: bytes) -> None:
            # If the disk is full, the journal will report it.
            with suppress(OSError):
                self._file.write(line + b"\n")
            self._echo(level, line)

        return write


def _json_logger(echo: Echo, file: BinaryIO) -> FilteringBoundLogger:
    """Return a logger that writes each line to `file`, and passes it to `echo` with its level."""
    processors = [
        structlog.processors.add_log_level,
        structlog.processors.TimeStamper(fmt="iso"),
        structlog.processors.JSONRenderer(lambda event, **_: orjson.dumps(event, default=str)),
    ]
    logger: FilteringBoundLogger = structlog.wrap_logger(
        _Sink(file, echo),
        processors,  # type: ignore[arg-type]
        structlog.make_filtering_bound_logger(logging.INFO),
        dict,
    ).bind()
    return logger


@contextmanager
def run_log(folder: Path, run: int, echo: Echo) -> Iterator[FilteringBoundLogger]:
    """Yield a logger for a new file in `folder`, and delete all but the 20 newest earlier logs.

    The file is named after the time and the number `run`. Each line also goes to `echo`.
    """
    folder.mkdir(exist_ok=True)
    for old in sorted(folder.glob("*.jsonl"))[:-_LOGS_KEPT]:
        # Windows cannot delete a file that another program has open. A later run deletes it.
        with suppress(OSError):
            old.unlink()
    name = f"{datetime.now(UTC):%Y%m%dT%H%M%SZ}-{run}.jsonl"
    with (folder / name).open("ab", buffering=0) as file:
        yield _json_logger(echo, file)
