"""Keeps a lake level with an output: it imports before a run, and publishes after it."""

from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from functools import cached_property, partial
from pathlib import Path

from harvester.catalog.model import Dataset
from harvester.errors import JobError, OutputError
from harvester.lake.exchange import Exchange
from harvester.lake.manifest import Manifest
from harvester.lake.shared import SharedNotes
from harvester.objects.address import Folder, Remote
from harvester.objects.base import Objects, StoreError
from harvester.store.files import foreign_file_message
from harvester.store.journal.runs import LATEST_RUN, LATEST_RUN_WITH_REQUESTS
from harvester.store.layout import Layout, Partition, file_status
from harvester.store.output import Output
from harvester.store.write.repair import Repairs, repair

Stopping = Callable[[], bool]


def require_apart(lake: Folder | Remote, output: Path) -> None:
    """Raise JobError if the lake is an output folder, or if one lies among the other's data."""
    if not isinstance(lake, Folder):
        return
    folder, output = lake.path.resolve(), output.resolve()
    is_an_output = folder == output
    with suppress(OSError):  # Publishing reports a folder that may not be read.
        is_an_output |= bool(file_status(Layout(folder).journal))
    if is_an_output or Layout(output).owns(folder) or Layout(folder).owns(output):
        raise JobError(
            f"{lake}: the lake must stand apart from output folders and their datasets: publish "
            "to another folder"
        )


class Mirror:
    def __init__(self, address: Folder | Remote, output: Output) -> None:
        self._address, self._output = address, output
        self.exchanges: dict[Dataset, Exchange] = {}
        self._is_level = self._is_writable = False

    @cached_property
    def objects(self) -> Objects:
        return self._address.connect()

    @cached_property
    def manifest(self) -> Manifest:
        return Manifest(self.objects)

    @cached_property
    def notes(self) -> SharedNotes:
        return SharedNotes(self.objects, self._output)

    def exchange(self, dataset: Dataset) -> Exchange:
        if dataset not in self.exchanges:
            self.exchanges[dataset] = Exchange(self.objects, self._output, dataset)
        return self.exchanges[dataset]

    @property
    def files_sent(self) -> int:
        return sum(exchange.files_sent for exchange in self.exchanges.values())

    def repair_and_import(self, datasets: Collection[Dataset], stopping: Stopping) -> Repairs:
        """Repair the output, and bring in what the lake has. `publish` reports any trouble."""
        # The lake comes first, since it has the history that a lost or an old journal lacks.
        is_reachable = self._import(datasets, stopping, may_merge=False)
        repairs = repair(self._output, datasets)
        if is_reachable and self._import(datasets, stopping, may_merge=True):
            with suppress(OutputError):
                self.notes.pull()
                for dataset in datasets:
                    self.exchange(dataset).pending.pull()
        repairs.notes += (note for each in self.exchanges.values() for note in each.notes)
        return repairs

    def _import(self, datasets: Collection[Dataset], stopping: Stopping, may_merge: bool) -> bool:
        with suppress(OutputError):
            self.manifest.require_origin(self._output.origin or "")
            for exchange in map(self.exchange, datasets):
                exchange.for_each(partial(exchange.pull, may_merge=may_merge), stopping)
            return True
        return False

    def publish(self, datasets: Collection[Dataset], stopping: Stopping) -> list[str]:
        """Send all that the lake lacks of these datasets. Returns the troubles, if it met any."""
        troubles: list[str] = []
        try:
            self.manifest.claim(self._output.origin or "")
            for dataset in datasets:
                troubles += self._publish(dataset, stopping)
            self._is_writable = True
        except OutputError as error:
            troubles.append(
                f"cannot publish to {error}" if isinstance(error, StoreError) else str(error)
            )
        self._is_level = not troubles and not stopping()
        return troubles

    def _publish(self, dataset: Dataset, stopping: Stopping) -> Iterator[str]:
        exchange, blocked = self.exchange(dataset), repair(self._output, [dataset]).blocked

        def publish(partition: Partition) -> None:
            if partition in blocked:
                raise OutputError(blocked[partition])
            exchange.publish(partition)

        # New pending work goes first and finished work last, so a kill leaves too much of it.
        yield from _trouble_of(exchange.push_pending)
        if failed := exchange.for_each(publish, stopping):
            (partition, cause), more = next(iter(failed.items())), len(failed) - 1
            others = f" ({more} more were not sent)" if more else ""
            yield f"cannot publish {partition} to {self._address}: {cause}{others}"
        yield from _trouble_of(exchange.push_pending)
        yield from _trouble_of(exchange.lake.save_index)
        if not self._output.is_lake:  # A run has named the foreign files of its own output.
            for name in exchange.lake.sizes:
                if name.endswith(".parquet") and not Partition.named(dataset, name):
                    yield foreign_file_message(f"{self._address}/{dataset.name}/{name}")

    def publish_notes(self) -> list[str]:
        """Send the notes. If some rows were not sent, send only those about the run itself."""
        if not self._is_writable:
            return []
        only = None if self._is_level else (LATEST_RUN, LATEST_RUN_WITH_REQUESTS)
        try:
            self.notes.push(only)
        except OutputError as error:
            return [f"cannot publish to {error}"]
        return []

    @property
    def damage(self) -> list[str]:
        """Return a message for each of the partitions' state files that was found damaged."""
        return [note for each in self.exchanges.values() for note in each.lake.damage.values()]


def _trouble_of(step: Callable[[], None]) -> Iterator[str]:
    try:
        step()
    except OutputError as error:
        if isinstance(error, StoreError) and error.is_unreachable:
            raise
        yield f"cannot publish to {error}"
