"""The Python API. Each function imports its machinery when called, so that importing is quick."""

import os
import warnings
from collections.abc import Mapping, Sequence
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

from harvester.database.result import IncompleteLoad, LoadResult
from harvester.result import IncompleteRun, Result

if TYPE_CHECKING:
    import pandas
    import pyarrow

    from harvester.database.after_run import FinalLoad
    from harvester.engine.background import BackgroundRun
    from harvester.fetching.answer import Fetch
    from harvester.store.opening import Place
    from harvester.store.read.partitions import PartitionInfo

StrPath = str | os.PathLike[str]
JobSource = StrPath | Mapping[str, Any]


def run(
    job: JobSource | Sequence[JobSource],
    *,
    output: StrPath | None = None,
    refresh: bool = False,
    refresh_since: object = None,
    publish: StrPath | None = None,
    allow_incomplete: bool = False,
    accept_withdrawals: bool = False,
    strict: bool = False,
    wait: float = 0,
) -> Result:
    """Harvest what the output lacks. Works inside a running event loop, such as Jupyter's.

    While HARVESTER_DATABASE is set, the run ends with a `load`.

    Args:
        job: A job file's path, a dict with the same keys, or a list of either.
        output: The output folder or a lake's URI, in place of the job's.
        refresh: Ask for everything again.
        refresh_since: Ask again from this period on.
        publish: A folder or `pyarrow.fs` URI to mirror the datasets to.
        allow_incomplete: Return an incomplete result instead of raising it.
        accept_withdrawals: Let rows go although CCEE no longer returns most of them.
        strict: Count an id with no rows, or a hole in a series, as a failure.
        wait: The seconds to wait for an output folder that another run is using.

    Raises:
        JobError: The job or a setting is wrong. Nothing was sent.
        IncompleteRun: Part of the job did not land. Its `result` says which.
        OutputError: The output folder cannot be written.
    """
    running, final_load = _prepared(
        job, output, refresh, refresh_since, publish, accept_withdrawals, strict, wait
    )
    result = running.run()
    final_load.after(result)
    return _accepted(result, allow_incomplete)


async def arun(
    job: JobSource | Sequence[JobSource],
    *,
    output: StrPath | None = None,
    refresh: bool = False,
    refresh_since: object = None,
    publish: StrPath | None = None,
    allow_incomplete: bool = False,
    accept_withdrawals: bool = False,
    strict: bool = False,
    wait: float = 0,
) -> Result:
    """`run`, without blocking the event loop. If cancelled, it first publishes what is whole."""
    import asyncio

    running, final_load = await asyncio.to_thread(
        _prepared, job, output, refresh, refresh_since, publish, accept_withdrawals, strict, wait
    )
    result = await running.arun()
    await asyncio.to_thread(final_load.after, result)
    return _accepted(result, allow_incomplete)


def fetch(
    dataset: str,
    *,
    periods: object = None,
    environment: str | None = None,
    output: StrPath | None = None,
    refresh: bool = False,
    **options: object,
) -> "pyarrow.Table":
    """Return the rows of one question, downloading first whatever the output lacks of them.

    Rows that the output holds for other ids, periods or options are not returned. It works inside
    a running event loop, such as Jupyter's.

    Args:
        dataset: Its name.
        periods: One period or a list, as in a job.
        environment: `production` (the default), `pilot` or `sandbox`.
        output: Where the rows are kept for the next time. By default `output/<environment>`.
        refresh: Ask CCEE again for the rows that are held.
        **options: The dataset's id lists and options, as in a job: `contracts=[1024568]`.

    Raises:
        JobError: An argument or a setting is wrong. Nothing was sent.
        IncompleteRun: Some rows did not arrive. Its `result` says which.
    """
    question = _fetch(dataset, periods, environment, output, refresh, options)
    question.harvest()
    return question.table()


async def afetch(
    dataset: str,
    *,
    periods: object = None,
    environment: str | None = None,
    output: StrPath | None = None,
    refresh: bool = False,
    **options: object,
) -> "pyarrow.Table":
    """Do what `fetch` does, without blocking the event loop."""
    import asyncio

    arguments = dataset, periods, environment, output, refresh, options
    question = await asyncio.to_thread(_fetch, *arguments)
    await question.aharvest()
    return await asyncio.to_thread(question.table)


def fetch_pandas(
    dataset: str,
    *,
    periods: object = None,
    environment: str | None = None,
    output: StrPath | None = None,
    refresh: bool = False,
    **options: object,
) -> "pandas.DataFrame":
    """Return `fetch` as a DataFrame, with decimals as float64. It needs the `pandas` extra."""
    from harvester.store.read.frames import to_frame

    question = _fetch(dataset, periods, environment, output, refresh, options)
    question.harvest()
    return to_frame(question.table())


def read(
    dataset: str,
    output: StrPath | None = None,
    *,
    periods: object = None,
    columns: Sequence[str] | None = None,
    as_of: str | datetime | None = None,
    **ids: object,
) -> "pyarrow.Table":
    """A dataset's rows, with their declared types. Empty where nothing is held.

    Args:
        dataset: Its name.
        output: The output folder. By default the first that exists of `output/production`,
            `output/pilot` and `output/sandbox`.
        periods: One period or a list, as in a job. A row counts if it overlaps any.
        columns: The columns to read. By default all.
        as_of: Give the rows that were held at that moment. Brasília's time, unless it has a zone.
        **ids: Id lists, as in a job: `contracts=[1024568]`. A row counts if any list names it.

    Raises:
        JobError: A name, id or period is wrong.
        OutputError: A file that the selection needs is damaged or gone, some of its rows are lost,
            or its history does not reach back to `as_of`.
    """
    return _table(dataset, output, periods, columns, as_of, ids)


def read_pandas(
    dataset: str,
    output: StrPath | None = None,
    *,
    periods: object = None,
    columns: Sequence[str] | None = None,
    as_of: str | datetime | None = None,
    **ids: object,
) -> "pandas.DataFrame":
    """`read`, as a DataFrame with decimals as float64. Needs `ccee-harvester[pandas]`."""
    from harvester.store.read.frames import to_frame

    return to_frame(_table(dataset, output, periods, columns, as_of, ids))


def read_report(
    relatorio: str,
    quadro: str,
    output: StrPath | None = None,
    *,
    periods: object = None,
    agentes: object = None,
    events: str = "latest",
) -> "pyarrow.Table":
    """A settlement table as CCEE lays it out: `evento_id`, `agente_id`, then its own headings.

    Args:
        relatorio: The report's name, such as `SUM001`.
        quadro: The table's name, such as `Q1`.
        output: As for `read`.
        periods: The events' months, as in a job.
        agentes: Only these agents.
        events: `latest` keeps the last run that has rows, for each month, kind and agent. `all`
            keeps every run.
    """
    from harvester.store.read.reports import read_quadros, report_selection

    selection = report_selection(periods, agentes)
    (found,) = read_quadros(_existing(output, 3), selection, str(relatorio), str(quadro), events)
    if found.warning:
        warnings.warn(found.warning, stacklevel=2)
    return found.table


def totals(
    dataset: str,
    output: StrPath | None = None,
    *,
    by: str = "month",
    periods: object = None,
    as_of: str | datetime | None = None,
    unit: str | None = None,
    **ids: object,
) -> "pyarrow.Table":
    """Add up energy, or average prices, with one row for each id, version and interval.

    Args:
        dataset: `montantes_modularizados`, `medidas_finais`, `medidas_consolidadas`,
            `medidas_cinco_minutos` or `pld_horario`.
        output: As for `read`.
        by: `hour`, `day`, `month` or `year`, on Brasília's calendar.
        periods: As for `read`.
        as_of: As for `read`.
        unit: The unit of the readings that name none. By default kWh.
        **ids: As for `read`.

    Raises:
        JobError: A name, id or period is wrong.
        HarvesterError: A row has an unknown unit, or two rows have the same id, version and time.
    """
    return _totals(dataset, output, by, periods, as_of, unit, ids)


def totals_pandas(
    dataset: str,
    output: StrPath | None = None,
    *,
    by: str = "month",
    periods: object = None,
    as_of: str | datetime | None = None,
    unit: str | None = None,
    **ids: object,
) -> "pandas.DataFrame":
    """Return `totals` as a DataFrame, with decimals as float64. It needs the `pandas` extra."""
    from harvester.store.read.frames import to_frame

    return to_frame(_totals(dataset, output, by, periods, as_of, unit, ids))


def partitions(dataset: str, output: StrPath | None = None) -> "list[PartitionInfo]":
    """List a dataset's partitions in time order, each with `path`, `rows`, `version` and `keys`.

    A version changes when the partition's rows do. To keep a copy up to date, read again the
    partitions whose version you have not seen.
    """
    from harvester import catalog
    from harvester.store.read import partitions as stored

    found, place = catalog.find(str(dataset)), _existing(output, 3)
    return stored.partitions(place, found) if place else []


def load(
    database: str,
    output: StrPath | None = None,
    *,
    datasets: str | Sequence[str] | None = None,
    schema: str | None = None,
) -> LoadResult:
    """Make a database's tables equal to the output's datasets, writing only what changed.

    Args:
        database: A URL, such as `postgresql://user@host/db` or `sqlite:///ccee.db`.
        output: As for `read`.
        datasets: The datasets to load. By default all that the output holds.
        schema: The schema of the tables. It is created if it does not exist.

    Raises:
        JobError: An argument is wrong, the driver is missing, or the database holds rows from
            another host.
        IncompleteLoad: Some datasets were not loaded. Its `result` says which.
    """
    from harvester.database.connection import Database
    from harvester.database.loading import load_output
    from harvester.lake.locate import existing_output

    names = [datasets] if isinstance(datasets, str) else datasets
    result = load_output(Database(database, schema), existing_output(_named(output)), names)
    if not result.complete:
        raise IncompleteLoad(result)
    return result


def _prepared(
    job: JobSource | Sequence[JobSource],
    output: StrPath | None,
    refresh: bool,
    refresh_since: object,
    publish: StrPath | None,
    accept_withdrawals: bool,
    strict: bool,
    wait: float,
) -> "tuple[BackgroundRun, FinalLoad]":
    from harvester.database.after_run import FinalLoad
    from harvester.engine.background import BackgroundRun
    from harvester.job.loader import load_jobs
    from harvester.plan.options import Options
    from harvester.settings.values import load_settings

    sources: Sequence[Any] = job if isinstance(job, list | tuple) else [job]
    jobs, lake = load_jobs(sources), None if publish is None else os.fspath(publish)
    options = Options(
        load_settings(),
        _named(output),
        refresh,
        refresh_since,
        lake,
        accept_withdrawals=accept_withdrawals,
        strict=strict,
        wait=wait,
    )
    return BackgroundRun(jobs, options), FinalLoad(jobs, options)


def _fetch(
    dataset: str,
    periods: object,
    environment: str | None,
    output: StrPath | None,
    refresh: bool,
    options: Mapping[str, object],
) -> "Fetch":
    from harvester.fetching.answer import Fetch

    arguments = {"periods": periods, "environment": environment, **options}
    return Fetch(dataset, arguments, _named(output), refresh)


def _accepted(result: Result, allow_incomplete: bool) -> Result:
    if result.complete or allow_incomplete:
        return result
    raise IncompleteRun(result)


def _table(
    dataset: str,
    output: StrPath | None,
    periods: object,
    columns: Sequence[str] | None,
    as_of: object,
    ids: Mapping[str, object],
) -> "pyarrow.Table":
    import pyarrow

    from harvester.store.read.rows import Selection, read_batches

    selection, root = Selection.of(dataset, ids, periods, columns, as_of), _existing(output, 4)
    batches = [*read_batches(root, selection)] if root else []
    return pyarrow.concat_tables(batches or [selection.schema.empty_table()])


def _totals(
    dataset: str,
    output: StrPath | None,
    by: str,
    periods: object,
    as_of: object,
    unit: str | None,
    ids: Mapping[str, object],
) -> "pyarrow.Table":
    import pyarrow

    from harvester.aggregation.request import TotalsRequest

    request, place = TotalsRequest.of(dataset, ids, periods, as_of, by, unit), _existing(output, 4)
    batches = [*request.batches(place)] if place else []
    return pyarrow.concat_tables(batches or [request.series.schema.empty_table()])


def _existing(output: StrPath | None, stacklevel: int) -> "Place | None":
    from harvester.lake.locate import NoHarvest, existing_output

    try:
        return existing_output(_named(output))
    except NoHarvest as error:
        warnings.warn(str(error), stacklevel=stacklevel)
        return None


def _named(output: StrPath | None) -> Path | str | None:
    """Return a lake's URI as it is, and a folder as a path with its `~` expanded."""
    from harvester.job.files import argument_path
    from harvester.objects.address import is_uri

    if output is None or (isinstance(output, str) and is_uri(output)):
        return output
    return argument_path(output, "output")
