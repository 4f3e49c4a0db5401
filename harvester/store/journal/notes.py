"""Small named JSON values that later runs need, such as what each job last asked for."""

from typing import Any, Literal

import orjson

from harvester.store.journal.database import Database


class Notes:
    """One of two tables: `note`, which travels to the lake, or `setting`, which stays here."""

    def __init__(self, database: Database, table: Literal["note", "setting"]) -> None:
        self._database = database
        self._table = table

    def get(self, name: str) -> Any:
        """Return the value, or None if there is none of that name."""
        text = self._database.value(f"SELECT value FROM {self._table} WHERE name = ?", name)
        return None if text is None else orjson.loads(text)

    def starting_with(self, prefix: str) -> dict[str, Any]:
        """Return every value whose name has this prefix, by its whole name."""
        rows = self._database.rows(f"SELECT name, value FROM {self._table} ORDER BY name")
        return {name: orjson.loads(text) for name, text in rows if name.startswith(prefix)}

    def set(self, name: str, value: object) -> None:
        """Store a value under a name. None deletes the name."""
        if value is None:
            self._database.run(f"DELETE FROM {self._table} WHERE name = ?", name)
        else:
            text = orjson.dumps(value).decode()
            self._database.run(f"INSERT OR REPLACE INTO {self._table} VALUES (?, ?)", name, text)
