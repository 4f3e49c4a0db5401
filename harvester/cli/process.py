"""Sets up the command's process: its streams, imports and memory. The Python API does not."""

import atexit
import errno
import gc
import io
import os
import sys
from contextlib import suppress
from typing import Any, TextIO

# The numbers of two settings of glibc's `mallopt`.
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


class _SkipUnusedImports:
    """Hides pandas and numpy. No command uses them, but pyarrow loads them if it finds them."""

    @staticmethod
    def find_spec(name: str, path: object = None, target: object = None) -> None:
        if name in ("pandas", "numpy"):
            raise ModuleNotFoundError(f"the harvester command does not load {name}", name=name)


class _Output(io.FileIO):
    """A stream that discards what is written once its reader has gone, as after `| head`.

    The command then finishes its work, and exits with the status of that work.
    """

    def write(self, data: Any, /) -> int:
        try:
            return super().write(data)
        except OSError as error:
            if not self.can_ignore(error):
                raise
            return len(data)

    def can_ignore(self, error: OSError) -> bool:
        # Windows reports a closed pipe as EINVAL.
        return isinstance(error, ConnectionError) or error.errno == errno.EINVAL


class _Diagnostics(_Output):
    """Standard error. There is no other place to report that it cannot be written."""

    def can_ignore(self, error: OSError) -> bool:
        return True


def _prepared(stream: TextIO | None, raw_type: type[_Output]) -> TextIO:
    """Return a standard stream that neither a missing reader nor a rare character can break."""
    if stream is None:  # The process was started with this stream closed.
        return io.TextIOWrapper(io.BufferedWriter(raw_type(os.devnull, "w")), "utf-8", "replace")
    if not isinstance(stream, io.TextIOWrapper):
        return stream
    if not stream.isatty():
        raw = raw_type(stream.fileno(), "w", closefd=False)
        stream = io.TextIOWrapper(io.BufferedWriter(raw), stream.encoding, line_buffering=True)
    # A console's code page may lack a character that CCEE sent.
    stream.reconfigure(errors="backslashreplace")
    return stream


def _reuse_freed_memory() -> None:
    """Ask the C library to keep up to 32 MiB of freed memory for the next reply.

    By default it soon returns that memory to the system, and taking it again is slow.
    """
    # Some Pythons are built without ctypes, and some C libraries have no `mallopt`.
    with suppress(ImportError, OSError, AttributeError):
        import ctypes

        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 4 * 2**20)
        mallopt(_M_TRIM_THRESHOLD, 32 * 2**20)


def set_up_process() -> None:
    """Prepare the process for a command. This must run before pyarrow is imported."""
    sys.stdout = _prepared(sys.stdout, _Output)
    sys.stderr = _prepared(sys.stderr, _Diagnostics)
    sys.meta_path.insert(0, _SkipUnusedImports())
    if sys.platform == "linux":
        # Arrow's own allocator holds on to more memory there, and is no quicker.
        os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
        _reuse_freed_memory()
    # At the default of 700, the collector runs very often during imports and finds almost nothing.
    gc.set_threshold(10_000)
    atexit.register(gc.freeze)  # This skips a useless collection of every object at exit.
