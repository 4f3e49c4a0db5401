"""Stores the state of each partition."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, Literal

import orjson

from harvester.catalog.model import Dataset
from harvester.store.commits import CommitLog
from harvester.store.entries import Group, groups_from_json, groups_to_json
from harvester.store.journal.database import Database
from harvester.store.layout import Partition
from harvester.store.state import Details, EventBlock, PartitionState, Summary
from harvester.timeline import Span

_ROW = "dataset = ? AND name = ?"
LocalFact = Literal["file_stat", "scratch_file", "published_sha256"]
"""Facts about this output's copy of a file: its size and times when it was last checked; the
scratch file that awaits its rename into place; the checksum that the lake was last seen to have."""


class States:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._coverage: dict[Partition, tuple[int, dict[int, list[Group]]]] = {}
        self.fetch_details: Callable[[Partition], None] = lambda partition: None
        """Is called for a partition that has only its summary here. It must `put` the rest."""
        self.restore_gaps: Callable[[], list[Span]] = list
        """Gives the gaps that a restored backup left. They belong to every partition's log."""

    def of(self, dataset: Dataset) -> dict[Partition, PartitionState]:
        """Return the state of each of the dataset's partitions, in time order."""
        sql = "SELECT name, state FROM partition_state WHERE dataset = ?"
        states = {
            Partition(dataset, name): PartitionState.from_json(orjson.loads(state))
            for name, state in self._database.rows(sql, dataset.name)
        }
        return {partition: states[partition] for partition in sorted(states)}

    def get(self, partition: Partition) -> PartitionState:
        """Return the partition's state. One that has no commit yet has a `head` of 0."""
        stored = self._json("state", partition)
        return PartitionState.from_json(stored) if stored else PartitionState()

    def summary(self, partition: Partition) -> Summary:
        coverage = groups_from_json(self._json("coverage", partition) or ())
        return Summary(self.get(partition), coverage, self.ranges(partition))

    def ranges(self, partition: Partition) -> list[Any]:
        return self._json("ranges", partition) or []

    def coverage(
        self, dataset: Dataset, only: Iterable[Partition] | None = None
    ) -> dict[Partition, Mapping[int, list[Group]]]:
        """Return each partition's coverage by template id. It is parsed once for each commit."""
        sql = "SELECT name, head FROM partition_state WHERE dataset = ?"
        heads = dict(self._database.rows(sql, dataset.name))
        found: dict[Partition, Mapping[int, list[Group]]] = {}
        for partition in (Partition(dataset, name) for name in heads) if only is None else only:
            head = heads.get(partition.name, 0)
            if self._coverage.get(partition, (None,))[0] != head:
                by_template = defaultdict(list)
                for group in groups_from_json(self._json("coverage", partition) or ()):
                    by_template[group[0]].append(group)
                self._coverage[partition] = head, dict(by_template)
            found[partition] = self._coverage[partition][1]
        return found

    def has_details(self, partition: Partition) -> bool:
        sql = f"SELECT 1 FROM partition_state WHERE {_ROW} AND log IS NULL"
        return not self._database.value(sql, *_names(partition))

    def log(self, partition: Partition) -> CommitLog:
        self._require_details(partition)
        stored = self._json("log", partition)
        log = CommitLog.from_json(stored) if stored else CommitLog()
        return replace(log, gaps=tuple(dict.fromkeys([*log.gaps, *self.restore_gaps()])))

    def sources(self, partition: Partition) -> bytes:
        self._require_details(partition)
        return self._column("sources", partition) or b""

    def history(self, partition: Partition) -> list[EventBlock]:
        self._require_details(partition)
        sql = f"SELECT commits, rows, content FROM event_block WHERE {_ROW} ORDER BY id"
        rows = self._database.rows(sql, *_names(partition))
        return [EventBlock(orjson.loads(commits), *rest) for commits, *rest in rows]

    def details(self, partition: Partition) -> Details:
        return Details(self.log(partition), self.sources(partition), self.history(partition))

    def _require_details(self, partition: Partition) -> None:
        if not self.has_details(partition):
            self.fetch_details(partition)

    def put(self, partition: Partition, summary: Summary, details: Details | None) -> None:
        """Store a partition's state. The blocks of `details.history` are added to its history."""
        names, state = _names(partition), summary.state
        values = (state.to_json(), groups_to_json(summary.coverage), summary.ranges)
        log = details and orjson.dumps(details.log.to_json())
        with self._database.transaction():
            new = "INSERT OR IGNORE INTO partition_state (dataset, name, head) VALUES (?, ?, 0)"
            self._database.run(new, *names)
            self._database.run(
                "UPDATE partition_state SET head = ?, state = ?, coverage = ?, ranges = ?, "
                f"log = ?, sources = ? WHERE {_ROW}",
                *(state.head, *map(orjson.dumps, values), log, details and details.sources, *names),
            )
            for block in details.history if details else ():
                row = (*names, orjson.dumps(block.commits), block.rows, block.content)
                self._database.run("INSERT INTO event_block VALUES (NULL, ?, ?, ?, ?, ?)", *row)

    def replace(self, partition: Partition, summary: Summary, details: Details | None) -> None:
        """Store a partition's state in place of all that it had, its history included."""
        with self._database.transaction():
            self._database.run(f"DELETE FROM event_block WHERE {_ROW}", *_names(partition))
            self.put(partition, summary, details)

    def forget(self, partition: Partition) -> None:
        self._database.run(f"DELETE FROM partition_state WHERE {_ROW}", *_names(partition))

    def take_short_block(self, partition: Partition, rows: int) -> EventBlock | None:
        """Remove and return the latest block of the history, if it has fewer rows than that."""
        latest = f"id = (SELECT max(id) FROM event_block WHERE {_ROW}) AND rows < ?"
        parameters = (*_names(partition), rows)
        sql = f"SELECT commits, rows, content FROM event_block WHERE {latest}"
        for commits, *rest in self._database.rows(sql, *parameters):
            self._database.run(f"DELETE FROM event_block WHERE {latest}", *parameters)
            return EventBlock(orjson.loads(commits), *rest)
        return None

    def local(self, partition: Partition, fact: LocalFact) -> str | None:
        value: str | None = self._column(fact, partition)
        return value

    def set_local(self, partition: Partition, fact: LocalFact, value: str | None) -> None:
        if self.local(partition, fact) != value:
            sql = f"UPDATE partition_state SET {fact} = ? WHERE {_ROW}"
            self._database.run(sql, value, *_names(partition))

    def scratch_files(self) -> set[str]:
        return {name for (name,) in self._database.rows("SELECT scratch_file FROM partition_state")}

    def _json(self, column: str, partition: Partition) -> Any:
        return orjson.loads(self._column(column, partition) or "null")

    def _column(self, column: str, partition: Partition) -> Any:
        sql = f"SELECT {column} FROM partition_state WHERE {_ROW}"
        return self._database.value(sql, *_names(partition))


def _names(partition: Partition) -> tuple[str, str]:
    return partition.dataset.name, partition.name
