"""The restatements that the journal has recorded."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import orjson

from harvester.catalog import DATASETS
from harvester.catalog.model import Id, Row
from harvester.store.database import Database
from harvester.timeline import ALWAYS, iso_time

_VALUES_SHOWN = 4


@dataclass(frozen=True)
class Change:
    seen_at: str
    dataset: str
    kind: str
    """changed, added or withdrawn."""
    id: Id | None
    time: str | None
    key: Row
    old: Row | None
    """The columns that differ, as they were. None for a row that was added."""
    new: Row | None
    old_transaction_id: str | None
    new_transaction_id: str | None

    @property
    def difference(self) -> str:
        """In one short line, with the dataset's main values first."""
        old, new = self.old or {}, self.new or {}
        names = [name for name in old or new if name not in self.key] or list(old or new)
        measures = DATASETS[self.dataset].measures if self.dataset in DATASETS else ()
        main = [name for name, _ in measures if name in names]
        if not (old and new):
            return "; ".join(
                f"{n} {_shown((old or new)[n])}" for n in main or names[:_VALUES_SHOWN]
            )
        names = list(dict.fromkeys([*main, *names]))
        shown = [f"{n} {_shown(old[n])} -> {_shown(new[n])}" for n in names[:_VALUES_SHOWN]]
        more = [f"and {len(names) - len(shown)} more"] if len(names) > len(shown) else []
        return "; ".join([*shown, *more])


@dataclass(frozen=True)
class Tally:
    """One run's restatements of one dataset."""

    seen_at: str
    dataset: str
    changed: int
    added: int
    withdrawn: int
    ids: int
    first: str | None
    last: str | None

    @property
    def rows(self) -> int:
        return self.changed + self.added + self.withdrawn

    @property
    def days(self) -> str:
        """Those of the first and the last row affected."""
        return "..".join(dict.fromkeys(time[:10] for time in (self.first, self.last) if time))


@dataclass(frozen=True)
class Changes:
    database: Database
    since: float = ALWAYS.start
    dataset: str | None = None

    def tallies(self) -> list[Tally]:
        counts = "sum(kind = 'changed'), sum(kind = 'added'), sum(kind = 'withdrawn')"
        rows = self._select(
            f"min(seen_at), dataset, {counts}, count(DISTINCT row_id), min(time), max(time)",
            "GROUP BY run, dataset ORDER BY run, dataset",
        )
        return [Tally(iso_time(seen_at), *rest) for seen_at, *rest in rows]

    def __iter__(self) -> Iterator[Change]:
        """Run by run, each by dataset, id and time."""
        return self._changes("ORDER BY run, dataset, row_id, time, id")

    def latest(self, count: int) -> list[Change]:
        return list(self._changes(f"ORDER BY run DESC, dataset, row_id, time, id LIMIT {count:d}"))

    def _changes(self, order: str) -> Iterator[Change]:
        rows = self._select(
            "seen_at, dataset, kind, row_id, time, key, old, new, "
            "old_transaction_id, new_transaction_id",
            order,
        )
        for seen_at, dataset, kind, id, time, *values, before, after in rows:
            key, old, new = (value and orjson.loads(value) for value in values)
            yield Change(iso_time(seen_at), dataset, kind, id, time, key, old, new, before, after)

    def _select(self, columns: str, rest: str) -> Iterator[Any]:
        where = "pending IS NULL AND seen_at >= ?1 AND (?2 IS NULL OR dataset = ?2)"
        sql = f"SELECT {columns} FROM change WHERE {where} {rest}"
        return self.database.stream(sql, self.since, self.dataset)


def _shown(value: object) -> str:
    return value if isinstance(value, str) else orjson.dumps(value).decode()
