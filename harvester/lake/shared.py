"""Keeps pending work and notes level between an output and a lake.

Each is one object that any run may change. So an output remembers the version that it last saw,
its *base*, and sends or takes only the difference from that.
"""

from collections.abc import Collection, Iterator, Sequence
from typing import Any

from harvester.catalog.model import Dataset
from harvester.errors import OutputError
from harvester.lake import documents
from harvester.lake.dataset import STATE_FOLDER
from harvester.objects.base import Conflict, Objects
from harvester.store.entries import Entry, EntryMap, RequestKey, groups_from_json, groups_to_json
from harvester.store.output import Output
from harvester.timeline import Span, subtract

ATTEMPTS = 12
_NOTES = "_harvester/notes.zip"


class SharedPending:
    """One dataset's pending work."""

    def __init__(self, objects: Objects, output: Output, dataset: Dataset) -> None:
        self._objects, self._output, self._dataset = objects, output, dataset
        self._name = f"{STATE_FOLDER}/{dataset.name}/pending.zip"
        self._base_name = f"base of {objects.place}/{self._name}"
        self._tag: str | None = None
        self._is_damaged = False

    def _base(self) -> EntryMap:
        return EntryMap(groups_from_json(self._output.settings.get(self._base_name) or ()))

    def pull(self) -> None:
        """Apply to the output what others have changed in the lake."""
        output = self._output

        def parse(document: Any, parts: object) -> EntryMap:
            templates = documents.templates_from_json(self._dataset, document["templates"])
            groups = groups_from_json(document["pending"])
            for template in {templates[id] for id, _, _ in groups}:
                output.journal.register(template)
            return EntryMap(groups)

        stored = documents.read(self._objects, self._name, parse)
        if stored.is_damaged:
            output.damage.append(
                f"{self._objects.place}/{self._name} is damaged: a run rebuilds it"
            )
        theirs = stored.value or EntryMap()
        with output.database.transaction():
            # A file that is absent or damaged says nothing, so it ends no pending work.
            base = self._base() if stored.value is not None else EntryMap()
            for key, span in _removed(base, theirs):
                output.coverage.cut_pending(key, span)
            for key, entry in _added(base, theirs):
                output.coverage.put_pending(key, entry)
            output.settings.set(self._base_name, groups_to_json(theirs.groups()) or None)
        self._tag, self._is_damaged = stored.tag, stored.is_damaged

    def push(self, unpublished: Collection[Span]) -> None:
        """Send the output's changes. Work stays pending in the spans whose rows the lake lacks."""
        for _ in range(ATTEMPTS):
            if self._tag is None:
                self.pull()
            ours, new = self._output.coverage.all_pending(self._dataset), self._base()
            before = new.groups()
            for key, span in list(_removed(new, ours)):
                for done in subtract([span], unpublished):
                    new.cut(key, done)
            for key, entry in list(_added(new, ours)):
                new.put(key, entry)
            if (groups := new.groups()) == before and not self._is_damaged:
                return
            templates = map(self._output.journal.template, {id for id, _, _ in groups})
            document = {
                "templates": documents.templates_to_json(templates),
                "pending": groups_to_json(groups),
            }
            self._tag = _write_or_none(self._objects, self._name, document, self._tag)
            if self._tag is not None:
                self._is_damaged = False
                self._output.settings.set(self._base_name, document["pending"] or None)
                return
        raise too_many_conflicts(self._objects, self._name)


def _removed(before: EntryMap, after: EntryMap) -> Iterator[tuple[RequestKey, Span]]:
    for key, entries in before.items():
        remaining = (entry.span for entry in after.get(key, ()))
        yield from ((key, span) for span in subtract((e.span for e in entries), remaining))


def _added(before: EntryMap, after: EntryMap) -> Iterator[tuple[RequestKey, Entry]]:
    for key, entry in after.each():
        known = (old.span for old in before.get(key, ()) if old[1:] == entry[1:])
        yield from ((key, entry._replace(span=span)) for span in subtract([entry.span], known))


class SharedNotes:
    def __init__(self, objects: Objects, output: Output) -> None:
        self._objects, self._output = objects, output
        self._base_name = f"base of {objects.place}/{_NOTES}"
        self._tag: str | None = None

    def pull(self) -> None:
        """Take each note that the lake has changed and the output has not."""
        output = self._output
        stored = documents.read(self._objects, _NOTES, lambda document, _: dict(document))
        if stored.is_damaged:
            output.damage.append(f"{self._objects.place}/{_NOTES} is damaged: a run rebuilds it")
        theirs, ours = stored.value or {}, output.notes.starting_with("")
        base = (output.settings.get(self._base_name) or {}) if stored.value is not None else {}
        with output.database.transaction():
            for name in {*base, *theirs}:
                if ours.get(name) == base.get(name) != theirs.get(name):
                    output.notes.set(name, theirs.get(name))
            output.settings.set(self._base_name, theirs)
        self._tag = stored.tag

    def push(self, only: Sequence[str] | None = None) -> None:
        """Send the notes that the output has changed, or only those of them that are named."""
        for _ in range(ATTEMPTS):
            if self._tag is None:
                self.pull()
            base, ours = (
                self._output.settings.get(self._base_name),
                self._output.notes.starting_with(""),
            )
            new = ours if only is None else base | {n: ours[n] for n in only if n in ours}
            if new == base:
                return
            self._tag = _write_or_none(self._objects, _NOTES, new, self._tag)
            if self._tag is not None:
                self._output.settings.set(self._base_name, new)
                return
        raise too_many_conflicts(self._objects, _NOTES)


def _write_or_none(objects: Objects, name: str, document: Any, tag: str | None) -> str | None:
    """Return the new tag, or None if another run has changed the object."""
    try:
        return objects.write(name, documents.pack(document), tag)
    except Conflict:
        return None


def too_many_conflicts(objects: Objects, name: object) -> OutputError:
    return OutputError(f"{objects.place}: other runs keep replacing {name}: run the job again")
