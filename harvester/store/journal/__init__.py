"""The output's SQLite journal. All the SQL of today's format is in this folder."""

from harvester.store.journal.archive import Answer, Archived, Journal

__all__ = ["Answer", "Archived", "Journal"]
