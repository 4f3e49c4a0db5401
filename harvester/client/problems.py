"""Why a request gave no page, named for what the caller does next."""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Problem:
    code: str
    """CCEE's fault code, `HTTP 503` and its like, or a word such as `timeout`."""
    message: str
    transaction_id: str | None = None

    @property
    def is_fault(self) -> bool:
        return self.code.isdigit()

    def after(self, conclusion: str) -> "Problem":
        return replace(self, message=f"{conclusion}; the last answer was: {self.message}")

    def __str__(self) -> str:
        transaction = f" (transaction {self.transaction_id})" if self.transaction_id else ""
        return f"{self.code}: {self.message}{transaction}"


class Setback(Exception):
    def __init__(self, problem: Problem, retry_after: float | None = None) -> None:
        super().__init__(str(problem))
        self.problem = problem
        self.retry_after = retry_after


class TryAgain(Setback):
    """Send the same request after a wait."""


class SlowDown(Setback):
    """The quota is spent."""


class AskForLess(Setback):
    """Refused as it stands: a smaller page, fewer ids or a shorter period may do."""


class StartOver(Setback):
    """The pages do not add up: the data moved while they were fetched."""


class AskInOnePage(StartOver):
    """The service gives no way to a second page."""


class Exhausted(Setback):
    """Every attempt failed, and no outage explains it."""


class OutOfService(Setback):
    """The wait for the service is over. Ask once more before the run ends."""


class FailQuery(Setback):
    """Nothing that we can change would help."""


class FailProfile(FailQuery):
    """The user does not represent the profile."""


class StopService(FailQuery):
    """Send this service nothing more."""


class Denied(StopService):
    """Access refused. Never retried, since accounts lock."""


class WrongLogin(Denied):
    """The refusal blames the credentials, so every service would refuse them."""


class Unreachable(StopService):
    """No TLS session can be had with the host."""


class Interrupted(Exception):
    """The run is stopping, or the query no longer wants this page."""
