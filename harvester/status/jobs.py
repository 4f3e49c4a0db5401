"""Decides which of a dataset's problems still concern a job, from the notes that runs leave."""

from harvester.catalog.model import Dataset
from harvester.plan.job_notes import EmptyIds, notes_on, wanted_by
from harvester.plan.orphans import describe_orphans
from harvester.plan.readings import is_of_readings, last_readings
from harvester.plan.rechecks import UNCONFIRMED_CODES
from harvester.plan.requested import Requested
from harvester.result import Failure, Stalled
from harvester.soap.query import QueryTemplate
from harvester.store.journal.coverage import Entry, State
from harvester.store.output import Output
from harvester.timeline import intersect, iso_time, subtract

_OUTPUTS_DISAGREE = "another output got other rows for this. They stay until CCEE is asked again"


class Jobs:
    def __init__(self, output: Output, dataset: Dataset) -> None:
        self._output = output
        self._dataset = dataset
        self._notes = notes_on(output, dataset)
        self._wanted = wanted_by(self._notes.values())

    def pending(self, template: QueryTemplate) -> dict[str, list[Entry]]:
        """Return, by requested id, the pending work that some job still asks for or follows.

        Unconfirmed deletions are always included. The rest is hidden and not deleted, so that it is
        asked for if its id returns to a job.
        """
        pending = self._output.coverage.entries(template, State.PENDING)
        for id, own in self._output.coverage.entries(template, State.UNCONFIRMED).items():
            failed = [each.span for each in pending.get(id, ()) if each.code in UNCONFIRMED_CODES]
            pending[id] = [
                *pending.get(id, ()),
                *(
                    Entry(span, each.at, code="unconfirmed", message=_OUTPUTS_DISAGREE)
                    for each in own
                    for span in subtract([each.span], failed)
                ),
            ]
        return {
            id: [
                each._replace(span=span)
                for each in own
                for span in intersect(
                    [each.span],
                    [each.span] if self._is_always_shown(each) else self._wanted[template, id],
                )
            ]
            for id, own in pending.items()
        }

    def _is_always_shown(self, pending: Entry) -> bool:
        """Return True if pending work is shown even when no job's note asks for it.

        Unconfirmed deletions always are. So is everything from an older release, which left no
        notes.
        """
        return pending.code in UNCONFIRMED_CODES or not self._notes

    def empty(self) -> list[EmptyIds]:
        """Return the groups of ids for which jobs found no rows, each with its cause and its time.

        They come from the jobs' notes, or from the record of past runs if there are no notes.
        """
        if self._notes:
            return [each for note in self._notes.values() for each in note.empty]
        earlier = self._output.runs.empty_ids()
        return [(e.ids, e.cause, e.at) for e in earlier if e.dataset == self._dataset.name]

    def mistakes(self) -> list[Failure]:
        """Return the dataset's failures that only an edit of a job can fix, without repeats."""
        found = dict.fromkeys(each for note in self._notes.values() for each in note.mistakes)
        return [Failure(self._dataset.name, code, message) for code, message in found]

    def stalled(self, rows: Requested, now: float) -> list[Stalled]:
        """Return the ids that a feed found stalled, and whose last reading is still the same."""
        if not is_of_readings(self._dataset):
            return []
        last = {id: iso_time(at) for id, at in last_readings(self._dataset, rows, now).items()}
        found = {each for note in self._notes.values() for each in note.stalled}
        return [Stalled(id, at) for id, at in sorted(found) if last.get(id) == at]

    def orphaned(self, rows: Requested) -> list[str]:
        """Return warnings about the held `rows` that no job asks for any more."""
        warnings = (
            warning
            for note in self._notes.values()
            for warning in describe_orphans(
                self._dataset, (note.orphaned & rows) - self._wanted, note.wanted
            )
        )
        return list(dict.fromkeys(warnings))
