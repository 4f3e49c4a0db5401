"""Lets a signal handler or another thread ask a run to stop."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress


class Stop:
    def __init__(self) -> None:
        self.requested = False
        self._listener: Callable[[], object] | None = None

    def request(self) -> None:
        """Ask the run to stop: set `requested`, and call the listener if there is one."""
        self.requested = True
        if listener := self._listener:
            # The listener's event loop may have just closed.
            with suppress(RuntimeError):
                listener()

    @contextmanager
    def heard_by(self, listener: Callable[[], object]) -> Iterator[None]:
        """Call `listener` if a stop is requested during the block, or was requested before it."""
        self._listener = listener
        try:
            if self.requested:
                listener()
            yield
        finally:
            self._listener = None
