"""What a new answer changed, added or withdrew."""

import time
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import zip_longest
from typing import Any

import orjson
import pyarrow as pa
import pyarrow.compute as pc

from harvester.catalog.model import Dataset, Row
from harvester.soap.identity import content_columns, contents_of
from harvester.store.coverage import Coverage, Held
from harvester.store.database import Database
from harvester.store.journal import Answer
from harvester.store.merge import Merged
from harvester.store.plain import json_rows
from harvester.timeline import Span


class Restatements:
    """Records the differences that these queries make to one partition."""

    def __init__(
        self, database: Database, coverage: Coverage, run: int, queries: Sequence[Answer]
    ) -> None:
        self._database = database
        self._run = run
        self._by_rank = {answer.rank: answer for answer in queries}
        self._before = {
            answer.rank: held for answer in queries if (held := _held(coverage, answer))
        }

    def record(self, dataset: Dataset, merged: Merged, pending: str) -> None:
        """Stored as pending: they count once the partition's new file is committed."""
        if not len(merged.replaced) and not self._before:
            return
        new, old = merged.rows.filter(pc.greater(merged.rows["_rank"], 0)), merged.replaced
        new_contents, old_contents = contents_of(dataset, new), contents_of(dataset, old)
        old = old.filter(pc.invert(pc.is_in(old_contents, new_contents)))
        new = new.filter(pc.invert(pc.is_in(new_contents, old_contents)))
        earlier = self._earlier_answers(merged.claims, new)
        restated = pa.array([*earlier, *old["_key"].to_pylist()], pa.string())
        new = new.filter(pc.is_in(new["_key"], restated))
        cut = merged.cut_claims.filter(pc.is_in(merged.cut_claims["key"], old["_key"]))
        later = {c["key"]: self._by_rank[c["rank"]].transaction_id for c in cut.to_pylist()}
        self._database.run_many(
            "INSERT INTO change VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
            [
                (self._run, time.time(), dataset.name, *change, pending)
                for change in _changes(dataset, _by_key(old), _by_key(new), earlier, later)
            ],
        )

    def _earlier_answers(self, claims: pa.Table, new: pa.Table) -> dict[str, str | None]:
        """For each new key that an earlier answer should have held: that answer's transaction."""
        again = pc.is_in(claims["rank"], pa.array(self._before, pa.int64()))
        return {
            claim["key"]: held.transaction_id
            for claim in claims.filter(
                pc.and_(again, pc.is_in(claims["key"], new["_key"]))
            ).to_pylist()
            for held in self._before[claim["rank"]].get(claim["subject"], ())
            if held.span.overlaps(Span(claim["start"], claim["until"]))
        }


def _held(coverage: Coverage, answer: Answer) -> dict[str, list[Held]]:
    query = answer.query
    overlapping = {
        subject: [held for held in spans if held.span.overlaps(query.window)]
        for subject, spans in coverage.held(query.scope, query.subjects).items()
    }
    return {subject: spans for subject, spans in overlapping.items() if spans}


def _by_key(rows: pa.Table) -> dict[str, list[Row]]:
    grouped = defaultdict(list)
    for row in json_rows(rows):
        grouped[row["_key"]].append(row)
    return dict(grouped)


def _changes(
    dataset: Dataset,
    old: Mapping[str, Sequence[Row]],
    new: Mapping[str, Sequence[Row]],
    earlier: Mapping[str, str | None],
    later: Mapping[str, str | None],
) -> Iterator[tuple[Any, ...]]:
    content = content_columns(dataset)
    absent: Row = {}
    for key in {**old, **new}:
        for before, after in zip_longest(old.get(key, ()), new.get(key, ()), fillvalue=absent):
            row = after or before
            differing = [name for name in content if before.get(name) != after.get(name)]
            yield (
                "changed" if before and after else "added" if after else "withdrawn",
                row[dataset.key[0]],
                row[dataset.span[0]] if dataset.span else None,
                _json(row, dataset.key),
                _json(before, differing),
                _json(after, differing),
                before["_transaction_id"] if before else earlier.get(key),
                after["_transaction_id"] if after else later.get(key),
            )


def _json(row: Row, names: Sequence[str]) -> str | None:
    return orjson.dumps({name: row[name] for name in names}).decode() if row else None
