"""The record of each answer, and the replies that it was made of."""

import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any
from zlib import crc32

import orjson
import pyarrow as pa

from harvester.catalog import DATASETS
from harvester.catalog.model import Dataset, Id
from harvester.errors import OutputError
from harvester.soap.query import Query, Scope
from harvester.store.journal.database import Database
from harvester.timeline import DAY, Span

DAMAGED_REPLY_REMEDY = "run `harvester prune --all`, which keeps every row"
_SPARE_DAYS = 7
"""How long a fault that was got past is kept, and the pages of a query that was left open."""
_ZSTD = pa.Codec("zstd", 1)
_ANSWER = (
    "SELECT id, scope, coalesce(answered_ids, ids), start, until, page_size, rank, fetched_at, "
    "transaction_id FROM answer"
)
_REPLY = (
    "SELECT query, page, transaction_id, received_at, code, message, size, crc32, body FROM reply"
)
_EACH = "(SELECT value FROM json_each(?))"
# An answer that is not done needs its pages, and a failure or an empty result its proof.
_SPARE = """
SELECT r.id FROM loose JOIN reply r ON r.id = reply JOIN answer a ON a.id = r.query
WHERE (?1 OR NOT inherited) AND (state = 'done' OR NOT counted) AND (r.code IS NULL OR (
    (counted OR received_at < ?2) AND coalesce(r.transaction_id, '') NOT IN
    (SELECT transaction_id FROM coverage WHERE transaction_id NOT NULL)))
"""


@dataclass(frozen=True)
class Answer:
    id: int
    scope_id: int
    query: Query
    """Once whole, with only the ids that the answer settles."""
    page_size: int | None
    rank: int
    fetched_at: float
    transaction_id: str | None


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
        self.before_first_page: Callable[[], None] | None = None
        """Called once, when CCEE first answers."""
        self._last_stamp = 0
        self._scope_ids: dict[Scope, int] = {}
        self._scopes: dict[int, Scope] = {}

    def templates(self, dataset: Dataset | None = None) -> dict[int, Scope]:
        newest = max(list(self._scopes), default=0)
        for id, *fields in self.database.rows("SELECT * FROM scope WHERE id > ?", newest):
            if fields[0] in DATASETS:
                scope = Scope.stored(*fields)
                self._scope_ids[scope], self._scopes[id] = id, scope
        known = list(self._scopes.items())
        return {id: scope for id, scope in known if dataset in (None, scope.dataset)}

    def find_scope(self, scope: Scope) -> int | None:
        if scope not in self._scope_ids:
            self.templates()
        return self._scope_ids.get(scope)

    def scope_id(self, scope: Scope) -> int:
        if (id := self.find_scope(scope)) is None:
            fields = scope.dataset.name, scope.by or "", scope.filters_json, scope.profile
            self.database.run("INSERT OR IGNORE INTO scope VALUES (NULL, ?, ?, ?, ?)", *fields)
            return self.scope_id(scope)
        return id

    def open_query(self, query: Query, page_size: int | None) -> int:
        return self.database.run(
            "INSERT INTO answer (scope, ids, start, until, page_size, state) "
            "VALUES (?, ?, ?, ?, ?, 'open')",
            *(self.scope_id(query.scope), _json(query.ids), *query.window, page_size),
        )

    def drop_query(self, answer: int) -> None:
        """Nothing more will come of this answer."""
        self.database.run("UPDATE answer SET state = 'done' WHERE id = ?", answer)

    def drop_unfinished(self, scopes: Iterable[int]) -> None:
        """What these answers were to settle is still owed, so a run asks for it afresh."""
        where = f"state IN ('open', 'whole') AND scope IN {_EACH}"
        self.database.run(f"UPDATE answer SET state = 'done' WHERE {where}", _json(scopes))

    def close_query(self, answer: int, answered: Query, other_passes: list[int]) -> Answer:
        """Mark an answer whole. From here on it outlives a kill."""
        with self.database.transaction():
            moves = [(answer, other) for other in other_passes]
            self.database.run_many("UPDATE reply SET query = ? WHERE query = ?", moves)
            self.database.run(
                "UPDATE answer SET state = 'whole', answered_ids = nullif(?2, ids), "
                "rank = (SELECT coalesce(max(rank), 0) + 1 FROM answer), "
                "(fetched_at, transaction_id) = (SELECT received_at / 1e6, transaction_id FROM "
                "reply WHERE query = ?1 AND counted ORDER BY id LIMIT 1) WHERE id = ?1",
                *(answer, _json(answered.ids)),
            )
        return self._answers("id = ?", answer)[0]

    def mark_laid(self, answer: int, partition: str) -> None:
        sql = "UPDATE answer SET laid = json_insert(laid, '$[#]', ?) WHERE id = ?"
        self.database.run(sql, partition, answer)

    def laid_in(self, answer: int) -> list[str]:
        return list(
            orjson.loads(self.database.value("SELECT laid FROM answer WHERE id = ?", answer))
        )

    def answers(self, ids: Iterable[int]) -> list[Answer]:
        return self._answers(f"id IN {_EACH}", _json(ids))

    def ranked(self, ranks: Iterable[int]) -> list[Answer]:
        return self._answers(f"rank IN {_EACH}", _json(ranks))

    def unpublished(self) -> list[Answer]:
        return self._answers("state = 'whole'")

    def asked_ids(self, answer: Answer) -> tuple[Id, ...]:
        sql = "SELECT ids FROM answer WHERE id = ?"
        return tuple(orjson.loads(self.database.value(sql, answer.id)))

    def resumable(self, scope: Scope) -> list[tuple[Answer, float]]:
        """Open answers that have their first page, each with the time that it came."""
        first_page = "SELECT received_at / 1e6 FROM reply WHERE query = ? AND counted AND page = 1"
        answers = self._answers("state = 'open' AND scope = ?", self.find_scope(scope))
        dated = ((answer, self.database.value(first_page, answer.id)) for answer in answers)
        return [(answer, since) for answer, since in dated if since is not None]

    def _answers(self, where: str, *parameters: object) -> list[Answer]:
        rows = self.database.rows(f"{_ANSWER} WHERE {where} ORDER BY rank, id", *parameters)
        if any(row[1] not in self._scopes for row in rows):
            self.templates()
        return [self._answer(*row) for row in rows if row[1] in self._scopes]

    def _answer(self, id: int, scope: int, ids: str, start: int, until: int, *rest: Any) -> Answer:
        query = Query(self._scopes[scope], tuple(orjson.loads(ids)), Span(start, until))
        return Answer(id, scope, query, *rest)

    def stamp(self) -> int:
        """Now, in epoch microseconds. No two replies share one, however coarse the clock."""
        self._last_stamp = max(time.time_ns() // 1000, self._last_stamp + 1)
        return self._last_stamp

    def archive(self, reply: Archived, counted: bool) -> None:
        if counted and (first := self.before_first_page):
            self.before_first_page = None
            first()
        packed = _ZSTD.compress(reply.body, asbytes=True) if reply.body else None
        with self.database.transaction():
            id = self.database.run(
                "INSERT INTO reply VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
                *(reply.answer, reply.page, reply.transaction_id, reply.received_at),
                *(reply.code, reply.message, counted),
                *(len(reply.body or b""), crc32(packed or b""), packed),
            )
            self.database.run("INSERT OR REPLACE INTO loose VALUES (?, 0)", id)

    def count_pages(self, answer: int) -> int:
        sql = "SELECT count(*) FROM reply WHERE query = ? AND counted"
        return int(self.database.value(sql, answer))

    def pages(self, answer: int) -> Iterator[Archived]:
        """The replies that an answer's rows come from, as far as they are kept."""
        return self._replies("query = ? AND counted AND body NOT NULL ORDER BY page, id", answer)

    def archived_among(self, answers: Iterable[int]) -> set[int]:
        sql = f"SELECT DISTINCT query FROM reply WHERE query IN {_EACH} AND length(body)"
        return {id for (id,) in self.database.rows(sql, _json(answers))}

    def replies_to(self, transaction_id: str) -> Iterator[Archived]:
        return self._replies("transaction_id = ? ORDER BY id", transaction_id)

    def answer_with(self, transaction_id: str | None, received_at: int | None = None) -> int | None:
        sql = "SELECT query FROM reply WHERE transaction_id = ? ORDER BY received_at IS ? DESC"
        answer: int | None = self.database.value(sql, transaction_id, received_at)
        return answer

    def damaged_replies(self) -> list[str]:
        sql = "SELECT transaction_id, crc32, body FROM reply WHERE body NOT NULL"
        return [id for id, checksum, body in self.database.stream(sql) if crc32(body) != checksum]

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

    def keep(self, pages: Iterable[tuple[int, int | None]], transactions: Iterable[str]) -> None:
        """These stay until they are pruned. A page is an answer and a time, or None for all."""
        sql = "DELETE FROM loose WHERE reply IN (SELECT id FROM reply WHERE {})"
        by_time = "query = ?1 AND counted AND coalesce(received_at = ?2, 1)"
        self.database.run_many(sql.format(by_time), pages)
        self.database.run(sql.format(f"transaction_id IN {_EACH}"), _json(transactions))

    def drop_spare(self, inherited_too: bool = False) -> int:
        """Forget the replies that nothing rests on. Returns how many."""
        recent = (time.time() - _SPARE_DAYS * DAY) * 1e6
        with self.database.transaction():
            self.database.run(
                "UPDATE answer SET state = 'done' WHERE state = 'open' AND NOT EXISTS "
                "(SELECT 1 FROM reply WHERE query = answer.id AND received_at >= ?)",
                recent,
            )
            spare = self.database.rows(_SPARE, inherited_too, recent)
            self.database.run_many("DELETE FROM reply WHERE id = ?", spare)
            self.database.run_many("DELETE FROM loose WHERE reply = ?", spare)
            self.database.run(
                "DELETE FROM answer WHERE state != 'whole' "
                "AND NOT EXISTS (SELECT 1 FROM reply WHERE query = answer.id)"
            )
            if 10 * len(spare) > self.database.value("SELECT coalesce(max(id), 0) FROM reply"):
                # Their random ids have left every page of the index half empty.
                self.database.run("REINDEX reply_by_transaction")
        return len(spare)

    def prune(self, before: float) -> int:
        """Drop the bodies of all replies to answers begun before that time. Returns how many."""
        old = "SELECT query FROM reply WHERE received_at < ? * 1e6"
        bodies = f"body NOT NULL AND query IN ({old})"
        with self.database.transaction():
            count = self.database.value(f"SELECT count(*) FROM reply WHERE {bodies}", before)
            self.database.run(f"UPDATE answer SET state = 'done' WHERE id IN ({old})", before)
            self.database.run(f"UPDATE reply SET body = NULL WHERE {bodies}", before)
        return int(count)


def _json(values: Iterable[object]) -> str:
    return orjson.dumps(list(values)).decode()
