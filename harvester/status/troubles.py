"""Lists the problems that a survey found, by kind, each with what the user should do."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from harvester.plan.rechecks import UNCONFIRMED_CODES
from harvester.result import FLAGGED_REMEDY, STALLED_REMEDY, Failure
from harvester.status.survey import Survey
from harvester.text import abridged, counted

CALM = "Nothing is wrong: no failure, lost row, empty or stalled id, hole or flagged hour."
_IDS_SHOWN = 12


@dataclass(frozen=True)
class Trouble:
    kind: str
    headline: str
    remedy: str
    cases: list[str]

    @property
    def is_grave(self) -> bool:
        """False for the kinds that only describe the data, which may be exactly what CCEE has."""
        return self.kind not in ("stalled", "empty", "holes", "flagged", "versions", "orphaned")


def troubles_of(survey: Survey) -> list[Trouble]:
    """Return the kinds of problem that have any cases, the most serious first."""
    return [trouble for trouble in _every_kind(survey) if trouble.cases]


def _every_kind(survey: Survey) -> Iterator[Trouble]:
    """Yield every kind of problem, the most serious first, even those that have no cases."""
    datasets = survey.datasets
    yield Trouble(
        "access",
        "The last run was refused access",
        "Run `harvester check`, which finds the step that fails.",
        [survey.access_error] if survey.access_error else [],
    )
    losses = [loss for status in datasets for loss in status.losses]
    yield Trouble(
        "lost",
        counted(sum(loss.rows for loss in losses), "lost row"),
        "Run the jobs that ask for them. Until then, reading them is refused.",
        list(map(str, losses)),
    )
    notes = [f"{status.dataset.name}: {note}" for status in datasets for note in status.notes]
    yield Trouble(
        "files",
        counted(len(notes), "file problem"),
        "Follow each message, and then run `harvester verify`.",
        notes,
    )
    yield _of_failures(
        "failures",
        "failure",
        "Run the job again: it asks only for these. If one remains, `harvester trace` with its "
        "transaction id shows the reply, for CCEE's support.",
        [failure for failure in survey.failures if failure.code not in (*UNCONFIRMED_CODES, "job")],
    )
    yield _of_failures(
        "job",
        "job mistake",
        "Correct the job as each message says, and run it again.",
        [failure for failure in survey.failures if failure.code == "job"],
    )
    yield _of_failures(
        "doubts",
        "unconfirmed deletion",
        "The rows are kept, and the next run asks again. If they are really gone, run the job "
        "with `--accept-withdrawals`.",
        [failure for failure in survey.failures if failure.code in UNCONFIRMED_CODES],
    )
    unfinished = [status for status in datasets if status.unfinished]
    yield Trouble(
        "unfinished",
        counted(len(unfinished), "unfinished dataset"),
        "A run stopped early, or is still running. Run the job again to continue it.",
        [f"{each.dataset.name} [{each.unfinished}]" for each in unfinished],
    )
    stalled = [f"{status.dataset.name}: {each}" for status in datasets for each in status.stalled]
    yield Trouble("stalled", counted(len(stalled), "stalled id"), f"{STALLED_REMEDY}.", stalled)
    yield Trouble(
        "empty",
        counted(sum(len(status.empty_ids) for status in datasets), "empty id"),
        "CCEE has no rows for them. Check for typos and the profile, or take them out of the job.",
        [
            f"{status.dataset.name} [{abridged(ids, _IDS_SHOWN)}]{cause and f': {cause}'}"
            for status in datasets
            for cause, ids in status.empty_by_cause.items()
        ],
    )
    holes = [f"{status.dataset.name}: {hole}" for status in datasets for hole in status.holes]
    yield Trouble(
        "holes",
        counted(len(holes), "hole"),
        "CCEE returned nothing between these rows. To ask again, run the job with "
        "`--refresh-since PERIOD`.",
        holes,
    )
    yield Trouble(
        "flagged",
        counted(sum(each.hours for status in datasets for each in status.flagged), "flagged hour"),
        f"{FLAGGED_REMEDY}.",
        [f"{status.dataset.name}: {each}" for status in datasets for each in status.flagged],
    )
    versions = [status.versions for status in datasets if status.versions]
    yield Trouble(
        "versions",
        f"{counted(len(versions), 'dataset')} with several versions",
        "Select one version when you read, or remove the others with `harvester drop`.",
        versions,
    )
    orphaned = [status for status in datasets if status.orphaned]
    yield Trouble(
        "orphaned",
        f"{counted(len(orphaned), 'dataset')} with orphaned rows",
        "No job asks for these rows any more. Put them in a job, or remove them with "
        "`harvester drop`.",
        [warning for status in orphaned for warning in status.orphaned],
    )


def _of_failures(kind: str, noun: str, remedy: str, failures: Sequence[Failure]) -> Trouble:
    """Return a `Trouble` with one case for each failure, counted as `noun` in its headline."""
    return Trouble(kind, counted(len(failures), noun), remedy, list(map(str, failures)))
