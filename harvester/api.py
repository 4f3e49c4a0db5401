"""The Python API. Each function imports its machinery when called, so that importing is quick."""

import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from harvester.result import IncompleteRun, Result

if TYPE_CHECKING:
    import pandas
    import pyarrow

    from harvester.engine.background import BackgroundRun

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
) -> Result:
    """Harvest what the output lacks. Works inside a running event loop, such as Jupyter's.

    Args:
        job: A job file's path, a dict with the same keys, or a list of either.
        output: The output folder, in place of the job's.
        refresh: Ask for everything again.
        refresh_since: Ask again from this period on.
        publish: A folder or `pyarrow.fs` URI to mirror the datasets to.
        allow_incomplete: Return an incomplete result instead of raising it.

    Raises:
        JobError: The job or a setting is wrong. Nothing was sent.
        IncompleteRun: Part of the job did not land. Its `result` says which.
        OutputError: The output folder cannot be written.
    """
    running = _prepared(job, output, refresh, refresh_since, publish)
    return _accepted(running.run(), allow_incomplete)


async def arun(
    job: JobSource | Sequence[JobSource],
    *,
    output: StrPath | None = None,
    refresh: bool = False,
    refresh_since: object = None,
    publish: StrPath | None = None,
    allow_incomplete: bool = False,
) -> Result:
    """`run`, without blocking the event loop. If cancelled, it first publishes what is whole."""
    import asyncio

    running = await asyncio.to_thread(_prepared, job, output, refresh, refresh_since, publish)
    return _accepted(await running.arun(), allow_incomplete)


def read(
    dataset: str,
    output: StrPath | None = None,
    *,
    periods: object = None,
    columns: Sequence[str] | None = None,
    **ids: object,
) -> "pyarrow.Table":
    """A dataset's rows, with their declared types. Empty where nothing is held.

    Args:
        dataset: Its name.
        output: The output folder. By default the first that exists of `output/production`,
            `output/pilot` and `output/sandbox`.
        periods: One period or a list, as in a job. A row counts if it overlaps any.
        columns: The columns to read. By default all.
        **ids: Id lists, as in a job: `contracts=[1024568]`. A row counts if any list names it.

    Raises:
        JobError: A name, id or period is wrong.
        OutputError: A file that the selection needs is damaged or gone.
    """
    return _table(dataset, output, periods, columns, ids)


def read_pandas(
    dataset: str,
    output: StrPath | None = None,
    *,
    periods: object = None,
    columns: Sequence[str] | None = None,
    **ids: object,
) -> "pandas.DataFrame":
    """`read`, as a DataFrame with decimals as float64. Needs `ccee-harvester[pandas]`."""
    from harvester.store.frames import to_frame

    return to_frame(_table(dataset, output, periods, columns, ids))


def _prepared(
    job: JobSource | Sequence[JobSource],
    output: StrPath | None,
    refresh: bool,
    refresh_since: object,
    publish: StrPath | None,
) -> "BackgroundRun":
    from harvester.engine.background import BackgroundRun
    from harvester.job.loader import load_jobs
    from harvester.plan.options import Options
    from harvester.settings.values import load_settings

    sources: Sequence[Any] = job if isinstance(job, list | tuple) else [job]
    jobs, lake = load_jobs(sources), None if publish is None else os.fspath(publish)
    options = Options(load_settings(), _folder(output), refresh, refresh_since, lake)
    return BackgroundRun(jobs, options)


def _accepted(result: Result, allow_incomplete: bool) -> Result:
    if result.complete or allow_incomplete:
        return result
    raise IncompleteRun(result)


def _table(
    dataset: str,
    output: StrPath | None,
    periods: object,
    columns: Sequence[str] | None,
    ids: Mapping[str, object],
) -> "pyarrow.Table":
    import pyarrow

    from harvester.errors import JobError
    from harvester.store.locate import existing_output
    from harvester.store.read import Selection, read_batches

    selection = Selection.of(dataset, ids, periods, columns)
    try:
        root = existing_output(_folder(output))
    except JobError as error:
        warnings.warn(str(error), stacklevel=3)
        return selection.schema.empty_table()
    return pyarrow.concat_tables(
        [*read_batches(root, selection)] or [selection.schema.empty_table()]
    )


def _folder(output: StrPath | None) -> Path | None:
    # No shell has expanded a `~` here.
    return None if output is None else Path(os.path.expanduser(output))  # noqa: PTH111
