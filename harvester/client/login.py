"""Tracks whether the login has worked, and decides when the run must stop trying it.

CCEE locks an account after repeated failures. So requests go one at a time until one is answered.
Before that, a wrong password or a host that cannot be reached stops the whole run.
"""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Literal

from harvester.client.connection_errors import CONNECT, DISCONNECT
from harvester.client.problems import Denied, Problem, RequestFailure, Unreachable, WrongLogin

_FIRST_CONTACT_SECONDS = 5
_FIRST_CONTACT_ATTEMPTS = 3
_MOST_DENIALS = 2
_LOGIN_REFUSALS = ("2001", "HTTP 401")


class LoginGuard:
    """Protects the account until the first request of a run is answered."""

    def __init__(self) -> None:
        self._now = asyncio.get_running_loop().time
        self._one_at_a_time = asyncio.Lock()
        self._denials: list[Problem] = []
        self._lost_contacts: list[tuple[float, Problem]] = []
        self._other_ids: Literal["untried", "trying", "tried"] = "untried"
        self.has_contact = False
        """True once any HTTP response has arrived."""
        self.is_logged_in = False

    async def take_turn(self, turn: ExitStack) -> None:
        """Until the login has worked, wait for a lock that is held until `turn` closes."""
        if not self.is_logged_in:
            await self._one_at_a_time.acquire()
            if self.is_logged_in:
                self._one_at_a_time.release()
            else:
                turn.callback(self._one_at_a_time.release)

    def reason_to_stop(self, failure: RequestFailure) -> RequestFailure | None:
        """Record a failure. Return the error that must stop the whole run, or None to go on.

        Once the login has worked, it is always None. Before that, the run stops for a wrong login,
        a TLS failure, a proxy that refuses access, a second denial, or a host that keeps failing
        without any response.
        """
        problem = failure.problem
        if self.is_logged_in:
            return None
        is_the_proxy = isinstance(failure, Denied) and problem.code == CONNECT
        if isinstance(failure, WrongLogin | Unreachable) or is_the_proxy:
            return failure
        if isinstance(failure, Denied):
            # The first may be an operation that was not granted.
            self._denials.append(problem)
            return failure if len(self._denials) >= _MOST_DENIALS else None
        if not self.has_contact and problem.code in (CONNECT, DISCONNECT):
            self._lost_contacts.append((self._now(), problem))
            waited = self._now() - self._lost_contacts[0][0]
            is_certain = problem.code == CONNECT or self._other_ids == "tried"
            if self._keeps_losing_contact and is_certain and waited >= _FIRST_CONTACT_SECONDS:
                return Unreachable(_never_answered(problem))
        return None

    async def rule_out_bad_ids(self, try_other_ids: Callable[[], Awaitable[None]]) -> None:
        """Call `try_other_ids` once, if the host has closed every connection so far.

        A host closes the connection when it refuses a certificate, but one bad id can have the same
        effect. The certificate is blamed only after other ids have failed too.
        """
        if self._keeps_losing_contact and self._other_ids == "untried":
            self._other_ids = "trying"
            await try_other_ids()
            self._other_ids = "tried"

    @property
    def _keeps_losing_contact(self) -> bool:
        """True if at least 3 connections have failed, and no HTTP response has ever arrived."""
        return not self.has_contact and len(self._lost_contacts) >= _FIRST_CONTACT_ATTEMPTS

    @property
    def problem(self) -> Problem | None:
        """The access problem that has prevented the login so far, or None."""
        if self._denials and not self.is_logged_in:
            return self._denials[-1]
        if self._lost_contacts and not self.has_contact:
            return _never_answered(self._lost_contacts[-1][1])
        return None


def with_login_hints(problem: Problem, hints: Sequence[str]) -> Problem:
    """Return the problem with `hints` added if it is a refused login, and otherwise unchanged.

    The hints say what looks wrong in the user name or the password.
    """
    if not hints or problem.code not in _LOGIN_REFUSALS:
        return problem
    return replace(problem, message=". ".join([problem.message.rstrip("."), *hints]))


def _never_answered(problem: Problem) -> Problem:
    """Return the problem with advice added, for a host that has never sent a response."""
    remedy = (
        "the host closes every connection, as it does when it refuses the client certificate: "
        "check CCEE_CERTIFICATE"
        if problem.code == DISCONNECT
        else "check the network, CCEE_URL and HTTPS_PROXY"
    )
    return replace(problem, message=f"{problem.message}: {remedy}")
