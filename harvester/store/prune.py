"""Frees the space of archived replies. Rows, coverage and transaction ids all stay."""

from harvester.store.output import Output

_SUPERSEDED = "state = 'published' AND id NOT IN (SELECT query FROM coverage)"
# Oldest first and with no holes, or a rebuild could lay an older reply over a newer row.
_OLDER = (
    "rank < (SELECT coalesce(min(rank), 1e18) FROM query WHERE fetched_at >= ?1) "
    "OR state = 'open' AND id NOT IN (SELECT query FROM reply WHERE received_at >= ?1 * 1e6)"
)


def prune(output: Output, before: float | None = None) -> tuple[int, int]:
    """Drop the replies that no row rests on, and any fetched before that time.

    Returns how many were dropped, and the bytes that the journal shrank by.
    """
    database, path = output.database, output.layout.journal
    database.run("PRAGMA wal_checkpoint(TRUNCATE)")
    size = path.stat().st_size
    archived = "SELECT count(*) FROM reply WHERE body NOT NULL"
    count = database.value(archived)
    with database.transaction():
        database.run(f"UPDATE query SET pruned = 1 WHERE state = 'dropped' OR {_SUPERSEDED}")
        if before is not None:
            database.run(f"UPDATE query SET pruned = 1 WHERE {_OLDER}", before)
        # What was never published cannot be any more, so the next run asks for it.
        database.run("UPDATE query SET state = 'dropped' WHERE pruned AND state != 'published'")
        database.run(
            "UPDATE reply SET body = NULL WHERE query IN (SELECT id FROM query WHERE pruned)"
        )
    database.run("VACUUM")
    database.run("PRAGMA wal_checkpoint(TRUNCATE)")
    return count - database.value(archived), max(0, size - path.stat().st_size)
