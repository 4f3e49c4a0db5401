"""Runs on a clock that jumps instead of waiting, so that an hour's outage is a quick test."""

import asyncio
import selectors
import time

from harvester.client.connection_errors import CONNECT, DISCONNECT, TIMEOUT
from harvester.client.problems import Problem, TryAgain
from harvester.client.transport import Response, Transport
from harvester.sandbox.desk import Call

_STATUSES = {"429", "502", "503"}


class Clock(selectors.SelectSelector):
    now = 0.0

    def select(self, timeout=None):
        assert timeout is not None, "every task is waiting for another"
        self.now += max(timeout, 1e-6)
        return []


class VirtualLoop(asyncio.SelectorEventLoop):
    def __init__(self, clock=None):
        self.clock = clock or Clock()
        super().__init__(self.clock)
        # asyncio fires timers this much early, and on Windows it takes 16 ms from the real clock.
        self._clock_resolution = 1e-9

    def time(self):
        return self.clock.now

    def run_in_executor(self, executor, function, *arguments):
        """At once: the clock would run on while a thread worked."""
        done = self.create_future()
        done.set_result(function(*arguments))
        return done


class VirtualTime:
    """Puts the runs of this process on one virtual clock, with the sandbox called directly."""

    def __init__(self, sandbox, monkeypatch):
        self.sandbox = sandbox
        self.is_offline = lambda: False
        self.error = 0
        """How many seconds the machine's clock is ahead of the true time."""
        self.sends_date = False
        """Whether replies have a `Date` header, which always has the true time."""
        self._clock = Clock()
        started, link = time.time(), self

        async def post(transport, service, envelope):
            return await link._post(service, envelope, transport._timeout)

        monkeypatch.setattr(time, "time", lambda: started + self.now + self.error)
        monkeypatch.setattr(time, "time_ns", lambda: int((started + self.now + self.error) * 1e9))
        monkeypatch.setattr(asyncio.events, "new_event_loop", self._new_loop)
        monkeypatch.setattr(Transport, "post", post)

    @property
    def now(self):
        return self._clock.now

    def skip(self, seconds):
        self._clock.now += seconds

    def _new_loop(self):
        now, self._clock = self.now, Clock()
        self._clock.now = now
        return VirtualLoop(self._clock)

    async def _post(self, service, envelope, timeout):
        behaviour = self.sandbox.behaviour
        behaviour.clock = lambda: self.now
        if self.is_offline():
            raise TryAgain(Problem(CONNECT, "the network is unreachable"))
        call = Call(service.path, service.action, "text/xml", envelope)
        verdict = self.sandbox._desk.receive(call)
        seconds = max(behaviour.latency, 0.05) + verdict.seconds
        if verdict.outcome == "stall" or seconds > timeout:
            await asyncio.sleep(timeout)
            raise TryAgain(Problem(TIMEOUT, "no reply"))
        await asyncio.sleep(seconds)
        if verdict.outcome == "reset":
            raise TryAgain(Problem(DISCONNECT, "the connection closed"))
        if verdict.outcome in _STATUSES:
            return Response(int(verdict.outcome), None, "", b"")
        date = int(time.time() - self.error) if self.sends_date else None
        return Response(verdict.status, None, "", verdict.body, date)
