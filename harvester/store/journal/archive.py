"""Stores the query templates, each answer, and the replies that the answer was made of."""

import secrets
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any
from zlib import crc32

import orjson
import pyarrow as pa

from harvester.catalog import DATASETS
from harvester.catalog.model import Dataset
from harvester.catalog.values import Id
from harvester.errors import OutputError
from harvester.soap.query import Query, QueryTemplate
from harvester.store.journal.database import Database
from harvester.store.templates import fields_of, template_id
from harvester.timeline import DAY, Span

DAMAGED_REPLY_REMEDY = "run `harvester prune --all`, which keeps every row"
_UNREFERENCED_DAYS = 7
"""How long the pages of an unfinished query are kept, and a fault that a retry got past."""
_REPLIES_AT_ONCE = 500
_ZSTD = pa.Codec("zstd", 1)
_ANSWER = (
    "SELECT id, template, coalesce(answered_ids, ids), start, until, page_size, rank, fetched_at, "
    "transaction_id, is_skewed FROM answer"
)
_REPLY = (
    "SELECT query, page, transaction_id, received_at, code, message, size, crc32, body FROM reply"
)
_EACH = "(SELECT value FROM json_each(?))"
# An answer that is not done needs its pages. A fault may be the proof of a failure or an empty id.
_UNREFERENCED = f"""
SELECT r.id, r.code, r.transaction_id FROM unreferenced JOIN reply r ON r.id = reply
JOIN answer a ON a.id = r.query JOIN template t ON t.id = a.template
WHERE (? OR NOT inherited) AND (state = 'done' OR NOT counted)
AND (r.code IS NULL OR counted OR received_at < ?) AND t.dataset IN {_EACH}
"""


def first_answer_id() -> int:
    """Return a random id for an output's first answer, so that no two outputs share any id."""
    return secrets.randbits(61) + 1


@dataclass(frozen=True)
class Answer:
    id: int
    template_id: int
    query: Query
    """Once the answer is whole, this has only the ids that it speaks for."""
    page_size: int | None
    rank: int
    """Its place among this output's complete answers. A higher rank is newer."""
    fetched_at: float
    """When its first page was sent, by CCEE's clock."""
    transaction_id: str | None
    is_skewed: bool


@dataclass(frozen=True)
class Archived:
    """A reply, or the lack of one."""

    answer: int
    page: int
    transaction_id: str | None
    received_at: int
    """Epoch microseconds, by the machine's clock."""
    code: str | None
    message: str | None
    body: bytes | None


class Journal:
    def __init__(self, database: Database) -> None:
        self.database = database
        self.before_first_page: Callable[[], None] | None = None
        """Is called once, when CCEE first answers."""
        self._templates: dict[int, QueryTemplate] = {}
        # A restored backup must not give out again the ids that were given after it was made.
        self._id_step = secrets.randbits(24) + 1

    def templates(self, dataset: Dataset | None = None) -> dict[int, QueryTemplate]:
        """Return the templates of one dataset, or of all, by their ids."""
        sql = "SELECT id FROM template WHERE dataset IN " + _EACH
        ids = self.database.rows(sql, _json([dataset.name] if dataset else DATASETS))
        return {id: self.template(id) for (id,) in sorted(ids)}

    def template(self, id: int) -> QueryTemplate:
        if id not in self._templates:
            ((_, *fields),) = self.database.rows("SELECT * FROM template WHERE id = ?", id)
            self._templates[id] = QueryTemplate.stored(*fields)
        return self._templates[id]

    def register(self, template: QueryTemplate) -> int:
        """Store a template if it is new, and return its id."""
        row = template_id(template), template.dataset.name, *fields_of(template)
        self.database.run("INSERT OR IGNORE INTO template VALUES (?, ?, ?, ?, ?)", *row)
        return row[0]

    def open_query(self, query: Query, page_size: int | None) -> int:
        """Record that a query has begun, and return the id of its answer."""
        with self.database.transaction():
            latest = self.database.value("SELECT max(id) FROM answer") or first_answer_id()
            id, template = latest + self._id_step, self.register(query.template)
            return self.database.run(
                "INSERT INTO answer (id, template, ids, start, until, page_size, state) "
                "VALUES (?, ?, ?, ?, ?, ?, 'open')",
                *(id, template, _json(query.ids), *query.window, page_size),
            )

    def drop_query(self, answer: int) -> None:
        """Record that nothing more will come of this answer."""
        self.database.run("UPDATE answer SET state = 'done' WHERE id = ?", answer)

    def drop_unfinished(self, templates: Iterable[int]) -> None:
        """Give up these templates' unapplied answers, so that a run asks for them anew."""
        where = f"state IN ('open', 'whole') AND template IN {_EACH}"
        self.database.run(f"UPDATE answer SET state = 'done' WHERE {where}", _json(templates))

    def close_query(self, answer: int, answered: Query, other_passes: list[int]) -> Answer:
        """Mark an answer as whole. From here on, it survives a kill."""
        with self.database.transaction():
            moves = [(answer, other) for other in other_passes]
            self.database.run_many("UPDATE reply SET query = ? WHERE query = ?", moves)
            self.database.run(
                "UPDATE answer SET state = 'whole', answered_ids = nullif(?2, ids), "
                "rank = (SELECT coalesce(max(rank), 0) + 1 FROM answer), transaction_id = (SELECT "
                "transaction_id FROM reply WHERE query = ?1 AND counted ORDER BY id LIMIT 1) "
                "WHERE id = ?1",
                *(answer, _json(answered.ids)),
            )
        return self._answers("id = ?", answer)[0]

    def mark_applied(self, answer: int, partition: str) -> None:
        applied = _json([*self.applied_to(answer), partition])
        self.database.run("UPDATE answer SET applied = ? WHERE id = ?", applied, answer)

    def applied_to(self, answer: int) -> list[str]:
        """Return the names of the partitions that already have this answer's rows."""
        sql = "SELECT applied FROM answer WHERE id = ?"
        return list(orjson.loads(self.database.value(sql, answer)))

    def answers(self, ids: Iterable[int]) -> list[Answer]:
        return self._answers(f"id IN {_EACH}", _json(ids))

    def ranked(self, ranks: Iterable[int]) -> list[Answer]:
        return self._answers(f"rank IN {_EACH}", _json(ranks))

    def unpublished(self) -> list[Answer]:
        """Return the answers that are whole, and that some partition has yet to apply."""
        return self._answers("state = 'whole'")

    def asked_ids(self, answer: Answer) -> tuple[Id, ...]:
        sql = "SELECT ids FROM answer WHERE id = ?"
        return tuple(orjson.loads(self.database.value(sql, answer.id)))

    def resumable(self, template: QueryTemplate) -> list[tuple[Answer, float]]:
        """Return the open answers that have their first page, each with that page's time."""
        first_page = "SELECT 1 FROM reply WHERE query = answer.id AND counted AND page = 1"
        where = f"state = 'open' AND template = ? AND EXISTS ({first_page})"
        return [(each, each.fetched_at) for each in self._answers(where, template_id(template))]

    def _answers(self, where: str, *parameters: object) -> list[Answer]:
        rows = self.database.rows(f"{_ANSWER} WHERE {where} ORDER BY rank, id", *parameters)
        return [self._answer(*row) for row in rows]

    def _answer(
        self, id: int, template: int, ids: str, start: int, until: int, *rest: Any
    ) -> Answer:
        query = Query(self.template(template), tuple(orjson.loads(ids)), Span(start, until))
        return Answer(id, template, query, *rest)

    def archive(self, reply: Archived, answered: tuple[float, bool] | None) -> None:
        """Store a reply.

        `answered` is given for a page that the answer's rows come from. It is CCEE's time, and
        whether the machine's clock was far from that.
        """
        if answered and (first := self.before_first_page):
            self.before_first_page = None
            first()
        packed = _ZSTD.compress(reply.body, asbytes=True) if reply.body else None
        with self.database.transaction():
            id = self.database.run(
                "INSERT INTO reply VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
                *(reply.answer, reply.page, reply.transaction_id, reply.received_at),
                *(reply.code, reply.message, bool(answered)),
                *(len(reply.body or b""), crc32(packed or b""), packed),
            )
            self.database.run("INSERT OR REPLACE INTO unreferenced VALUES (?, 0)", id)
            if answered and reply.page == 1:
                sql = "UPDATE answer SET fetched_at = ?, is_skewed = ? WHERE id = ?"
                self.database.run(sql, *answered, reply.answer)

    def count_pages(self, answer: int) -> int:
        sql = "SELECT count(*) FROM reply WHERE query = ? AND counted"
        return int(self.database.value(sql, answer))

    def pages(self, answer: int) -> Iterator[Archived]:
        """Yield the replies that an answer's rows come from, as far as they are still archived."""
        return self._replies("query = ? AND counted AND body NOT NULL ORDER BY page, id", answer)

    def archived_among(self, answers: Iterable[int]) -> set[int]:
        sql = f"SELECT DISTINCT query FROM reply WHERE query IN {_EACH} AND length(body)"
        return {id for (id,) in self.database.rows(sql, _json(answers))}

    def replies_to(self, transaction_id: str) -> Iterator[Archived]:
        return self._replies("transaction_id = ? ORDER BY id", transaction_id)

    def damaged_replies(self) -> list[str]:
        """Return the transaction ids of the replies that fail their checksum."""
        # A few at a time, since on a network share a long read would hold up a run.
        sql = "SELECT id, transaction_id, crc32, body FROM reply WHERE id > ? ORDER BY id LIMIT ?"
        damaged, last = [], 0
        while rows := self.database.rows(sql, last, _REPLIES_AT_ONCE):
            damaged += [id for _, id, crc, body in rows if body is not None and crc32(body) != crc]
            last = rows[-1][0]
        return damaged

    def _replies(self, where: str, *parameters: object) -> Iterator[Archived]:
        rows = self.database.rows(f"{_REPLY} WHERE {where}", *parameters)
        for *fields, size, checksum, body in rows:
            if body and crc32(body) != checksum:
                raise OutputError(
                    f"the archived reply {fields[2]} is damaged: {DAMAGED_REPLY_REMEDY}"
                )
            values = (*fields, body and _ZSTD.decompress(body, size, asbytes=True))
            yield Archived(*values)

    def keep(self, pages: Iterable[tuple[int, int | None]], transactions: Iterable[str]) -> None:
        """Keep these replies until they are pruned.

        A page is an answer's id and the page's time. None for the time means all its pages.
        """
        sql = "DELETE FROM unreferenced WHERE reply IN (SELECT id FROM reply WHERE {})"
        by_time = "query = ?1 AND counted AND coalesce(received_at = ?2, 1)"
        self.database.run_many(sql.format(by_time), pages)
        self.database.run(sql.format(f"transaction_id IN {_EACH}"), _json(transactions))

    def drop_unreferenced(
        self, datasets: Iterable[Dataset], proofs: Callable[[], set[str]], inherited: bool = False
    ) -> int:
        """Delete the datasets' replies that nothing rests on, and return how many they were.

        A fault is kept if `proofs` gives its transaction id.
        """
        recent, names = (time.time() - _UNREFERENCED_DAYS * DAY) * 1e6, [d.name for d in datasets]
        with self.database.transaction():
            self.database.run(
                "UPDATE answer SET state = 'done' WHERE state = 'open' AND NOT EXISTS "
                "(SELECT 1 FROM reply WHERE query = answer.id AND received_at >= ?)",
                recent,
            )
            found = self.database.rows(_UNREFERENCED, inherited, recent, _json(names))
            needed = proofs() if any(code for _, code, _ in found) else set()
            ids = [(id,) for id, code, proof in found if not (code and proof in needed)]
            self.database.run_many("DELETE FROM reply WHERE id = ?", ids)
            self.database.run_many("DELETE FROM unreferenced WHERE reply = ?", ids)
            self.database.run(
                "DELETE FROM answer WHERE state != 'whole' "
                "AND NOT EXISTS (SELECT 1 FROM reply WHERE query = answer.id)"
            )
            if 10 * len(ids) > self.database.value("SELECT coalesce(max(id), 0) FROM reply"):
                # Their random transaction ids have left every page of the index half empty.
                self.database.run("REINDEX reply_by_transaction")
        return len(ids)

    def drop_replies_of_finished_answers(self) -> None:
        """Free the space of the replies that no later run can use, where none are archived."""
        self.database.run(
            "DELETE FROM reply WHERE query IN (SELECT id FROM answer WHERE state = 'done' "
            "AND rank NOT NULL)"
        )

    def prune(self, before: float) -> int:
        """Drop the bodies of the replies to answers begun before that time. Returns how many."""
        old = "SELECT query FROM reply WHERE received_at < ? * 1e6"
        bodies = f"body NOT NULL AND query IN ({old})"
        with self.database.transaction():
            count = self.database.value(f"SELECT count(*) FROM reply WHERE {bodies}", before)
            self.database.run(f"UPDATE answer SET state = 'done' WHERE id IN ({old})", before)
            self.database.run(f"UPDATE reply SET body = NULL WHERE {bodies}", before)
        return int(count)


def _json(values: Iterable[object]) -> str:
    return orjson.dumps(list(values)).decode()
