"""Divides a dataset's work into rounds, where the answers to one round decide the next."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from harvester.catalog.model import Dataset
from harvester.catalog.values import Id
from harvester.client.problems import Problem
from harvester.plan.freshness import Freshness
from harvester.plan.planner import Work
from harvester.plan.wants import Want
from harvester.soap.query import Query, QueryTemplate
from harvester.store.output import Output

# 4001 is a back-end failure, but CCEE's own example of it is a bad parameter.
REFUSALS = ("2002", "3006", "3007", "4001", "HTTP 400")
_NOT_GRANTED = "2001"


@dataclass
class Round:
    """Holds the wants that are fetched together, and records which of their queries failed."""

    wants: list[Want]
    can_do_without: Callable[[Query, Problem], bool] = lambda query, problem: False
    excused: list[Query] = field(default_factory=list)
    """The refused queries that do not count as failures, and that do not stay pending."""
    failed: dict[QueryTemplate, set[Id]] = field(default_factory=lambda: defaultdict(set))

    @classmethod
    def optional(cls, wants: list[Want]) -> "Round":
        """Return a round whose queries the service may refuse without making the run fail."""
        return cls(wants, lambda query, problem: problem.code in (*REFUSALS, _NOT_GRANTED))

    def excuses(self, query: Query, problem: Problem) -> bool:
        """Return True if this round allows the query to fail in this way, so it is not reported.

        Such a query is added to `excused`. Otherwise its ids are added to `failed`.
        """
        if self.can_do_without(query, problem):
            self.excused.append(query)
            return True
        self.failed[query.template].update(query.ids)
        return False


@dataclass
class RoundState:
    """Holds what a dataset's rounds share. Each round is fetched before the next is planned."""

    dataset: Dataset
    wants: list[Want]
    """What the job asks of the dataset. Later rounds add to it, or replace what was refused."""
    output: Output
    freshness: Freshness
    missing: Callable[[list[Want]], Work]
    warnings: list[str]
    errors: list[str]


Rounds = Iterator[Round]
