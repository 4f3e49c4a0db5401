"""Everything that is known of a partition beside its rows. All of it travels to the lake."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

from harvester.store.commits import CommitLog
from harvester.store.entries import Group
from harvester.timeline import Span


@dataclass(frozen=True)
class PartitionState:
    """The facts about a partition's file and its latest commit. Times are epoch microseconds."""

    rows: int = 0
    size: int = 0
    sha256: str = ""
    """The file's checksum. It is empty if all answers were empty, so that there is no file."""
    schema: str = ""
    written: int = 0
    """The time in the file's footer. It rises with each new file, whatever the clock says."""
    version: str = ""
    """Text that changes when, and only when, the rows do."""
    lost: int = 0
    """How many rows have a source and are not in the file."""
    extent: Span | None = None
    """From the start of the first row that it ever held to the end of the last."""
    asked: Span | None = None
    """The same, for the windows in which those rows were returned."""
    reader: str | None = None
    """The release and schema that read all of its rows from their replies, if a single one did."""
    head: int = 0
    """The id of its latest commit."""
    head_at: int = 0
    clock_doubt_until: int = 0
    """If the clock ran backwards before the latest commit: the highest time in the log."""

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "PartitionState":
        spans: dict[str, Any] = {
            name: stored[name] and Span(*stored[name]) for name in ("extent", "asked")
        }
        return cls(**(stored | spans))

    def to_json(self) -> dict[str, Any]:
        return {n: tuple(v) if isinstance(v, Span) else v for n, v in asdict(self).items()}


class DataRange(NamedTuple):
    """An interval in which a requested id has rows."""

    template: int
    requested_id: str
    span: Span
    first_key: Any = None
    """Whose rows they are, in a series that is asked for with no id."""


def ranges_to_json(ranges: Iterable[DataRange]) -> list[Any]:
    members = defaultdict(list)
    for template, requested_id, span, first_key in ranges:
        members[template, *span, first_key].append(requested_id)
    return [(*shared, ids) for shared, ids in members.items()]


def ranges_from_json(stored: Iterable[Any]) -> list[DataRange]:
    return [
        DataRange(template, requested_id, span, first_key)
        for template, start, end, first_key, ids in stored
        for span in [Span(start, end)]
        for requested_id in ids
    ]


@dataclass(frozen=True)
class Summary:
    """The small part of a partition's state, which is enough to plan a run."""

    state: PartitionState = field(default_factory=PartitionState)
    coverage: Sequence[Group] = ()
    ranges: Sequence[Any] = ()
    """The data ranges, as `ranges_to_json` gives them."""


class EventBlock(NamedTuple):
    """Some events of a partition's history, as Parquet."""

    commits: list[int]
    """The ids of the commits that they belong to."""
    rows: int
    content: bytes


@dataclass(frozen=True)
class Details:
    """The large part of a partition's state, which is needed to change it or to read its past."""

    log: CommitLog = field(default_factory=CommitLog)
    sources: bytes = b""
    """The row sources, as Parquet."""
    history: Sequence[EventBlock] = ()
