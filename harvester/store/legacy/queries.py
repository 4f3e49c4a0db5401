"""The SQL that reads a journal of format 1 or 2. Both formats give the same columns."""

OLD_TABLES = (
    *("setting", "run", "scope", "coverage", "change"),
    *("query", "gap", "reach", "file"),  # format 1
    *("answer", "loose", "part", "history"),  # format 2
)
_OF_DATASET = "IN (SELECT id FROM old.scope WHERE dataset = ?1)"
_PARTITION = "dataset = ?1 AND name = ?2"

_BOTH = {
    "settings": "SELECT name, value FROM old.setting",
    "runs": "SELECT job, started_at, summary FROM old.run ORDER BY id",
    "templates": "SELECT id, list, filters, profile FROM old.scope WHERE dataset = ?",
    # A format 2 journal has this table if it was upgraded from format 1.
    "changes": """
        SELECT run, seen_at, kind, row_id, time, key, "old", "new", old_transaction_id,
        new_transaction_id FROM old.change WHERE pending IS NULL AND dataset = ? ORDER BY id""",
    "changed transactions": """
        SELECT old_transaction_id FROM old.change
        UNION SELECT new_transaction_id FROM old.change""",
}

# "answers" also takes the number that an upgrade has added to the ids in `reply`.
_FORMAT_1 = {
    "answers": f"""
        SELECT id, scope, ids, start, until, page_size,
        CASE WHEN state IN ('open', 'whole') THEN state ELSE 'done' END, rank, answered_ids,
        coalesce(fetched_at, (SELECT min(received_at) / 1e6 FROM reply WHERE query = q.id + ?2)),
        transaction_id, '[]' FROM old.query q WHERE scope {_OF_DATASET}""",
    "coverage": f"""
        SELECT c.scope, 'held', subject, c.start, c.until, fetched_at, transaction_id, NULL, NULL, 0
        FROM old.coverage c JOIN old.query q ON q.id = c.query WHERE c.scope {_OF_DATASET}
        UNION ALL SELECT scope, 'owed', subject, start, until, coalesce(
            (SELECT max(received_at) / 1e6 FROM reply r WHERE r.transaction_id = g.transaction_id),
            (SELECT max(started_at) FROM old.run), 0),
        transaction_id, code, message, alone FROM old.gap g WHERE scope {_OF_DATASET}""",
    "files": """
        SELECT name, rows, size, sha256, schema, stamp, incoming, 0, 0, sha256, NULL, NULL, NULL
        FROM old.file WHERE dataset = ?""",
    # It gave rows a new time whenever it asked for them again. So their past is known only in a
    # partition that a single run filled.
    "details": f"""
        SELECT claims, (
            SELECT CASE WHEN EXISTS (
                SELECT 1 FROM old.run WHERE started_at > earliest AND started_at <= latest)
            THEN CAST(latest * 1e6 AS INTEGER) ELSE 0 END
            FROM (SELECT min(fetched_at) AS earliest, max(fetched_at) AS latest FROM old.reach r
                  JOIN old.query q ON q.id = r.query WHERE {_PARTITION})
        ) FROM old.file WHERE {_PARTITION}""",
    "history": "SELECT NULL WHERE ?1 IS NULL AND ?2 IS NULL",
    "loose": "SELECT id, 1 FROM reply",
}

_FORMAT_2 = {
    "answers": f"""
        SELECT id, scope, ids, start, until, page_size, state, rank, answered_ids,
        coalesce(fetched_at, (SELECT min(received_at) / 1e6 FROM reply WHERE query = a.id + ?2)),
        transaction_id, laid FROM old.answer a WHERE scope {_OF_DATASET}""",
    "coverage": f"SELECT * FROM old.coverage WHERE scope {_OF_DATASET}",
    "files": """
        SELECT name, rows, size, sha256, schema, stat, incoming, written, lost, sent, reach, reader,
        filled FROM old.part WHERE dataset = ?""",
    "details": f"SELECT claims, exact_since FROM old.part WHERE {_PARTITION}",
    "history": f"SELECT events FROM old.history WHERE {_PARTITION} ORDER BY id",
    "loose": "SELECT reply, inherited FROM old.loose",
}

QUERIES = {1: _BOTH | _FORMAT_1, 2: _BOTH | _FORMAT_2}
