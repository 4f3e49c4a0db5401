"""Which current queries return which rows.

A claim says: asked about this subject during this span, this scope returned this key. Asking
again cuts the new window out of the older claims, and a row goes when its last claim does.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping

import pyarrow as pa
import pyarrow.compute as pc

from harvester.catalog.model import Dataset
from harvester.soap.identity import spans_of
from harvester.soap.schema import schema_of
from harvester.store.journal import Answer
from harvester.timeline import Span

Windows = Mapping[tuple[int, Span], pa.Table]
"""For each scope and window asked: the subjects, each with its newest query's rank."""


def claims_schema(dataset: Dataset) -> pa.Schema:
    return pa.schema(
        {
            "lead": schema_of(dataset).field(dataset.key[0]).type,
            "key": pa.string(),
            "subject": pa.string(),
            **dict.fromkeys(("scope", "start", "until", "rank"), pa.int64()),
        }
    )


def claims_of(answer: Answer, rows: pa.Table, keys: pa.Array) -> pa.Table:
    query, count = answer.query, len(rows)
    start, until = _answered_part(query.dataset, rows, query.window)
    claims = pa.Table.from_arrays(
        [
            rows[query.dataset.key[0]],
            keys,
            _subjects(answer, rows),
            pa.repeat(answer.scope_id, count),
            start,
            until,
            pa.repeat(answer.rank, count),
        ],
        schema=claims_schema(query.dataset),
    )
    if not claims["subject"].null_count:
        return claims
    # A record of an id that nobody asked for answers every id of the batch.
    unasked = claims.filter(claims["subject"].is_null())
    shared = [
        with_column(unasked, "subject", pa.repeat(subject, len(unasked)))
        for subject in query.subjects
    ]
    return pa.concat_tables([claims.filter(claims["subject"].is_valid()), *shared])


def _answered_part(dataset: Dataset, rows: pa.Table, window: Span) -> tuple[pa.Array, pa.Array]:
    """The part of the window that each row answers: all of it, for a row that lies outside."""
    start, until = spans_of(dataset, rows)
    start = pc.max_element_wise(start, window.start)
    until = pc.min_element_wise(until, window.end)
    inside = pc.less(start, until)
    return pc.if_else(inside, start, window.start), pc.if_else(inside, until, window.end)


def _subjects(answer: Answer, rows: pa.Table) -> pa.Array:
    query, asked = answer.query, answer.query.scope.id_list
    subjects = pa.array(query.subjects, pa.string())
    if asked is None or len(subjects) == 1:
        return pa.repeat(subjects[0], len(rows))
    ids = rows[asked.column]
    return subjects.take(pc.index_in(ids, pa.array(query.ids, ids.type)))


def windows_of(queries: Iterable[Answer]) -> Windows:
    ranks: dict[tuple[int, Span], dict[str, int]] = defaultdict(dict)
    for answer in sorted(queries, key=lambda answer: answer.rank):
        asked = ranks[answer.scope_id, answer.query.window]
        asked.update(dict.fromkeys(answer.query.subjects, answer.rank))
    return {
        where: pa.table({"subject": list(asked), "rank": list(asked.values())})
        for where, asked in ranks.items()
    }


def expire(claims: pa.Table, windows: Windows) -> tuple[pa.Table, pa.Table]:
    """The claims that still stand, and the key and newer rank of each that was cut."""
    cut = [claims.select(["key", "rank"]).slice(0, 0)]
    present = set(pc.unique(claims["scope"]).to_pylist())
    for (scope, window), asked in windows.items():
        if scope not in present:
            continue
        newer = asked["rank"].take(pc.index_in(claims["subject"], asked["subject"]))
        hit = pc.and_(within(claims, scope, window), pc.less(claims["rank"], newer))
        if not pc.any(hit).as_py():
            continue
        hit = hit.fill_null(False)
        stale = claims.filter(hit)
        cut.append(pa.table({"key": stale["key"], "rank": newer.filter(hit)}))
        before = stale.filter(pc.less(stale["start"], window.start))
        after = stale.filter(pc.greater(stale["until"], window.end))
        claims = pa.concat_tables(
            [
                claims.filter(pc.invert(hit)),
                with_column(before, "until", pa.repeat(window.start, len(before))),
                with_column(after, "start", pa.repeat(window.end, len(after))),
            ]
        )
    return claims, pa.concat_tables(cut)


def within(claims: pa.Table, scope: int, window: Span) -> pa.ChunkedArray:
    overlap = pc.and_(
        pc.less(claims["start"], window.end), pc.greater(claims["until"], window.start)
    )
    return pc.and_(pc.equal(claims["scope"], scope), overlap)


def with_column(table: pa.Table, name: str, values: pa.Array) -> pa.Table:
    return table.set_column(table.schema.get_field_index(name), name, values)
