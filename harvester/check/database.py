"""The step of a check that tries the database, where one is set."""

from harvester.check.steps import Step, Tell, failing_as
from harvester.errors import JobError
from harvester.settings.values import Settings

DATABASE = "database"


def check_database(settings: Settings, tell: Tell) -> None:
    """Connect and log in, changing nothing. A failure is told and then raised."""
    if not settings.database:
        return
    from harvester.database.connection import Database

    with failing_as(DATABASE, tell):
        try:
            database = Database(settings.database)
        except JobError as error:
            raise JobError(f"HARVESTER_DATABASE: {error}") from None
        detail = database.try_out()
    tell(Step(DATABASE, "ok", detail))
