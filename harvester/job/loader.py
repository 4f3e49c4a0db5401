"""A job file, or the same as a mapping, read into a `Job`."""

import os
from collections.abc import Mapping, Sequence
from datetime import date
from pathlib import Path
from typing import Any, Literal, get_args

from harvester.catalog import DATASETS
from harvester.catalog.model import ID_LISTS
from harvester.errors import JobError
from harvester.job.feeds import check_feeds, with_lookups, with_monthly_feeders
from harvester.job.files import path_of
from harvester.job.model import Environment, Job, Rate, Recheck, Retry, Task
from harvester.job.nodes import Node, from_python
from harvester.job.periods import current_day
from harvester.job.problems import Problems
from harvester.job.section import Section
from harvester.job.shared_keys import ALIASES, Reading, SharedKeys
from harvester.job.tasks import JOB_ONLY_KEYS, check_readings, keys_of, read_tasks
from harvester.job.values import choice, seconds, switch, whole
from harvester.job.yaml_file import read_yaml
from harvester.text import printable

MAX_REQUESTS = 10**15
MAX_SECONDS = 10**9
MAX_ATTEMPTS = 10**6
MAX_CONCURRENCY = 10_000
MAX_LOOKBACK = 1200

_FEED_KEYS = ("recheck", "follow_reruns")
KEYS = ("datasets", "periods", *ID_LISTS, "perfil", "snapshots", *JOB_ONLY_KEYS, *_FEED_KEYS)

_ENVIRONMENTS: dict[str, Environment] = {name: name for name in get_args(Environment)}
_RECHECKS: dict[str, Recheck] = {name: name for name in get_args(Recheck)}
_SHARED_BY: dict[str, Literal["service", "all"]] = {"service": "service", "all": "all"}
_MISPLACED = {
    **{
        key: f"{key} is a dataset's own setting: write `- DATASET: {{{key}: ...}}` under `datasets`"
        for dataset in DATASETS.values()
        for key in keys_of(dataset)
    },
    **{name: f"{name} is a dataset: write `- {name}` under `datasets`" for name in DATASETS},
    "publish": "a job may be shared, so it cannot say where data goes: set HARVESTER_PUBLISH",
}


def load_job(
    source: str | os.PathLike[str] | Mapping[str, Any], *, today: date | None = None
) -> Job:
    """Raises one `JobError` with everything that is wrong."""
    if isinstance(source, Mapping):
        path, root = None, from_python(source, "job")
    elif isinstance(source, str | os.PathLike):
        path = Path(os.path.expanduser(source))  # noqa: PTH111
        root = read_yaml(path)
    else:
        raise JobError(f"a job is a path or a dict, not of type {type(source).__name__}")
    if not root.pairs:
        raise JobError(
            f"{root.place}: this is not a job, which has `key: value` lines such as `periods: 2024`"
            " and `datasets: [pld_horario]`. `harvester init` writes one"
        )
    problems = Problems()
    job = _job(
        path, root, Reading(path.parent if path else Path(), today or current_day(), problems)
    )
    problems.raise_any()
    return job


def load_jobs(sources: Sequence[str | os.PathLike[str] | Mapping[str, Any]]) -> list[Job]:
    """The errors of them all are reported together."""
    jobs, problems = [], list[str]()
    for source in sources:
        try:
            jobs.append(load_job(source))
        except JobError as error:
            problems += error.problems
    if problems or not jobs:
        raise JobError(*problems or ["the list of jobs is empty: give at least one"])
    return jobs


def _job(path: Path | None, root: Node, reading: Reading) -> Job:
    problems = reading.problems
    top = Section(root, "a job", KEYS, problems, aliases=ALIASES, misplaced=_MISPLACED)
    if not top.attempts("datasets"):
        problems.add(root.place, "the job has no `datasets`: `harvester datasets` lists them")
    shared_keys = reading.shared_keys(top)
    return Job(
        path.stem if path else "job",
        _tasks(top, shared_keys, reading),
        environment=top.read("environment", choice(_ENVIRONMENTS), Job.environment),
        output=top.read("output", lambda node, key: path_of(node.text(key)), None),
        perfil=shared_keys.perfil,
        rate=top.read("rate", lambda node, _: _rate(node, problems), Job.rate),
        retry=top.read("retry", lambda node, _: _retry(node, problems), Job.retry),
        concurrency=top.read("concurrency", whole(1, MAX_CONCURRENCY), Job.concurrency),
        timeout=top.read("timeout", seconds(zero=False, most=MAX_SECONDS), Job.timeout),
        lookback=top.read("lookback", whole(0, MAX_LOOKBACK), Job.lookback),
        recheck=top.read("recheck", choice(_RECHECKS), Job.recheck),
        follow_reruns=top.read("follow_reruns", switch, Job.follow_reruns),
        file_name=printable(path.name) if path else None,
        id_notes=reading.id_notes,
    )


def _tasks(top: Section, shared_keys: SharedKeys, reading: Reading) -> tuple[Task, ...]:
    tasks: list[Task] = top.read(
        "datasets", lambda node, _: read_tasks(node, shared_keys, reading), []
    )
    if tasks:
        check_feeds(tasks, reading.sources, reading.problems)
        check_readings(tasks, reading.problems)
    return with_lookups(with_monthly_feeders(tasks))


def _rate(node: Node, problems: Problems) -> Rate:
    rate = Section(node, "rate", ("requests", "seconds", "per"), problems)
    return Rate(
        requests=rate.read("requests", whole(1, MAX_REQUESTS), Rate.requests),
        seconds=rate.read("seconds", seconds(zero=False, most=MAX_SECONDS), Rate.seconds),
        per=rate.read("per", choice(_SHARED_BY), Rate.per),
    )


def _retry(node: Node, problems: Problems) -> Retry:
    retry = Section(node, "retry", ("attempts", "first_wait", "max_wait", "patience"), problems)
    wait = seconds(zero=True, most=MAX_SECONDS)
    return Retry(
        attempts=retry.read("attempts", whole(1, MAX_ATTEMPTS), Retry.attempts),
        first_wait=retry.read("first_wait", wait, Retry.first_wait),
        max_wait=retry.read("max_wait", wait, Retry.max_wait),
        patience=retry.read("patience", wait, Retry.patience),
    )
