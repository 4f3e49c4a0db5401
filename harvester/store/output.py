"""An output folder, opened to read or to write."""

import errno
import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

import pyarrow as pa
from filelock import FileLock, Timeout

from harvester.catalog import DATASETS
from harvester.catalog.model import Dataset
from harvester.errors import JobError, OutputError
from harvester.store.files import Files
from harvester.store.journal import Journal
from harvester.store.journal.coverage import Coverage
from harvester.store.journal.database import Database
from harvester.store.journal.notes import Notes
from harvester.store.journal.records import Records
from harvester.store.journal.runs import Runs
from harvester.store.layout import Layout
from harvester.store.parquet import SANDBOX, SYNTHETIC_NOTICE, open_parquet, origin_of


class Output:
    def __init__(self, layout: Layout, database: Database) -> None:
        self.layout = layout
        self.database = database
        self.journal = Journal(database)
        self.coverage = Coverage(self.journal)
        self.records = self.states = Records(database)
        self.runs = Runs(database)
        self.notes = Notes(database)
        self.files = Files(layout, self.records)
        self.origin: str | None = self.runs.origin() or _origin_of_files(layout)
        """The host that filled the folder: sandbox, production, pilot, or a host's name."""

    @property
    def is_synthetic(self) -> bool:
        return self.origin == SANDBOX

    def datasets(self) -> list[Dataset]:
        """Those that the folder has files of, or was asked for."""
        asked = {scope.dataset for scope in self.journal.templates().values()}
        return [d for d in DATASETS.values() if d in asked or (self.layout.root / d.name).is_dir()]

    def require_origin(self, origin: str) -> None:
        if self.origin not in (None, origin):
            raise JobError(
                f"{self.layout.root}: this folder holds {self.origin} data and cannot take "
                f"{origin} data: choose another output folder"
            )

    def _claim_for(self, origin: str) -> None:
        self.require_origin(origin)
        self.origin = origin
        self.runs.set_origin(origin)
        if self.is_synthetic and not self.layout.synthetic_notice.exists():
            self.layout.synthetic_notice.write_text(SYNTHETIC_NOTICE + "\n", encoding="utf-8")


@contextmanager
def reading(root: Path) -> Iterator[Output]:
    """Changes nothing, and needs no folder: an absent one reads as empty."""
    layout = Layout(root)
    with storage_errors(layout), closing(Database.for_reading(layout.journal)) as database:
        yield Output(layout, database)


@contextmanager
def without_journal(root: Path) -> Iterator[Output]:
    with closing(Database.empty()) as database:
        yield Output(Layout(root), database)


@contextmanager
def reading_at_rest(root: Path) -> Iterator[Output]:
    """For a reader that needs files and journal to agree, as they do between runs."""
    with ExitStack() as stack:
        # Where no lock can be made, no run can be writing either.
        with suppress(OSError):
            if Layout(root).private.is_dir():
                stack.enter_context(locked(Layout(root)))
        yield stack.enter_context(reading(root))


@contextmanager
def writing(root: Path, origin: str | None = None) -> Iterator[Output]:
    """Takes the folder's lock. `repair` must see a dataset before anything is laid over it."""
    layout = Layout(root)
    with storage_errors(layout), ExitStack() as stack:
        with storage_errors(layout, JobError):
            layout.scratch.mkdir(parents=True, exist_ok=True)
            stack.enter_context(locked(layout))
            database = stack.enter_context(closing(Database.for_writing(layout.journal)))
            output = Output(layout, database)
        if origin is not None:
            output._claim_for(origin)
        output.files.clear_scratch()
        try:
            yield output
        finally:
            with suppress(OSError, sqlite3.Error):
                output.files.clear_scratch()


@contextmanager
def locked(layout: Layout) -> Iterator[None]:
    lock = FileLock(layout.private / "lock", thread_local=False)
    try:
        lock.acquire(timeout=0.5)
    except Timeout:
        raise JobError(
            f"{layout.root}: another harvester run is using this output folder: "
            "wait for it to end, or choose another folder"
        ) from None
    try:
        yield
    finally:
        lock.release()


@contextmanager
def storage_errors(
    layout: Layout, worded: type[JobError | OutputError] = OutputError
) -> Iterator[None]:
    """Words what the disk and SQLite raise."""
    try:
        yield
    except BrokenPipeError:
        raise
    except (OSError, sqlite3.OperationalError) as error:
        cause = getattr(error, "strerror", None) or error
        full = getattr(error, "errno", None) == errno.ENOSPC or "full" in str(cause)
        remedy = (
            "the disk is full: free some space"
            if full
            else "check that it is a writable folder on a disk with free space"
        )
        place = getattr(error, "filename", None) or layout.root
        raise worded(
            f"{place}: cannot use the output ({cause}): {remedy}, then run again. Nothing was lost"
        ) from None
    except sqlite3.DatabaseError as error:
        if type(error) is not sqlite3.DatabaseError:
            raise
        raise OutputError(
            f"{layout.journal}: the journal is damaged ({error}): move the {layout.private.name} "
            "folder away and run the job again. The rows in Parquet are kept"
        ) from None


def _origin_of_files(layout: Layout) -> str | None:
    """Files say where they came from, so that a lost journal does not open a folder to any host."""
    for dataset in DATASETS.values():
        for partition in layout.partitions(dataset):
            with suppress(OSError, pa.ArrowException), open_parquet(layout.file(partition)) as file:
                if origin := origin_of(file):
                    return origin
    return None
