"""Creates the transport, the client and the threads for one job, and closes them afterwards."""

import asyncio
from collections.abc import AsyncIterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, asynccontextmanager
from typing import Any

from structlog.typing import FilteringBoundLogger

from harvester.client.access import Access
from harvester.client.client import Client
from harvester.client.login import with_login_hints
from harvester.client.problems import Interrupted
from harvester.client.state import RequestLog, SavedLimits
from harvester.client.transport import Transport
from harvester.engine.context import Context
from harvester.engine.report import Report
from harvester.engine.stop import Stop
from harvester.job.model import Job
from harvester.plan.limits import Limits
from harvester.soap.redaction import Redactor
from harvester.soap.request import Login


@asynccontextmanager
async def open_context(
    job: Job,
    access: Access,
    state: tuple[RequestLog, SavedLimits],
    stop: Stop,
    report: Report,
    log: FilteringBoundLogger,
    **store: Any,
) -> AsyncIterator[Context]:
    """Create a job's client and threads, yield them in a `Context`, and close them afterwards.

    During the block, progress is reported and `stop` interrupts the client. At a normal end,
    `report` is told of a lowered rate, an interruption or an access problem. `store` has the fields
    `freshness`, `output` and `partition_writer`.
    """
    settings, loop = access.settings, asyncio.get_running_loop()
    request_log, saved = state
    async with AsyncExitStack() as stack:
        worker, writer = ThreadPoolExecutor(1, "parse"), ThreadPoolExecutor(1, "write")
        for thread in (worker, writer):
            stack.callback(thread.shutdown, cancel_futures=True)
        transport = Transport(access.url, access.tls, settings.proxy_for(access.url), job.timeout)
        stack.push_async_callback(transport.close)
        client = Client(job, transport.post, request_log, log)
        showing = asyncio.create_task(report.show_progress(client))
        stack.callback(showing.cancel)
        with stop.heard_by(lambda: loop.call_soon_threadsafe(client.stop, Interrupted())):
            yield Context(
                job=job,
                client=client,
                limits=Limits(saved),
                login=Login(settings.username or "", settings.password or ""),
                redactor=Redactor(settings.secrets),
                report=report,
                log=log,
                worker=worker,
                writer=writer,
                **store,
            )
    for service, limiter in client.limiters.items():
        if limiter.lowest < job.rate.requests:
            report.warn(
                f"{service or 'CCEE'} refused the job's rate, so the limit was lowered to "
                f"{limiter.lowest:,} requests in {job.rate.seconds:g} s for a time. Another "
                "program may share the quota; if every run says this, set a lower `rate`"
            )
    problem = client.access_problem
    report.ended(client.is_interrupted, problem and with_login_hints(problem, settings.login_hints))
