"""Defines how a dataset builds its requests from the rows of other datasets."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from harvester.catalog.values import Filters, Id, Row
from harvester.timeline import Span


@dataclass(frozen=True)
class MonthRequest:
    """Describes a request for one month. All that its rows need from a lookup is in the filters."""

    filters: Filters
    month: Span
    ids: tuple[Id, ...] = ()
    first_seen: float | None = None
    """When the request's event was first seen, if that was after its month was first looked up.

    An empty answer may then mean that the results are not available yet, however old the month is.
    """


@dataclass
class Findings:
    """Holds what the lookups found for one task, and collects the warnings and errors about it."""

    options: Filters
    """The options that the task sets."""
    variants: Sequence[Filters]
    ids: tuple[Id, ...]
    """The task's ids of the list that `Lookup.through` names."""
    rows: Mapping[str, Sequence[tuple[Row, Span]]]
    """The rows of each dataset that was looked up, each with its month."""
    conditions: Mapping[str, Callable[[int, Span], Sequence[Id]]]
    """For each id list, a function that gives the task's ids for a profile and a month."""
    warnings: list[str] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Lookup:
    """Declares the datasets that another one needs, and how their rows become its requests."""

    datasets: tuple[str, ...]
    """These are added to the job, with the task's periods, and its `through` ids if they fit."""
    requests: Callable[[Findings], Iterable[MonthRequest]]
    """The function that builds the requests from what was found."""
    trial: Filters
    """Valid filters with which to test the service before anything has been looked up."""
    through: str | None = None
    """The id list that needs the lookup. The dataset's other lists are sent as they are."""
    by: str | None = None
    """The id list that the ids of each `MonthRequest` belong to."""
    passes: tuple[str, ...] = ()
    """The options that are also passed to the added datasets."""
    news: Callable[[Filters, Span], str | None] | None = None
    """A function that gives the summary's notice for a month that is fetched with these filters."""
