"""How a dataset words its requests from what other datasets found."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from harvester.catalog.values import Filters, Id, Row
from harvester.timeline import Span


@dataclass(frozen=True)
class Wording:
    """What to ask for one month. All that a row needs from a lookup travels in the filters."""

    filters: Filters
    month: Span
    ids: tuple[Id, ...] = ()
    turned_up: float | None = None
    """When its subject was first seen, if that was after the month had been looked up. An empty
    answer may then mean "not out yet", however old the month."""


@dataclass
class Findings:
    """What the lookups found for one entry of a job, and what is to be said about it."""

    options: Filters
    """Those that the entry set."""
    variants: Sequence[Filters]
    ids: tuple[Id, ...]
    """The entry's ids of the list that goes through the lookup."""
    rows: Mapping[str, Sequence[tuple[Row, Span]]]
    """By dataset: each row, with its month."""
    conditions: Mapping[str, Callable[[int, Span], Sequence[Id]]]
    """By list: the entry's ids that a profile may have in a month."""
    warnings: list[str] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Lookup:
    datasets: tuple[str, ...]
    """They join the job with the entry's periods, and its `through` ids if they can take them."""
    word: Callable[[Findings], Iterable[Wording]]
    trial: Filters
    """Well-formed filters for trying the service before anything has been looked up."""
    through: str | None = None
    """The id list that needs the lookup. The dataset's other lists are sent as they are."""
    by: str | None = None
    """The list that the worded ids belong to."""
    passes: tuple[str, ...] = ()
    """The options that the joined datasets get too."""
    news: Callable[[Filters, Span], str | None] | None = None
    """What the summary should say when a month is fetched under these filters."""
