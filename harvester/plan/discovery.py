"""Turns what one dataset found into what another asks for."""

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
    """For each dataset, in the job's order, those that must be harvested before it."""
    parents: dict[Dataset, set[Dataset]] = {task.dataset: set() for task in job.tasks}
    for task in job.tasks:
        parents[task.dataset].update(source for _, source in sources_of(task))
        parents[task.dataset].update(lookup.dataset for lookup in task.lookups)
    return parents


def sources_of(task: Task) -> list[tuple[str, Dataset]]:
    lists = task.lists.items()
    return [(by, DATASETS[ids.dataset]) for by, ids in lists if isinstance(ids, Discovered)]


def rows_found(output: Output, wants: Sequence[Want], column: str = "") -> Iterator[Found]:
    """The rows that these wants, all of one dataset, have brought."""
    if not wants:
        return iter(())
    dataset, queries = wants[0].template.dataset, [q for want in wants for q in want.queries()]
    return found_rows(output, dataset, queries, column or dataset.key[0])


def own_id_wants(job: Job, profile: int, now: int) -> list[Want]:
    """What tells the user's own id, for the feeding datasets that list everyone's but that."""
    feeders = {parent for task in job.tasks for _, parent in sources_of(task)}
    # In a month that the job has anyway, so that the answer settles as the others do.
    last = max((span.end for task in job.tasks for span in task.periods), default=now + 1)
    wants: dict[QueryTemplate, Want] = {}
    for task in job.tasks:
        if task.dataset in feeders and task.dataset.leads.own_id_from:
            (name, option), under = task.dataset.leads.own_id_from, task.perfil or profile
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
class Lead:
    """All that is known of one discovered id."""

    owners: set[int] = field(default_factory=set)
    """The profiles to ask under."""
    holders: set[int | None] = field(default_factory=set)
    """The profiles that have it. None where a row does not say."""
    finders: dict[int, list[Span]] = field(default_factory=lambda: defaultdict(list))
    life: list[Span] = field(default_factory=list)
    traits: dict[str, set[str | None]] = field(default_factory=lambda: defaultdict(set))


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
        """The task's wants for the ids that `parent` found."""
        leads = self.leads(task.dataset, by, parent)
        wants = [
            want
            for as_owner in (True, False)
            for (profile, alive), ids in self._groups(task, leads, as_owner)
            for want in wants_of(task, by, ids, profile, alive)
            if task.dataset.asks_as_owner(want.template.filters) == as_owner
        ]
        if leads and not wants:
            self._found_nothing(task.dataset, by, parent)
        return wants

    def _found_nothing(self, child: Dataset, by: str, parent: Dataset) -> None:
        self.warnings.append(f"{parent.name} found no {by} that {child.name} can have")

    def _groups(
        self, task: Task, leads: Mapping[Id, Lead], as_owner: bool
    ) -> list[tuple[tuple[int, tuple[Span, ...]], list[Id]]]:
        """The ids that can have rows, by the profile to ask under and the spans to ask for."""
        spans = spans_of(task, self.now)
        groups: dict[tuple[int, tuple[Span, ...]], list[Id]] = defaultdict(list)
        for id, lead in leads.items():
            fits = all({need, None} & lead.traits[t] for t, need in task.dataset.needs.items())
            if fits and (alive := _while_alive(task.dataset, spans, lead.life)):
                profiles = lead.owners if as_owner and lead.owners else self._finders(lead)
                for profile in [task.perfil] if task.perfil else profiles:
                    groups[profile, alive].append(id)
        return sorted(groups.items())

    def leads(self, child: Dataset, by: str, parent: Dataset) -> dict[Id, Lead]:
        """Each id that the job's own entries of `parent` found."""
        column, suffix = parent.leads.suffixed.get(by, (ID_LISTS[by].column, ""))
        written = [want for want in self.asked[parent] if not want.task.joined]
        everything = list(rows_found(self.output, written, column))
        if all(found.row[column] is None for found in everything):
            self._found_nothing(child, by, parent)
        if parent.leads.own_id_from:
            everything += self._own(parent, column)
        ownership = Ownership(parent.leads, everything, self.profile)
        leads: dict[Id, Lead] = defaultdict(Lead)
        for found in everything:
            if (value := found.row[column]) is None:
                continue
            lead = leads[value + suffix if suffix else value]
            lead.owners |= ownership.of(found)
            lead.holders.add(ownership.holder(found))
            lead.finders[found.template.profile] += found.asked_during
            bounded = parent.leads.bounds_life and column == parent.key[0] and found.span
            lead.life += [found.span, *found.asked_during] if bounded and found.span else [ALWAYS]
            traits = (
                parent.leads.traits(found.row, found.template.filters)
                if parent.leads.traits
                else {}
            )
            for trait in child.needs:
                lead.traits[trait].add(traits.get(trait))
        return leads

    def _own(self, parent: Dataset, column: str) -> list[Found]:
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

    def _finders(self, lead: Lead) -> list[int]:
        """As few of the profiles that found the id as saw it throughout."""
        chosen, seen = [], list[Span]()
        for profile in sorted(lead.finders, key=lambda p: (p != self.profile, p)):
            if subtract(lead.finders[profile], seen):
                chosen.append(profile)
                seen += lead.finders[profile]
        return chosen


def _while_alive(dataset: Dataset, spans: Sequence[Span], life: Sequence[Span]) -> tuple[Span, ...]:
    """Whole months or whole years, so that ids of different lives still share requests."""
    if ALWAYS in life:
        return tuple(spans)
    months = merge(widen(span, Unit.MONTH) for span in intersect(life, [PLAUSIBLE]))
    touched = [span for span in spans if any(map(span.overlaps, months))]
    unit = dataset.partitions or Unit.YEAR
    return tuple(intersect(touched, [widen(span, unit) for span in months]))
