"""Gives each row an id, also where CCEE sends different records under one key.

A row's id is normally its key. Duplicate-key records add a digest of their values. When one of them
is restated its digest changes, so the new record must be matched to the one that it replaces.
"""

from collections import defaultdict
from dataclasses import dataclass, field

import pyarrow as pa
import pyarrow.compute as pc

from harvester.catalog.model import Dataset
from harvester.catalog.values import Row
from harvester.soap.identity import content_columns
from harvester.store.incoming import digests_of
from harvester.store.plain import json_rows
from harvester.store.tables import flat, is_in, look_up, semi_join, with_columns
from harvester.timeline import Span, merge, subtract

_SEPARATOR = "\x1e"


@dataclass
class _Duplicate:
    """One of the records that share a key."""

    id: str
    digest: str | None
    row: Row
    spans: dict[tuple[int, str], list[Span]] = field(default_factory=lambda: defaultdict(list))
    """When each template and requested id returned it."""

    def is_returned_by(self, template: int) -> bool:
        return any(own == template and spans for (own, _), spans in self.spans.items())

    @property
    def seconds_returned(self) -> int:
        return sum(span.end - span.start for own in self.spans.values() for span in merge(own))


def duplicate_keys(sources: pa.Table, incoming: pa.Table | None = None) -> pa.Array:
    """Return the keys that several records share, in these sources or incoming rows."""
    keys = [sources["key"].filter(sources["digest"].is_valid())]
    if incoming is not None:
        keys.append(incoming["_key"].filter(incoming["_digest"].is_valid()))
    return pc.unique(pa.concat_arrays(list(map(flat, keys))))


def source_ids(sources: pa.Table) -> pa.Array:
    """Return the id of each source's row."""
    return _joined(sources["key"], sources["digest"])


def with_ids(dataset: Dataset, rows: pa.Table, shared_keys: pa.Array) -> pa.Table:
    """Add `_id`, and set `_digest` for the rows whose `_key` is one of the shared keys."""
    digests = pa.nulls(len(rows), pa.string())
    if len(shared_keys):
        digests = digests_of(dataset, rows, is_in(rows["_key"], shared_keys))
    return with_columns(rows, _digest=digests, _id=_joined(rows["_key"], digests))


def identified(
    dataset: Dataset, rows: pa.Table, sources: pa.Table, shared_keys: pa.Array
) -> tuple[pa.Table, pa.Table]:
    """Return stored rows with their `_id`, and their sources with the same in `id`."""
    rows = with_ids(dataset, rows, shared_keys)
    if len(shared_keys):
        # The sources of a key that has had only one record so far have no digest.
        digests = look_up(sources["key"], rows["_key"], rows["_digest"])
        sources = with_columns(sources, digest=pc.coalesce(sources["digest"], digests))
    return rows, with_columns(sources, id=source_ids(sources))


def _joined(keys: pa.Array, digests: pa.Array) -> pa.Array:
    if digests.null_count == len(digests):
        return keys
    return pc.binary_join_element_wise(keys, digests, _SEPARATOR, null_handling="skip")


def matched(
    dataset: Dataset, incoming: pa.Table, held: pa.Table, sources: pa.Table, shared_keys: pa.Array
) -> pa.Table:
    """Add `_id` to incoming rows, so that a restated record has the id of the one it replaces.

    A new record replaces one that its answer no longer shows: if possible one that the same
    template returned, and of those the most similar.
    """
    incoming = with_ids(dataset, incoming, shared_keys)
    if not len(shared_keys):
        return incoming
    duplicates = _held_duplicates(held, semi_join(sources, "key", shared_keys))
    is_duplicate = flat(incoming["_digest"].is_valid())
    records, content = json_rows(incoming.filter(is_duplicate)), content_columns(dataset)
    answers: dict[tuple[int, str], list[Row]] = defaultdict(list)
    for row in records:
        answers[row["_rank"], row["_key"]].append(row)
    ids: dict[tuple[int, str, str], str] = {}
    for (rank, key), rows in sorted(answers.items()):
        if dataset.parts and len({row["_digest"] for row in rows}) == 1:
            _rejoin(dataset, duplicates[key], rows[0])
        _apply_answer(duplicates[key], rows, content)
        ids |= {(rank, key, each.digest or ""): each.id for each in duplicates[key]}
    new = pa.array([ids[row["_rank"], row["_key"], row["_digest"]] for row in records], pa.string())
    return with_columns(
        incoming, _id=pc.replace_with_mask(flat(incoming["_id"]), is_duplicate, new)
    )


def _held_duplicates(held: pa.Table, sources: pa.Table) -> dict[str, list[_Duplicate]]:
    rows = {row["_id"]: row for row in json_rows(held.filter(held["_digest"].is_valid()))}
    by_id: dict[str, _Duplicate] = {}
    by_key = defaultdict(list)
    for source in sources.to_pylist():
        if (id := source["id"]) not in by_id:
            by_id[id] = _Duplicate(id, source["digest"], rows.get(id, {}))
            by_key[source["key"]].append(by_id[id])
        span = Span(source["start"], source["until"])
        by_id[id].spans[source["template"], source["requested_id"]].append(span)
    return by_key


def _apply_answer(duplicates: list[_Duplicate], rows: list[Row], content: list[str]) -> None:
    """Update the records of one key with the rows that one answer has under that key."""
    shown, template = {row["_digest"]: row for row in rows}, rows[0]["_template"]
    new = sorted(shown.keys() - {each.digest for each in duplicates})
    absent = {each.id: each for each in duplicates if each.digest not in shown}

    def distance(old: _Duplicate, digest: str) -> tuple[bool, int]:
        differences = sum(old.row.get(name) != shown[digest][name] for name in content)
        return not old.is_returned_by(template), differences

    for _, id, digest in sorted((distance(o, d), id, d) for id, o in absent.items() for d in new):
        if digest in new and id in absent:
            replaced = absent.pop(id)
            replaced.digest, replaced.row = digest, shown[digest]
            new.remove(digest)
    for digest in new:
        id = f"{shown[digest]['_id']}{_SEPARATOR}{len(duplicates)}"
        duplicates.append(_Duplicate(id, digest, shown[digest]))
    for each in duplicates:
        row = shown.get(each.digest, rows[0])
        asked, window = (template, row["_requested_id"]), Span(row["_start"], row["_until"])
        each.spans[asked] = subtract(each.spans[asked], [window])
        each.spans[asked] += [window] if each.digest in shown else []


def _rejoin(dataset: Dataset, duplicates: list[_Duplicate], row: Row) -> None:
    """Make a key's only record in an answer join a held record that differs only in its parts.

    It joins the one that is returned for the longest time. That one thus grows with each answer,
    and once every period has been asked for again, the others have no source left.
    """
    assert dataset.parts
    group = dataset.parts[0]
    others = set(content_columns(dataset)) - {group, *dataset.span}

    def preference(each: _Duplicate) -> tuple[int, bool, str]:
        shares_a_part = any(part in (each.row[group] or ()) for part in row[group] or ())
        return each.seconds_returned, shares_a_part, each.id

    alike = [each for each in duplicates if each.row and all(each.row[n] == row[n] for n in others)]
    if chosen := max(alike, key=preference, default=None):
        for each in duplicates:
            each.digest = None if each.digest == row["_digest"] else each.digest
        chosen.digest = row["_digest"]
