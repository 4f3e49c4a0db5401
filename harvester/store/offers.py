"""Rows on their way into a partition, each beside the query that returned it.

An offer has the dataset's columns, `_key`, `_digest` where several records share that key, and
the columns of `CLAIMANT`. A row that several queries returned is offered once for each.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from functools import cache
from hashlib import blake2b
from typing import Any

import orjson
import pyarrow as pa
import pyarrow.compute as pc

from harvester.catalog.columns import Asked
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
from harvester.soap.query import Query, Scope
from harvester.soap.reply import Reply, Unreadable, parse_reply
from harvester.soap.rows import read_rows
from harvester.soap.schema import plain_values, schema_of
from harvester.store.journal import Answer, Journal
from harvester.store.layout import Partition
from harvester.store.pieces import conform, is_among, with_columns
from harvester.timeline import ALWAYS, PLAUSIBLE, Span

RETIRED_LISTS = {"ativos": "agentes"}
"""The id lists that release 0.1 sent by mistake, so that their rows may be another's."""
COPIED = 1
"""The rank of the rows that come from a file."""
CLAIMANT = pa.schema(
    {
        "_scope": pa.int64(),
        "_subject": pa.string(),
        "_start": pa.int64(),
        "_until": pa.int64(),
        "_own": pa.bool_(),  # False for a record of an id that nobody asked for.
        "_added": pa.string(),  # As JSON, the values that the request gave the row.
        "_rank": pa.int64(),
        "_source": pa.int64(),  # The answer whose archived pages hold the row.
    }
)


@cache
def offer_schema(dataset: Dataset) -> pa.Schema:
    keys = [("_key", pa.string()), ("_digest", pa.string())]
    return pa.schema([*schema_of(dataset), *keys, *CLAIMANT])


@cache
def addable_columns(dataset: Dataset) -> tuple[str, ...]:
    """Those outside the key whose value may depend on how the row was asked for."""
    asked_by = [
        ID_LISTS[selector.list].column
        for selector in dataset.selectors
        if not selector.as_condition
    ]
    names = dict.fromkeys([*added_columns(dataset), *asked_by])
    return tuple(name for name in names if name not in dataset.key)


def row_keys(dataset: Dataset, rows: pa.Table) -> pa.Array:
    return keys_of(dataset, _as_stated(dataset, rows))


def digests_of(dataset: Dataset, rows: pa.Table, wanted: pa.Array) -> pa.Array:
    """Tells apart the records that share a key. Null but for the wanted rows."""
    texts = contents_of(dataset, _as_stated(dataset, rows.filter(wanted))).to_pylist()
    digests = [blake2b(text.encode(), digest_size=8).hexdigest() for text in texts]
    nulls = pa.nulls(len(rows), pa.string())
    return pc.replace_with_mask(nulls, wanted, pa.array(digests, pa.string()))


def _as_stated(dataset: Dataset, rows: pa.Table) -> pa.Table:
    blank = {name: pa.nulls(len(rows), rows[name].type) for name in addable_columns(dataset)}
    return with_columns(rows, **blank)


def keyed(dataset: Dataset, rows: pa.Table) -> pa.Table:
    """With `_key` and `_digest`. No row may be among them twice."""
    keys, digests = row_keys(dataset, rows), pa.nulls(len(rows), pa.string())
    if not keys_ascend(dataset, rows) and has_repeats(keys):
        counts = pc.value_counts(keys)
        shared = counts.field("values").filter(pc.greater(counts.field("counts"), 1))
        digests = digests_of(dataset, rows, is_among(keys, shared))
    return with_columns(rows, _key=keys, _digest=digests)


def offers_of(answer: Answer, rows: pa.Table) -> pa.Table:
    query, count = answer.query, len(rows)
    rows, added = _with_asked_id(query, rows)
    subjects, own = _subjects(query, rows)
    constants = {
        "_scope": answer.scope_id,
        "_start": query.window.start,
        "_until": query.window.end,
        "_rank": answer.rank,
        "_source": answer.id,
    }
    offers = with_columns(
        keyed(query.dataset, rows),
        **{name: pa.repeat(value, count) for name, value in constants.items()},
        _subject=subjects,
        _own=own,
        _added=added,
    ).select(offer_schema(query.dataset).names)
    if not subjects.null_count:
        return offers
    # A record of an id that nobody asked for answers every id of the batch.
    unasked = offers.filter(subjects.is_null())
    shared = [with_columns(unasked, _subject=pa.repeat(s, len(unasked))) for s in query.subjects]
    return pa.concat_tables([offers.filter(subjects.is_valid()), *shared])


def _with_asked_id(query: Query, rows: pa.Table) -> tuple[pa.Table, pa.Array]:
    """Where a reply lacks the id that was asked for, the row gets it. Also gives `_added`."""
    dataset, asked = query.dataset, query.scope.id_list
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
    known = {name: value for name, value in values if value is not None}
    return orjson.dumps(known, option=orjson.OPT_SORT_KEYS).decode() if known else None


def _subjects(query: Query, rows: pa.Table) -> tuple[pa.Array, pa.Array]:
    asked, subjects = query.scope.id_list, pa.array(query.subjects, pa.string())
    if asked is None or (len(subjects) == 1 and asked.column not in query.dataset.key):
        return pa.repeat(subjects[0], len(rows)), pa.repeat(True, len(rows))
    ids = rows[asked.column].combine_chunks()
    found = subjects.take(pc.index_in(ids, pa.array(query.ids, ids.type)))
    return found, found.is_valid()


def unknown_scope(dataset: Dataset) -> Scope:
    """Claims the rows of a file that does not say which queries returned them."""
    return Scope(dataset, None, "{}", 0)


def unknown_subjects(dataset: Dataset, rows: pa.Table) -> list[str]:
    """In that scope a row's subject is its id, with the filters that are part of its key."""
    columns = map(plain_values, rows.select([dataset.key[0], *_keyed_filters(dataset)]))
    return ["|".join(map(str, row)) for row in zip(*columns, strict=True)]


def asked_subjects(query: Query) -> list[str]:
    """Those that the rows of this query would have there."""
    values = [query.scope.filters.get(option) for option in _keyed_filters(query.dataset).values()]
    return ["|".join(map(str, (id, *values))) for id in query.ids]


def _keyed_filters(dataset: Dataset) -> dict[str, str]:
    asked = (column for column in dataset.columns if isinstance(column, Asked))
    return {c.name: c.option for c in asked if c.option and c.name in dataset.key[1:]}


def unknown_offers(journal: Journal, dataset: Dataset, rows: pa.Table) -> pa.Table:
    """Of keyed rows that name no query."""
    claimant, subjects = unknown_scope(dataset), unknown_subjects(dataset, rows)
    if by := RETIRED_LISTS.get(dataset.name):
        claimant = replace(claimant, by=by)
        subjects = [str(id or 0) for id in rows[ID_LISTS[by].column].to_pylist()]
    scope = journal.scope_id(claimant) if len(rows) else 0
    constants = {
        "_scope": scope,
        "_start": ALWAYS.start,
        "_until": ALWAYS.end,
        "_own": True,
        "_rank": COPIED,
    }
    columns = {name: pa.repeat(value, len(rows)) for name, value in constants.items()}
    return conform(
        with_columns(rows, **columns, _subject=pa.array(subjects, pa.string())),
        offer_schema(dataset),
    )


def by_partition(dataset: Dataset, rows: pa.Table) -> dict[Partition, pa.Table]:
    """A row with no place on the calendar goes to its first month, whichever query returned it."""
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
    return {p: rows.filter(is_among(starts, own)) for p, own in instants.items()}


def archived_rows(journal: Journal, answer: Answer) -> pa.Table:
    """An answer's rows, read again from those of its replies that are kept."""
    # As it was asked: a reply that lacks the id gets it only from a query for one id.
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
