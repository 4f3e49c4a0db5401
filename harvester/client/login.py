"""Whether the run has got in, and when to stop trying: accounts lock."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Literal

from harvester.client.connection_errors import CONNECT, DISCONNECT
from harvester.client.problems import Denied, Problem, Setback, Unreachable, WrongLogin

_FIRST_CONTACT_SECONDS = 5
_FIRST_CONTACT_ATTEMPTS = 3
_MOST_DENIALS = 2
_LOGIN_REFUSALS = ("2001", "HTTP 401")


class LoginGuard:
    def __init__(self) -> None:
        self._now = asyncio.get_running_loop().time
        self._alone = asyncio.Lock()
        self._denials: list[Problem] = []
        self._lost_contacts: list[tuple[float, Problem]] = []
        self._other_ids: Literal["untried", "trying", "tried"] = "untried"
        self.has_contact = False
        """Whether any HTTP response has come."""
        self.is_in = False

    async def take_turn(self, turn: ExitStack) -> None:
        """One request at a time until one gets in."""
        if not self.is_in:
            await self._alone.acquire()
            if self.is_in:
                self._alone.release()
            else:
                turn.callback(self._alone.release)

    def reason_to_stop(self, setback: Setback) -> Setback | None:
        """Note a setback. Returns what ends the whole run, if it does."""
        problem = setback.problem
        if self.is_in:
            return None
        is_the_proxy = isinstance(setback, Denied) and problem.code == CONNECT
        if isinstance(setback, WrongLogin | Unreachable) or is_the_proxy:
            return setback
        if isinstance(setback, Denied):
            # The first may be an operation that was not granted.
            self._denials.append(problem)
            return setback if len(self._denials) >= _MOST_DENIALS else None
        if not self.has_contact and problem.code in (CONNECT, DISCONNECT):
            self._lost_contacts.append((self._now(), problem))
            waited = self._now() - self._lost_contacts[0][0]
            is_certain = problem.code == CONNECT or self._other_ids == "tried"
            if self._keeps_losing_contact and is_certain and waited >= _FIRST_CONTACT_SECONDS:
                return Unreachable(_never_answered(problem))
        return None

    async def rule_out_bad_ids(self, try_other_ids: Callable[[], Awaitable[None]]) -> None:
        """A host hangs up on a certificate that it refuses, but it may also do so on an id."""
        if self._keeps_losing_contact and self._other_ids == "untried":
            self._other_ids = "trying"
            await try_other_ids()
            self._other_ids = "tried"

    @property
    def _keeps_losing_contact(self) -> bool:
        return not self.has_contact and len(self._lost_contacts) >= _FIRST_CONTACT_ATTEMPTS

    @property
    def problem(self) -> Problem | None:
        """Why the run has not got in so far, where access is the cause."""
        if self._denials and not self.is_in:
            return self._denials[-1]
        if self._lost_contacts and not self.has_contact:
            return _never_answered(self._lost_contacts[-1][1])
        return None


def with_login_hints(problem: Problem, hints: Sequence[str]) -> Problem:
    """Add what looks wrong in the user name or the password to a refusal of the login."""
    if not hints or problem.code not in _LOGIN_REFUSALS:
        return problem
    return replace(problem, message=". ".join([problem.message.rstrip("."), *hints]))


def _never_answered(problem: Problem) -> Problem:
    remedy = (
        "the host hangs up on every request, as it does when it refuses the client certificate: "
        "check CCEE_CERTIFICATE"
        if problem.code == DISCONNECT
        else "check the network, CCEE_URL and HTTPS_PROXY"
    )
    return replace(problem, message=f"{problem.message}: {remedy}")
