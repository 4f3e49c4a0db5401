"""Runs jobs on a thread of their own, so that the caller may have an event loop running."""

import asyncio
import logging
import threading
from collections.abc import Sequence
from concurrent.futures import Future, wait

from harvester.engine.report import Watcher
from harvester.engine.run import run_jobs
from harvester.engine.stop import Stop
from harvester.job.model import Job
from harvester.plan.options import Options
from harvester.result import Result

_LOG = logging.getLogger("harvester")
_POLL_SECONDS = 0.2  # Windows cannot interrupt a wait that has no end.


class _ToLogging(Watcher):
    def logged(self, level: str, line: bytes) -> None:
        """Send one line of the run's log to the `harvester` logger, always at level INFO."""
        _LOG.info("%s", line.decode())


class BackgroundRun:
    def __init__(
        self, jobs: Sequence[Job], options: Options, watcher: Watcher | None = None
    ) -> None:
        """Prepare a thread for the jobs, without starting it.

        Without a watcher, the run's log and its warnings go to the `harvester` logger.
        """
        self._stop, self._watcher = Stop(), watcher
        self._outcome: Future[Result] = Future()
        self._outcome.set_running_or_notify_cancel()
        self._thread = threading.Thread(target=self._work, args=(jobs, options), name="harvester")

    def run(self) -> Result:
        """Run the jobs and wait for the result.

        On Ctrl-C, it first commits the complete answers and unlocks the output, and then raises.
        """
        self._thread.start()
        try:
            self._wait()
        except BaseException:
            self._stop.request()
            self._wait()
            raise
        return self._outcome.result()

    async def arun(self) -> Result:
        """Run the jobs and return the result, without blocking the event loop.

        If cancelled, it first commits the complete answers and unlocks the output, and then raises.
        """
        self._thread.start()
        outcome = asyncio.wrap_future(self._outcome)
        try:
            return await asyncio.shield(outcome)
        except asyncio.CancelledError:
            self._stop.request()
            await asyncio.wait([outcome])
            raise

    def _wait(self) -> None:
        """Block until the run has ended, in short waits so that Ctrl-C works on Windows."""
        while not self._outcome.done():
            wait([self._outcome], _POLL_SECONDS)

    def _work(self, jobs: Sequence[Job], options: Options) -> None:
        """Run the jobs on this thread, and keep the result or the exception for the caller.

        If there is no watcher, the result's warnings are logged.
        """
        try:
            result = run_jobs(jobs, options, self._stop, self._watcher or _ToLogging())
            for warning in () if self._watcher else result.warnings:
                _LOG.warning("%s", warning)
        except BaseException as error:
            self._outcome.set_exception(error)
        else:
            self._outcome.set_result(result)
