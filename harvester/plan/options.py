"""Holds the options that the caller gives a run, in addition to the job."""

from dataclasses import dataclass
from pathlib import Path

from harvester.client.access import Destination
from harvester.job.model import Job
from harvester.job.periods import parse_periods
from harvester.lake.locate import place_of
from harvester.plan.freshness import Freshness
from harvester.settings.values import Settings
from harvester.store.opening import Place
from harvester.timeline import ALWAYS


@dataclass(frozen=True)
class Options:
    settings: Settings
    output: Path | str | None = None
    """A folder, or a lake's URI, in place of each job's own output."""
    refresh: bool = False
    refresh_since: object = None
    """A period, as a job would write it."""
    publish: str | None = None
    sandbox_faults: bool = False
    """True if the built-in sandbox should simulate a few faults."""
    accept_withdrawals: bool = False
    strict: bool = False
    wait: float = 0
    """How many seconds to wait for an output folder that another run is using."""

    @property
    def refreshes(self) -> bool:
        return self.refresh or self.refresh_since is not None

    def place(self, job: Job) -> Place:
        """Return where the job's rows go."""
        return place_of(self.output or Destination.of(job, self.settings).output)

    def freshness(self, job: Job, now: int) -> Freshness:
        """Return the rules for which held answers are valid, from `lookback` and any refresh."""
        since = ALWAYS.end
        if self.refresh_since is not None:
            since = parse_periods(self.refresh_since)[0].start
        return Freshness(now, job.lookback, ALWAYS.start if self.refresh else since)
