"""Works out which datasets supply ids to others, through `{from: DATASET}` or a lookup."""

from collections.abc import Iterable
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter

from harvester.catalog import DATASETS
from harvester.catalog.model import Kind
from harvester.job.model import Discovered, Task
from harvester.job.problems import Problems


def check_feeds(tasks: list[Task], sources: list[tuple[str, str]], problems: Problems) -> None:
    """Report each `from:` that names a dataset outside the job, and any cycle of datasets.

    `sources` has the place and the dataset name of each `from:`.
    """
    places = {task.dataset.name: task.place for task in tasks}
    for place, name in sources:
        if name not in places:
            problems.add(place, f"{name} is not a dataset of this job: add it under `datasets`")
    graph, joined = TopologicalSorter[str](), with_lookups(tasks)
    places = {task.dataset.name: task.place for task in joined} | places
    for task in joined:
        looked_up = (lookup.dataset.name for lookup in task.lookups)
        graph.add(task.dataset.name, *_feeders(task), *looked_up)
    try:
        graph.prepare()
    except CycleError as error:
        cycle = error.args[1]
        problems.add(
            places[cycle[0]],
            f"these datasets feed each other in a cycle: {' -> '.join(cycle)}."
            " Give one of them ids of its own",
        )


def with_monthly_feeders(tasks: list[Task]) -> tuple[Task, ...]:
    """Make each snapshot dataset that supplies ids take a snapshot of every month.

    A snapshot of only the last month would miss the ids that ended during the period.
    """
    feeders = {name for task in tasks for name in _feeders(task)}
    return tuple(
        replace(task, monthly_snapshots=True)
        if task.dataset.kind is Kind.SNAPSHOT and task.dataset.name in feeders
        else task
        for task in tasks
    )


def with_lookups(tasks: Iterable[Task]) -> tuple[Task, ...]:
    """Return the tasks, followed by the lookup tasks that they need to build their requests."""
    own = [replace(task, lookups=_lookups(task)) for task in tasks]
    return (*own, *(lookup for task in own for lookup in _all_lookups(task)))


def _lookups(task: Task) -> tuple[Task, ...]:
    """Return the tasks that fetch what this task needs to build its requests."""
    lookup = task.dataset.lookup
    if lookup is None or (lookup.through and lookup.through not in task.lists):
        return ()
    joined = (
        Task(
            dataset,
            task.place,
            periods=task.periods if dataset.windows else (),
            lists={
                s.list: task.lists[s.list] for s in dataset.selectors if s.list == lookup.through
            },
            options={
                option.name: task.options[option.name]
                for option in dataset.options
                if option.name in lookup.passes and option.name in task.options
            },
            perfil=task.perfil,
            monthly_snapshots=task.monthly_snapshots,
            joined=True,
        )
        for dataset in map(DATASETS.__getitem__, lookup.datasets)
    )
    return tuple(replace(each, lookups=_lookups(each)) for each in joined)


def _all_lookups(task: Task) -> list[Task]:
    """Return a task's lookups at every depth, each after those that it needs."""
    return [each for lookup in task.lookups for each in (*_all_lookups(lookup), lookup)]


def _feeders(task: Task) -> list[str]:
    """Return the names of the datasets that this task takes ids from."""
    return [ids.dataset for ids in task.lists.values() if isinstance(ids, Discovered)]
