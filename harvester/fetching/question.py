"""Turns the arguments of `fetch` into a job of one dataset."""

import re
from collections.abc import Mapping
from dataclasses import replace

from harvester import catalog
from harvester.errors import JobError
from harvester.job.loader import load_job
from harvester.job.model import Job
from harvester.job.problems import closest, name_of, shown
from harvester.job.tasks import JOB_ONLY_KEYS, keys_of

_OWN_ARGUMENTS = (*JOB_ONLY_KEYS, "refresh")
# The job loader's messages speak of places and lines in a job, which this user has not written.
_REWORDINGS = {
    r"^job(\[.*?\])?: ": "",
    r"add a line such as `periods: \[2024\]`": "give them, such as 2024 or 2024-01..2024-06",
    r"add (.*), to the job or to it": r"give \1",
    r"is not a key of": "is not an option of",
}


def job_for(dataset: str, arguments: Mapping[str, object]) -> Job:
    """Build the job. An argument whose value is None is left out. A mistake raises JobError."""
    found = catalog.find(str(dataset))
    given = {name: value for name, value in arguments.items() if value is not None}
    of_job = {name: value for name, value in given.items() if name_of(name) in JOB_ONLY_KEYS}
    of_dataset = {name: value for name, value in given.items() if name not in of_job}
    for name in of_dataset:
        if (close := closest(name, [*keys_of(found), *_OWN_ARGUMENTS])) in _OWN_ARGUMENTS:
            raise JobError(f"{shown(name)} is not an option of {found.name}: did you mean {close}?")
    try:
        job = load_job({**of_job, "datasets": [{found.name: of_dataset or None}]})
    except JobError as error:
        raise JobError(*map(_reworded, error.problems)) from None
    return replace(job, is_fetch=True)


def _reworded(problem: str) -> str:
    for pattern, replacement in _REWORDINGS.items():
        problem = re.sub(pattern, replacement, problem)
    return problem
