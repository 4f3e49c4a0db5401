"""A job, validated: what to harvest and how hard to try."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from harvester.catalog.model import Dataset
from harvester.catalog.values import Filters, Id
from harvester.timeline import Span

Environment = Literal["production", "pilot", "sandbox"]
Recheck = Literal["daily", "taper"]


class Periods(tuple[Span, ...]):
    """The merged spans of a `periods` key, which also remember the periods that move with time."""

    relative: Mapping[str, Span]
    """What each relative period means today, by its text, such as `this month`."""


@dataclass(frozen=True)
class Rate:
    requests: int = 600
    seconds: float = 60
    per: Literal["service", "all"] = "service"


@dataclass(frozen=True)
class Retry:
    attempts: int = 6
    first_wait: float = 2
    max_wait: float = 60
    patience: float | None = None

    @property
    def longest_outage(self) -> float:
        return 30 * self.max_wait if self.patience is None else self.patience


@dataclass(frozen=True)
class Discovered:
    """An id list that another dataset of the job fills."""

    dataset: str


@dataclass(frozen=True, eq=False)
class Task:
    """One entry under `datasets:`, with all that it inherits from the job filled in."""

    dataset: Dataset
    place: str
    """Where the entry stands, as `file:line`."""
    periods: tuple[Span, ...] = ()
    """Merged and sorted, not widened. Empty where the dataset takes no period."""
    lists: Mapping[str, tuple[Id, ...] | Discovered] = field(default_factory=dict)
    """The lists that it is asked by. Empty: by nothing, or by the job's profile."""
    options: Filters = field(default_factory=dict)
    """The filters that the job set, by their main names; a `many` option is always a tuple."""
    perfil: int | None = None
    """The entry's own profile, which outranks the job's and a discovered one."""
    page_size: int | Literal["max"] | None = None
    ids_per_request: int | None = None
    monthly_snapshots: bool = False
    """Set by `snapshots: monthly`, and for a snapshot that feeds a `from:`."""
    lookups: tuple["Task", ...] = ()
    """The tasks whose rows word this one's requests."""
    joined: bool = False
    """Whether it is in the job only as such a lookup."""
    follows: "Task | None" = None
    """The job's own task, where this one is a copy that asks for time outside its periods."""

    @property
    def relative_periods(self) -> Mapping[str, Span]:
        return self.periods.relative if isinstance(self.periods, Periods) else {}


@dataclass(frozen=True)
class Job:
    name: str
    tasks: tuple[Task, ...]
    environment: Environment = "production"
    output: Path | None = None
    perfil: int | None = None
    rate: Rate = Rate()
    retry: Retry = Retry()
    concurrency: int = 32
    timeout: float = 120
    lookback: int = 3
    recheck: Recheck = "daily"
    follow_reruns: bool = False
    file_name: str | None = None
    """The name by which later runs know the job. A job that was given as a dict has none."""
    is_fetch: bool = False
    """Whether it is one question from `fetch`, which is never a feed, whatever its periods."""
    id_notes: Mapping[Id, str] = field(default_factory=dict, compare=False)
    """For each id whose text had two meanings, how it was read."""
