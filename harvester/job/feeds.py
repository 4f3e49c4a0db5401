"""Which datasets feed which through `{from: DATASET}`."""

from dataclasses import replace
from graphlib import CycleError, TopologicalSorter

from harvester.catalog.model import Kind
from harvester.job.model import Discovered, Task
from harvester.job.problems import Problems


def check_feeds(tasks: list[Task], sources: list[tuple[str, str]], problems: Problems) -> None:
    places = {task.dataset.name: task.place for task in tasks}
    for place, name in sources:
        if name not in places:
            problems.add(place, f"{name} is not a dataset of this job: add it under `datasets`")
    graph = TopologicalSorter[str]()
    for task in tasks:
        graph.add(task.dataset.name, *_feeders(task))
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
    """A snapshot of the last month alone would miss the ids that left during the period."""
    feeders = {name for task in tasks for name in _feeders(task)}
    return tuple(
        replace(task, monthly_snapshots=True)
        if task.dataset.kind is Kind.SNAPSHOT and task.dataset.name in feeders
        else task
        for task in tasks
    )


def _feeders(task: Task) -> list[str]:
    return [ids.dataset for ids in task.lists.values() if isinstance(ids, Discovered)]
