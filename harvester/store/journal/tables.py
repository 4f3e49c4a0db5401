"""The journal's format. Spans are `start` up to `until`, in epoch seconds."""

FORMAT_VERSION = 2

# As in format 1.
LASTING = """
CREATE TABLE setting (name TEXT PRIMARY KEY, value TEXT NOT NULL);
CREATE TABLE run (
    id INTEGER PRIMARY KEY, job TEXT NOT NULL, started_at REAL NOT NULL, summary TEXT
);
CREATE TABLE scope (
    id INTEGER PRIMARY KEY, dataset TEXT NOT NULL, list TEXT NOT NULL, filters TEXT NOT NULL,
    profile INTEGER NOT NULL, UNIQUE (dataset, list, filters, profile)
);
-- counted: one of the pages that the answer's rows come from. code: null for a page of records.
CREATE TABLE reply (
    id INTEGER PRIMARY KEY, query INTEGER NOT NULL, page INTEGER NOT NULL, transaction_id TEXT,
    received_at INTEGER NOT NULL, code TEXT, message TEXT, counted INTEGER NOT NULL,
    size INTEGER NOT NULL, crc32 INTEGER NOT NULL, body BLOB
);
CREATE INDEX reply_by_query ON reply (query);
CREATE INDEX reply_by_transaction ON reply (transaction_id);
"""

# `{temp}` is TEMP where a format 1 journal is only being read.
CURRENT = """
-- state: open, whole (counted against the total) or done. rank orders whole answers by age.
-- laid: the partitions that already have a whole answer's rows.
CREATE {temp} TABLE answer (
    id INTEGER PRIMARY KEY, scope INTEGER NOT NULL, ids TEXT NOT NULL, start INTEGER NOT NULL,
    until INTEGER NOT NULL, page_size INTEGER, state TEXT NOT NULL, rank INTEGER UNIQUE,
    answered_ids TEXT, fetched_at REAL, transaction_id TEXT, laid TEXT NOT NULL DEFAULT '[]'
);
CREATE INDEX answer_by_state ON answer (state, scope);
-- The replies that no row rests on. Inherited ones are an upgraded journal's, and await a prune.
CREATE {temp} TABLE loose (reply INTEGER PRIMARY KEY, inherited INTEGER NOT NULL);
-- state: see coverage.State. A subject is an asked id, as text. code: why it failed, if it did.
CREATE {temp} TABLE coverage (
    scope INTEGER NOT NULL, state TEXT NOT NULL, subject TEXT NOT NULL, start INTEGER NOT NULL,
    until INTEGER NOT NULL, at REAL NOT NULL, transaction_id TEXT, code TEXT, message TEXT,
    alone INTEGER NOT NULL, PRIMARY KEY (scope, state, subject, start)
) WITHOUT ROWID;
-- See records.Record. `claims` is Parquet.
CREATE {temp} TABLE part (
    dataset TEXT NOT NULL, name TEXT NOT NULL, rows INTEGER NOT NULL, size INTEGER NOT NULL,
    sha256 TEXT NOT NULL, schema TEXT NOT NULL, stat TEXT, incoming TEXT, written INTEGER,
    lost INTEGER NOT NULL DEFAULT 0, exact_since INTEGER NOT NULL DEFAULT 0, changed_at INTEGER,
    sent TEXT, reach TEXT, reader TEXT, gone TEXT, filled TEXT, claims BLOB,
    PRIMARY KEY (dataset, name)
);
-- `events` is Parquet: see store.history. `last` is its latest event's time.
CREATE {temp} TABLE history (
    id INTEGER PRIMARY KEY, dataset TEXT NOT NULL, name TEXT NOT NULL, rows INTEGER NOT NULL,
    last INTEGER NOT NULL, events BLOB NOT NULL
);
CREATE INDEX history_by_partition ON history (dataset, name);
"""
