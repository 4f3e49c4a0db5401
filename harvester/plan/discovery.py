"""Finds the ids that one dataset asks for in the rows of another, which is called its parent.

For each id, the parent's rows also say under which profile to ask, and in which period the id
exists. Ids that have the same profile and period are grouped, so that they can share requests.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

from harvester.catalog import DATASETS
from harvester.catalog.model import ID_LISTS, Dataset
from harvester.catalog.values import Id
from harvester.job.model import Discovered, Job, Task
from harvester.plan.ownership import Ownership
from harvester.plan.wants import Want, spans_of, wants_of, written_wants
from harvester.soap.query import QueryTemplate
from harvester.store.output import Output
from harvester.store.read.found import Found, found_rows
from harvester.timeline import ALWAYS, PLAUSIBLE, Span, Unit, intersect, merge, subtract, widen


def parents_of(job: Job) -> dict[Dataset, set[Dataset]]:
    """Map each dataset, in the job's order, to the datasets that supply its ids or lookups."""
    parents: dict[Dataset, set[Dataset]] = {task.dataset: set() for task in job.tasks}
    for task in job.tasks:
        parents[task.dataset].update(source for _, source in sources_of(task))
        parents[task.dataset].update(lookup.dataset for lookup in task.lookups)
    return parents


def sources_of(task: Task) -> list[tuple[str, Dataset]]:
    """Return the name and the parent dataset of each id list that the task discovers."""
    lists = task.lists.items()
    return [(by, DATASETS[ids.dataset]) for by, ids in lists if isinstance(ids, Discovered)]


def rows_found(output: Output, wants: Sequence[Want], column: str = "") -> Iterator[Found]:
    """Return the held rows that answer these wants, which must all be of one dataset.

    For a series, it gives only the distinct values of `column`, by default the first key column.
    """
    if not wants:
        return iter(())
    dataset, queries = wants[0].template.dataset, [q for want in wants for q in want.queries()]
    return found_rows(output, dataset, queries, column or dataset.key[0])


def own_id_wants(job: Job, profile: int, now: int) -> list[Want]:
    """Return the wants that find the user's own id, such as the code of the user's agent.

    They are needed only if the job discovers ids in a dataset that lists all ids except that one.
    """
    feeders = {parent for task in job.tasks for _, parent in sources_of(task)}
    # The month is one of the job's, so that this answer settles when the others do.
    last = max((span.end for task in job.tasks for span in task.periods), default=now + 1)
    wants: dict[QueryTemplate, Want] = {}
    for task in job.tasks:
        if task.dataset in feeders and task.dataset.discovery.own_id_from:
            (name, option), under = task.dataset.discovery.own_id_from, task.perfil or profile
            own = Task(
                DATASETS[name],
                task.place,
                periods=(Span(last - 1, last),),
                options={option: str(under)},
                joined=True,
            )
            wants |= {want.template: want for want in written_wants(own, under, now)}
    return list(wants.values())


@dataclass
class DiscoveredId:
    """Holds all that the parent's rows say about one discovered id."""

    owners: set[int] = field(default_factory=set)
    """The profiles under which the id can be requested as its owner."""
    holders: set[int | None] = field(default_factory=set)
    """The profiles that the id belongs to. None stands for a row that does not say."""
    finders: dict[int, list[Span]] = field(default_factory=lambda: defaultdict(list))
    """The profiles whose queries returned the id, each with the periods in which they did."""
    life: list[Span] = field(default_factory=list)
    """The periods in which the id may have data."""
    traits: dict[str, set[str | None]] = field(default_factory=lambda: defaultdict(set))
    """The id's properties, which `Dataset.needs` is compared with."""


@dataclass(frozen=True)
class Discovery:
    output: Output
    asked: Mapping[Dataset, Sequence[Want]]
    """What this job asks of each parent."""
    own_id_wants: Sequence[Want]
    profile: int
    now: int
    warnings: list[str] = field(default_factory=list)

    def wants(self, task: Task, by: str, parent: Dataset) -> list[Want]:
        """Return the task's wants for the ids of the list `by` that the `parent` dataset found.

        Each id is requested only for the months or years in which it exists. A warning is added if
        there is no id that the task can use.
        """
        found_ids = self.ids_found(task.dataset, by, parent)
        wants = [
            want
            for as_owner in (True, False)
            for (profile, alive), ids in self._groups(task, found_ids, as_owner)
            for want in wants_of(task, by, ids, profile, alive)
            if task.dataset.asks_as_owner(want.template.filters) == as_owner
        ]
        if found_ids and not wants:
            self._found_nothing(task.dataset, by, parent)
        return wants

    def _found_nothing(self, child: Dataset, by: str, parent: Dataset) -> None:
        """Add a warning that `parent` found no id of the list `by` that `child` can use."""
        self.warnings.append(f"{parent.name} found no {by} that {child.name} can have")

    def _groups(
        self, task: Task, found_ids: Mapping[Id, DiscoveredId], as_owner: bool
    ) -> list[tuple[tuple[int, tuple[Span, ...]], list[Id]]]:
        """Group the ids that can have rows by the profile to ask under and the spans to ask for.

        The task's own profile is used if it has one. Otherwise, with `as_owner`, an id goes under
        its owners if they are known. Any other id goes under the profiles that found it.
        """
        spans = spans_of(task, self.now)
        groups: dict[tuple[int, tuple[Span, ...]], list[Id]] = defaultdict(list)
        for id, facts in found_ids.items():
            fits = all({need, None} & facts.traits[t] for t, need in task.dataset.needs.items())
            if fits and (alive := _while_alive(task.dataset, spans, facts.life)):
                profiles = facts.owners if as_owner and facts.owners else self._finders(facts)
                for profile in [task.perfil] if task.perfil else profiles:
                    groups[profile, alive].append(id)
        return sorted(groups.items())

    def ids_found(self, child: Dataset, by: str, parent: Dataset) -> dict[Id, DiscoveredId]:
        """Return each id of the list `by` in the rows that the job's tasks for `parent` returned.

        Each id comes with its profiles, the time in which it exists, and the properties that the
        `child` dataset needs. A warning is added if those rows have no id.
        """
        rules = parent.discovery
        column, suffix = rules.suffixed.get(by, (ID_LISTS[by].column, ""))
        written = [want for want in self.asked[parent] if not want.task.joined]
        everything = list(rows_found(self.output, written, column))
        if all(found.row[column] is None for found in everything):
            self._found_nothing(child, by, parent)
        if rules.own_id_from:
            everything += self._own(parent, column)
        ownership = Ownership(rules, everything, self.profile)
        found_ids: dict[Id, DiscoveredId] = defaultdict(DiscoveredId)
        for found in everything:
            if (value := found.row[column]) is None:
                continue
            facts = found_ids[value + suffix if suffix else value]
            facts.owners |= ownership.of(found)
            facts.holders.add(ownership.holder(found))
            facts.finders[found.template.profile] += found.asked_during
            bounded = rules.bounds_life and column == parent.key[0] and found.span
            facts.life += [found.span, *found.asked_during] if bounded and found.span else [ALWAYS]
            traits = rules.traits(found.row, found.template.filters) if rules.traits else {}
            for trait in child.needs:
                facts.traits[trait].add(traits.get(trait))
        return found_ids

    def _own(self, parent: Dataset, column: str) -> list[Found]:
        """Return the rows that give the user's own id, and add a warning if there are none."""
        own = [
            replace(found, asked_during=[ALWAYS])
            for found in rows_found(self.output, self.own_id_wants, column)
            if found.row["perfil_id"] == found.template.profile
        ]
        if not own:
            self.warnings.append(
                f"CCEE did not say whose profile yours is, so {{from: {parent.name}}} may leave "
                "out your own agent: give its code to a second entry of each dataset"
            )
        return own

    def _finders(self, facts: DiscoveredId) -> list[int]:
        """Return enough of the profiles that found the id to cover all the time it was seen.

        The job's profile is tried first, and then the others in ascending order.
        """
        chosen, seen = [], list[Span]()
        for profile in sorted(facts.finders, key=lambda p: (p != self.profile, p)):
            if subtract(facts.finders[profile], seen):
                chosen.append(profile)
                seen += facts.finders[profile]
        return chosen


def _while_alive(dataset: Dataset, spans: Sequence[Span], life: Sequence[Span]) -> tuple[Span, ...]:
    """Limit the spans to `life`, the time in which an id exists.

    That time is widened to whole months for a dataset with monthly partitions, and otherwise to
    whole years. So ids with different dates can still share requests.
    """
    if ALWAYS in life:
        return tuple(spans)
    months = merge(widen(span, Unit.MONTH) for span in intersect(life, [PLAUSIBLE]))
    touched = [span for span in spans if any(map(span.overlaps, months))]
    unit = dataset.partitions or Unit.YEAR
    return tuple(intersect(touched, [widen(span, unit) for span in months]))
