"""Runs jobs from start to end: checks, repairs, the harvest, the summary and the lake."""

import asyncio
import sqlite3
import time
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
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
from harvester.lake.mirror import Lake
from harvester.plan.agenda import Agenda, refuse_if_too_large
from harvester.plan.limits import Limits
from harvester.plan.options import Options
from harvester.result import Failure, Result
from harvester.store.layout import Layout
from harvester.store.output import Output, reading, writing
from harvester.store.write.repair import repair
from harvester.store.write.writer import PartitionWriter


def run_jobs(
    jobs: Sequence[Job], options: Options, stop: Stop, watcher: Watcher | None = None
) -> Result:
    """Blocks, with an event loop of its own. No job starts until all have passed their checks."""
    started = time.monotonic()
    uri = options.publish or options.settings.publish
    lake = Lake.at(uri) if uri else None
    checked = [_check(job, options, lake) for job in jobs]
    total = Result(checked[0].destination.output)
    refresh = Refresh([(each.job, each.destination) for each in checked], options, int(time.time()))
    for each in checked:
        if total.access_error:
            break
        if stop.requested:
            total.interrupted = True
            break
        _add(total, _JobRun(each, options, stop, watcher or Watcher()).run(lake, refresh))
    if total.complete:
        refresh.end()
    total.seconds = time.monotonic() - started
    return total


@dataclass(frozen=True)
class _Checked:
    job: Job
    destination: Destination
    access: Access | None


def _check(job: Job, options: Options, lake: Lake | None) -> _Checked:
    destination = Destination.of(job, options.settings, options.output)
    freshness = options.freshness(job, int(time.time()))
    with reading(destination.output) as output:
        output.require_origin(destination.target.origin)
    if lake:
        lake.require_apart_from(destination.output)
    # Sized as if nothing were held or learned, so that a job is never too large only sometimes.
    nowhere = Layout(destination.output).scratch / "absent"
    with reading(nowhere) as empty, open_state(None, "") as (_, memory):
        agenda, limits = Agenda(job, empty, freshness, destination.profile or 0), Limits(memory)
        works = (agenda.missing(dataset, agenda.written(dataset)) for dataset in agenda.parents)
        refuse_if_too_large(job.name, sum(agenda.estimate(w, limits).queries for w in works))
    return _Checked(job, destination, checked_access(job, destination))


def _add(total: Result, one: Result) -> None:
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
    _run: int
    _agenda: Agenda
    _report: Report
    _log: FilteringBoundLogger

    def __init__(self, checked: _Checked, options: Options, stop: Stop, watcher: Watcher) -> None:
        self._job = checked.job
        self._destination = checked.destination
        self._access = checked.access
        self._options = options
        self._stop = stop
        self._watcher = watcher
        self._result = Result(checked.destination.output)
        self._traffic: dict[str, Any] = {}

    def run(self, lake: Lake | None, refresh: Refresh) -> Result:
        job, destination, result = self._job, self._destination, self._result
        started = time.monotonic()
        with ExitStack() as stack:
            state = stack.enter_context(open_state(destination.state_folder, destination.peer))
            output = stack.enter_context(writing(destination.output, destination.target.origin))
            run = output.runs.start(job.name)
            log = stack.enter_context(run_log(output.layout.logs, run, self._watcher.logged))
            self._output, self._log, self._run = output, log, run
            self._partition_writer = PartitionWriter(output, run, self._options.accept_withdrawals)
            self._report = Report(result, self._watcher, log)
            freshness = self._options.freshness(job, int(time.time()))
            self._agenda = Agenda(job, output, freshness, destination.profile or 0)
            result.synthetic = output.is_synthetic
            log.info("run_started", job=job.name, output=destination.output, origin=output.origin)

            self._prepare(lake, refresh)
            self._fetch(state)
            sum_up_job(self._agenda, self._partition_writer, self._report, self._options.strict)
            if lake and not result.interrupted:
                self._mirror(lake)
            result.seconds = time.monotonic() - started
            summary = result.to_dict() | {"rate": vars(job.rate), "lookback": job.lookback}
            summary["services"] = self._traffic
            output.runs.end(run, summary)
            output.journal.drop_spare()
            output.database.shrink()
            totals = ("complete", "requests", "rows", "restatements", "seconds", "synthetic")
            log.info("run_finished", **{name: summary[name] for name in totals})
        return result

    def _prepare(self, lake: Lake | None, refresh: Refresh) -> None:
        """Bring files, journal and lake in line, and take up what an earlier run left whole."""
        report, output, datasets = self._report, self._output, list(self._agenda.parents)
        for warning in warnings_about(self._job, self._destination, self._access):
            report.warn(warning)
        for dataset in datasets:
            report.of(dataset)
            for file in output.layout.foreign_files(dataset):
                message = f"{file} is not ours, and readers would count its rows: move it away"
                report.fail(dataset, Failure(dataset.name, "foreign file", message))
        repairs = repair(output, datasets, run=self._run)
        if lake:
            lake.take_in(output, datasets, self._run, repairs, lambda: self._stop.requested)
        for note in repairs.notes:
            report.warn(note)
        self._partition_writer.blocked.update(repairs.blocked)
        refresh.begin(output)
        self._partition_writer.stage_interrupted(datasets)

    def _fetch(self, state: tuple[RequestLog, SavedLimits]) -> None:
        with ExitStack() as stack:
            sandbox = built_in_sandbox(self._job.rate, self._options.sandbox_faults)
            access = self._access or stack.enter_context(sandbox)
            try:
                asyncio.run(self._harvest(access, state))
            except ExceptionGroup as group:
                raise _cause_of(group) from None

    async def _harvest(self, access: Access, state: tuple[RequestLog, SavedLimits]) -> None:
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

    def _mirror(self, lake: Lake) -> None:
        sent, trouble = lake.mirror(self._output, self._run, lambda: self._stop.requested)
        self._result.published_files = sent
        if trouble:
            self._report.fail(None, Failure("lake", "publish", trouble))
        self._result.interrupted = self._stop.requested


def _cause_of(group: BaseExceptionGroup[BaseException]) -> BaseException:
    """The disk's or the journal's own error, out of the task groups that it broke."""
    expected = group.subgroup((HarvesterError, OSError, sqlite3.Error))
    error: BaseException = expected or group
    while expected and isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    return error
