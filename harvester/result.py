"""What a run did."""

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from harvester.errors import HarvesterError
from harvester.text import abridged, counted, minute

_IDS_SHOWN = 12


@dataclass(frozen=True)
class Failure:
    """Work that did not land. The next run asks for it again."""

    dataset: str
    code: str
    """CCEE's fault code, `HTTP 503` and its like, or a word such as `timeout`."""
    message: str
    transaction_id: str | None = None
    profile: int | None = None
    ids: tuple[int | str, ...] = ()
    periods: tuple[str, ...] = ()

    def __str__(self) -> str:
        ids = abridged(self.ids, _IDS_SHOWN)
        profile = f"profile {self.profile}" if self.profile else ""
        what = "; ".join(filter(None, (ids, ", ".join(self.periods), profile)))
        transaction = f" (transaction {self.transaction_id})" if self.transaction_id else ""
        where = f"{self.dataset} [{what}]" if what else self.dataset
        return f"{where}: {self.code}: {self.message}{transaction}"


@dataclass(frozen=True)
class Hole:
    """Rows that a series lacks, between rows that it has."""

    id: int | str
    start: str
    end: str
    """Both are ISO times. The end is not included."""

    def __str__(self) -> str:
        return f"{self.id} from {minute(self.start)} to {minute(self.end)}"


@dataclass(frozen=True)
class Stalled:
    """A point or a meter of a feed whose readings have stopped."""

    id: str
    last: str
    """The start of its last reading, as an ISO time."""

    def __str__(self) -> str:
        return f"{self.id}, last read at {minute(self.last)}"


@dataclass(frozen=True)
class Flagged:
    """A point's hourly readings that have one status, which is neither HCC nor HE."""

    id: str
    status: str
    hours: int

    def __str__(self) -> str:
        return f"{self.id} has {counted(self.hours, 'hour')} with status {self.status}"


STRICT_CODES = ("empty", "hole", "stalled")
"""The codes of the warnings that `--strict` turns into failures."""
STALLED_REMEDY = (
    "CCEE has had no newer reading for over a week. Check the meter with its metering agent, or "
    "take the id out of the job"
)
FLAGGED_REMEDY = (
    "The rows are kept as CCEE sent them. HIF is a missing hour, so leave it out of sums, as "
    "`harvester totals` does"
)


@dataclass
class DatasetResult:
    dataset: str
    path: Path | str
    requests: int = 0
    rows: int = 0
    """Fetched by this run, whether or not they were already held."""
    rows_held: int = 0
    """In the dataset's folder after the run."""
    restatements: int = 0
    complete: bool = True
    extra_paths: list[str] = field(default_factory=list)
    """The XML paths that went to `_extra`."""
    empty_ids: list[int | str] = field(default_factory=list)
    """Those that the job names, and that have no row in its periods."""
    empty_cause: str = ""
    holes: list[Hole] = field(default_factory=list)
    stalled: list[Stalled] = field(default_factory=list)
    flagged: list[Flagged] = field(default_factory=list)

    def silences(self) -> dict[str, str]:
        """Return a line on each kind of absent data: `empty`, `hole`, `stalled` and `flagged`."""
        lines = {}
        if self.empty_ids:
            ids = f"{counted(len(self.empty_ids), 'id')} ({abridged(self.empty_ids, _IDS_SHOWN)})"
            cause = f"; {self.empty_cause}" if self.empty_cause else ""
            lines["empty"] = f"no rows for {ids}. Check for typos{cause}"
        if self.holes:
            holes = f"{counted(len(self.holes), 'hole')} between rows ({abridged(self.holes)})"
            lines["hole"] = f"{holes}. CCEE returned nothing there; --refresh-since asks again"
        if self.stalled:
            ids = "; ".join(map(str, self.stalled[:_IDS_SHOWN]))
            ids += "; ..." * (len(self.stalled) > _IDS_SHOWN)
            lines["stalled"] = (
                f"{counted(len(self.stalled), 'stalled id')} ({ids}). {STALLED_REMEDY}"
            )
        if self.flagged:
            hours = counted(sum(each.hours for each in self.flagged), "flagged hour")
            lines["flagged"] = f"{hours} ({abridged(self.flagged, _IDS_SHOWN)}). {FLAGGED_REMEDY}"
        return lines


@dataclass
class Result:
    output: Path | str
    """The output folder, or a lake's URI. With several jobs, it is the first one's."""
    synthetic: bool = False
    """Whether the rows came from a sandbox."""
    datasets: list[DatasetResult] = field(default_factory=list)
    failures: list[Failure] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    interrupted: bool = False
    access_error: str | None = None
    """Why the host could not be reached, or refused the login."""
    published_files: int | None = None
    """How many files were sent to the lake, where one is set."""
    seconds: float = 0

    @property
    def complete(self) -> bool:
        """Whether the output now holds all that the job asks for."""
        return not (self.failures or self.interrupted or self.access_error)

    @property
    def requests(self) -> int:
        """Sent by this run, retries included."""
        return sum(dataset.requests for dataset in self.datasets)

    @property
    def rows(self) -> int:
        """Fetched by this run."""
        return sum(dataset.rows for dataset in self.datasets)

    @property
    def restatements(self) -> int:
        """Rows that CCEE changed, added or withdrew in what was held before."""
        return sum(dataset.restatements for dataset in self.datasets)

    @property
    def exit_status(self) -> int:
        return 130 if self.interrupted else 3 if self.access_error else int(not self.complete)

    def to_dict(self) -> dict[str, Any]:
        """The object that `harvester run --json` prints."""
        totals = ("complete", "requests", "rows", "restatements")
        shown = {name: getattr(self, name) for name in totals} | asdict(self)
        for dataset in shown["datasets"]:
            dataset["path"] = str(dataset["path"])
        return shown | {"output": str(self.output), "seconds": round(self.seconds, 3)}


class IncompleteRun(HarvesterError):
    """Part of the job did not land. `result` says which; running it again asks only for that."""

    def __init__(self, result: Result) -> None:
        reasons = [result.access_error] if result.access_error else result.failures[:5]
        super().__init__("\n".join(["the run is incomplete:", *map(str, reasons)]))
        self.result = result
        self.exit_status = result.exit_status

    def __reduce__(self) -> tuple[type["IncompleteRun"], tuple[Result]]:
        return type(self), (self.result,)
