"""Lists a dataset's partitions with their versions, for whoever keeps a copy of it up to date."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa

from harvester.catalog.model import Dataset
from harvester.errors import OutputError
from harvester.store.copies import state_of_file
from harvester.store.layout import Partition
from harvester.store.lost import is_newer
from harvester.store.opening import Place, reading
from harvester.store.output import Output
from harvester.store.parquet import open_parquet, sha256_of
from harvester.store.read.rows import Selection, partition_batches, reading_errors, require_whole
from harvester.store.state import PartitionState


@dataclass(frozen=True)
class PartitionInfo:
    path: Path | str
    """The partition's Parquet file. In a lake, that is a URI."""
    rows: int
    version: str
    """It changes when, and only when, the partition's rows change."""
    keys: dict[str, int]
    """The partition's `ano` and `mes`, where the dataset has them."""


def origin_of_output(place: Place) -> str | None:
    """Return the host that filled the output: sandbox, production, pilot or a host's name."""
    with reading(place, ()) as output:
        return output.origin


def datasets_in(place: Place) -> list[Dataset]:
    with reading(place) as output:
        return output.datasets()


def partitions(place: Place, dataset: Dataset) -> list[PartitionInfo]:
    """Return the dataset's partitions in time order, including those whose file has no rows."""
    with reading(place, [dataset]) as output:
        recorded = (p for p, state in output.states.of(dataset).items() if state.sha256)
        states = {p: _state(output, p) for p in sorted({*output.files.present(dataset), *recorded})}
        return [
            PartitionInfo(output.files.shown(p), s.rows, s.version, p.keys)
            for p, s in states.items()
        ]


def partition_rows(place: Place, dataset: Dataset, info: PartitionInfo) -> Iterator[pa.Table]:
    """Yield a partition's rows in batches, with all columns, including `ano` and `mes`.

    It raises OutputError if the partition has lost rows or is no longer at that version. That can
    happen after the last batch, so the caller must not commit before the iterator ends.
    """
    partition = Partition(dataset, "/".join(f"{key}={value}" for key, value in info.keys.items()))
    selection = Selection.of(dataset.name, {}, None, None)
    with reading(place, [dataset]) as output, output.files.opened(partition) as path:
        require_whole(output, partition, selection)
        state = _state(output, partition)
        if state.rows and state.version == info.version:
            yield from partition_batches(output, partition, selection)
        with reading_errors(info.path):
            if state.version != info.version or (state.rows and sha256_of(path) != state.sha256):
                raise OutputError(f"{info.path} has changed since it was listed: try again")


def _state(output: Output, partition: Partition) -> PartitionState:
    """Return the recorded state, or what the file says of itself if it is newer than that."""
    state = output.states.get(partition)
    if state.sha256 and not is_newer(output, partition, state):
        return state
    with (
        output.files.opened(partition) as path,
        reading_errors(output.files.shown(partition)),
        open_parquet(path) as file,
    ):
        return state_of_file(path, file)
