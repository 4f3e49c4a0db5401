"""Runs jobs from start to end: checks, repairs, requests, the summary and the lake."""

import asyncio
import sqlite3
import time
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from structlog.typing import FilteringBoundLogger

from harvester.client.access import (
    Access,
    Destination,
    built_in_sandbox,
    checked_access,
    warnings_about,
)
from harvester.client.state import RequestLog, SavedLimits, open_state
from harvester.engine.refresh import Refresh
from harvester.engine.report import Report, Watcher
from harvester.engine.runlog import run_log
from harvester.engine.session import Session
from harvester.engine.stop import Stop
from harvester.engine.summary import sum_up_job
from harvester.engine.wiring import open_context
from harvester.errors import HarvesterError
from harvester.job.model import Job
from harvester.lake.publishing import Lakes, lake_to_publish_to
from harvester.objects.address import Folder, Remote
from harvester.plan.agenda import Agenda, datasets_of, refuse_if_too_large
from harvester.plan.limits import Limits
from harvester.plan.options import Options
from harvester.result import Failure, Result
from harvester.store.opening import Place, empty_output, reading, writing
from harvester.store.output import Output
from harvester.store.write.clock_marks import mark_wrong_times
from harvester.store.write.writer import PartitionWriter


def run_jobs(
    jobs: Sequence[Job], options: Options, stop: Stop, watcher: Watcher | None = None
) -> Result:
    """Run the jobs one after another, and return their combined result.

    All are checked first, so an invalid job raises before anything is sent. The remaining jobs are
    skipped after a stop or a refusal of access. Each job runs in an event loop of its own.
    """
    started = time.monotonic()
    checked = [_check(job, options) for job in jobs]
    total = Result(_shown(checked[0].place))
    refresh = Refresh(jobs, options, int(time.time()))
    for each in checked:
        if total.access_error:
            break
        if stop.requested:
            total.interrupted = True
            break
        _add(total, _JobRun(each, options, stop, watcher or Watcher()).run(refresh))
    total.seconds = time.monotonic() - started
    return total


@dataclass(frozen=True)
class _Checked:
    job: Job
    place: Place
    publish_to: Folder | Remote | None
    destination: Destination
    access: Access | None


def _check(job: Job, options: Options) -> _Checked:
    """Check a job's settings, output and size, and return where it connects and writes.

    It sends nothing to CCEE. It raises a `HarvesterError` if the job cannot run.
    """
    destination, place = Destination.of(job, options.settings), options.place(job)
    publish_to = lake_to_publish_to(options.publish or options.settings.publish, place)
    freshness = options.freshness(job, int(time.time()))
    with reading(place, ()) as output:
        output.require_origin(destination.target.origin)
    # The estimate ignores held data and learned limits, so that the same job is always accepted or
    # always refused.
    with empty_output() as empty, open_state(None, "") as (_, memory):
        agenda, limits = Agenda(job, empty, freshness, destination.profile or 0), Limits(memory)
        works = (agenda.missing(dataset, agenda.written(dataset)) for dataset in agenda.parents)
        refuse_if_too_large(job.name, sum(agenda.estimate(w, limits).queries for w in works))
    return _Checked(job, place, publish_to, destination, checked_access(job, destination))


def _shown(place: Place) -> Path | str:
    """Return an output's location for the result: a local path as it is, and any other as text."""
    return place if isinstance(place, Path) else str(place)


def _add(total: Result, one: Result) -> None:
    """Add the result of one job to `total`, the result of all the jobs."""
    total.datasets += one.datasets
    total.failures += one.failures
    total.warnings += [warning for warning in one.warnings if warning not in total.warnings]
    total.synthetic |= one.synthetic
    total.interrupted |= one.interrupted
    total.access_error = one.access_error
    if one.published_files is not None:
        total.published_files = (total.published_files or 0) + one.published_files


class _JobRun:
    _output: Output
    _partition_writer: PartitionWriter
    _lakes: Lakes
    _agenda: Agenda
    _report: Report
    _log: FilteringBoundLogger

    def __init__(self, checked: _Checked, options: Options, stop: Stop, watcher: Watcher) -> None:
        self._job, self._place, self._publish_to = checked.job, checked.place, checked.publish_to
        self._destination = checked.destination
        self._access = checked.access
        self._options = options
        self._stop = stop
        self._watcher = watcher
        self._result = Result(_shown(checked.place))
        self._traffic: dict[str, Any] = {}

    def run(self, refresh: Refresh) -> Result:
        """Run one job from start to end, with its output locked, and return its result.

        It repairs the output, fetches what is missing, publishes to the lake if there is one, and
        records the run in the output. `refresh` is shared by all the jobs of the command.
        """
        job, destination, result = self._job, self._destination, self._result
        started, started_at = time.monotonic(), time.time()
        with ExitStack() as stack:
            state = stack.enter_context(open_state(destination.state_folder, destination.peer))
            needed, origin = (
                datasets_of(job, *refresh.jobs_at(self._place)),
                destination.target.origin,
            )
            output = stack.enter_context(writing(self._place, origin, needed, self._options.wait))
            output.settings.set("runs", number := (output.settings.get("runs") or 0) + 1)
            log = stack.enter_context(run_log(output.layout.logs, number, self._watcher.logged))
            self._output, self._log = output, log
            self._lakes = Lakes(output, self._publish_to, lambda: self._stop.requested)
            self._partition_writer = PartitionWriter(output, self._options.accept_withdrawals)
            self._report = Report(result, output.files, self._watcher, log)
            result.synthetic = output.is_synthetic
            log.info("run_started", job=job.name, output=result.output, origin=output.origin)

            self._prepare(refresh)
            self._fetch(state)
            sum_up_job(self._agenda, self._partition_writer, self._report, self._options.strict)
            self._finish()
            result.seconds = time.monotonic() - started
            summary = result.to_dict() | {"rate": vars(job.rate), "lookback": job.lookback}
            output.runs.add(
                job.name,
                started_at,
                summary | {"services": self._traffic, "clock_skew": output.clock.skew},
            )
            self._fail_to_publish(self._lakes.publish_notes())
            output.drop_unreferenced(list(self._agenda.parents))
            output.database.shrink()
            totals = ("complete", "requests", "rows", "restatements", "seconds", "synthetic")
            log.info("run_finished", **{name: getattr(result, name) for name in totals})
        return result

    def _prepare(self, refresh: Refresh) -> None:
        """Repair the output, import from the lake, and stage an earlier run's complete answers.

        It also creates the job's `Agenda`, begins the refresh, and reports warnings about the
        settings and files in the output that the harvester did not write.
        """
        report, output, datasets = self._report, self._output, datasets_of(self._job)
        for warning in warnings_about(self._job, self._destination, self._access):
            report.warn(warning)
        repairs = self._lakes.repair_and_import(datasets)
        freshness = self._options.freshness(self._job, int(time.time()))
        self._agenda = Agenda(self._job, output, freshness, self._destination.profile or 0)
        for dataset in self._agenda.parents:
            report.of(dataset)
            for message in output.files.foreign(dataset):
                report.fail(dataset, Failure(dataset.name, "foreign file", message))
        for note in repairs.notes:
            report.warn(note)
        self._partition_writer.blocked.update(repairs.blocked)
        refresh.begin(self._place, output)
        self._partition_writer.stage_interrupted(datasets)

    def _finish(self) -> None:
        """Mark the stored times that came from a wrong clock, and publish to the lake, if any.

        Warnings, failures and the number of files published go into the result.
        """
        output, result = self._output, self._result
        if output.clock.warning:
            self._report.warn(output.clock.warning)
        for dataset in self._agenda.parents if not result.access_error else ():
            mark_wrong_times(output, dataset)
        self._fail_to_publish(self._lakes.publish(result.interrupted))
        for warning in self._lakes.damage:
            self._report.warn(warning)
        result.published_files = self._lakes.files_sent
        result.interrupted |= self._lakes.was_stopped

    def _fail_to_publish(self, troubles: Iterable[str]) -> None:
        """Report each of these messages as a failure to publish to the lake."""
        for trouble in troubles:
            self._report.fail(None, Failure("lake", "publish", trouble))

    def _fetch(self, state: tuple[RequestLog, SavedLimits]) -> None:
        """Send the job's requests in a new event loop, to the built-in sandbox if it has no server.

        An error of the output or the journal is raised alone, and not in an `ExceptionGroup`.
        """
        with ExitStack() as stack:
            sandbox = built_in_sandbox(self._job.rate, self._options.sandbox_faults)
            access = self._access or stack.enter_context(sandbox)
            try:
                asyncio.run(self._harvest(access, state))
            except ExceptionGroup as group:
                raise _cause_of(group) from None

    async def _harvest(self, access: Access, state: tuple[RequestLog, SavedLimits]) -> None:
        """Open the client, fetch all the job's datasets, and keep the counts of requests."""
        async with open_context(
            self._job,
            access,
            state,
            self._stop,
            self._report,
            self._log,
            freshness=self._agenda.freshness,
            output=self._output,
            partition_writer=self._partition_writer,
        ) as context:
            await Session(context, self._agenda).run()
        self._traffic = context.client.traffic()


def _cause_of(group: BaseExceptionGroup[BaseException]) -> BaseException:
    """Return the first `HarvesterError`, `OSError` or SQLite error in nested exception groups.

    If there is none, return the group itself.
    """
    expected = group.subgroup((HarvesterError, OSError, sqlite3.Error))
    error: BaseException = expected or group
    while expected and isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    return error
