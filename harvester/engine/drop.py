"""Removes a dataset, or some of its ids, periods or versions, at a user's request."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

from harvester import catalog
from harvester.catalog.model import Dataset
from harvester.errors import JobError, OutputError
from harvester.job.periods import parse_periods
from harvester.job.problems import name_of, shown, suggest
from harvester.lake.publishing import Lakes, lake_to_publish_to
from harvester.plan.job_notes import notes_on, save_note
from harvester.soap.query import Query, QueryTemplate
from harvester.store.layout import Partition
from harvester.store.opening import Place, writing
from harvester.store.output import Output
from harvester.store.read.rows import Selection
from harvester.store.templates import template_id
from harvester.store.write.commit import PendingCommit
from harvester.store.write.dropping import Drop, Target
from harvester.store.write.repair import note_own_history, sound_file
from harvester.text import fold
from harvester.timeline import Span, merge, widen

_WORDS_FOR_UNSET = ("", "null")


class Removal:
    """What a drop would remove. Nothing changes until `carry_out` is called."""

    def __init__(self, output: Output, dataset: Dataset, target: Target, lakes: Lakes) -> None:
        self._output, self._dataset, self._target, self._lakes = output, dataset, target, lakes
        self._commits: dict[Partition, PendingCommit] = {}
        self.rows: dict[Partition, int] = {}
        """How many rows each partition would lose, lost ones included."""
        for partition, state in output.states.of(dataset).items():
            spans = filter(None, (partition.span, state.asked))
            if not target.periods or any(s.overlaps(p) for s in spans for p in target.periods):
                self._prepare(partition)
        self.pending = [
            Query(template := output.journal.template(key[0]), (template.id_of(key[1]),), span)
            for key, entries in output.coverage.all_pending(dataset).items()
            for span in target.spans_of(key, (entry.span for entry in entries))
        ]

    def _prepare(self, partition: Partition) -> None:
        output, drop = self._output, Drop(self._target, self._output.clock.now())
        own, before = sound_file(output, partition), output.states.get(partition)
        pending = PendingCommit(output, partition, drop).prepare(own)
        if not drop.changes(output.states.summary(partition).coverage):
            return pending.discard()
        self._commits[partition] = pending
        if count := before.rows + before.lost - pending.row_count:
            self.rows[partition] = count
        return None

    def carry_out(self) -> None:
        output = self._output
        note_own_history(output, self._dataset)
        for pending in self._commits.values():
            pending.commit()
        output.coverage.forget(self.pending)
        self._forget_findings()
        if troubles := [*self._lakes.publish(), *self._lakes.publish_notes()]:
            outcome = "Drop them again" if output.is_lake else "The next run that publishes does it"
            raise OutputError(
                "\n".join([*troubles, f"The lake may still have the rows. {outcome}"])
            )

    def _forget_findings(self) -> None:
        """Remove the dropped ids from what each job's latest run found empty or stalled."""
        target, all_templates = self._target, self._output.journal.templates(self._dataset)
        if target.periods or len(target.templates) < len(all_templates):
            return
        dropped = {id for ids in target.ids.values() for id in ids}
        for name, note in notes_on(self._output, self._dataset).items():
            note.empty = [
                (kept, cause, at)
                for ids, cause, at in note.empty
                if dropped and (kept := [id for id in ids if id not in dropped])
            ]
            note.stalled = [each for each in note.stalled if dropped and each[0] not in dropped]
            note.mistakes = note.mistakes if dropped else []
            save_note(self._output, self._dataset, name, note)


@contextmanager
def prepared_removal(
    name: str,
    place: Place,
    lists: Mapping[str, object],
    periods: object,
    settings: Sequence[str],
    publish: str | None,
    wait: float,
) -> Iterator[Removal]:
    """Check the arguments, open the output, and yield what would be removed."""
    dataset = catalog.find(name)
    ids, spans = Selection.of(name, lists, None, None).ids, _periods(dataset, periods)
    wanted = dict(_setting(dataset, text) for text in settings)
    publish_to = lake_to_publish_to(publish, place)
    with writing(place, None, [dataset], wait) as output:
        lakes = Lakes(output, publish_to)
        if blocked := lakes.repair_and_import([dataset]).blocked:
            raise OutputError(f"{next(iter(blocked.values()))}. Nothing was dropped")
        templates = output.journal.templates(dataset).values()
        chosen = {template_id(each): each for each in templates if _has_settings(each, wanted)}
        yield Removal(output, dataset, Target(chosen, ids, spans), lakes)


def _periods(dataset: Dataset, given: object) -> list[Span]:
    if given is None:
        return []
    if dataset.windows is None or dataset.windows.only_with:
        raise JobError(f"{dataset.name} is not kept by period: leave --periods out")
    return merge(widen(period, dataset.windows.grain) for period in parse_periods(given))


def _setting(dataset: Dataset, text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise JobError(f"--set {shown(text)} has no value: write --set OPTION=VALUE")
    names = {alias: o.name for o in dataset.options for alias in (o.name, *o.aliases)}
    names["perfil"] = "perfil"
    if name_of(name) not in names:
        remedy = suggest(name, list(names))
        raise JobError(f"{shown(name)} is not an option of {dataset.name}: {remedy}")
    name, value = names[name_of(name)], value.strip()
    types = {option.name: option.type for option in dataset.options} | {"perfil": int}
    for each in map(str.strip, value.split(",")) if value not in _WORDS_FOR_UNSET else ():
        if types[name] is bool and each.lower() not in ("true", "false"):
            raise JobError(f"--set {name}: {shown(each)} is not a switch: write true or false")
        if types[name] is int and not each.isdecimal():
            raise JobError(f"--set {name}: {shown(each)} is not a number: write only its digits")
    return name, fold(value)


def _has_settings(template: QueryTemplate, wanted: Mapping[str, str]) -> bool:
    """Return True if the template's query has each of these values. An empty one means unset."""
    options = {option.name: option for option in template.dataset.options}
    for name, value in wanted.items():
        actual: object = template.profile
        if option := options.get(name):
            keys = (key for key in (name, *option.aliases) if key in template.filters)
            actual = template.filters.get(
                next(keys, ""), option.default if option.implicit else None
            )
        members = actual if isinstance(actual, tuple) else () if actual is None else (actual,)
        asked = set() if value in _WORDS_FOR_UNSET else set(map(str.strip, value.split(",")))
        found = {fold(str(member)) for member in members}
        if found != asked and not (len(found) == 1 and found <= asked):
            return False
    return True
