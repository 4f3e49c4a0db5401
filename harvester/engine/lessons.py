"""What a run has found out about one dataset and id list, beside the sizes that it takes."""

import asyncio
from dataclasses import dataclass, field

from harvester.catalog.model import Id
from harvester.client.problems import Problem
from harvester.engine.id_lists import ListEvidence
from harvester.soap.query import Query


@dataclass
class Lessons:
    lists: ListEvidence = field(default_factory=ListEvidence)
    bad_ids: set[Id] = field(default_factory=set)
    """Failed when asked alone."""
    empty_ids: set[Id] = field(default_factory=set)
    """Had nothing when last asked alone."""
    empty_id_fails_list: bool = False
    order_is_unstable: bool = False
    longest_page: int = 0
    """Of those that came with no paging header."""
    refused: dict[tuple[Query, int | None], Problem] = field(default_factory=dict)
    """By query and page size. None of these is sent again."""
    fruitless_searches: int = 0
    """In a row, for a size at which a lone id is not refused."""
    searching: asyncio.Lock = field(default_factory=asyncio.Lock)
    """Held while the service's limits are searched for."""

    def spoils_lists(self, id: Id) -> bool:
        if id in self.bad_ids:
            return True
        return self.empty_id_fails_list and id in self.empty_ids and not self.lists.bears_empty_ids
