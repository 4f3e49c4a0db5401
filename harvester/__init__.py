"""Harvest CCEE's SOAP services into complete, partitioned Parquet."""

from harvester.api import (
    arun,
    partitions,
    read,
    read_pandas,
    read_report,
    run,
    totals,
    totals_pandas,
)
from harvester.errors import HarvesterError, JobError, OutputError
from harvester.result import DatasetResult, Failure, Hole, IncompleteRun, Result

__all__ = [
    "DatasetResult",
    "Failure",
    "HarvesterError",
    "Hole",
    "IncompleteRun",
    "JobError",
    "OutputError",
    "Result",
    "arun",
    "partitions",
    "read",
    "read_pandas",
    "read_report",
    "run",
    "totals",
    "totals_pandas",
]
