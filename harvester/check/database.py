"""The step of a check that tries the database, where one is set."""

from collections.abc import Callable, Iterator

from harvester.errors import JobError
from harvester.settings.values import Settings


def database_checks(settings: Settings) -> Iterator[tuple[str, Callable[[], str]]]:
    """Yield the database step's name and function, or nothing if no database is set.

    The function connects and describes what it found, or raises the error.
    """

    def attempt() -> str:
        from harvester.database.connection import Database

        try:
            database = Database(settings.database)
        except JobError as error:
            raise JobError(f"HARVESTER_DATABASE: {error}") from None
        return database.try_out()

    if settings.database:
        yield "database", attempt
