"""Holds what a run has learned about one dataset and id list, other than its size limits."""

import asyncio
from dataclasses import dataclass, field

from harvester.catalog.values import Id
from harvester.client.problems import Problem
from harvester.engine.id_lists import ListEvidence
from harvester.soap.query import Query


@dataclass
class Observations:
    lists: ListEvidence = field(default_factory=ListEvidence)
    bad_ids: set[Id] = field(default_factory=set)
    """The ids that failed when they were requested alone."""
    empty_ids: set[Id] = field(default_factory=set)
    """The ids that had no data the last time that they were requested alone."""
    empty_id_fails_list: bool = False
    order_is_unstable: bool = False
    longest_page: int = 0
    """The most records seen in a page that had no paging header."""
    refused: dict[tuple[Query, int | None], Problem] = field(default_factory=dict)
    """The refusal of each query and page size. These requests are not sent again."""
    failed_searches: int = 0
    """How many searches in a row found no size at which a single id is accepted."""
    searching: asyncio.Lock = field(default_factory=asyncio.Lock)
    """The lock that is held during a search for the service's limits."""

    def makes_lists_fail(self, id: Id) -> bool:
        """Return True if this id would make a whole list fail, so it must be requested alone.

        That is so if it failed alone, or if it has no data and the service then answers "no data"
        for the whole list.
        """
        if id in self.bad_ids:
            return True
        return self.empty_id_fails_list and id in self.empty_ids and not self.lists.allows_empty_ids
