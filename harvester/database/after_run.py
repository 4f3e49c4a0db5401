"""The load that ends a run while HARVESTER_DATABASE is set."""

from collections.abc import Sequence

from harvester.database.result import LoadResult
from harvester.errors import HarvesterError, JobError
from harvester.job.model import Job
from harvester.plan.options import Options
from harvester.result import Failure, Result


class FinalLoad:
    def __init__(self, jobs: Sequence[Job], options: Options) -> None:
        """Check the setting before the run, so that a wrong URL is found with nothing sent."""
        self._database = None
        if not options.settings.database:
            return
        # Importing SQLAlchemy takes longer than a run that has nothing to do.
        from harvester.database.connection import Database

        outputs = list(map(options.place, jobs))
        self._place = outputs[0]
        if other := next((output for output in outputs if output != self._place), None):
            raise JobError(
                f"HARVESTER_DATABASE is set, and a database copies one output, but the jobs write "
                f"to {self._place} and {other}: give them one output, or run them apart"
            )
        try:
            self._database = Database(options.settings.database)
        except JobError as error:
            raise JobError(f"HARVESTER_DATABASE: {error}") from None

    def after(self, result: Result) -> LoadResult | None:
        """Load the run's output, and add any failure of the load to the run's result."""
        if self._database is None or result.interrupted or result.access_error:
            return None
        from harvester.database.loading import load_output

        try:
            loaded = load_output(self._database, self._place)
        except HarvesterError as error:
            failure = Failure("database", "load", str(error))
            loaded = LoadResult(self._database.name, failures=[failure])
        result.failures += loaded.failures
        return loaded
