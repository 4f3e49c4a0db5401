"""What the caller chooses for a run, beyond what the job says."""

from dataclasses import dataclass
from pathlib import Path

from harvester.job.model import Job
from harvester.job.periods import parse_periods
from harvester.plan.freshness import Freshness
from harvester.settings.values import Settings
from harvester.timeline import ALWAYS


@dataclass(frozen=True)
class Options:
    settings: Settings
    output: Path | None = None
    refresh: bool = False
    refresh_since: object = None
    """A period, as a job would write it."""
    publish: str | None = None
    sandbox_faults: bool = False
    """Whether the built-in sandbox shows off a few faults."""
    accept_withdrawals: bool = False
    strict: bool = False

    @property
    def refreshes(self) -> bool:
        return self.refresh or self.refresh_since is not None

    def freshness(self, job: Job, now: int) -> Freshness:
        since = ALWAYS.end
        if self.refresh_since is not None:
            since = parse_periods(self.refresh_since)[0].start
        return Freshness(now, job.lookback, ALWAYS.start if self.refresh else since)
