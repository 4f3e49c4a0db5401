"""Lets a lake serve as the output, through a temporary folder that stands in for it.

The folder's journal gets the summary of every partition, which is enough to plan a run. A
partition's rows and the rest of its state are downloaded only when something needs them. Each
commit is published at once, so a killed run keeps what it had finished.
"""

import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

from harvester.catalog import DATASETS
from harvester.catalog.model import Dataset
from harvester.errors import OutputError
from harvester.lake.dataset import STATE_FOLDER, Remote
from harvester.lake.mirror import Mirror
from harvester.objects import address
from harvester.objects.base import Conflict, StoreError
from harvester.store.copies import Copy
from harvester.store.files import Files, discard
from harvester.store.journal.database import Database
from harvester.store.layout import Layout, Partition
from harvester.store.opening import Datasets
from harvester.store.output import Output, storage_errors
from harvester.store.state import PartitionState

_BYTES_KEPT = 64 * 2**20
"""Up to this size, downloaded files are kept in case they are needed again."""


@dataclass(frozen=True)
class Lake:
    """A lake as the place of an output."""

    address: address.Folder | address.Remote

    def __str__(self) -> str:
        return self.address.uri

    @contextmanager
    def open(self, datasets: Datasets, to_write: bool) -> Iterator["LakeOutput"]:
        with ExitStack() as stack:
            stack.enter_context(storage_errors(Layout(Path("the temporary folder"))))
            folder = TemporaryDirectory(prefix="harvester-", ignore_cleanup_errors=True)
            layout = Layout(Path(stack.enter_context(folder)))
            stack.enter_context(storage_errors(layout))
            layout.scratch.mkdir(parents=True)
            database = stack.enter_context(closing(Database.for_writing(layout.journal)))
            # Nothing here outlives the process, so nothing needs to reach the disk safely.
            database.run("PRAGMA journal_mode = MEMORY")
            database.run("PRAGMA synchronous = OFF")
            database.create_tables()
            output = LakeOutput(layout, database, self.address, to_write)
            output.load(datasets)
            yield output


class LakeOutput(Output):
    is_lake = True

    def __init__(
        self,
        layout: Layout,
        database: Database,
        place: address.Folder | address.Remote,
        to_write: bool,
    ) -> None:
        super().__init__(layout, database)
        self.mirror = Mirror(place, self)
        self.origin = self.mirror.manifest.origin
        self.files: _LakeFiles = _LakeFiles(self, place)
        self.states.fetch_details = self.files.fetch if to_write else self._fetch_state
        self._is_unreachable = False

    def load(self, datasets: Datasets) -> None:
        """Put the notes, and these datasets' summaries and pending work, into the journal."""
        mirror = self.mirror
        if datasets is None:
            states = mirror.objects.listing(STATE_FOLDER)
            names = mirror.manifest.names | {name.split("/")[2] for name in states}
            datasets = [dataset for dataset in DATASETS.values() if dataset.name in names]
        if datasets:
            mirror.notes.pull()
        for exchange in map(mirror.exchange, datasets):
            exchange.pending.pull()
            with self.database.transaction():
                for template in list(exchange.lake.templates.values()):
                    self.journal.register(template)
                for partition, remote in exchange.lake.partitions.items():
                    if remote.summary:
                        self.states.put(partition, remote.summary, None)
            for partition, remote in list(exchange.lake.partitions.items()):
                if not remote.is_checked and exchange.lake.has_state(partition):
                    self.files.fetch(partition)
                    self.files.release(partition)
        self.damage += mirror.damage

    def datasets(self) -> list[Dataset]:
        asked, loaded = super().datasets(), self.mirror.exchanges
        return [
            d for d in DATASETS.values() if d in asked or (d in loaded and loaded[d].lake.sizes)
        ]

    def install(self, partition: Partition, copy: Copy) -> None:
        """Make a state from the lake the partition's own."""
        with self.database.transaction():
            for template in copy.templates:
                self.journal.register(template)
            self.states.replace(partition, copy.summary, copy.details)

    def _fetch_state(self, partition: Partition) -> None:
        if copy := self.mirror.exchange(partition.dataset).lake.read_state(partition).value:
            self.install(partition, copy)
        else:
            self.files.fetch(partition)

    def checkpoint(self, dataset: Dataset, partition: Partition | None = None) -> None:
        # What fails here is tried again, and reported, when the run publishes at its end.
        if self._is_unreachable:
            return
        exchange = self.mirror.exchange(dataset)
        with self.files.lock, suppress(Conflict):
            try:
                self.mirror.manifest.claim(self.origin or "")
                exchange.push_pending()
                # Importing now could put another run's newer rows under our unapplied answers.
                if partition and not exchange.has_news(partition):
                    exchange.push(partition)
                    exchange.push_pending()
                    self.files.release(partition)
                    self.journal.drop_replies_of_finished_answers()
            except OutputError as error:
                self._is_unreachable = isinstance(error, StoreError) and error.is_unreachable


class _LakeFiles(Files):
    def __init__(self, output: LakeOutput, place: address.Folder | address.Remote) -> None:
        super().__init__(output.layout, output.states)
        self._output, self._place = output, place
        self._fetched: set[Partition] = set()
        self._in_use = Counter[Partition]()
        self.lock = threading.RLock()

    def _remote(self, partition: Partition) -> Remote:
        return self._output.mirror.exchange(partition.dataset).lake.remote(partition)

    def listing(self, dataset: Dataset) -> dict[str, int]:
        sizes = dict(self._output.mirror.exchange(dataset).lake.sizes)
        for partition in list(self._fetched):
            if partition.dataset is dataset and not self._remote(partition).is_foreign:
                sizes.pop(str(partition).partition("/")[2], None)
        return sizes | super().listing(dataset)

    def others(self, dataset: Dataset) -> dict[str, int]:
        foreign = (p for p in self.present(dataset) if self._remote(p).is_foreign)
        return super().others(dataset) | dict.fromkeys(map(str, foreign), 1)

    def shown(self, name: object = "") -> str:
        return self._place.child_uri(str(name)) if name else self._place.uri

    def is_here(self, partition: Partition) -> bool:
        return partition in self._fetched

    def fetch(self, partition: Partition) -> None:
        with self.lock:
            if partition in self._fetched:
                return None
            output, scratch = self._output, self.scratch()
            lake = output.mirror.exchange(partition.dataset).lake
            found = lake.download(partition, scratch)
            if found.copy:
                output.install(partition, found.copy)
            elif not self._states.has_details(partition):
                self._states.forget(partition)
            self._fetched.add(partition)
            if not found.file:
                return discard(scratch)
            path = self._layout.file(partition)
            path.parent.mkdir(parents=True, exist_ok=True)
            scratch.replace(path)
            if lake.remote(partition).matches:
                self.swap_in(partition)
            return None

    @contextmanager
    def opened(self, partition: Partition) -> Iterator[Path]:
        """Keep the file until the outermost of several nested readers has finished."""
        with super().opened(partition) as path:
            self._in_use[partition] += 1
            try:
                yield path
            finally:
                self._in_use[partition] -= 1

    def release(self, partition: Partition) -> None:
        with self.lock:
            state = self._states.get(partition)
            is_idle = partition in self._fetched and not self._in_use[partition]
            if not is_idle or not self._remote(partition).is_at(state.head):
                return
            if sum(self._states.get(each).size for each in self._fetched) > _BYTES_KEPT:
                discard(self._layout.file(partition))
                self._states.replace(partition, self._states.summary(partition), None)
                self._fetched.remove(partition)

    def is_intact(
        self, partition: Partition, state: PartitionState, thorough: bool = False
    ) -> bool:
        if partition not in self._fetched:
            remote = self._remote(partition)
            if not thorough and remote.is_checked and (remote.matches or not remote.file_tag):
                return remote.matches or not state.sha256
            self.fetch(partition)
            state = self._states.get(partition)
        return super().is_intact(partition, state, thorough)
