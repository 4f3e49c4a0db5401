"""Lays new answers over the rows and claims that some ids already have."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from harvester.catalog.columns import Asked
from harvester.catalog.model import Dataset, Kind
from harvester.soap.identity import added_columns, any_of, first_positions, keys_of, spans_of
from harvester.store.claims import claims_of, expire, windows_of, with_column
from harvester.store.journal import Answer

_OLD = 0
"""The rank of rows already in the file: below any query's."""


@dataclass(frozen=True)
class Merged:
    rows: pa.Table
    """Sorted, with `_key` and `_rank` after the dataset's columns."""
    claims: pa.Table
    replaced: pa.Table
    """The old rows that gave way or went."""
    cut_claims: pa.Table

    @property
    def fresh_count(self) -> int:
        return int(pc.sum(pc.greater(self.rows["_rank"], _OLD), min_count=0).as_py())


class Merger:
    """For one partition. On a replay, `is_ours` tells tampered rows from adopted ones."""

    def __init__(
        self,
        dataset: Dataset,
        queries: Sequence[Answer],
        is_ours: Callable[[str | None], bool] | None = None,
    ) -> None:
        self._dataset = dataset
        self._queries = queries
        self._windows = windows_of(queries)
        self._ranks = pa.array([answer.rank for answer in queries], pa.int64())
        self._is_ours = is_ours

    def merge(
        self, old: pa.Table, old_claims: pa.Table, fresh: Sequence[tuple[Answer, pa.Table]]
    ) -> Merged:
        # Claims of these very queries are from a publication that is being repeated.
        claims = [old_claims.filter(pc.invert(pc.is_in(old_claims["rank"], self._ranks)))]
        layers = []
        for answer, rows in sorted(fresh, key=lambda answer: -answer[0].rank):
            layers.append(self._ranked(rows, answer.rank))
            claims.append(claims_of(answer, rows, layers[-1]["_key"]))
        standing, cut = expire(pa.concat_tables(claims), self._windows)

        old = self._ranked(old, _OLD)
        rows = pa.concat_tables([*layers, old])
        newest = pc.equal(rows["_rank"], rows["_rank"].take(first_positions(rows["_key"])))
        wanted = pc.is_in(rows["_key"], standing["key"])
        if len(old):
            adopted = self._adopted(old.filter(pc.invert(pc.is_in(old["_key"], old_claims["key"]))))
            wanted = pc.or_(wanted, pc.is_in(rows["_key"], adopted["_key"]))
        kept = pc.and_(newest, wanted)
        replaced = old.filter(pc.invert(kept[len(rows) - len(old) :]))
        return Merged(self._sorted(self._with_added_ids(rows), kept), standing, replaced, cut)

    def _ranked(self, rows: pa.Table, rank: int) -> pa.Table:
        keyed = rows.append_column("_key", keys_of(self._dataset, rows))
        return keyed.append_column("_rank", pa.repeat(rank, len(rows)))

    def _adopted(self, unclaimed: pa.Table) -> pa.Table:
        """Of the rows that the journal has no word of, those that stay: a lost journal's."""
        if not len(unclaimed):
            return unclaimed
        doomed = [pa.repeat(False, len(unclaimed))]
        if self._is_ours:
            stamps = unclaimed["_transaction_id"]
            ours = list(filter(self._is_ours, pc.unique(stamps).to_pylist()))
            doomed.append(pc.is_in(stamps, pa.array(ours, pa.string())))
        if self._dataset.kind is Kind.SERIES:
            doomed += [_answered_by(each, unclaimed) for each in self._queries if each.refresh]
        return unclaimed.filter(pc.invert(any_of(doomed)))

    def _with_added_ids(self, rows: pa.Table) -> pa.Table:
        """Give every version of a key the same added id, whichever query came last."""
        for name in added_columns(self._dataset):
            known = rows.filter(rows[name].is_valid()).select(["_key", "_rank", name])
            known = known.append_column("_old", pc.equal(known["_rank"], _OLD))
            known = known.sort_by([("_old", "ascending"), (name, "ascending")])
            rows = with_column(
                rows, name, known[name].take(pc.index_in(rows["_key"], known["_key"]))
            )
        return rows

    def _sorted(self, rows: pa.Table, kept: pa.ChunkedArray) -> pa.Table:
        if not pc.all(kept).as_py():
            rows = rows.filter(kept)
        order = [(name, "ascending") for name in (*self._dataset.key, "_key")]
        positions = pc.sort_indices(
            rows.select([name for name, _ in order]).combine_chunks(), order
        )
        in_order = len(rows) < 2 or pc.all(pc.less(positions[:-1], positions[1:])).as_py()
        return rows if in_order else rows.take(positions)


def _answered_by(answer: Answer, rows: pa.Table) -> pa.Array:
    """Which rows of a series this query would have returned, had they still existed."""
    query = answer.query
    start, _ = spans_of(query.dataset, rows)
    window = query.window
    asked = pc.and_(pc.greater_equal(start, window.start), pc.less(start, window.end))
    values: dict[str, list[object]] = {
        column.name: [query.scope.filters.get(column.option)]
        for column in query.dataset.columns
        if isinstance(column, Asked) and column.option
    }
    if query.scope.id_list:
        values[query.scope.id_list.column] = list(query.ids)
    for name, allowed in values.items():
        asked = pc.and_(asked, pc.is_in(rows[name], pa.array(allowed, rows[name].type)))
    return asked.fill_null(False)
