"""Harvest CCEE's SOAP services into complete, partitioned Parquet."""

from harvester.api import (
    afetch,
    arun,
    fetch,
    fetch_pandas,
    load,
    partitions,
    read,
    read_pandas,
    read_report,
    run,
    totals,
    totals_pandas,
)
from harvester.database.result import IncompleteLoad, LoadedTable, LoadResult
from harvester.errors import HarvesterError, JobError, OutputError
from harvester.result import DatasetResult, Failure, Hole, IncompleteRun, Result

__all__ = [
    "DatasetResult",
    "Failure",
    "HarvesterError",
    "Hole",
    "IncompleteLoad",
    "IncompleteRun",
    "JobError",
    "LoadResult",
    "LoadedTable",
    "OutputError",
    "Result",
    "afetch",
    "arun",
    "fetch",
    "fetch_pandas",
    "load",
    "partitions",
    "read",
    "read_pandas",
    "read_report",
    "run",
    "totals",
    "totals_pandas",
]
