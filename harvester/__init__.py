"""Harvest CCEE's SOAP services into complete, partitioned Parquet."""

from harvester.api import arun, read, read_pandas, run
from harvester.errors import HarvesterError, JobError, OutputError
from harvester.result import DatasetResult, Failure, IncompleteRun, Result

__all__ = [
    "DatasetResult",
    "Failure",
    "HarvesterError",
    "IncompleteRun",
    "JobError",
    "OutputError",
    "Result",
    "arun",
    "read",
    "read_pandas",
    "run",
]
