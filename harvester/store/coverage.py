"""What is held and what is owed, by scope, id and interval, however it was batched."""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import orjson

from harvester.soap.query import Query, Scope
from harvester.store.journal import Answer, Journal
from harvester.timeline import Span, subtract


class Held(NamedTuple):
    span: Span
    answer: int
    fetched_at: float
    transaction_id: str | None


class Gap(NamedTuple):
    """Something a run set out to fetch and did not publish. `code` says why, if it failed."""

    span: Span
    code: str | None = None
    message: str | None = None
    transaction_id: str | None = None
    alone: bool = False
    """It failed in a query of its own, so the id itself may be at fault."""


class Coverage:
    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        self._database = journal.database

    def held(self, scope: Scope, subjects: Iterable[str] | None = None) -> dict[str, list[Held]]:
        sql = (
            "SELECT subject, c.start, c.until, query, fetched_at, transaction_id "
            "FROM coverage c JOIN query ON query.id = query WHERE c.scope = ?"
        )
        parameters: list[object] = [self._journal.find_scope(scope)]
        if subjects is not None:
            sql += " AND subject IN (SELECT value FROM json_each(?))"
            parameters.append(orjson.dumps(list(subjects)).decode())
        held = defaultdict(list)
        for subject, start, until, *rest in self._database.rows(sql, *parameters):
            held[subject].append(Held(Span(start, until), *rest))
        return dict(held)

    def gaps(self, scope: Scope) -> dict[str, list[Gap]]:
        gaps = defaultdict(list)
        rows = self._database.rows(
            "SELECT * FROM gap WHERE scope = ?", self._journal.find_scope(scope)
        )
        for _, subject, start, until, *rest in rows:
            gaps[subject].append(Gap(Span(start, until), *rest))
        return dict(gaps)

    def cover(self, answer: Answer) -> None:
        """Record a query as published, in place of whatever covered its ids and window."""
        window = answer.query.window
        with self._database.transaction():
            for subject in answer.query.subjects:
                self._clear("gap", answer.scope_id, subject, window)
                self._replace("coverage", answer.scope_id, subject, window, answer.id)
            self._database.run("UPDATE query SET state = 'published' WHERE id = ?", answer.id)

    def uncover(self, queries: Iterable[Answer]) -> None:
        """Forget that these queries are held, so that the next run asks again."""
        with self._database.transaction():
            for answer in queries:
                for subject, spans in self.held(answer.query.scope, answer.query.subjects).items():
                    for held in spans:
                        if held.answer == answer.id:
                            self._clear("coverage", answer.scope_id, subject, held.span)
                            self._owe(answer.scope_id, subject, Gap(held.span))

    def owe(self, queries: Iterable[Query]) -> None:
        """Record what is about to be fetched. An earlier failure's note stays until it is over."""
        owed = [(self._journal.scope_id(query.scope), query) for query in queries]
        with self._database.transaction():
            gaps = {scope: self.gaps(scope) for scope in {query.scope for _, query in owed}}
            for scope, query in owed:
                for subject in query.subjects:
                    noted = (gap.span for gap in gaps[query.scope].get(subject, ()))
                    for span in subtract([query.window], noted):
                        self._owe(scope, subject, Gap(span))

    def fail(self, query: Query, gap: Gap) -> None:
        scope = self._journal.scope_id(query.scope)
        with self._database.transaction():
            for subject in query.subjects:
                self._owe(scope, subject, gap)

    def _owe(self, scope: int, subject: str, gap: Gap) -> None:
        self._replace("gap", scope, subject, *gap)

    def _replace(self, table: str, scope: int, subject: str, span: Span, *rest: object) -> None:
        self._clear(table, scope, subject, span)
        self._insert(table, scope, subject, *span, *rest)

    def _clear(self, table: str, scope: int, subject: str, span: Span) -> None:
        """Cut a span out of a table, keeping what lies on either side."""
        where = f"FROM {table} WHERE scope = ? AND subject = ? AND start < ? AND until > ?"
        bounds = (scope, subject, span.end, span.start)
        if overlapping := self._database.rows(f"SELECT * {where}", *bounds):
            self._database.run(f"DELETE {where}", *bounds)
        for _, _, start, until, *rest in overlapping:
            for left in (Span(start, span.start), Span(span.end, until)):
                if left.start < left.end:
                    self._insert(table, scope, subject, *left, *rest)

    def _insert(self, table: str, *row: object) -> None:
        self._database.run(f"INSERT INTO {table} VALUES ({', '.join('?' * len(row))})", *row)
