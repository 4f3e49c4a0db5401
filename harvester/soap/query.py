"""What a query asks."""

from dataclasses import dataclass, replace
from functools import cached_property

import orjson

from harvester.catalog import DATASETS
from harvester.catalog.model import ID_LISTS, Dataset, Filters, Id, IdList
from harvester.timeline import Span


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
