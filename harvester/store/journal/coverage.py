"""What was asked for and what came of it, by scope, id and interval, however it was batched."""

import time
from collections import defaultdict
from collections.abc import Iterable
from enum import StrEnum
from typing import NamedTuple

import orjson

from harvester.catalog.model import Dataset
from harvester.soap.query import Query, Scope
from harvester.store.journal.archive import Answer, Journal
from harvester.timeline import Span, day_of, subtract


class State(StrEnum):
    HELD = "held"
    PENDING = "owed"
    """A run set out to fetch it, and has not. It may be held as well."""
    RECHECK = "recheck"
    """It had rows and was left with none, so a later day asks once more."""
    UNCONFIRMED = "disputed"
    """Another output has other rows for it, so CCEE must say which are right."""


class Entry(NamedTuple):
    span: Span
    at: float
    """When it was last confirmed, or came to be owed."""
    transaction_id: str | None = None
    code: str | None = None
    """Why it failed, if it did."""
    message: str | None = None
    alone: bool = False
    """It failed in a query of its own, so the id itself may be at fault."""


class Coverage:
    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        self._database = journal.database

    def entries(
        self, scope: Scope, state: State, subjects: Iterable[str] | None = None
    ) -> dict[str, list[Entry]]:
        sql = "SELECT * FROM coverage WHERE scope = ? AND state = ?"
        parameters: list[object] = [self._journal.find_scope(scope), state]
        if subjects is not None:
            sql += " AND subject IN (SELECT value FROM json_each(?))"
            parameters.append(orjson.dumps(list(subjects)).decode())
        found = defaultdict(list)
        for _, _, subject, start, until, *rest in self._database.rows(sql, *parameters):
            found[subject].append(Entry(Span(start, until), *rest))
        return dict(found)

    def disputed(self, dataset: Dataset) -> list[Query]:
        return [
            Query(scope, (scope.id_of(subject),), each.span)
            for scope in self._journal.templates(dataset).values()
            for subject, own in self.entries(scope, State.UNCONFIRMED).items()
            for each in own
        ]

    unconfirmed = disputed

    def cover(self, answer: Answer, subjects: list[str]) -> None:
        """Record an answer as published, in place of whatever covered these ids in its window."""
        scope, window = answer.scope_id, answer.query.window
        held = Entry(window, answer.fetched_at, answer.transaction_id)
        with self._database.transaction():
            for subject in subjects:
                self._clear(scope, State.PENDING, subject, window)
                self._clear(scope, State.UNCONFIRMED, subject, window)
                self._replace(scope, State.HELD, subject, held)
            for subject, own in self.entries(answer.query.scope, State.RECHECK, subjects).items():
                if all(day_of(each.at) != day_of(held.at) for each in own):
                    self._clear(scope, State.RECHECK, subject, window)

    def add_pending(self, queries: Iterable[Query]) -> None:
        """Record what is about to be fetched. An earlier failure's note stays until it is over."""
        owed, now = [(self._journal.scope_id(query.scope), query) for query in queries], time.time()
        with self._database.transaction():
            noted = {
                scope: self.entries(scope, State.PENDING) for scope in {q.scope for _, q in owed}
            }
            for scope, query in owed:
                for subject in query.subjects:
                    spans = (each.span for each in noted[query.scope].get(subject, ()))
                    for span in subtract([query.window], spans):
                        self._replace(scope, State.PENDING, subject, Entry(span, now))

    def note(self, query: Query, state: State, entry: Entry) -> None:
        scope = self._journal.scope_id(query.scope)
        with self._database.transaction():
            for subject in query.subjects:
                self._replace(scope, state, subject, entry)

    def forget(self, queries: Iterable[Query], states: Iterable[State] = (State.PENDING,)) -> None:
        with self._database.transaction():
            for query in queries:
                scope = self._journal.find_scope(query.scope) or 0
                for state, subject in ((s, each) for s in states for each in query.subjects):
                    self._clear(scope, state, subject, query.window)

    def _replace(self, scope: int, state: State, subject: str, entry: Entry) -> None:
        self._clear(scope, state, subject, entry.span)
        self._insert(scope, state, subject, *entry.span, *entry[1:])

    def _clear(self, scope: int, state: State, subject: str, span: Span) -> None:
        """Cut a span out, keeping what lies on either side."""
        where = (
            "FROM coverage WHERE (scope, state, subject) = (?, ?, ?) AND start < ? AND until > ?"
        )
        bounds = (scope, state, subject, span.end, span.start)
        if overlapping := self._database.rows(f"SELECT * {where}", *bounds):
            self._database.run(f"DELETE {where}", *bounds)
        for _, _, _, start, until, *rest in overlapping:
            for left in (Span(start, span.start), Span(span.end, until)):
                if left.start < left.end:
                    self._insert(scope, state, subject, *left, *rest)

    def _insert(self, *row: object) -> None:
        self._database.run(f"INSERT INTO coverage VALUES ({', '.join('?' * len(row))})", *row)
