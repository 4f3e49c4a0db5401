"""Reads the entries under `datasets:` as tasks, with the values that they inherit from the job."""

from collections.abc import Iterator, Mapping
from typing import Literal

from harvester.catalog import DATASETS
from harvester.catalog.model import ID_LISTS, Dataset, Kind, Option
from harvester.catalog.values import Filters, OptionValue
from harvester.job.model import Discovered, Task
from harvester.job.nodes import Node
from harvester.job.options import read_option
from harvester.job.problems import Mistake, Problems, either, name_of
from harvester.job.section import Section, refuse_credential
from harvester.job.shared_keys import ALIASES, Ids, Reading, SharedKeys, read_dataset
from harvester.job.values import switch, whole
from harvester.timeline import Span

MAX_ENTRIES = 1000
MAX_PER_REQUEST = 100_000
JOB_ONLY_KEYS = ("environment", "output", "rate", "retry", "concurrency", "timeout", "lookback")


def read_tasks(node: Node, job: SharedKeys, reading: Reading) -> list[Task]:
    entries = list(_entries(node, reading.problems))
    if len(entries) > MAX_ENTRIES:
        raise Mistake(f"datasets has more than {MAX_ENTRIES} entries: split the job")
    tasks = []
    for name, settings in entries:
        with reading.problems.at(name.place):
            dataset = read_dataset(name, "an entry of datasets")
            tasks.append(Task(dataset, name.place))  # so that `from:` finds it, whatever follows
            tasks[-1] = _task(dataset, name.place, settings, job, reading)
    return tasks


def check_readings(tasks: list[Task], problems: Problems) -> None:
    """Report entries of one dataset that disagree on an option that changes its time labels."""
    first: dict[tuple[Dataset, str], OptionValue] = {}
    for task in tasks:
        for name in (each.name for each in task.dataset.options if each.relabels):
            value = task.options.get(name)
            if value and (other := first.setdefault((task.dataset, name), value)) != value:
                both = f"{name} is {value} here and {other} above"
                problems.add(
                    task.place, f"{both}: it holds for all of {task.dataset.name}, so keep one"
                )


def keys_of(dataset: Dataset) -> list[str]:
    """Return all the keys that an entry of this dataset may set."""
    return [
        *(option.name for option in dataset.options),
        *(selector.list for selector in dataset.selectors),
        "periods",
        "perfil",
        *(["all"] if _needs_no_list(dataset) else []),
        *(["snapshots"] if _chooses_months(dataset) else []),
        "page_size",
        "ids_per_request",
    ]


def aliases_of(dataset: Dataset) -> dict[str, str]:
    return ALIASES | {alias: option.name for option in dataset.options for alias in option.aliases}


def _entries(node: Node, problems: Problems) -> Iterator[tuple[Node, Node]]:
    """Yield the name and the settings of each entry."""
    for item in node.as_list("datasets"):
        if not item.pairs:
            yield item, Node(item.place)
            continue
        seen: set[str] = set()
        for key, value in item.pairs:
            name = name_of(key.scalar)
            with problems.at(key.place):
                refuse_credential(key.scalar)
                if name in seen:
                    raise Mistake("this key is repeated: to list a dataset twice, use `- ` on each")
                if seen and item is not node:
                    raise Mistake(
                        "an entry names one dataset: indent its settings further than its name,"
                        " and start the next dataset with `- `"
                    )
                seen.add(name)
                yield key, value


def _task(dataset: Dataset, place: str, settings: Node, job: SharedKeys, reading: Reading) -> Task:
    problems = reading.problems
    section = Section(
        settings,
        dataset.name,
        keys_of(dataset),
        problems,
        aliases=aliases_of(dataset),
        misplaced=_misplaced(dataset),
    )
    own = reading.shared_keys(section)
    options = _options(dataset, section, problems)
    page_size = section.read("page_size", _page_size, None)
    ids_per_request = section.read("ids_per_request", whole(1, MAX_PER_REQUEST), None)
    periods: tuple[Span, ...] = ()
    lists: Mapping[str, Ids] = {}
    with problems.at(place):
        periods = _periods(dataset, options, own, job)
    with problems.at(place):
        lists = _lists(dataset, section.read("all", switch, False), own, job)
    monthly = job.monthly_snapshots if own.monthly_snapshots is None else own.monthly_snapshots
    return Task(
        dataset,
        place,
        periods=periods,
        lists=lists,
        options=options,
        perfil=own.perfil,
        page_size=page_size if dataset.page_size else None,
        ids_per_request=ids_per_request if _takes_several_ids(dataset) else None,
        monthly_snapshots=bool(monthly or not _chooses_months(dataset))
        and dataset.kind is Kind.SNAPSHOT,
    )


def _page_size(node: Node, name: str) -> int | Literal["max"]:
    if name_of(node.text(name)) == "max":
        return "max"
    try:
        return whole(1, MAX_PER_REQUEST)(node, name)
    except Mistake as mistake:
        raise Mistake(f"{mistake}, or `max`") from None


def _options(dataset: Dataset, section: Section, problems: Problems) -> Filters:
    def read(option: Option) -> OptionValue:
        reported: OptionValue = ()
        return section.read(option.name, lambda n, _: read_option(n, option, problems), reported)

    return {option.name: read(option) for option in dataset.options if option.name in section}


def _periods(
    dataset: Dataset, options: Filters, own: SharedKeys, job: SharedKeys
) -> tuple[Span, ...]:
    """Return the entry's own periods, or else the job's. A dataset with no periods gets none."""
    if not dataset.takes_periods(options):
        return ()
    periods = job.periods if own.periods is None else own.periods
    if periods is None:
        raise Mistake(f"{dataset.name} needs periods: add a line such as `periods: [2024]`")
    return periods


def _lists(
    dataset: Dataset, everything: bool, own: SharedKeys, job: SharedKeys
) -> Mapping[str, Ids]:
    """Return the entry's own id lists, or else those of the job that the dataset can use."""
    itself = Discovered(dataset.name)
    if everything and own.lists:
        raise Mistake(f"{dataset.name} has both `all: true` and {either(own.lists)}: keep one")
    if itself in own.lists.values():
        raise Mistake(f"{dataset.name} cannot feed itself: take its ids from another dataset")
    usable = [selector.list for selector in dataset.selectors if not selector.as_condition]
    if everything or own.lists.keys() & usable:
        return own.lists
    lists = {name: job.lists[name] for name in usable if job.lists.get(name, itself) != itself}
    if not lists and not _needs_no_list(dataset):
        raise Mistake(f"{dataset.name} needs ids: add {either(usable)}, to the job or to it")
    # A condition only filters the rows, so an entry that sets one still inherits the job's ids.
    conditions = [selector.list for selector in dataset.selectors if selector.as_condition]
    inherited = {name: job.lists[name] for name in conditions if name in job.lists}
    return {**lists, **(own.lists or inherited)}


def _chooses_months(dataset: Dataset) -> bool:
    """Return True if the `snapshots` key applies to this dataset."""
    return dataset.kind is Kind.SNAPSHOT and not (dataset.windows and dataset.windows.every_month)


def _needs_no_list(dataset: Dataset) -> bool:
    return dataset.ids_optional or all(selector.as_profile for selector in dataset.selectors)


def _takes_several_ids(dataset: Dataset) -> bool:
    return any(selector.per_request > 1 for selector in dataset.selectors)


def _misplaced(dataset: Dataset) -> dict[str, str]:
    """Return the error message for each key that is valid elsewhere, but not in this entry."""
    usable = [selector.list for selector in dataset.selectors]
    remedy = f"use {either(usable)}" if usable else "it takes no ids"
    lists = {name: name for name in ID_LISTS} | {a: n for a, n in ALIASES.items() if n in ID_LISTS}
    return {
        **{key: f"{key} is a dataset: start its line with `- `" for key in DATASETS},
        **{key: f"{dataset.name} cannot be asked by {n}: {remedy}" for key, n in lists.items()},
        **{key: f"{key} holds for the whole job: move it to the top" for key in JOB_ONLY_KEYS},
        "all": f"{dataset.name} cannot be asked for everything: {remedy}",
        "snapshots": f"{dataset.name} is not a snapshot of chosen months: remove `snapshots`",
    }
