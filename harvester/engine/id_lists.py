"""What an answer says about the ids of a list that it leaves out.

An id may be absent because it has nothing, or because the service never read that far. And a
"no data" for a whole list may be one id's doing. So absence is believed only on this run's
evidence, and otherwise the id is asked for again.
"""

import heapq
import math
from collections.abc import Set

import pyarrow as pa
import pyarrow.compute as pc

from harvester.catalog.model import Id
from harvester.soap.query import Query

_MOST_PROOFS = 16


class ListEvidence:
    """For one dataset and id list."""

    def __init__(self) -> None:
        self._volunteered: set[Id | None] = set()
        # An id's place in a list that it was answered in. That proves the service reads so far
        # only once another answer's records show that the id does not come unasked.
        self._claimed: dict[Id, int] = {}
        self._proven: dict[Id, int] = {}
        self._first_gap = math.inf

    @property
    def depth(self) -> int:
        """How far down a list the service is known to read."""
        return max(self._proven.values(), default=1)

    @property
    def bears_empty_ids(self) -> bool:
        """Whether a list was answered in spite of an id that was read and had nothing."""
        return self._first_gap <= self.depth

    def note(self, query: Query, present: Set[Id | None]) -> None:
        asked = set(query.ids)
        self._volunteered |= present - asked
        for id in self._claimed.keys() - asked if present else ():
            self._proven[id] = max(self._claimed.pop(id), self._proven.get(id, 0))
        is_answered = self._answers(query, present)
        for place, id in enumerate(query.ids, 1):
            if id in present:
                self._claimed[id] = max(place, self._claimed.get(id, 0))
            elif is_answered:
                self._first_gap = min(self._first_gap, place)
        self._claimed, self._proven = self._deepest(self._claimed), self._deepest(self._proven)

    def settled(self, query: Query, present: Set[Id | None]) -> int:
        """How many of the list's first ids this answer speaks for."""
        ids = query.ids
        if len(ids) > 1 and not self._answers(query, present) and not self.bears_empty_ids:
            return 0
        count = self.depth
        while count < len(ids) and ids[count] in present and ids[count] not in self._volunteered:
            count += 1
        return min(count, len(ids))

    def has_volunteers_in(self, query: Query) -> bool:
        return not self._volunteered.isdisjoint(query.ids)

    def was_not_read(self, place: int) -> None:
        """An id that was absent at this place turned out to have records."""
        for proofs in (self._claimed, self._proven):
            for id in [id for id, own in proofs.items() if own >= place]:
                del proofs[id]

    def _answers(self, query: Query, present: Set[Id | None]) -> bool:
        return any(id in present and id not in self._volunteered for id in query.ids)

    def _deepest(self, proofs: dict[Id, int]) -> dict[Id, int]:
        sound = (proof for proof in proofs.items() if proof[0] not in self._volunteered)
        return dict(heapq.nlargest(_MOST_PROOFS, sound, key=lambda proof: proof[1]))


def ids_in(query: Query, tables: list[pa.Table]) -> set[Id | None]:
    """Whose records these are. None stands for records that do not say."""
    asked = query.scope.id_list
    if asked is None or not any(map(len, tables)):
        return set()
    return set(pc.unique(pa.concat_tables(tables)[asked.column]).to_pylist())
