"""Classifies an HTTP response as a page of records, "no data" or a failure."""

import re
from dataclasses import dataclass, replace

from harvester.catalog.model import Service
from harvester.client.problems import (
    AskForLess,
    Denied,
    FailProfile,
    Problem,
    RequestFailure,
    SlowDown,
    StopService,
    TryAgain,
    WrongLogin,
)
from harvester.client.transport import Response
from harvester.soap.redaction import Redactor
from harvester.soap.reply import Fault, Reply, Unreadable, parse_reply
from harvester.text import fold, printable

NO_DATA = "3001"

# The name does not count inside a tag, because a fault may quote our whole request.
_NAMES_PROFILE = re.compile(r"(?<![<:/])codigoperfilagente")
_BLAMES_LOGIN = re.compile(
    r"senha|password|credenc|credential|autentica|authenticat"
    r"|usuario (\S+ )?(invalido|inexistente|bloqueado|desconhecido|nao (encontrado|cadastrado))"
)
_BY_CODE: dict[str, type[RequestFailure]] = {
    "2001": Denied,
    "2002": AskForLess,
    "2003": SlowDown,
    "3006": AskForLess,
    "3007": AskForLess,
}
_BY_STATUS: dict[int, tuple[type[RequestFailure], str]] = {
    **dict.fromkeys(
        (301, 302, 303, 307, 308),
        (StopService, "a redirect, which is never followed: check CCEE_URL"),
    ),
    **dict.fromkeys((401, 495, 496), (WrongLogin, "access refused")),
    403: (Denied, "access refused"),
    **dict.fromkeys((400, 413), (AskForLess, "the request was refused")),
    407: (WrongLogin, "the proxy wants a login: check HTTPS_PROXY"),
    429: (SlowDown, "over the quota"),
}


@dataclass(frozen=True)
class Outcome:
    """What a response means, and its body for the archive."""

    content: Reply | Problem | RequestFailure
    """A `Reply` is a page of records, and a `Problem` is "no data"."""
    body: bytes | None = None
    """The body with secrets removed, or None if it must not be stored."""


def interpret(response: Response | RequestFailure, service: Service, redactor: Redactor) -> Outcome:
    """Classify a response as a page of records, "no data" or a failure, and remove its secrets.

    `response` may also be a connection failure. Failures are returned, and are not raised.
    """
    if isinstance(response, RequestFailure):
        message = printable(redactor.text(response.problem.message))
        return Outcome(type(response)(replace(response.problem, message=message)))
    try:
        body = redactor.reply(response.body())
        parsed = parse_reply(body, service)
    except Unreadable as error:
        if response.status != 200:
            return _by_status(response)
        return Outcome(TryAgain(Problem("unreadable", printable(redactor.text(str(error))))))
    except RequestFailure as failure:
        return Outcome(failure)
    if isinstance(parsed, Fault):
        return _by_fault(parsed, response, redactor)
    return Outcome(parsed, body) if response.status == 200 else _by_status(response)


def _by_status(response: Response) -> Outcome:
    """Classify a response that has no usable SOAP content by its HTTP status."""
    failure, message = _for_status(response.status)
    return Outcome(failure(Problem(f"HTTP {response.status}", message), response.retry_after))


def _by_fault(fault: Fault, response: Response, redactor: Redactor) -> Outcome:
    """Classify a SOAP fault by its code and message."""
    transaction_id = fault.transaction_id and printable(fault.transaction_id, 255)
    problem = Problem(fault.code, printable(redactor.text(fault.message)), transaction_id)
    body = redactor.fault(fault.document)
    if response.status == 429:
        return Outcome(SlowDown(problem, response.retry_after), body)
    failure = _for_fault(fault.code, fold(fault.message))
    return Outcome(failure(problem, response.retry_after) if failure else problem, body)


def _for_fault(code: str, message: str) -> type[RequestFailure] | None:
    """Return the class of failure for a fault, or None for "no data". `message` is lower-case."""
    if _NAMES_PROFILE.search(message):
        return FailProfile
    if code == "2001" and _BLAMES_LOGIN.search(message):
        return WrongLogin
    return None if code == NO_DATA else _BY_CODE.get(code, TryAgain)


def _for_status(status: int) -> tuple[type[RequestFailure], str]:
    """Return the class of failure and the message for an HTTP status. The default is `TryAgain`."""
    return _BY_STATUS.get(status, (TryAgain, "the server gave no SOAP answer"))
