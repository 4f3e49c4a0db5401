"""Collects a job's result during the run, and passes the progress on to a `Watcher`."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

from structlog.typing import FilteringBoundLogger

from harvester.catalog.model import Dataset
from harvester.catalog.values import Id
from harvester.client.client import Client
from harvester.client.problems import Problem
from harvester.engine.progress import Progress, Tally, Tracker
from harvester.result import DatasetResult, Failure, Result
from harvester.soap.query import NO_ID, Query
from harvester.store.files import Files
from harvester.text import printable
from harvester.timeline import ALWAYS, Span, merge

_MOST_NOTES = 200
_LONGEST_WARNING = 1000
_LOGIN_CAUSES = (
    "Check the user and password, that CCEE has authorised this machine's IP address, and that "
    "it has granted the operation to the user. `harvester check` goes through it step by step"
)
_GATEWAY_CAUSES = (
    "That is a proxy's or a gateway's answer: check HTTPS_PROXY, the certificate and this "
    "machine's IP address. `harvester check` goes through it step by step"
)


class Watcher:
    """Receives a run's progress, from the run's threads. This base class ignores it."""

    def progressed(self, datasets: Sequence[Progress]) -> None:
        """Receive the progress of each unfinished dataset. It is called twice a second."""

    def finished(self, progress: Progress) -> None:
        """Receive the final progress of a dataset that has ended, completely or not."""

    def logged(self, level: str, line: bytes) -> None:
        """Receive one line of the run's JSON log."""


@dataclass
class _Failed:
    ids: set[Id] = field(default_factory=set)
    windows: set[Span] = field(default_factory=set)


class Report:
    def __init__(
        self, result: Result, files: Files, watcher: Watcher, log: FilteringBoundLogger
    ) -> None:
        self._result = result
        self._files = files
        self._watcher = watcher
        self._log = log
        self._datasets: dict[Dataset, DatasetResult] = {}
        self._failed: dict[Dataset, dict[tuple[int, Problem], _Failed]] = defaultdict(dict)
        self.excuses: dict[Dataset, Callable[[Query, Problem], bool]] = {}
        """For each dataset, a test of whether its current round can ignore a failed query."""
        self._tallies: defaultdict[Dataset, Tally] = defaultdict(Tally)

    def of(self, dataset: Dataset) -> DatasetResult:
        """Return a dataset's result, and add it to the job's result on first use."""
        if dataset not in self._datasets:
            self._datasets[dataset] = DatasetResult(dataset.name, self._files.shown(dataset.name))
            self._result.datasets.append(self._datasets[dataset])
        return self._datasets[dataset]

    def planned(self, dataset: Dataset, pages: int) -> None:
        """Log that a dataset needs `pages` more requests, and show any in its progress."""
        self._log.info("dataset_planned", dataset=dataset.name, requests=pages)
        if pages:
            self.replanned(dataset, pages)

    def replanned(self, dataset: Dataset, pages_left: int) -> None:
        """Record that a dataset is unfinished, and needs `pages_left` more requests."""
        tally = self._tallies[dataset]
        tally.total, tally.is_finished = tally.done + pages_left, False

    async def show_progress(self, client: Client) -> None:
        """Send the progress to the watcher until this coroutine is cancelled."""
        tracker = Tracker(client, self._tallies, self._log)
        while True:
            self._watcher.progressed(await tracker.next())

    def sent(self, dataset: Dataset) -> None:
        """Count one more request as sent, in the dataset's result."""
        self.of(dataset).requests += 1

    def answered(self, dataset: Dataset) -> None:
        """Count one more request as answered, in the dataset's progress."""
        self._tallies[dataset].done += 1

    def committed(self, dataset: Dataset, file: str, rows: int) -> None:
        """Add a committed partition's rows to the dataset's count, and log the commit."""
        self.of(dataset).rows += rows
        self._log.info("partition_published", file=file, rows=rows)

    def warn(self, message: str) -> None:
        """Add a warning to the result and the log, unless it is a repeat or there are 200 already.

        The message is made safe to print, and is shortened if it is very long.
        """
        warnings, message = self._result.warnings, printable(message, _LONGEST_WARNING)
        if message not in warnings and len(warnings) < _MOST_NOTES:
            warnings.append(message)
            self._log.warning("warning", message=message)

    def note_extra(self, dataset: Dataset, paths: Iterable[str]) -> None:
        """Record the XML paths that replies had and that the dataset does not declare."""
        result = self.of(dataset)
        if new := set(map(printable, paths)).difference(result.extra_paths):
            result.extra_paths = sorted([*result.extra_paths, *new])[:_MOST_NOTES]

    def query_failed(self, query: Query, problem: Problem) -> None:
        """Record a failed query, unless the dataset's test in `excuses` says to ignore it.

        Queries with the same profile and problem become one failure, which `finished` adds to the
        result.
        """
        if (excuses := self.excuses.get(query.dataset)) and excuses(query, problem):
            return
        own = self._failed[query.dataset]
        failed = own.setdefault((query.template.profile, problem), _Failed())
        failed.ids.update(query.ids)
        failed.windows.add(query.window)

    def fail(self, dataset: Dataset | None, failure: Failure) -> None:
        """Add a failure to the result and the log, and mark the dataset, if any, incomplete."""
        if dataset:
            self.of(dataset).complete = False
        self._result.failures.append(failure)
        self._log.error("failure", **vars(failure))

    def failures_of(self, dataset: Dataset) -> list[Failure]:
        return [failure for failure in self._result.failures if failure.dataset == dataset.name]

    def finished(self, dataset: Dataset, interrupted: bool) -> None:
        """Add a dataset's failed queries to the result, and tell the watcher that it has ended.

        The dataset is marked as incomplete if it has failures or was `interrupted`.
        """
        for (profile, problem), failed in self._failed.pop(dataset, {}).items():
            ids = tuple(sorted(failed.ids - {NO_ID}, key=lambda id: (isinstance(id, str), id)))
            periods = tuple(map(str, merge(failed.windows - {ALWAYS})))
            about = Failure(
                dataset.name, **vars(problem), profile=profile, ids=ids, periods=periods
            )
            self.fail(dataset, about)
        result = self.of(dataset)
        result.complete &= not interrupted
        if tally := self._tallies.get(dataset):
            total = tally.done if result.complete else tally.done + tally.left
            tally.is_finished = True
            self._watcher.finished(Progress(dataset.name, tally.done, total))

    def summed_up(self, dataset: Dataset) -> None:
        """Write a dataset's final result to the log."""
        self._log.info("dataset_finished", **vars(self.of(dataset)))

    def ended(self, interrupted: bool, access_problem: Problem | None) -> None:
        """Record in the result whether the run was interrupted, and why access failed if it did.

        A refusal by CCEE or by a gateway gets advice on what to check.
        """
        self._result.interrupted = interrupted
        if problem := access_problem:
            message = problem.message
            if problem.code == "2001":
                message = f"{problem}. {_LOGIN_CAUSES}"
            elif problem.code in ("HTTP 401", "HTTP 403"):
                message = f"{problem}. {_GATEWAY_CAUSES}"
            self._result.access_error = message
