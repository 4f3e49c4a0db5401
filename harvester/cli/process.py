"""What the command sets for its whole process. The Python API leaves its caller's alone."""

import atexit
import gc
import io
import os
import sys


class _WithoutPandas:
    """No command uses pandas, but pyarrow loads it wherever it is installed."""

    @staticmethod
    def find_spec(name: str, path: object = None, target: object = None) -> None:
        if name == "pandas":
            raise ModuleNotFoundError("the harvester command does not load pandas", name=name)


def set_up_process() -> None:
    """Call before pyarrow is imported."""
    # A console's code page may lack a character that CCEE sent.
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    sys.meta_path.insert(0, _WithoutPandas())
    if sys.platform == "linux":
        # Arrow's own allocator holds on to more memory there, and is no quicker.
        os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    atexit.register(gc.freeze)  # Or the exit walks every object, for nothing.
