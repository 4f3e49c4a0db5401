"""What the journal keeps of each partition: its file, its claims and its history."""

from collections.abc import Iterable, Iterator
from dataclasses import astuple, dataclass, fields
from typing import Any, NamedTuple

import orjson
import pyarrow as pa

from harvester.catalog.model import Dataset
from harvester.store.journal.database import Database
from harvester.store.layout import Partition
from harvester.timeline import Span

_ROW = "dataset = ? AND name = ?"


@dataclass(frozen=True)
class Record:
    """Its times are epoch microseconds."""

    rows: int
    size: int
    sha256: str
    schema: str
    stat: str | None
    """The file's size and times, so that an untouched one need not be read."""
    incoming: str | None
    """A scratch file that is recorded here, and has yet to be renamed into place."""
    written: int | None
    """What the file's footer says."""
    lost: int
    """Rows that are claimed and not in the file."""
    exact_since: int
    """Its history is known from then on."""
    changed_at: int | None
    sent: str | None
    """The `version` that the lake was last seen to have."""
    reach: str | None
    """`extent` and `asked`, as JSON."""
    reader: str | None
    """The release and the schema that read all of its rows from their replies, if one did."""

    @property
    def is_format_1(self) -> bool:
        """Until it is upgraded, it has keys of its own, and claims with no positions."""
        return self.reach is None

    @property
    def version(self) -> str:
        return f"{self.sha256}:{self.size}"

    @property
    def extent(self) -> Span | None:
        """From the start of the first row that it ever held to the end of the last."""
        return Span(*orjson.loads(self.reach)[:2]) if self.reach else None

    @property
    def asked(self) -> Span | None:
        """The same for the windows in which those were returned."""
        return Span(*orjson.loads(self.reach)[2:]) if self.reach else None


class Filled(NamedTuple):
    """A stretch in which an asked id has rows."""

    scope: int
    subject: str
    start: int
    until: int
    lead: Any = None
    """Whose rows they are, in a series that is asked by nothing."""

    @property
    def span(self) -> Span:
        return Span(self.start, self.until)


_COLUMNS = ", ".join(field.name for field in fields(Record))


class Records:
    def __init__(self, database: Database) -> None:
        self._database = database

    def of(self, dataset: Dataset) -> dict[Partition, Record]:
        sql = f"SELECT name, {_COLUMNS} FROM part WHERE dataset = ?"
        rows = self._database.rows(sql, dataset.name)
        return {Partition(dataset, name): Record(*rest) for name, *rest in rows}

    def get(self, partition: Partition) -> Record | None:
        rows = self._database.rows(f"SELECT {_COLUMNS} FROM part WHERE {_ROW}", *_names(partition))
        return Record(*rows[0]) if rows else None

    def incoming(self) -> set[str]:
        return {name for (name,) in self._database.rows("SELECT incoming FROM part")}

    def claims(self, partition: Partition) -> bytes | None:
        blob: bytes | None = self._column("claims", partition)
        return blob

    def gone(self, partition: Partition) -> set[int]:
        """The `_harvested_at` of each reply of which a row has been superseded or withdrawn."""
        return set(orjson.loads(self._column("gone", partition) or "[]"))

    def filled(self, partition: Partition) -> list[Filled] | None:
        text = self._column("filled", partition)
        return None if text is None else [Filled(*each) for each in orjson.loads(text)]

    def _column(self, name: str, partition: Partition) -> Any:
        return self._database.value(f"SELECT {name} FROM part WHERE {_ROW}", *_names(partition))

    def put(
        self,
        partition: Partition,
        record: Record,
        gone: Iterable[int],
        filled: Iterable[Filled],
        claims: bytes,
    ) -> None:
        texts = (orjson.dumps(each).decode() for each in (sorted(gone), list(map(tuple, filled))))
        row = (*_names(partition), *astuple(record), *texts, claims)
        if self._database.rows(f"SELECT * FROM part WHERE {_ROW}", *row[:2]) != [row]:
            marks = ", ".join("?" * len(row))
            self._database.run(f"INSERT OR REPLACE INTO part VALUES ({marks})", *row)

    def update(self, partition: Partition, **values: object) -> None:
        sql = f"UPDATE part SET {', '.join(f'{name} = ?' for name in values)} WHERE {_ROW}"
        self._database.run(sql, *values.values(), *_names(partition))

    def history(self, partition: Partition, after: int) -> Iterator[bytes]:
        """The blobs that have an event later than that, oldest first."""
        sql = f"SELECT id FROM history WHERE {_ROW} AND last > ? ORDER BY id"
        for (id,) in self._database.rows(sql, *_names(partition), after):
            yield self._database.value("SELECT events FROM history WHERE id = ?", id)

    def take_short_history(self, partition: Partition, rows: int) -> bytes | None:
        """Remove and return the latest blob, if it has fewer rows than that."""
        sql = f"SELECT id, rows, events FROM history WHERE {_ROW} ORDER BY id DESC LIMIT 1"
        for id, count, events in self._database.rows(sql, *_names(partition)):
            if count < rows:
                self._database.run("DELETE FROM history WHERE id = ?", id)
                return bytes(events)
        return None

    def add_history(self, partition: Partition, rows: int, last: int, events: pa.Buffer) -> None:
        row = (*_names(partition), rows, last, memoryview(events))
        self._database.run("INSERT INTO history VALUES (NULL, ?, ?, ?, ?, ?)", *row)


def _names(partition: Partition) -> tuple[str, str]:
    return partition.dataset.name, partition.name
