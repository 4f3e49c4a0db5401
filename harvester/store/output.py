"""An open output: its journal and its files."""

import errno
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache

import pyarrow as pa

from harvester.catalog import DATASETS
from harvester.catalog.model import Dataset
from harvester.errors import JobError, OutputError
from harvester.store.clock import Clock
from harvester.store.commits import new_id
from harvester.store.files import Files
from harvester.store.journal import Journal
from harvester.store.journal.coverage import Coverage
from harvester.store.journal.database import Database
from harvester.store.journal.notes import Notes
from harvester.store.journal.runs import Runs
from harvester.store.journal.states import States
from harvester.store.layout import Layout, Partition, is_folder
from harvester.store.parquet import SANDBOX, SYNTHETIC_NOTICE, open_parquet, origin_of
from harvester.store.restores import Restores


class Output:
    is_lake = False
    """Whether the folder is only a temporary working copy of a lake."""

    def __init__(self, layout: Layout, database: Database) -> None:
        self.layout = layout
        self.database = database
        self.journal = Journal(database)
        self.states = States(database)
        self.coverage = Coverage(self.journal, self.states)
        self.notes = Notes(database, "note")
        self.settings = Notes(database, "setting")
        self.runs = Runs(self.notes)
        self.restores = Restores(layout.root, self.settings)
        self.states.restore_gaps = cache(self.restores.gaps)
        self.files = Files(layout, self.states)
        self.clock = Clock()
        self.latest_commit_times: dict[Dataset, int] = {}
        """For each dataset, the latest time that was on record when this run first changed it."""
        self.damage: list[str] = []
        """What was found damaged while it was opened, and can be rebuilt."""
        self.run_id = new_id()
        self.id: int = self.settings.get("id") or new_id()
        self.origin: str | None = self.settings.get("origin") or _origin_of_files(self.files)
        """The host that filled it: sandbox, production, pilot, or a host's name."""

    @property
    def is_synthetic(self) -> bool:
        return self.origin == SANDBOX

    def datasets(self) -> list[Dataset]:
        """Return the datasets that it has files of, or was asked for."""
        asked = {template.dataset for template in self.journal.templates().values()}
        root = self.layout.root
        return [each for each in DATASETS.values() if each in asked or is_folder(root / each.name)]

    def require_origin(self, origin: str) -> None:
        if self.origin not in (None, origin):
            raise JobError(
                f"{self.files.shown()}: this {'lake' if self.is_lake else 'folder'} holds "
                f"{self.origin} data and cannot take {origin} data: choose another output"
            )

    def set_origin(self, origin: str) -> None:
        self.require_origin(origin)
        self.origin = origin
        if not self.settings.get("origin"):
            self.settings.set("origin", origin)
        if self.is_synthetic and not self.layout.synthetic_notice.exists():
            self.layout.synthetic_notice.write_text(SYNTHETIC_NOTICE + "\n", encoding="utf-8")

    def drop_unreferenced(self, datasets: list[Dataset], inherited: bool = False) -> int:
        """Delete the datasets' replies that nothing rests on, and return how many they were."""

        def proofs() -> set[str]:
            return {id for dataset in datasets for id in self.coverage.transactions(dataset)}

        return self.journal.drop_unreferenced(datasets, proofs, inherited)

    def checkpoint(self, dataset: Dataset, partition: Partition | None = None) -> None:
        """Make a commit, or the dataset's pending work, survive a kill. A folder's already do."""


@contextmanager
def storage_errors(layout: Layout, before_sending: bool = False) -> Iterator[None]:
    """Turn what the disk and SQLite raise into errors that name the place and the remedy.

    Before anything is sent, an unusable folder is a bad option. A full disk never is.
    """
    try:
        yield
    except BrokenPipeError:
        raise
    except (OSError, sqlite3.OperationalError) as error:
        cause, number = getattr(error, "strerror", None) or error, getattr(error, "errno", None)
        is_full = number in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG) or "full" in str(cause)
        remedy = "check that it is a writable folder on a disk with free space"
        if is_full:
            remedy = "the disk is full: free some space"
        elif isinstance(error, PermissionError):
            remedy = "give this user the right to read it, and for a run to write it"
        may_pass = is_full or "disk I/O" in str(cause) or number == errno.EIO
        place = getattr(error, "filename", None) or layout.root
        raise (JobError if before_sending and not may_pass else OutputError)(
            f"{place}: cannot use the output ({cause}): {remedy}, then run again. Nothing was lost"
        ) from None
    except sqlite3.DatabaseError as error:
        if type(error) is not sqlite3.DatabaseError:
            raise
        raise OutputError(
            f"{layout.journal}: the journal is damaged ({error}): move the {layout.private.name} "
            "folder away and run the job again. The rows in Parquet are kept"
        ) from None


def _origin_of_files(files: Files) -> str | None:
    """Read the origin from the files, so that a lost journal does not open a folder to any host."""
    for partition in (each for dataset in DATASETS.values() for each in files.present(dataset)):
        with suppress(OSError, pa.ArrowException), open_parquet(files.current(partition)) as file:
            if origin := origin_of(file):
                return origin
    return None
