"""What each fault code and HTTP status asks of us."""

import re

from harvester.client.problems import (
    AskForLess,
    Denied,
    FailProfile,
    Setback,
    SlowDown,
    StopService,
    TryAgain,
)

NO_DATA = "3001"

_BY_CODE: dict[str, type[Setback]] = {
    "2001": Denied,
    "2002": AskForLess,
    "2003": SlowDown,
    "3006": AskForLess,
    "3007": AskForLess,
}
_BY_STATUS: dict[int, tuple[type[Setback], str]] = {
    **dict.fromkeys(
        (301, 302, 303, 307, 308),
        (StopService, "a redirect, which is never followed: check CCEE_URL"),
    ),
    **dict.fromkeys((401, 403, 495, 496), (Denied, "access refused")),
    **dict.fromkeys((400, 413), (AskForLess, "the request was refused")),
    407: (Denied, "the proxy wants a login: check HTTPS_PROXY"),
    429: (SlowDown, "over the quota"),
}


def for_fault(code: str, message: str) -> type[Setback]:
    # Not inside a tag: any fault that echoes our request would name the element.
    if code == "2001" and re.search(r"(?<![<:/])codigoPerfilAgente", message):
        return FailProfile
    return _BY_CODE.get(code, TryAgain)


def for_status(status: int) -> tuple[type[Setback], str]:
    return _BY_STATUS.get(status, (TryAgain, "the server gave no SOAP answer"))
