"""The journal's format. Spans are `start` up to `until`, in epoch seconds."""

FORMAT_VERSION = 3

REPLIES = (
    # `query` is the answer's id. `counted` marks the pages that the answer's rows come from.
    # `code` is null for a page of records.
    """CREATE TABLE reply (
        id INTEGER PRIMARY KEY, query INTEGER NOT NULL, page INTEGER NOT NULL, transaction_id TEXT,
        received_at INTEGER NOT NULL, code TEXT, message TEXT, counted INTEGER NOT NULL,
        size INTEGER NOT NULL, crc32 INTEGER NOT NULL, body BLOB)""",
    "CREATE INDEX reply_by_query ON reply (query)",
    "CREATE INDEX reply_by_transaction ON reply (transaction_id)",
)
"""The one table that is the same in every format."""

TABLES = (
    # A setting belongs to this output alone. A note travels to the lake.
    "CREATE TABLE setting (name TEXT PRIMARY KEY, value TEXT NOT NULL)",
    "CREATE TABLE note (name TEXT PRIMARY KEY, value TEXT NOT NULL)",
    """CREATE TABLE template (
        id INTEGER PRIMARY KEY, dataset TEXT NOT NULL, list TEXT NOT NULL, filters TEXT NOT NULL,
        profile INTEGER NOT NULL)""",
    "CREATE INDEX template_by_dataset ON template (dataset)",
    # `state` is open, whole (counted against the total) or done. `rank` orders complete answers.
    # `applied` lists the partitions that already have a complete answer's rows.
    """CREATE TABLE answer (
        id INTEGER PRIMARY KEY, template INTEGER NOT NULL, ids TEXT NOT NULL,
        start INTEGER NOT NULL, until INTEGER NOT NULL, page_size INTEGER, state TEXT NOT NULL,
        rank INTEGER UNIQUE, answered_ids TEXT, fetched_at REAL, transaction_id TEXT,
        applied TEXT NOT NULL DEFAULT '[]', is_skewed INTEGER NOT NULL DEFAULT 0)""",
    "CREATE INDEX answer_by_template ON answer (state, template)",
    # The replies that no row rests on. Inherited ones came with an upgrade, and await a prune.
    "CREATE TABLE unreferenced (reply INTEGER PRIMARY KEY, inherited INTEGER NOT NULL)",
    # See entries.Entry.
    """CREATE TABLE pending (
        template INTEGER NOT NULL, requested_id TEXT NOT NULL, start INTEGER NOT NULL,
        until INTEGER NOT NULL, at REAL NOT NULL, transaction_id TEXT, code TEXT, message TEXT,
        alone INTEGER NOT NULL, PRIMARY KEY (template, requested_id, start)) WITHOUT ROWID""",
    # See state.py. `sources` is Parquet, and the other four are JSON. The columns between `head`
    # and `state` are about this output's own copy of the file.
    """CREATE TABLE partition_state (
        dataset TEXT NOT NULL, name TEXT NOT NULL, head INTEGER NOT NULL, file_stat TEXT,
        scratch_file TEXT, published_sha256 TEXT, state BLOB, coverage BLOB, ranges BLOB, log BLOB,
        sources BLOB, PRIMARY KEY (dataset, name))""",
    # See state.EventBlock.
    """CREATE TABLE event_block (
        id INTEGER PRIMARY KEY, dataset TEXT NOT NULL, name TEXT NOT NULL, commits BLOB NOT NULL,
        rows INTEGER NOT NULL, content BLOB NOT NULL)""",
    "CREATE INDEX event_block_by_partition ON event_block (dataset, name)",
)
