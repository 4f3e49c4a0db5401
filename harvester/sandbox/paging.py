"""Cuts a result into pages, faithfully or not."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from random import Random

from harvester.sandbox.behaviour import Behaviour
from harvester.sandbox.faults import Fault
from harvester.sandbox.query import Query
from harvester.sandbox.records import Rows


@dataclass(frozen=True)
class Page:
    number: int
    size: int
    total: int
    indexes: Sequence[int]

    @property
    def page_count(self) -> int:
        return -(-self.total // self.size)

    def xml(self, rows: Rows, tag: str) -> str:
        if isinstance(self.indexes, range):
            return rows.xml(tag, self.indexes.start, self.indexes.stop)
        return "".join([rows.xml(tag, index, index + 1) for index in self.indexes])


class Pager:
    """Remembers how often each query has been started, for faults that pass with time."""

    def __init__(self) -> None:
        self._passes: Counter[str] = Counter()

    def page(self, query: Query, total: int, number: int, size: int, behaviour: Behaviour) -> Page:
        this_pass = self._pass(query, number, behaviour)
        order = _with_repeats(total, behaviour.repeat_every)
        if number > 1 and this_pass <= behaviour.changing_total_passes:
            order = order[1:]
        first = (number - 1) * size
        vanished = number > 1 and this_pass <= behaviour.later_page_3001_passes
        if vanished or first >= len(order):
            raise Fault(3001, "Nenhum dado encontrado")
        indexes = order[first : first + size]
        if behaviour.unstable_passes is None or this_pass <= behaviour.unstable_passes:
            if behaviour.unstable_order == "shuffled":
                chance = Random(f"{behaviour.seed} {this_pass} {number}")
                indexes = chance.sample(order, len(indexes))
            elif behaviour.unstable_order == "boundary" and number > 1:
                indexes = [order[first - 1], *indexes[1:]]
        return Page(number, size, len(order), indexes)

    def _pass(self, query: Query, number: int, behaviour: Behaviour) -> int:
        if not (
            behaviour.unstable_order
            or behaviour.changing_total_passes
            or behaviour.later_page_3001_passes
        ):
            return 1
        key = repr(query)
        self._passes[key] += number == 1
        return max(self._passes[key], 1)


def _with_repeats(total: int, every: int | None) -> Sequence[int]:
    if not every:
        return range(total)
    return sorted([*range(total), *range(every - 1, total, every)])
