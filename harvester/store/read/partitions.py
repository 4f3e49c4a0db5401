"""Lists a dataset's partitions with their versions, for whoever keeps a copy of it up to date."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa

from harvester.catalog.model import Dataset
from harvester.errors import OutputError
from harvester.store.layout import Partition
from harvester.store.lost import is_newer
from harvester.store.output import Output, reading
from harvester.store.parquet import open_parquet, sha256_of
from harvester.store.read.rows import Selection, _require_whole, _worded, partition_batches


@dataclass(frozen=True)
class PartitionInfo:
    path: Path
    """The partition's Parquet file."""
    rows: int
    version: str
    """It changes when the partition's rows change."""
    keys: dict[str, int]
    """The partition's `ano` and `mes`, where the dataset has them."""


def origin_of_output(place: Path) -> str | None:
    """Return the host that filled the output: sandbox, production, pilot or a host's name."""
    with reading(place) as output:
        return output.origin


def datasets_in(place: Path) -> list[Dataset]:
    with reading(place) as output:
        return output.datasets()


def partitions(place: Path, dataset: Dataset) -> list[PartitionInfo]:
    """Return the dataset's partitions in time order, including those that have no rows."""
    with reading(place) as output:
        found = {*output.layout.partitions(dataset), *output.records.of(dataset)}
        return [_info(output, each) for each in sorted(found, key=lambda each: each.span)]


def partition_rows(place: Path, dataset: Dataset, info: PartitionInfo) -> Iterator[pa.Table]:
    """Yield a partition's rows in batches, with all columns, including `ano` and `mes`.

    It raises OutputError if the partition has lost rows or is no longer at that version. That can
    happen after the last batch, so the caller must not commit before the iterator ends.
    """
    partition = Partition(dataset, "/".join(f"{key}={value}" for key, value in info.keys.items()))
    selection = Selection.of(dataset.name, {}, None, None)
    with reading(place) as output:
        if record := output.records.get(partition):
            _require_whole(output, partition, record, selection)
    if info.rows:
        yield from partition_batches(info.path, partition, selection)
        with _worded(info.path):
            if sha256_of(info.path) != info.version:
                raise OutputError(f"{info.path} has changed since it was listed: try again")


def _info(output: Output, partition: Partition) -> PartitionInfo:
    path, record = output.layout.file(partition), output.records.get(partition)
    if record and not is_newer(output, partition, record):
        return PartitionInfo(path, record.rows, record.sha256, partition.keys)
    with _worded(path), open_parquet(path) as file:
        return PartitionInfo(path, file.metadata.num_rows, sha256_of(path), partition.keys)
