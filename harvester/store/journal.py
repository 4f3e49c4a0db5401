"""The record of every query and of each reply to it."""

import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any
from zlib import crc32

import orjson
import pyarrow as pa

from harvester.catalog import DATASETS
from harvester.catalog.model import Dataset, Id
from harvester.errors import OutputError
from harvester.soap.query import Query, Scope
from harvester.store.database import Database
from harvester.timeline import Span

DAMAGED_REPLY_REMEDY = "run `harvester prune --all`, then the job"
_ZSTD = pa.Codec("zstd", 1)
_QUERY = (
    "SELECT id, scope, coalesce(answered_ids, ids), start, until, page_size, state, rank, "
    "refresh, fetched_at, transaction_id, pruned FROM query"
)
_REPLY = (
    "SELECT query, page, transaction_id, received_at, code, message, size, crc32, body FROM reply"
)


@dataclass(frozen=True)
class Answer:
    id: int
    scope_id: int
    query: Query
    """Once whole, with only the ids that the answer settles."""
    page_size: int | None
    state: str
    rank: int
    refresh: bool
    fetched_at: float
    transaction_id: str | None
    pruned: bool


@dataclass(frozen=True)
class Archived:
    """A reply, or the lack of one."""

    answer: int
    page: int
    transaction_id: str | None
    received_at: int
    """Epoch microseconds."""
    code: str | None
    message: str | None
    body: bytes | None


class Journal:
    def __init__(self, database: Database) -> None:
        self.database = database
        self._scope_ids: dict[Scope, int] = {}
        self._scopes: dict[int, Scope] = {}

    def scopes(self, dataset: Dataset | None = None) -> dict[int, Scope]:
        for id, *fields in self.database.rows("SELECT * FROM scope"):
            if id not in self._scopes and fields[0] in DATASETS:
                self._remember(id, Scope.stored(*fields))
        known = list(self._scopes.items())
        return {id: scope for id, scope in known if dataset in (None, scope.dataset)}

    def find_scope(self, scope: Scope) -> int | None:
        if scope not in self._scope_ids:
            where = "dataset = ? AND list = ? AND filters = ? AND profile = ?"
            id = self.database.value(f"SELECT id FROM scope WHERE {where}", *_fields(scope))
            if id is not None:
                self._remember(id, scope)
        return self._scope_ids.get(scope)

    def scope_id(self, scope: Scope) -> int:
        if (id := self.find_scope(scope)) is None:
            self.database.run(
                "INSERT OR IGNORE INTO scope VALUES (NULL, ?, ?, ?, ?)", *_fields(scope)
            )
            return self.scope_id(scope)
        return id

    def _remember(self, id: int, scope: Scope) -> None:
        self._scopes[id], self._scope_ids[scope] = scope, id

    def open_query(self, query: Query, page_size: int | None) -> int:
        return self.database.run(
            "INSERT INTO query (scope, ids, start, until, page_size, state) "
            "VALUES (?, ?, ?, ?, ?, 'open')",
            self.scope_id(query.scope),
            orjson.dumps(query.ids).decode(),
            *query.window,
            page_size,
        )

    def drop_query(self, answer: int) -> None:
        self.database.run("UPDATE query SET state = 'dropped' WHERE id = ?", answer)

    def close_query(
        self, answer: int, answered: Query, refresh: bool, other_passes: list[int]
    ) -> Answer:
        """Mark a query whole. From here on it is published whatever happens."""
        moves = [(answer, other) for other in other_passes]
        self.database.run_many("UPDATE reply SET query = ? WHERE query = ?", moves)
        self.database.run(
            "UPDATE query SET state = 'whole', answered_ids = ?2, refresh = ?3, "
            "rank = (SELECT coalesce(max(rank), 0) + 1 FROM query), "
            "(fetched_at, transaction_id) = (SELECT received_at / 1e6, transaction_id FROM reply "
            "WHERE query = ?1 AND counted ORDER BY id LIMIT 1) WHERE id = ?1",
            answer,
            orjson.dumps(answered.ids).decode(),
            refresh,
        )
        return self.answer(answer)

    def answer(self, id: int) -> Answer:
        return self.queries("id = ?", id)[0]

    def queries(self, where: str, *parameters: object) -> list[Answer]:
        rows = self.database.rows(f"{_QUERY} WHERE {where} ORDER BY rank, id", *parameters)
        if any(row[1] not in self._scopes for row in rows):
            self.scopes()
        return [self._query(*row) for row in rows if row[1] in self._scopes]

    def asked_ids(self, answer: Answer) -> tuple[Id, ...]:
        return tuple(
            orjson.loads(self.database.value("SELECT ids FROM query WHERE id = ?", answer.id))
        )

    def resumable(self, scope: Scope) -> list[tuple[Answer, float]]:
        """Open queries that have their first page, each with the time that it came."""
        first_page = "SELECT received_at / 1e6 FROM reply WHERE query = ? AND counted AND page = 1"
        queries = self.queries("state = 'open' AND scope = ?", self.find_scope(scope))
        dated = ((answer, self.database.value(first_page, answer.id)) for answer in queries)
        return [(answer, since) for answer, since in dated if since is not None]

    def count_pages(self, answer: int) -> int:
        sql = "SELECT count(*) FROM reply WHERE query = ? AND counted"
        return int(self.database.value(sql, answer))

    def start_run(self, job: str) -> int:
        return self.database.run("INSERT INTO run VALUES (NULL, ?, ?, NULL)", job, time.time())

    def end_run(self, run: int, summary: Mapping[str, object]) -> None:
        self.database.run(
            "UPDATE run SET summary = ? WHERE id = ?", orjson.dumps(summary).decode(), run
        )

    def _query(self, id: int, scope: int, ids: str, start: int, until: int, *rest: Any) -> Answer:
        query = Query(self._scopes[scope], tuple(orjson.loads(ids)), Span(start, until))
        return Answer(id, scope, query, *rest)

    def archive(self, reply: Archived, counted: bool) -> None:
        packed = _ZSTD.compress(reply.body, asbytes=True) if reply.body else None
        self.database.run(
            "INSERT INTO reply VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
            *(reply.answer, reply.page, reply.transaction_id, reply.received_at),
            *(reply.code, reply.message, counted),
            *(len(reply.body or b""), crc32(packed or b""), packed),
        )

    def damaged_replies(self) -> list[str]:
        rows = self.database.stream(
            "SELECT transaction_id, crc32, body FROM reply WHERE body NOT NULL"
        )
        return [transaction for transaction, checksum, body in rows if crc32(body) != checksum]

    def pages(self, answer: int) -> Iterator[Archived]:
        """The replies that a query's rows come from."""
        return self._replies("query = ? AND counted ORDER BY page, id", answer)

    def replies_to(self, transaction_id: str) -> Iterator[Archived]:
        return self._replies("transaction_id = ? ORDER BY id", transaction_id)

    def knows(self, transaction_id: str | None) -> bool:
        sql = "SELECT 1 FROM reply WHERE transaction_id = ? LIMIT 1"
        return bool(self.database.value(sql, transaction_id))

    def _replies(self, where: str, *parameters: object) -> Iterator[Archived]:
        for *fields, size, checksum, body in self.database.rows(
            f"{_REPLY} WHERE {where}", *parameters
        ):
            if body and crc32(body) != checksum:
                raise OutputError(
                    f"the archived reply {fields[2]} is damaged: {DAMAGED_REPLY_REMEDY}"
                )
            values = (*fields, body and _ZSTD.decompress(body, size, asbytes=True))
            yield Archived(*values)


def _fields(scope: Scope) -> tuple[str, str, str, int]:
    return scope.dataset.name, scope.by or "", scope.filters_json, scope.profile
