"""The one merge: it combines what a partition holds with newer answers, for one chunk of rows.

A run's new answers and another output's state are the same kind of input, a `Side`. The rules:

- For each query template, requested id and moment, the newer answer stands. An empty answer is an
  answer. So a newer answer cuts the older row sources that it covers.
- A row stays while any of its sources stands.
- Of the versions of a row, the one from the newest answer stands.
- A row whose values have not changed keeps its transaction id, its time and its commit.
- A row that has a source, and that neither side can show, is lost. It keeps its sources.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import pyarrow as pa
import pyarrow.compute as pc

from harvester.catalog.model import Dataset
from harvester.soap.identity import contents_of
from harvester.soap.schema import TIME, schema_of
from harvester.store.duplicates import duplicate_keys, source_ids, with_ids
from harvester.store.incoming import addable_columns
from harvester.store.sources import ABOUT_ROW, SOURCE_COLUMNS, units_of
from harvester.store.tables import (
    anti_join,
    conform,
    first_of_each,
    flat,
    is_in,
    look_up,
    numbers,
    positions_in,
    semi_join,
    sorted_by,
    taken,
    where,
    with_columns,
    with_constants,
)
from harvester.store.templates import Templates, template_id, unknown_template
from harvester.store.write.compose import composed, with_newest_parts

HELD = 0
"""The rank of what a partition already has, when a run's answers are applied to it."""
RANKED_SOURCE = (*SOURCE_COLUMNS, "id", "rank")
_PROVENANCE = ("_transaction_id", "_harvested_at")
_VERSION_OF_SOURCE = {
    "answer": "_answer",
    "valid_from": "_valid_from",
    "harvested_at": "_harvested_at",
    "transaction_id": "_transaction_id",
    "digest": "_digest",
}


@cache
def versions_schema(dataset: Dataset) -> pa.Schema:
    """Return the columns of a version of a row, on its way into the merge."""
    beside = {"_key": pa.string(), "_id": pa.string(), "_rank": pa.int64(), "_answer": pa.int64()}
    return pa.schema([*schema_of(dataset), *beside.items()])


@dataclass(frozen=True)
class Side:
    """One of the merge's two inputs."""

    rows: pa.Table
    """They have at least the columns of `versions_schema`."""
    sources: pa.Table
    """They have at least the columns of `RANKED_SOURCE`."""
    is_stored: bool = False
    """Whether the rows come from a partition. They then also have `_also`, `_valid_from`, and
    `_has_ended`, which says that the other side's history has already ended that version. The
    sources have the `ABOUT_ROW` columns and `has_ended`."""

    @classmethod
    def stored(cls, rows: pa.Table, sources: pa.Table) -> "Side":
        """Make a side of a partition's rows and sources, which have their ids already."""
        facts = look_up(rows["_id"], sources["id"], sources.select(["answer", "valid_from"]))
        rows = with_columns(rows, _answer=facts["answer"], _valid_from=facts["valid_from"])
        rows = with_constants(rows, _rank=HELD, _has_ended=False)
        return cls(rows, with_constants(sources, rank=HELD, has_ended=False), is_stored=True)

    @cached_property
    def lost(self) -> pa.Table:
        """Return the sources whose rows this side cannot show."""
        return anti_join(self.sources, "id", self.rows["_id"])


@dataclass(frozen=True)
class MergeInput:
    """The two sides, once the newer answers have cut the older sources."""

    ours: Side
    theirs: Side
    standing: pa.Table
    cut: pa.Table
    """The pieces of sources that were cut, each with the rank that cut it in `cut_by`."""
    versions: pa.Table
    """The rows of both sides under `versions_schema`, with the newer version of a row first."""

    @cached_property
    def stored_sources(self) -> pa.Table:
        """Return the sources that either side had before the merge."""
        sides = (side for side in (self.ours, self.theirs) if side.is_stored)
        return pa.concat_tables(side.sources.select([*RANKED_SOURCE, *ABOUT_ROW]) for side in sides)


@dataclass(frozen=True)
class Merged:
    inputs: MergeInput
    rows: pa.Table
    """In the file's order, under `versions_schema`, with `_also`, `_digest` and `_valid_from`."""
    sources: pa.Table
    """Those that stand, in the order of their rows, with `id` and `rank`."""
    is_new: pa.Array
    """Marks the rows that our side did not have in this version."""
    ended: pa.Table
    """The stored versions that this commit ends."""


def merge(
    dataset: Dataset,
    inputs: MergeInput,
    templates: Templates,
    commit: int,
    provenance_by_rank: Mapping[int, tuple[str | None, int]],
) -> Merged:
    """Work out a chunk's rows and sources from the sources that stand.

    `provenance_by_rank` has the transaction id and the time of each of a run's answers.
    """
    standing = _without_unknown_sources(dataset, inputs.standing)
    standing = _without_rows_of_probes(with_newest_parts(dataset, standing), templates)
    if dataset.table_key and provenance_by_rank:
        standing = _without_older_tables(dataset, standing, inputs.versions)

    versions = with_columns(inputs.versions, _place=numbers(len(inputs.versions)))
    newest = positions_in(standing["id"], versions["_id"])
    rows = composed(dataset, taken(versions, pc.unique(newest).drop_null()), standing)
    is_duplicate = pc.not_equal(rows["_id"], rows["_key"])
    rows = with_columns(with_ids(dataset, rows, rows["_key"].filter(is_duplicate)), _id=rows["_id"])
    rows = sorted_by(rows, (*dataset.key, "_key", "_digest"))

    stored = [side.rows for side in (inputs.ours, inputs.theirs) if side.is_stored]
    rows = _with_provenance(dataset, rows, stored, commit)
    if provenance_by_rank and len(inputs.cut):
        rows = _with_provenance_of_cuts(rows, inputs.cut, provenance_by_rank, commit)
    places = positions_in(newest.cast(pa.int64()), rows["_place"])
    sources = _with_facts_of_rows(standing, places, rows, inputs)
    is_new = pc.invert(_has_version(inputs.ours.rows, rows["_id"], rows["_valid_from"]))
    return Merged(inputs, rows, sources, is_new, _ended_versions(stored, rows))


def versions_of(dataset: Dataset, *tables: pa.Table) -> pa.Table:
    return pa.concat_tables(table.select(versions_schema(dataset).names) for table in tables)


def restored_rows(dataset: Dataset, sources: pa.Table, found: pa.Table, own: pa.Table) -> pa.Table:
    """Return the rows that the sources name, from those `found` elsewhere or else from our `own`.

    A found row counts only if it is the very version that its source names. Both tables need
    `_key`, and `found` may have the `_answer` whose replies it was read from.
    """
    schema = versions_schema(dataset)
    sources = with_columns(sources, id=source_ids(sources))
    rows = pa.concat_tables([conform(found, schema), conform(own, schema)])
    rows = with_ids(dataset, rows, duplicate_keys(sources))
    facts = look_up(rows["_id"], sources["id"], sources.select(list(ABOUT_ROW)))
    is_named = pc.or_kleene(
        pc.equal(rows["_answer"], facts["answer"]),
        pc.equal(harvest_times(rows), facts["harvested_at"]),
    )
    rows = with_columns(
        rows,
        _transaction_id=facts["transaction_id"],
        _harvested_at=facts["harvested_at"].cast(TIME),
    ).filter(is_named)
    return composed(dataset, first_of_each(rows, "_id"), sources)


def _without_unknown_sources(dataset: Dataset, sources: pa.Table) -> pa.Table:
    """Drop the sources of the unknown template from rows that a known query returns."""
    is_unknown = pc.equal(sources["template"], template_id(unknown_template(dataset)))
    if not pc.any(is_unknown).as_py():
        return sources
    units = units_of(sources)
    is_known = is_in(units, units.filter(pc.invert(is_unknown)))
    return sources.filter(pc.invert(pc.and_(is_unknown, is_known)))


def _without_rows_of_probes(sources: pa.Table, templates: Templates) -> pa.Table:
    """Drop the sources of rows that only probe queries returned."""
    if not (probes := [id for id, template in templates.items() if template.is_probe]):
        return sources
    return semi_join(sources, "id", anti_join(sources, "template", probes)["id"])


def _without_older_tables(dataset: Dataset, sources: pa.Table, versions: pa.Table) -> pa.Table:
    """Of a table that is replaced whole, keep only the sources of its newest answer's rows."""
    rows = semi_join(versions.select([*dataset.table_key, "_id", "_rank"]), "_id", sources["id"])
    texts = [pc.cast(rows[name], pa.string()) for name in dataset.table_key]
    tables = pc.binary_join_element_wise(*texts, "\x1f", null_handling="replace")
    is_newest = pc.equal(rows["_rank"], look_up(tables, tables, rows["_rank"]))
    older = anti_join(rows, "_id", rows["_id"].filter(is_newest))
    return anti_join(sources, "id", older["_id"])


def _with_provenance(
    dataset: Dataset, rows: pa.Table, stored: Sequence[pa.Table], commit: int
) -> pa.Table:
    """Give each row the provenance of a stored version with equal values, or else this commit.

    If both sides have such a version, one that has not ended comes first, and then the older.
    """
    rows = with_constants(rows, _valid_from=commit)
    is_taken = is_current = pa.repeat(False, len(rows))
    for versions in filter(len, stored):
        before = look_up(rows["_id"], versions["_id"], versions)
        lasts = flat(pc.invert(before["_has_ended"]).fill_null(False))
        is_older = flat(pc.less(harvest_times(before), harvest_times(rows)).fill_null(False))
        is_better = pc.if_else(pc.equal(lasts, is_current), is_older, lasts)
        take = pc.and_(same_values(dataset, rows, before), pc.or_(pc.invert(is_taken), is_better))
        # A version that comes back after it has ended, or that has no commit, begins anew.
        valid_from = pc.if_else(lasts, before["_valid_from"].fill_null(commit), commit)
        kept = {name: before[name] for name in _PROVENANCE} | {"_valid_from": valid_from}
        kept["_answer"] = pc.coalesce(before["_answer"], rows["_answer"])
        rows = with_columns(rows, **{n: pc.if_else(take, kept[n], rows[n]) for n in kept})
        is_taken, is_current = pc.or_(is_taken, take), pc.if_else(take, lasts, is_current)
    return rows


def _with_provenance_of_cuts(
    rows: pa.Table,
    cut: pa.Table,
    provenance_by_rank: Mapping[int, tuple[str | None, int]],
    commit: int,
) -> pa.Table:
    """Give a row that lost a part or an added id the provenance of the answer that lacks it."""
    is_reduced = pc.and_(pc.equal(rows["_rank"], HELD), pc.equal(rows["_valid_from"], commit))
    if not pc.any(is_reduced).as_py():
        return rows
    ranks = look_up(rows["_id"], cut["id"], cut["cut_by"]).to_pylist()
    found = [provenance_by_rank.get(rank, (None, None)) for rank in ranks]
    transactions = pa.array([transaction for transaction, _ in found], pa.string())
    times = pa.array([time for _, time in found], TIME)
    is_reduced = pc.and_(is_reduced, times.is_valid())
    columns = zip(_PROVENANCE, (transactions, times), strict=True)
    return with_columns(rows, **{n: pc.if_else(is_reduced, new, rows[n]) for n, new in columns})


def _has_version(rows: pa.Table, ids: pa.Array, valid_from: pa.Array) -> pa.Array:
    """Mark the versions, each a row's id and its commit, that are among these rows."""
    held = look_up(ids, rows["_id"], rows["_valid_from"])
    return flat(pc.equal(held, valid_from).fill_null(False))


def _ended_versions(stored: Sequence[pa.Table], rows: pa.Table) -> pa.Table:
    """Return the stored versions that are not among the merged rows, and have not ended before."""
    ended: list[pa.Table] = []
    for versions in stored:
        is_open = pc.and_not(versions["_valid_from"].is_valid(), versions["_has_ended"])
        for others in (rows, *ended):
            is_there = _has_version(others, versions["_id"], versions["_valid_from"])
            is_open = pc.and_not(is_open, is_there)
        ended.append(versions.filter(is_open))
    return pa.concat_tables(each.select(ended[0].column_names) for each in ended)


def same_values(dataset: Dataset, rows: pa.Table, others: pa.Table) -> pa.Array:
    """Compare two tables row by row. Where `others` has a null `_id`, it has no row to compare."""
    names, present = [*dataset.column_names, "_extra"], flat(others["_id"].is_valid())
    rows, others = where(rows.select(names), present), where(others.select(names), present)
    if rows.equals(others):
        return present
    same = pc.equal(contents_of(dataset, rows), contents_of(dataset, others))
    for name in addable_columns(dataset):
        both_null = pc.and_(rows[name].is_null(), others[name].is_null())
        same = pc.and_(same, pc.coalesce(pc.equal(rows[name], others[name]), both_null))
    return pc.replace_with_mask(present, present, flat(same))


def _with_facts_of_rows(
    sources: pa.Table, places: pa.Array, rows: pa.Table, inputs: MergeInput
) -> pa.Table:
    """Fill in the `ABOUT_ROW` columns. `places` has the position of each source's row."""
    rows = with_columns(rows, _harvested_at=harvest_times(rows))
    facts = {name: rows[column].take(places) for name, column in _VERSION_OF_SOURCE.items()}
    if places.null_count:
        stored = inputs.stored_sources.sort_by([("rank", "descending")])
        lost = look_up(sources["id"], stored["id"], stored)
        facts = {name: pc.if_else(places.is_valid(), facts[name], lost[name]) for name in facts}
    order = ["position"] + ["key", *SOURCE_COLUMNS[2:]] * (len(sources) > len(rows))
    return sorted_by(with_columns(sources, **facts, position=places.cast(pa.int64())), order)


def harvest_times(rows: pa.Table) -> pa.ChunkedArray:
    """Return `_harvested_at` as epoch microseconds."""
    return rows["_harvested_at"].cast(pa.int64())
