"""What a query asks."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import orjson

from harvester.catalog import DATASETS
from harvester.catalog.model import ID_LISTS, Dataset, Filters, Id, IdList
from harvester.timeline import Span, Unit, cut, merge

PROBE, ONE_DAY = "probe", "one_day"
"""Filters that are never sent. They keep such queries apart from those of whole periods."""


@dataclass(frozen=True)
class Scope:
    """All of a query but its ids and window. Coverage is kept per scope."""

    dataset: Dataset
    by: str | None
    """The id list that it is asked by."""
    filters_json: str
    profile: int

    @classmethod
    def of(cls, dataset: Dataset, by: str | None, filters: Filters, profile: int) -> "Scope":
        return cls(
            dataset, by, orjson.dumps(filters, option=orjson.OPT_SORT_KEYS).decode(), profile
        )

    @classmethod
    def stored(cls, dataset: str, by: str, filters_json: str, profile: int) -> "Scope":
        return cls(DATASETS[dataset], by or None, filters_json, profile)

    @cached_property
    def filters(self) -> Filters:
        loaded = orjson.loads(self.filters_json)
        return {k: tuple(v) if isinstance(v, list) else v for k, v in loaded.items()}

    @property
    def id_list(self) -> IdList | None:
        return ID_LISTS[self.by] if self.by else None

    @property
    def is_probe(self) -> bool:
        """It only finds out how the service answers, and so keeps no row by itself."""
        return PROBE in self.filters

    @property
    def is_one_day(self) -> bool:
        return ONE_DAY in self.filters

    @property
    def as_sent(self) -> tuple[Filters, int]:
        """Equal for the scopes that CCEE should answer alike, whatever ids they ask by."""
        return {name: v for name, v in self.filters.items() if name != ONE_DAY}, self.profile

    def windows(self, spans: Iterable[Span]) -> list[Span]:
        """The fewest in which these spans may be asked for."""
        whole = merge(spans)
        return [day for span in whole for day in cut(span, Unit.DAY)] if self.is_one_day else whole

    def id_of(self, subject: str) -> Id:
        """The id that a subject, its text form in the journal, stands for."""
        return int(subject) if self.id_list and self.id_list.numeric else subject


NO_ID = ""
"""The one subject of a query that is asked by nothing."""


@dataclass(frozen=True)
class Query:
    """One scope, some ids and one window: all the pages of one query."""

    scope: Scope
    ids: tuple[Id, ...]
    window: Span

    @property
    def dataset(self) -> Dataset:
        return self.scope.dataset

    @property
    def reach(self) -> Span:
        """What a request asks for, to be sure of the window."""
        windows = self.dataset.windows
        widen = windows.reach if windows else None
        return widen(self.scope.filters, self.window) if widen else self.window

    @property
    def subjects(self) -> list[str]:
        return [str(each) for each in self.ids]

    def about(self, ids: tuple[Id, ...]) -> "Query":
        return replace(self, ids=ids)

    def during(self, window: Span) -> "Query":
        return replace(self, window=window)
