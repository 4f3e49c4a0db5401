"""Incoming rows: an answer's rows on their way into a partition, each beside its query."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from functools import cache
from hashlib import blake2b
from typing import Any

import orjson
import pyarrow as pa
import pyarrow.compute as pc

from harvester.catalog.model import ID_LISTS, Dataset
from harvester.errors import OutputError
from harvester.soap.answer import distinct_rows
from harvester.soap.identity import (
    added_columns,
    contents_of,
    has_repeats,
    keys_ascend,
    keys_of,
    placed_at,
)
from harvester.soap.query import Query
from harvester.soap.reply import Reply, Unreadable, parse_reply
from harvester.soap.rows import read_rows
from harvester.soap.schema import plain_values, schema_of
from harvester.store.journal import Answer, Journal
from harvester.store.layout import Partition
from harvester.store.tables import is_in, with_columns, with_constants
from harvester.timeline import PLAUSIBLE, Span

_BESIDE_THE_ROW = {
    "_key": pa.string(),
    "_digest": pa.string(),
    "_template": pa.int64(),
    "_requested_id": pa.string(),
    "_start": pa.int64(),
    "_until": pa.int64(),
    "_is_requested": pa.bool_(),
    "_added": pa.string(),
    "_rank": pa.int64(),
    "_answer": pa.int64(),
}
"""Each means the same as the source column of that name. The span is the query's window."""


@cache
def incoming_schema(dataset: Dataset) -> pa.Schema:
    return pa.schema([*schema_of(dataset), *_BESIDE_THE_ROW.items()])


@cache
def addable_columns(dataset: Dataset) -> tuple[str, ...]:
    """Return the columns outside the key whose value may depend on how the row was asked for."""
    asked_by = [
        ID_LISTS[selector.list].column
        for selector in dataset.selectors
        if not selector.as_condition
    ]
    names = dict.fromkeys([*added_columns(dataset), *asked_by])
    return tuple(name for name in names if name not in dataset.key)


def row_keys(dataset: Dataset, rows: pa.Table) -> pa.Array:
    """Return each row's key as text. It does not depend on how the row was asked for."""
    return keys_of(dataset, _without_added_ids(dataset, rows))


def digests_of(dataset: Dataset, rows: pa.Table, is_wanted: pa.Array) -> pa.Array:
    """Return a hash of each wanted row's values, and null for the other rows."""
    texts = contents_of(dataset, _without_added_ids(dataset, rows.filter(is_wanted))).to_pylist()
    digests = [blake2b(text.encode(), digest_size=8).hexdigest() for text in texts]
    nulls = pa.nulls(len(rows), pa.string())
    return pc.replace_with_mask(nulls, is_wanted, pa.array(digests, pa.string()))


def _without_added_ids(dataset: Dataset, rows: pa.Table) -> pa.Table:
    blank = {name: pa.nulls(len(rows), rows[name].type) for name in addable_columns(dataset)}
    return with_columns(rows, **blank)


def with_keys(dataset: Dataset, rows: pa.Table) -> pa.Table:
    """Add `_key`, and `_digest` where different rows share a key. No row may be there twice."""
    keys, digests = row_keys(dataset, rows), pa.nulls(len(rows), pa.string())
    if not keys_ascend(dataset, rows) and has_repeats(keys):
        counts = pc.value_counts(keys)
        shared = counts.field("values").filter(pc.greater(counts.field("counts"), 1))
        digests = digests_of(dataset, rows, is_in(keys, shared))
    return with_columns(rows, _key=keys, _digest=digests)


def incoming_rows(answer: Answer, rows: pa.Table) -> pa.Table:
    """Return an answer's rows under `incoming_schema`."""
    query = answer.query
    rows, added = _with_requested_id(query, rows)
    requested_ids, is_requested = _requested_ids(query, rows)
    rows = with_constants(
        with_keys(query.dataset, rows),
        _template=answer.template_id,
        _start=query.window.start,
        _until=query.window.end,
        _rank=answer.rank,
        _answer=answer.id,
    )
    rows = with_columns(rows, _requested_id=requested_ids, _is_requested=is_requested, _added=added)
    rows = rows.select(incoming_schema(query.dataset).names)
    if not requested_ids.null_count:
        return rows
    # A record of an id that nobody asked for counts as returned for every id of the query.
    unasked = rows.filter(requested_ids.is_null())
    copies = [with_constants(unasked, _requested_id=each) for each in query.requested_ids]
    return pa.concat_tables([rows.filter(requested_ids.is_valid()), *copies])


def _with_requested_id(query: Query, rows: pa.Table) -> tuple[pa.Table, pa.Array]:
    """Fill in the requested id where the reply lacks it. Returns the rows and their `_added`."""
    dataset, asked = query.dataset, query.template.id_list
    if not addable_columns(dataset):
        return rows, pa.nulls(len(rows), pa.string())
    given = {name: plain_values(rows[name]) for name in added_columns(dataset)}
    if asked and len(query.ids) == 1 and asked.column in {*addable_columns(dataset)} - {*given}:
        column, (id,) = rows[asked.column], query.ids
        given[asked.column] = [id if lacks else None for lacks in column.is_null().to_pylist()]
        rows = with_columns(rows, **{asked.column: column.fill_null(id)})
    each_row = list(zip(*given.values(), strict=True)) if given else [()] * len(rows)
    texts = {values: added_text(zip(given, values, strict=True)) for values in set(each_row)}
    return rows, pa.array([texts[values] for values in each_row], pa.string())


def added_text(values: Iterable[tuple[str, Any]]) -> str | None:
    """Return the `added` column's JSON for these column names and values."""
    known = {name: value for name, value in values if value is not None}
    return orjson.dumps(known, option=orjson.OPT_SORT_KEYS).decode() if known else None


def _requested_ids(query: Query, rows: pa.Table) -> tuple[pa.Array, pa.Array]:
    """Return which of the query's ids each row answers, and whether it answers any."""
    asked, texts = query.template.id_list, pa.array(query.requested_ids, pa.string())
    if asked is None or (len(texts) == 1 and asked.column not in query.dataset.key):
        return pa.repeat(texts[0], len(rows)), pa.repeat(True, len(rows))
    ids = rows[asked.column].combine_chunks()
    found = texts.take(pc.index_in(ids, pa.array(query.ids, ids.type)))
    return found, found.is_valid()


def by_partition(dataset: Dataset, rows: pa.Table) -> dict[Partition, pa.Table]:
    """Divide rows among partitions by their own time. Rows with no usable date go to 1900."""
    if not len(rows) or dataset.partitions is None:
        return {Partition(dataset, ""): rows} if len(rows) else {}
    starts = placed_at(dataset, rows).fill_null(PLAUSIBLE.end)
    instants: dict[Partition, list[int]] = defaultdict(list)
    partition, span = Partition(dataset, ""), Span(0, 0)
    for instant in sorted(pc.unique(starts).to_pylist()):
        if not span.start <= instant < span.end:
            partition = Partition.of_row(dataset, instant)
            span = partition.span
        instants[partition].append(instant)
    if len(instants) == 1:
        return {partition: rows}
    return {p: rows.filter(is_in(starts, own)) for p, own in instants.items()}


def archived_rows(journal: Journal, answer: Answer) -> pa.Table:
    """Read an answer's rows again, from those of its replies that are still archived."""
    # A reply that lacks the id gets it only from a query for one id, so use the ids as asked.
    query = replace(answer.query, ids=journal.asked_ids(answer))
    pages = []
    for page in journal.pages(answer.id):
        if page.code is None:
            try:
                reply = parse_reply(page.body or b"", query.dataset.service)
            except Unreadable as error:
                raise OutputError(f"archived reply {page.transaction_id}: {error}") from None
            assert isinstance(reply, Reply)
            pages.append(read_rows(query, reply, page.received_at).table)
    return distinct_rows(query, pages)[0]
