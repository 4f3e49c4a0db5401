"""Builds probes: requests that only test whether the service answers. Their rows are not kept."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate

from harvester.client.call import Tries
from harvester.client.circuit_breaker import SAMPLES
from harvester.client.problems import RequestFailure
from harvester.client.responses import interpret
from harvester.client.transport import Response
from harvester.engine.context import Context
from harvester.plan.packing import Block, Packing
from harvester.plan.planner import Work
from harvester.soap.query import Query
from harvester.soap.request import envelope

_GOLDEN_RATIO = 0.618
_MANY_IDS = 8


@dataclass
class Probe:
    """A `Call` for the first page of a query, whose records are discarded."""

    context: Context
    query: Query
    page_size: int | None

    def __post_init__(self) -> None:
        self.template, self.age, self.tries = self.query.template, -1, Tries(1, 1)

    def is_wanted(self) -> bool:
        return True

    def envelope(self) -> bytes:
        """Return the SOAP body for page 1, at most of the documented size, and count it as sent."""
        dataset = self.query.dataset
        self.context.report.sent(dataset)
        # A large page could time out even when the service works.
        size = self.page_size and min(self.page_size, dataset.page_size or self.page_size)
        return envelope(self.query, self.context.login, 1, size)

    async def receive(self, outcome: Response | RequestFailure) -> None:
        """Log that the service answered, even with "no data", or raise the response's failure."""
        dataset, context = self.query.dataset, self.context
        content = interpret(outcome, dataset.service, context.redactor).content
        if isinstance(content, RequestFailure):
            raise content
        transaction_id = content.transaction_id
        context.log.info("probe_answered", dataset=dataset.name, transaction_id=transaction_id)

    def as_probe(self) -> "Probe":
        return self


def offer_samples(context: Context, work: Work) -> None:
    """Give the circuit breaker probes for single ids from all over the pending work.

    They are spread out because bad ids are often next to each other. The breaker is also told
    whether the work has more than 8 ids that have not failed before.
    """
    if blocks := work.blocks:
        fresh = {id for b in blocks if not b.failed_before for id in b.query.ids[: _MANY_IDS + 1]}
        breaker = context.client.breaker(blocks[0].query.dataset)
        breaker.offer(list(_samples(context, blocks)), has_many_ids=len(fresh) > _MANY_IDS)


def _samples(context: Context, blocks: Sequence[Block]) -> Iterator[Probe]:
    """Yield probes of one id and a short window each, spread evenly over the blocks."""
    ends = list(accumulate(len(block.query.ids) for block in blocks))
    shares = [(turn * _GOLDEN_RATIO + 0.999) % 1 for turn in range(SAMPLES)]
    places = [int(share * ends[-1]) for share in shares]
    if ends[-1] <= SAMPLES:
        places = list(dict.fromkeys([*places, *range(ends[-1])]))
    for place, share in zip(places, shares, strict=False):
        block, end = next(pair for pair in zip(blocks, ends, strict=True) if place < pair[1])
        whole = block.query
        one = Block(block.task, whole.about((whole.ids[place - end],)))
        windows = list(Packing(one, context.limits).short_windows())
        query = one.query.during(windows[int(share * len(windows))])
        yield Probe(
            context, query, context.limits.of(whole.template).shape(one.task, whole.template).page
        )
