"""Journals that release 0.1 wrote."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import orjson

from harvester.store.journal.tables import CURRENT, FORMAT_VERSION

if TYPE_CHECKING:
    from harvester.store.journal.database import Database

# Format 1 stamped rows anew whenever it asked again, so their past is known only in a partition
# that a single run filled.
_COPY = """
INSERT INTO answer SELECT id, scope, ids, start, until, page_size,
    CASE WHEN state IN ('open', 'whole') THEN state ELSE 'done' END,
    rank, answered_ids, fetched_at, transaction_id, '[]' FROM main.query;
INSERT INTO coverage SELECT c.scope, 'held', subject, c.start, c.until, fetched_at,
    transaction_id, NULL, NULL, 0 FROM main.{coverage} c JOIN main.query q ON q.id = c.query;
INSERT INTO coverage SELECT scope, 'owed', subject, start, until,
    coalesce((SELECT max(received_at) / 1e6 FROM reply r WHERE r.transaction_id = g.transaction_id),
             (SELECT max(started_at) FROM run), 0),
    transaction_id, code, message, alone FROM main.gap g;
INSERT INTO part (dataset, name, rows, size, sha256, schema, stat, incoming, sent, claims,
                  exact_since)
SELECT dataset, name, rows, size, sha256, schema, stamp, incoming, sha256 || ':' || size, claims, (
    SELECT CASE WHEN EXISTS (SELECT 1 FROM run WHERE started_at > first AND started_at <= last)
        THEN CAST(last * 1e6 AS INTEGER) ELSE 0 END
    FROM (SELECT min(fetched_at) AS first, max(fetched_at) AS last FROM main.reach r
          JOIN main.query q ON q.id = r.query WHERE r.dataset = f.dataset AND r.name = f.name)
) FROM main.file f;
"""

VIEW = CURRENT.format(temp="TEMP") + _COPY.format(coverage="coverage")
"""Shows it as today's format, to this connection alone."""

MIGRATION = f"""
BEGIN IMMEDIATE;
ALTER TABLE coverage RENAME TO old_coverage;
{CURRENT.format(temp="")}
{_COPY.format(coverage="old_coverage")}
INSERT INTO loose SELECT id, 1 FROM reply;
DELETE FROM change WHERE pending IS NOT NULL;
DELETE FROM loose WHERE reply IN (SELECT id FROM reply WHERE transaction_id IN (
    SELECT old_transaction_id FROM change UNION SELECT new_transaction_id FROM change));
DROP TABLE old_coverage; DROP TABLE gap; DROP TABLE reach; DROP TABLE file; DROP TABLE query;
PRAGMA user_version = {FORMAT_VERSION};
COMMIT;
"""


def changes(database: "Database", dataset: str, since: float) -> Iterator[tuple[Any, ...]]:
    """Format 1 kept only the columns that differed, so its restatements stay in its own table."""
    if not database.value("SELECT 1 FROM sqlite_master WHERE name = 'change'"):
        return
    for *about, key, old, new, before, after in database.stream(
        "SELECT run, seen_at, kind, row_id, time, key, old, new, old_transaction_id, "
        "new_transaction_id FROM change WHERE pending IS NULL AND dataset = ? AND seen_at >= ? "
        "ORDER BY run, row_id, time, id",
        *(dataset, since),
    ):
        yield *about, *(text and orjson.loads(text) for text in (key, old, new)), before, after


def superseded_stamps(database: "Database", dataset: str) -> set[int]:
    """When the replies came whose rows format 1 saw changed or withdrawn."""
    sql = (
        "SELECT received_at FROM reply WHERE transaction_id IN "
        "(SELECT old_transaction_id FROM change WHERE dataset = ? AND kind != 'added')"
    )
    return {stamp for (stamp,) in database.rows(sql, dataset)}
