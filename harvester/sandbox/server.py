"""The HTTPS server, on a thread and an event loop of its own."""

import asyncio
import random
import socket
import ssl
import tempfile
import threading
from concurrent.futures import Future
from contextlib import ExitStack
from pathlib import Path
from typing import Self

import orjson
from aiohttp import web

from harvester.sandbox import certificates, wire
from harvester.sandbox.arrivals import Arrival, Log
from harvester.sandbox.behaviour import Behaviour
from harvester.sandbox.certificates import HOST, Certificates
from harvester.sandbox.desk import Call, Desk
from harvester.sandbox.market import Market

_LARGEST_REQUEST = 16 * 2**20


class Sandbox:
    """Serves on loopback while its `with` block lasts.

    Certificates go to `directory`, or to a temporary folder. The log keeps the latest
    `log_limit` arrivals: all of them by default, none at 0.
    """

    certificates: Certificates

    def __init__(
        self,
        behaviour: Behaviour | None = None,
        market: Market | None = None,
        port: int = 0,
        directory: Path | str | None = None,
        *,
        log_limit: int | None = None,
        keep_bodies: bool = True,
    ) -> None:
        self.port = port
        self._directory = directory
        self._log = Log(log_limit, keep_bodies)
        self._desk = Desk(behaviour or Behaviour(), market or Market(), self._log)
        self._cleanup = ExitStack()

    @property
    def behaviour(self) -> Behaviour:
        return self._desk.behaviour

    @behaviour.setter
    def behaviour(self, behaviour: Behaviour) -> None:
        self._desk.behaviour = behaviour

    @property
    def market(self) -> Market:
        return self._desk.market

    @market.setter
    def market(self, market: Market) -> None:
        self._desk.market = market

    @property
    def requests(self) -> list[Arrival]:
        return self._log.arrivals

    @property
    def url(self) -> str:
        return f"https://{HOST}:{self.port}"

    def settings(self) -> dict[str, str]:
        """The environment variables that reach this sandbox."""
        return {
            "CCEE_URL": self.url,
            "CCEE_USERNAME": self.behaviour.username,
            "CCEE_PASSWORD": self.behaviour.password,
            "CCEE_PERFIL": str(self.market.profile),
            # Forward slashes work on Windows too, and need no escaping in a .env file.
            "CCEE_CERTIFICATE": self.certificates.pfx.as_posix(),
            "CCEE_CERTIFICATE_PASSWORD": self.certificates.password,
            "CCEE_CA_BUNDLE": self.certificates.ca_bundle.as_posix(),
        }

    def reset(self) -> None:
        """Start afresh on the same address and certificates."""
        self._desk = Desk(Behaviour(), Market(), self._log)
        self._log.clear()

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            listener = stack.enter_context(socket.create_server((HOST, self.port), backlog=1024))
            self.port = listener.getsockname()[1]
            directory = self._directory or stack.enter_context(
                tempfile.TemporaryDirectory(prefix="harvester-sandbox-")
            )
            self.certificates = certificates.generate(Path(directory))
            self._start(listener, stack)
            self._cleanup = stack.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._cleanup.close()

    def _start(self, listener: socket.socket, stack: ExitStack) -> None:
        started: Future[None] = Future()
        stopped: Future[None] = Future()
        serving = self._serve(listener, self.certificates.server_context(), started, stopped)
        thread = threading.Thread(target=asyncio.run, args=[serving], name="sandbox", daemon=True)
        thread.start()
        stack.callback(thread.join)
        stack.callback(stopped.set_result, None)
        started.result()

    async def _serve(
        self,
        listener: socket.socket,
        context: ssl.SSLContext,
        started: Future[None],
        stopped: Future[None],
    ) -> None:
        app = web.Application(client_max_size=_LARGEST_REQUEST)
        app.router.add_get("/_sandbox/arrivals", self._arrivals)
        app.router.add_post("/{path:.*}", self._call)
        runner = web.AppRunner(
            app, access_log=None, handler_cancellation=True, shutdown_timeout=0.05
        )
        try:
            await runner.setup()
            await web.SockSite(runner, listener, ssl_context=context, backlog=1024).start()
        except Exception as error:
            started.set_exception(error)
            return
        started.set_result(None)
        await asyncio.wrap_future(stopped)
        # A polite TLS close would wait for clients that are idle, or stalled on purpose.
        for connection in runner.server.connections if runner.server else ():
            if connection.transport is not None:
                connection.transport.abort()
        await runner.cleanup()

    async def _call(self, request: web.Request) -> web.StreamResponse:
        action = request.headers.get("SOAPAction", "")
        call = Call(request.path, action, request.content_type, await request.read())
        desk = self._desk
        behaviour = desk.behaviour
        if behaviour.jitter:  # on the way in, where it can bunch arrivals together
            await asyncio.sleep(random.uniform(0, behaviour.jitter))
        verdict = desk.receive(call)
        if delay := behaviour.latency + verdict.seconds:
            await asyncio.sleep(delay)
        return await wire.deliver(request, verdict, behaviour)

    async def _arrivals(self, request: web.Request) -> web.Response:
        return web.Response(body=orjson.dumps(self._log.as_json()), content_type="application/json")
