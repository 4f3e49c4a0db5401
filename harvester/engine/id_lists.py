"""Decides whether an id that is missing from the answer to a list of ids really has no data.

The service may have ignored the end of a long list. It may also answer "no data" for a whole list
because of one id. So a missing id counts as empty only with evidence from this run, and otherwise
it is requested again.

The evidence is an id that did return records: if it was 40th in its list, the service reads at
least 40 ids. An id whose records also come when it is not requested proves nothing.
"""

import heapq
import math
from collections.abc import Set

import pyarrow as pa
import pyarrow.compute as pc

from harvester.catalog.values import Id
from harvester.soap.query import Query

_MOST_PROOFS = 16


class ListEvidence:
    """What this run's answers show about how one dataset's service reads one kind of id list."""

    def __init__(self) -> None:
        self._unrequested: set[Id | None] = set()
        # The position of each id in a list that returned its records. It becomes proven when
        # another answer shows that the id's records do not come unless they are requested.
        self._candidates: dict[Id, int] = {}
        self._proven: dict[Id, int] = {}
        self._first_gap = math.inf

    @property
    def depth(self) -> int:
        """The number of ids of a list that the service is known to read."""
        return max(self._proven.values(), default=1)

    @property
    def allows_empty_ids(self) -> bool:
        """True if it is known that an id with no data does not make a whole list return no data."""
        return self._first_gap <= self.depth

    def note(self, query: Query, present: Set[Id | None]) -> None:
        """Record what an answer shows about how much of an id list the service reads.

        `present` has the ids that the answer has records for, including any that were not
        requested.
        """
        asked = set(query.ids)
        self._unrequested |= present - asked
        for id in self._candidates.keys() - asked if present else ():
            self._proven[id] = max(self._candidates.pop(id), self._proven.get(id, 0))
        is_answered = self._has_requested_records(query, present)
        for place, id in enumerate(query.ids, 1):
            if id in present:
                self._candidates[id] = max(place, self._candidates.get(id, 0))
            elif is_answered:
                self._first_gap = min(self._first_gap, place)
        self._candidates, self._proven = (
            self._furthest(self._candidates),
            self._furthest(self._proven),
        )

    def settled(self, query: Query, present: Set[Id | None]) -> int:
        """Return how many ids, from the start of the query's list, an answer is reliable for.

        `present` has the ids that the answer has records for. The count covers the positions that
        the service is known to read, and the ids directly after them that have records. It is 0 if
        a list of several ids got no records and one id with no data may be the cause.
        """
        ids = query.ids
        if (
            len(ids) > 1
            and not self._has_requested_records(query, present)
            and not self.allows_empty_ids
        ):
            return 0
        count = self.depth
        while count < len(ids) and ids[count] in present and ids[count] not in self._unrequested:
            count += 1
        return min(count, len(ids))

    def has_unrequested_ids_in(self, query: Query) -> bool:
        """Return True if records of one of the query's ids have ever come unrequested."""
        return not self._unrequested.isdisjoint(query.ids)

    def was_not_read(self, place: int) -> None:
        """Forget the evidence that the service reads a list up to position `place` or further.

        Call it when the service has ignored the id at that position. Positions start at 1.
        """
        for proofs in (self._candidates, self._proven):
            for id in [id for id, own in proofs.items() if own >= place]:
                del proofs[id]

    def _has_requested_records(self, query: Query, present: Set[Id | None]) -> bool:
        """Return True if the answer has records for at least one of the query's ids.

        `present` has the ids with records. Ids whose records have ever come unrequested do not
        count.
        """
        return any(id in present and id not in self._unrequested for id in query.ids)

    def _furthest(self, proofs: dict[Id, int]) -> dict[Id, int]:
        """Return the 16 ids with the highest positions, without those that come unrequested."""
        sound = (proof for proof in proofs.items() if proof[0] not in self._unrequested)
        return dict(heapq.nlargest(_MOST_PROOFS, sound, key=lambda proof: proof[1]))


def ids_in(query: Query, tables: list[pa.Table]) -> set[Id | None]:
    """Return the ids that these tables have records for. None stands for records with no id.

    The query only says which column has the ids. The set is empty if it has no list of ids.
    """
    asked = query.template.id_list
    if asked is None or not any(map(len, tables)):
        return set()
    return set(pc.unique(pa.concat_tables(tables)[asked.column]).to_pylist())
