"""Holds the objects that all the parts of one job's run share."""

import asyncio
from collections import defaultdict
from collections.abc import Callable, Coroutine, Iterable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import count
from typing import Any, TypeVar

from structlog.typing import FilteringBoundLogger

from harvester.catalog.model import Dataset
from harvester.client.client import Client
from harvester.engine.observations import Observations
from harvester.engine.report import Report
from harvester.job.model import Job
from harvester.plan.freshness import Freshness
from harvester.plan.limits import Limits
from harvester.soap.query import QueryTemplate
from harvester.soap.redaction import Redactor
from harvester.soap.request import Login
from harvester.store.output import Output
from harvester.store.write.writer import PartitionWriter

T = TypeVar("T")


class Busy:
    """Counts the datasets that are still sending their queries for the first time."""

    def __init__(self) -> None:
        self._count = 0
        self._idle = asyncio.Event()

    @contextmanager
    def working(self) -> Iterator[None]:
        """Count one more dataset as busy during the `with` block."""
        self._count += 1
        self._idle.clear()
        try:
            yield
        finally:
            self._count -= 1
            if not self._count:
                self._idle.set()

    async def until_idle(self) -> None:
        """Wait until the last busy dataset has left its `working` block."""
        await self._idle.wait()


@dataclass
class Context:
    job: Job
    freshness: Freshness
    output: Output
    partition_writer: PartitionWriter
    client: Client
    limits: Limits
    login: Login
    redactor: Redactor
    report: Report
    log: FilteringBoundLogger
    worker: Executor
    """The thread for slow work on the journal and on complete answers."""
    writer: Executor
    """The thread that writes partitions. It is separate so that a slow write delays no request."""
    ages: Iterator[int] = field(default_factory=count)
    """Numbers the queries in the order in which they start, so that the oldest is served first."""
    busy: Busy = field(default_factory=Busy)
    _observations: defaultdict[tuple[Dataset, str | None], Observations] = field(
        default_factory=lambda: defaultdict(Observations)
    )

    def observations_of(self, template: QueryTemplate) -> Observations:
        """Return what this run has learned about the template's dataset and kind of id."""
        return self._observations[template.dataset, template.by]

    async def in_worker(self, function: Callable[..., T], *arguments: object) -> T:
        """Call a function in the thread for slow work on answers, and return its result."""
        return await asyncio.get_running_loop().run_in_executor(self.worker, function, *arguments)

    async def journaled(self, short_write: Callable[[], None]) -> None:
        """Run a short write to the journal now, or in the worker thread if the journal is busy.

        Using the thread for every page would cost about 10% more CPU.
        """
        with self.output.database.if_free() as is_free:
            if is_free:
                return short_write()
        return await self.in_worker(short_write)

    async def in_writer(self, function: Callable[..., T], *arguments: object) -> T:
        """Call a function in the thread that writes partitions, and return its result."""
        return await asyncio.get_running_loop().run_in_executor(self.writer, function, *arguments)


async def all_of(coroutines: Iterable[Coroutine[Any, Any, T]]) -> list[T]:
    """Run the coroutines concurrently, and return their results in the order given.

    An error cancels the others, and is raised inside an `ExceptionGroup`.
    """
    async with asyncio.TaskGroup() as group:
        tasks = [group.create_task(coroutine) for coroutine in coroutines]
    return [task.result() for task in tasks]
