"""The quota, against a model server on a clock that jumps instead of waiting."""

import asyncio
import random
from bisect import bisect_right
from dataclasses import dataclass, field

import pytest
import structlog

from harvester.catalog import DATASETS
from harvester.client.call import Tries
from harvester.client.client import Client
from harvester.client.problems import Problem, RequestFailure, SlowDown, TryAgain
from harvester.client.state import RequestLog, connect
from harvester.client.transport import Response
from harvester.job.loader import load_job
from harvester.soap.query import QueryTemplate
from tests.support.traffic import busiest_window
from tests.support.virtual import VirtualLoop


@dataclass
class Server:
    """Counts each request on arrival, after a random delay on the way in."""

    limit: int = 600
    jitter: float = 0
    latency: float = 0.05
    fault_rate: float = 0
    fixed_window: bool = False
    counts_refusals: bool = False
    retry_after: float | None = None
    chance: random.Random = field(default_factory=lambda: random.Random(7))
    arrivals: list[float] = field(default_factory=list)
    counted: list[float] = field(default_factory=list)
    refusals: list[float] = field(default_factory=list)

    async def post(self, service, envelope):
        await asyncio.sleep(self.jitter * self.chance.random() ** 4)
        now = asyncio.get_running_loop().time()
        since = now // 60 * 60 if self.fixed_window else now - 60
        refused = len(self.counted) - bisect_right(self.counted, since) >= self.limit
        self.arrivals.append(now)
        if refused:
            self.refusals.append(now)
        if self.counts_refusals or not refused:
            self.counted.append(now)
        await asyncio.sleep(self.latency)
        status = 429 if refused else 500 if self.chance.random() < self.fault_rate else 200
        return Response(status, self.retry_after, "", b"")


@dataclass
class Call:
    template: QueryTemplate
    age: int
    tries: Tries = Tries(12, 12)  # noqa: RUF009

    def is_wanted(self):
        return True

    def as_probe(self):
        return self

    def envelope(self):
        return b""

    async def receive(self, response):
        if response.status == 429:
            raise SlowDown(Problem("2003", "over the quota"), response.retry_after)
        if response.status == 500:
            raise TryAgain(Problem("3002", "being processed"))
        return True


def send(server, count, datasets=("montantes_mensais",), clients=1, **keys):
    """How many of the requests were answered."""
    job = load_job({"datasets": ["pld_horario"], "periods": "2021", **keys})
    templates = [QueryTemplate.stored(name, "", "{}", 1) for name in datasets]
    log = structlog.wrap_logger(structlog.ReturnLogger())

    async def work(client, numbers):
        answered = 0
        for number in numbers:
            try:
                answered += await client.send(Call(templates[number % len(templates)], number))
            except RequestFailure:
                break
        return answered

    async def main():
        state, now, numbers = connect(), asyncio.get_running_loop().time, iter(range(count))
        ledgers = [RequestLog(state, "peer", now=now) for _ in range(clients)]
        lines = [Client(job, server.post, each, log) for each in ledgers]
        return sum(await asyncio.gather(*(work(c, numbers) for c in lines for _ in range(64))))

    with asyncio.Runner(loop_factory=VirtualLoop) as runner:
        return runner.run(main())


@pytest.mark.parametrize("clients", [1, 3])
@pytest.mark.parametrize("jitter", [0, 0.3, 20])
@pytest.mark.slow
def test_no_window_holds_more_than_the_quota_under_jitter_and_retries(jitter, clients):
    server = Server(jitter=jitter, fault_rate=0.2)

    assert send(server, 1500, clients=clients, concurrency=64) == 1500

    assert len(server.arrivals) > 1800
    assert 500 < busiest_window(server.arrivals, 60) <= 600
    assert server.refusals == []


@pytest.mark.parametrize(("latency", "share"), [(0.02, 0.99), (2, 0.95)])
@pytest.mark.slow
def test_a_long_job_leaves_few_slots_idle(latency, share):
    server = Server(latency=latency)

    send(server, 3001)

    assert 3000 / (server.arrivals[-1] - server.arrivals[0]) >= 10 * share


def test_a_small_job_waits_for_no_even_pace_yet_is_no_spike():
    server = Server()

    send(server, 300)

    assert server.arrivals[-1] < 6
    assert busiest_window(server.arrivals, 1) <= 100


@pytest.mark.parametrize(("per", "most"), [("service", 1200), ("all", 600)])
@pytest.mark.slow
def test_services_have_a_quota_each_unless_the_job_says_they_share(per, most):
    server, two = Server(limit=10_000), ("montantes_mensais", "participantes")
    assert len({DATASETS[name].service for name in two}) == 2

    send(server, 2000, two, rate={"per": per})

    assert busiest_window(server.arrivals, 60) == most


@pytest.mark.parametrize("retry_after", [None, 30])
@pytest.mark.parametrize("counts_refusals", [False, True])
@pytest.mark.parametrize("fixed_window", [False, True])
@pytest.mark.slow
def test_a_lower_real_limit_is_found_and_then_used(fixed_window, counts_refusals, retry_after):
    server = Server(400, 0.1, 0.3, 0, fixed_window, counts_refusals, retry_after)

    assert send(server, 4000) == 4000

    assert 0 < len(server.refusals) < 0.03 * len(server.arrivals)
    assert server.arrivals[-1] < 1.15 * 4000 / 400 * 60


def test_retry_after_is_obeyed():
    server = Server(limit=10, retry_after=90)

    assert send(server, 15, concurrency=1) == 15

    refused_at = server.refusals[0]
    assert min(time for time in server.arrivals if time > refused_at) >= refused_at + 90


def test_endless_refusals_end_within_a_bound():
    server = Server(limit=0)

    assert send(server, 1000) == 0

    assert len(server.arrivals) < 20
    assert server.arrivals[-1] < 400
