"""Small named values that later runs need, such as what each job last asked for.

Notes travel to the lake, so a run from an empty folder finds them too.
"""

from typing import Any

import orjson

from harvester.store.journal.database import Database


class Notes:
    def __init__(self, database: Database) -> None:
        self._database = database

    def get(self, name: str) -> Any:
        """Return the note's JSON value, or None if there is no such note."""
        text = self._database.value("SELECT value FROM setting WHERE name = ?", f"note {name}")
        return None if text is None else orjson.loads(text)

    def starting_with(self, prefix: str) -> dict[str, Any]:
        """Return every note whose name has this prefix, by its whole name."""
        rows = self._database.rows("SELECT name, value FROM setting ORDER BY name")
        return {n[5:]: orjson.loads(text) for n, text in rows if n.startswith(f"note {prefix}")}

    def set(self, name: str, value: object) -> None:
        """Store a JSON value under a name. None deletes the note."""
        self._database.run("DELETE FROM setting WHERE name = ?", f"note {name}")
        if value is not None:
            text = orjson.dumps(value).decode()
            self._database.run("INSERT INTO setting VALUES (?, ?)", f"note {name}", text)
