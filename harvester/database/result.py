"""What a load did."""

from dataclasses import asdict, dataclass, field
from typing import Any

from harvester.errors import HarvesterError
from harvester.result import Failure


@dataclass
class LoadedTable:
    """What a load did to one dataset's table."""

    dataset: str
    partitions: int = 0
    """The partitions that this load wrote or removed."""
    rows: int = 0
    """The rows that this load wrote."""
    rows_held: int = 0
    """The rows in the table after the load."""


@dataclass
class LoadResult:
    """What a load wrote, and what it could not."""

    database: str
    """The database's URL, without its password and parameters."""
    datasets: list[LoadedTable] = field(default_factory=list)
    failures: list[Failure] = field(default_factory=list)

    @property
    def complete(self) -> bool:
        """Whether every table now equals its dataset."""
        return not self.failures

    @property
    def partitions(self) -> int:
        return sum(table.partitions for table in self.datasets)

    @property
    def rows(self) -> int:
        return sum(table.rows for table in self.datasets)

    def to_dict(self) -> dict[str, Any]:
        """Return the object that `harvester load --json` prints."""
        totals = {"complete": self.complete, "partitions": self.partitions, "rows": self.rows}
        return totals | asdict(self)


class IncompleteLoad(HarvesterError):
    """Some datasets were not loaded. `result` says which, and the next load finishes them."""

    def __init__(self, result: LoadResult) -> None:
        super().__init__("\n".join(["the load is incomplete:", *map(str, result.failures)]))
        self.result = result

    def __reduce__(self) -> tuple[type["IncompleteLoad"], tuple[LoadResult]]:
        return type(self), (self.result,)
