"""Turns what one dataset found into what another asks for."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from harvester.catalog import DATASETS
from harvester.catalog.model import ID_LISTS, Dataset, Id
from harvester.job.model import Discovered, Job, Task
from harvester.plan.ownership import Ownership
from harvester.plan.wants import Want, spans_of, wants_of
from harvester.store.found import Found, found_rows
from harvester.store.output import Output
from harvester.timeline import ALWAYS, PLAUSIBLE, Span, Unit, intersect, merge, subtract, widen


def parents_of(job: Job) -> dict[Dataset, set[Dataset]]:
    """For each dataset, in the job's order, those that must be harvested before it."""
    parents: dict[Dataset, set[Dataset]] = {task.dataset: set() for task in job.tasks}
    for task in job.tasks:
        parents[task.dataset].update(source for _, source in sources_of(task))
    for dataset, own in parents.items():
        for name in {parent.leads.owners_from for parent in own}:
            helper = DATASETS.get(name or "")
            if helper and helper in parents and dataset not in _ancestry(helper, parents):
                own.add(helper)
    return parents


def _ancestry(dataset: Dataset, parents: Mapping[Dataset, set[Dataset]]) -> set[Dataset]:
    return {dataset}.union(*(_ancestry(parent, parents) for parent in parents[dataset]))


def sources_of(task: Task) -> list[tuple[str, Dataset]]:
    lists = task.lists.items()
    return [(by, DATASETS[ids.dataset]) for by, ids in lists if isinstance(ids, Discovered)]


@dataclass
class _Lead:
    """All that is known of one discovered id."""

    owners: set[int] = field(default_factory=set)
    finders: dict[int, list[Span]] = field(default_factory=lambda: defaultdict(list))
    life: list[Span] = field(default_factory=list)
    traits: dict[str, set[str | None]] = field(default_factory=lambda: defaultdict(set))


@dataclass(frozen=True)
class Discovery:
    output: Output
    asked: Mapping[Dataset, Sequence[Want]]
    """What this job asks of each parent."""
    profile: int
    now: int

    def wants(self, task: Task, by: str, parent: Dataset) -> tuple[list[Want], list[str]]:
        """The task's wants for the ids that `parent` found, and any warnings."""
        leads = self._leads(task.dataset, by, parent)
        wants = [
            want
            for as_owner in (True, False)
            for (profile, alive), ids in self._groups(task, leads, as_owner)
            for want in wants_of(task, by, ids, profile, alive)
            if task.dataset.asks_as_owner(want.scope.filters) == as_owner
        ]
        warnings = (
            [] if wants else [f"{parent.name} found no {by} that {task.dataset.name} can have"]
        )
        if leads and (helper := parent.leads.owners_from) and DATASETS[helper] not in self.asked:
            warnings.append(
                f"{parent.name} does not say who owns its {by}, and CCEE may answer "
                f"{task.dataset.name} only to the owner's profile: add {helper} to the job"
            )
        return wants, warnings

    def _groups(
        self, task: Task, leads: Mapping[Id, _Lead], as_owner: bool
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

    def _found(self, parent: Dataset, column: str) -> Iterator[Found]:
        queries = [q for want in self.asked.get(parent, ()) for q in want.queries()]
        return found_rows(self.output, parent, queries, column)

    def _leads(self, child: Dataset, by: str, parent: Dataset) -> dict[Id, _Lead]:
        column, suffix = parent.leads.suffixed.get(by, (ID_LISTS[by].column, ""))
        agents_profiles = self._agents_profiles(parent)
        everything = list(self._found(parent, column))
        ownership = Ownership(parent.leads, everything, self.profile)
        leads: dict[Id, _Lead] = defaultdict(_Lead)
        for found in everything:
            if (value := found.row[column]) is None:
                continue
            lead = leads[value + suffix if suffix else value]
            lead.owners |= ownership.of(found) or agents_profiles[found.row.get("agente_id")]
            lead.finders[found.scope.profile] += found.asked_during
            bounded = parent.leads.bounds_life and column == parent.key[0] and found.span
            lead.life += [found.span, *found.asked_during] if bounded and found.span else [ALWAYS]
            traits = (
                parent.leads.traits(found.row, found.scope.filters) if parent.leads.traits else {}
            )
            for trait in child.needs:
                lead.traits[trait].add(traits.get(trait))
        return leads

    def _agents_profiles(self, parent: Dataset) -> dict[object, set[int]]:
        profiles: dict[object, set[int]] = defaultdict(set)
        if helper := parent.leads.owners_from:
            for found in self._found(DATASETS[helper], "perfil_id"):
                if found.row["perfil_id"] is not None:
                    profiles[found.row["agente_id"]].add(found.row["perfil_id"])
        return profiles

    def _finders(self, lead: _Lead) -> list[int]:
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
