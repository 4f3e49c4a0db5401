"""Stores what each job's latest run asked of a dataset, and the problems that it found.

`status` and later runs read these notes. Each run of a job file replaces that file's note, so a
problem is cleared once its id or its day has left the job. All jobs that were given as dicts share
one note, which they only add to.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from harvester.catalog.model import Dataset
from harvester.catalog.values import Id
from harvester.plan.requested import Requested
from harvester.store.output import Output

EmptyIds = tuple[list[Id], str, float]
"""Ids with no rows, their likely cause, and the time when they were found."""


@dataclass
class JobNote:
    wanted: Requested = field(default_factory=Requested)
    """What the job asks for or follows. For dicts, only the part of that which is pending."""
    discovered: Requested = field(default_factory=Requested)
    """The part of `wanted` whose ids came from another dataset."""
    orphaned: Requested = field(default_factory=Requested)
    """Rows in the job's periods that it once asked for, and that it no longer keeps up to date."""
    empty: list[EmptyIds] = field(default_factory=list)
    stalled: list[tuple[str, str]] = field(default_factory=list)
    """Each stalled id, with the time of its last reading."""
    mistakes: list[tuple[str, str]] = field(default_factory=list)
    """The code and the message of each failure that only an edit of the job can fix."""


_SETS = ("wanted", "discovered", "orphaned")


def notes_on(output: Output, dataset: Dataset) -> dict[str | None, JobNote]:
    """Return each job's note on a dataset, by the job's file name, or by None for the dicts."""
    prefix = _name(dataset, None)
    return {
        name.removeprefix(prefix) or None: _from_json(dataset, value)
        for name, value in output.notes.starting_with(prefix).items()
    }


def note_of(output: Output, dataset: Dataset, file_name: str | None) -> JobNote | None:
    """Return a job file's note on a dataset, or None if it has none.

    With `file_name=None`, return the note that all the jobs given as dicts share.
    """
    value = output.notes.get(_name(dataset, file_name))
    return None if value is None else _from_json(dataset, value)


def save_note(output: Output, dataset: Dataset, file_name: str | None, note: JobNote) -> None:
    """Replace a job file's note on a dataset. `file_name` is None for the jobs given as dicts."""
    name, value = _name(dataset, file_name), _to_json(note)
    if output.notes.get(name) != value:
        output.notes.set(name, value)


def wanted_by(notes: Iterable[JobNote]) -> Requested:
    """Return the union of the ids and periods that the jobs of these notes ask for."""
    return Requested(item for note in notes for item in note.wanted)


def _name(dataset: Dataset, file_name: str | None) -> str:
    """Return the name under which a job file's note on a dataset is stored."""
    return f"jobs of {dataset.name}: {file_name or ''}"


def _to_json(note: JobNote) -> dict[str, Any]:
    """Return the note's fields as JSON values, without those that are empty."""
    return {
        name: value.to_json() if name in _SETS else list(map(list, value))
        for name, value in vars(note).items()
        if value
    }


def _from_json(dataset: Dataset, stored: dict[str, Any]) -> JobNote:
    note = JobNote()
    for name in vars(note).keys() & stored:
        value = stored[name]
        parsed = Requested.from_json(dataset, value) if name in _SETS else list(map(tuple, value))
        setattr(note, name, parsed)
    return note
