"""Opens an output, to read it or to write it. Readers take no lock, so they hold up no run."""

import sqlite3
from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Protocol

from filelock import FileLock, Timeout

from harvester.catalog.model import Dataset
from harvester.errors import JobError
from harvester.store.commits import new_id
from harvester.store.journal.database import Database
from harvester.store.journal.tables import FORMAT_VERSION
from harvester.store.layout import Layout, file_status
from harvester.store.legacy.journal import upgrade, viewed
from harvester.store.output import Output, storage_errors

Datasets = Collection[Dataset] | None
"""The datasets that the caller will use, or None for all. A lake loads no others."""


class LakePlace(Protocol):
    def open(self, datasets: Datasets, to_write: bool) -> AbstractContextManager[Output]: ...


Place = Path | LakePlace
"""Where an output is. `str` gives its path, or its URI with no secret."""


@contextmanager
def reading(place: Place, datasets: Datasets = None) -> Iterator[Output]:
    """Open an output without changing it. A folder that does not exist reads as empty."""
    if not isinstance(place, Path):
        with place.open(datasets, to_write=False) as output:
            yield output
        return
    layout = Layout(place)
    with storage_errors(layout), ExitStack() as stack:
        database = None
        if file_status(layout.journal):
            database = stack.enter_context(closing(Database.for_reading(layout.journal)))
        if not database or not database.version:
            yield stack.enter_context(without_journal(place))
        elif database.version < FORMAT_VERSION:
            yield stack.enter_context(viewed(layout, database, datasets))
        else:
            database.run("PRAGMA query_only = ON")
            yield Output(layout, database)


@contextmanager
def without_journal(root: Path) -> Iterator[Output]:
    with storage_errors(Layout(root)), closing(Database.empty()) as database:
        yield Output(Layout(root), database)


def empty_output() -> AbstractContextManager[Output]:
    """Open an output that holds nothing, and that is nowhere on the disk."""
    return without_journal(Path(f"absent-{new_id()}"))


@contextmanager
def writing(
    place: Place, origin: str | None = None, datasets: Datasets = None, wait: float = 0
) -> Iterator[Output]:
    """Open an output to change it, and upgrade its format if that is older.

    A folder is locked meanwhile. If another run has the lock, wait up to `wait` seconds for it.
    """
    with ExitStack() as stack:
        if isinstance(place, Path):
            output = stack.enter_context(_locked_folder(Layout(place), wait))
        else:
            output = stack.enter_context(place.open(datasets, to_write=True))
        if origin is not None:
            output.set_origin(origin)
        yield output


@contextmanager
def _locked_folder(layout: Layout, wait: float) -> Iterator[Output]:
    with storage_errors(layout), ExitStack() as stack:
        with storage_errors(layout, before_sending=True):
            layout.scratch.mkdir(parents=True, exist_ok=True)
            stack.enter_context(_locked(layout, wait))
            database = stack.enter_context(closing(Database.for_writing(layout.journal)))
            database.prepare_to_write(layout.journal)
        if database.version < FORMAT_VERSION:
            upgrade(layout, database)
        output = Output(layout, database)
        if not output.settings.get("id"):
            output.settings.set("id", output.id)
        output.restores.record()
        output.files.clear_scratch()
        try:
            yield output
        finally:
            with suppress(OSError, sqlite3.Error):
                output.files.clear_scratch()


@contextmanager
def _locked(layout: Layout, wait: float) -> Iterator[None]:
    lock = FileLock(layout.private / "lock", thread_local=False)
    try:
        lock.acquire(timeout=max(wait, 0.5))
    except Timeout:
        raise JobError(
            f"{layout.root}: another harvester run is using this output folder: wait for it to "
            f"end, give {'a longer ' if wait else ''}--wait SECONDS, or choose another folder"
        ) from None
    try:
        yield
    finally:
        lock.release()
