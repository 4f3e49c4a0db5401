"""Defines the ways in which a request can fail. Each is named for what the caller does next."""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Problem:
    """The description of a failure, or of a "no data" reply."""

    code: str
    """CCEE's fault code, an HTTP status such as `HTTP 503`, or a word such as `timeout`."""
    message: str
    transaction_id: str | None = None

    @property
    def is_fault(self) -> bool:
        """True if it is a SOAP fault with one of CCEE's numeric codes."""
        return self.code.isdigit()

    def after(self, conclusion: str) -> "Problem":
        """Return a copy whose message is `conclusion`, followed by the original message."""
        return replace(self, message=f"{conclusion}; the last answer was: {self.message}")

    def __str__(self) -> str:
        transaction = f" (transaction {self.transaction_id})" if self.transaction_id else ""
        return f"{self.code}: {self.message}{transaction}"


class RequestFailure(Exception):
    """The base class of all failures of a request or a query."""

    def __init__(self, problem: Problem, retry_after: float | None = None) -> None:
        super().__init__(str(problem))
        self.problem = problem
        self.retry_after = retry_after


class TryAgain(RequestFailure):
    """Send the same request after a wait."""


class SlowDown(RequestFailure):
    """The quota is used up. Wait, and send fewer requests."""


class AskForLess(RequestFailure):
    """The request was refused. A smaller page, fewer ids or a shorter period may be accepted."""


class StartOver(RequestFailure):
    """The pages do not agree, because the data changed meanwhile. Fetch them all again."""


class AskInOnePage(StartOver):
    """The service cannot return a second page, so the answer must fit in one."""


class Exhausted(RequestFailure):
    """Every attempt failed, and no outage explains it."""


class OutOfService(RequestFailure):
    """The wait for the service has reached its limit. Ask once more before the run ends."""


class FailQuery(RequestFailure):
    """The query has failed, and no change to the request would help."""


class FailProfile(FailQuery):
    """The user does not represent the profile."""


class StopService(FailQuery):
    """Send no more requests to this service."""


class Denied(StopService):
    """Access was refused. It is never retried, because repeated failures lock the account."""


class WrongLogin(Denied):
    """The refusal blames the credentials, so every service would refuse them."""


class Unreachable(StopService):
    """A TLS session with the host cannot be established."""


class Interrupted(Exception):
    """The run is stopping, or the query no longer wants this page."""
