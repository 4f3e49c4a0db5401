"""Defines a query: a query template, the requested ids and a window of time."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import orjson

from harvester.catalog import DATASETS
from harvester.catalog.model import ID_LISTS, Dataset, IdList
from harvester.catalog.values import Filters, Id
from harvester.timeline import Span, Unit, cut, merge

PROBE, ONE_DAY = "probe", "one_day"
"""Filters that are never sent. They give probe and one-day queries templates of their own."""


@dataclass(frozen=True)
class QueryTemplate:
    """A query template: all of a query except its ids and window. Coverage is kept for each."""

    dataset: Dataset
    by: str | None
    """The name of the id list that the requested ids belong to, or None if it takes no ids."""
    filters_json: str
    profile: int

    @classmethod
    def of(
        cls, dataset: Dataset, by: str | None, filters: Filters, profile: int
    ) -> "QueryTemplate":
        """Build a template from a mapping of filters."""
        return cls(
            dataset, by, orjson.dumps(filters, option=orjson.OPT_SORT_KEYS).decode(), profile
        )

    @classmethod
    def stored(cls, dataset: str, by: str, filters_json: str, profile: int) -> "QueryTemplate":
        """Build a template from the values that the journal stores."""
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
        """True if its queries only test the service. A row that only they return is not kept."""
        return PROBE in self.filters

    @property
    def is_one_day(self) -> bool:
        """True if each query asks for a single day, as the service may ignore a window's end."""
        return ONE_DAY in self.filters

    @property
    def as_sent(self) -> tuple[Filters, int]:
        """The filters and the profile that CCEE receives.

        Templates that are equal in these should get the same rows, whichever id list they use.
        """
        return {name: v for name, v in self.filters.items() if name != ONE_DAY}, self.profile

    def windows(self, spans: Iterable[Span]) -> list[Span]:
        """Return the fewest windows that cover the spans. A one-day template gets one per day."""
        whole = merge(spans)
        return [day for span in whole for day in cut(span, Unit.DAY)] if self.is_one_day else whole

    def id_of(self, requested_id: str) -> Id:
        """Convert a requested id from the text that the journal stores to its own type."""
        return int(requested_id) if self.id_list and self.id_list.numeric else requested_id


NO_ID = ""
"""Stands for the requested id of a query that takes no ids."""


@dataclass(frozen=True)
class Query:
    """A query template with some ids and one window. Its answer may have several pages."""

    template: QueryTemplate
    ids: tuple[Id, ...]
    window: Span

    @property
    def dataset(self) -> Dataset:
        return self.template.dataset

    @property
    def reach(self) -> Span:
        """The period to request: the window, with a margin if the dataset needs one."""
        windows = self.dataset.windows
        widen = windows.reach if windows else None
        return widen(self.template.filters, self.window) if widen else self.window

    @property
    def requested_ids(self) -> list[str]:
        """The requested ids as text, which is how the journal stores them."""
        return [str(each) for each in self.ids]

    def about(self, ids: tuple[Id, ...]) -> "Query":
        """Return the same query for other ids."""
        return replace(self, ids=ids)

    def during(self, window: Span) -> "Query":
        """Return the same query for another window."""
        return replace(self, window=window)
