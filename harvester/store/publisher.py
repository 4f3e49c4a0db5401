"""Holds whole queries on disk until their partitions are written."""

import threading
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from uuid import uuid4

import pyarrow as pa

from harvester.catalog.model import Dataset
from harvester.store.answer import archived_rows, by_partition
from harvester.store.journal import Answer
from harvester.store.layout import Partition
from harvester.store.output import Output
from harvester.store.pieces import Piece, spool
from harvester.store.restatements import Restatements


@dataclass
class Staged:
    """What awaits one partition."""

    file: Path
    answers: dict[Answer, Piece | None] = field(default_factory=dict)

    def add(self, answer: Answer, rows: pa.Table | None) -> None:
        lead = answer.query.dataset.key[0]
        self.answers[answer] = None if rows is None else spool(self.file, rows, lead)


class Publisher:
    """One thread may stage while another publishes."""

    def __init__(self, output: Output, run: int) -> None:
        self._output = output
        self._run = run
        self._lock = threading.Lock()
        self._staged: dict[Partition, Staged] = {}
        self._awaited: dict[int, int] = {}
        self._strays: dict[Dataset, dict[tuple[int, str], set[Partition]]] = {}

    def stage(self, answer: Answer, rows: pa.Table) -> None:
        query = answer.query
        placed = by_partition(query, rows)
        own = set(Partition.across(query.dataset, query.window))
        strays = self._strays_of(query.dataset)
        reach = own.union(placed, *(strays[answer.scope_id, s] for s in query.subjects))
        for subject in query.subjects:
            strays[answer.scope_id, subject] |= placed.keys() - own
        self._output.database.run_many(
            "INSERT OR REPLACE INTO reach VALUES (?, ?, ?, ?)",
            [(p.dataset.name, p.name, answer.id, p in placed and p not in own) for p in reach],
        )
        with self._lock:
            self._awaited[answer.id] = len(reach)
            for partition in reach:
                if partition not in self._staged:
                    self._staged[partition] = Staged(self._output.layout.scratch / uuid4().hex)
                self._staged[partition].add(answer, placed.get(partition))

    def stage_interrupted(self) -> None:
        """Take up the queries that an earlier run finished but did not live to publish."""
        for answer in self._output.journal.queries("state = 'whole'"):
            self.stage(answer, archived_rows(self._output.journal, answer))

    def waiting(self) -> list[Partition]:
        return list(self._staged)

    def publish(self, partition: Partition) -> int:
        """Returns the number of rows that the new answers gave the partition."""
        with self._lock:
            staged = self._staged.pop(partition, None)
        if staged is None:
            return 0
        output, queries, rows = self._output, list(staged.answers), 0
        if any(staged.answers.values()) or output.layout.file(partition).exists():
            restatements = Restatements(output.database, output.coverage, self._run, queries)
            rows = output.writer.write(partition, staged.answers, restatements)
        staged.file.unlink(missing_ok=True)
        with output.database.transaction():
            for answer in sorted(queries, key=lambda answer: answer.rank):
                self._awaited[answer.id] -= 1
                if not self._awaited[answer.id]:
                    del self._awaited[answer.id]
                    output.coverage.cover(answer)
        return rows

    def _strays_of(self, dataset: Dataset) -> dict[tuple[int, str], set[Partition]]:
        """Where each scope and subject has had rows outside the window asked for."""
        if dataset not in self._strays:
            strays = self._strays[dataset] = defaultdict(set)
            sql = "SELECT query, name FROM reach WHERE dataset = ? AND stray"
            for id, name in self._output.database.rows(sql, dataset.name):
                answer = self._output.journal.answer(id)
                for subject in answer.query.subjects:
                    strays[answer.scope_id, subject].add(Partition(dataset, name))
        return self._strays[dataset]
