"""Which step a setback belongs to, and what the user can do about it."""

from dataclasses import dataclass

from harvester.check.steps import HOST, LOGIN, PROFILE, TLS
from harvester.client.connection_errors import (
    CERTIFICATE_REFUSED,
    CONNECT,
    DISCONNECT,
    HANDSHAKE_CUT,
)
from harvester.client.problems import (
    AskForLess,
    Denied,
    FailProfile,
    Setback,
    SlowDown,
    StopService,
    Unreachable,
    WrongLogin,
)
from harvester.errors import AccessError, HarvesterError
from harvester.soap.query import Scope

_SUPPORT = "If all of that is right, give CCEE's support the transaction id above."
_CERTIFICATE_ADVICE = (
    "Check that CCEE_CERTIFICATE is the very certificate registered with CCEE (a renewed one must "
    "be registered again), and that the file holds its whole chain."
)
_NETWORK_ADVICE = (
    "Check the network, the firewall and CCEE_URL. If your company has a proxy, set HTTPS_PROXY. "
    "CCEE's pilot is not always up."
)
_GATEWAY_ADVICE = (
    "This is the answer of a gateway or a proxy, not the service's fault for a wrong login. Ask "
    "whether your IP address and certificate are registered with CCEE, and whether a proxy that "
    "inspects TLS stands in the way: it cannot pass the certificate on."
)
_GRANT_ADVICE = "Ask CCEE to grant it to the user, or leave its datasets out of the job."
_PROFILE_ADVICE = (
    "Set CCEE_PERFIL, or the job's `perfil`, to a profile of your own or of an agent that you "
    "represent. A profile's code is not the agent's code."
)


@dataclass(frozen=True)
class Diagnosis:
    step: str | None
    """None where the service itself is at fault."""
    error: HarvesterError


def diagnose(setback: Setback, scope: Scope, has_contact: bool, logged_in: bool) -> Diagnosis:
    return (
        _of_the_connection(setback, has_contact, logged_in)
        or _of_a_refusal(setback, scope, logged_in)
        or Diagnosis(None, HarvesterError(f"{setback.problem}\n{_service_advice(setback)}"))
    )


def is_in_doubt(setback: Setback) -> bool:
    """Whether a refusal could be of the login or of this operation alone."""
    return type(setback) is Denied and setback.problem.is_fault


def _barred(step: str | None, *lines: object) -> Diagnosis:
    return Diagnosis(step, AccessError("\n".join(map(str, lines))))


def _of_the_connection(setback: Setback, has_contact: bool, logged_in: bool) -> Diagnosis | None:
    code, message = setback.problem.code, setback.problem.message
    if isinstance(setback, Unreachable):
        about_ours = CERTIFICATE_REFUSED in message
        return _barred(TLS, message, _CERTIFICATE_ADVICE) if about_ours else _barred(TLS, message)
    if code in ("HTTP 495", "HTTP 496"):
        return _barred(TLS, f"{code}: the client certificate was refused", _CERTIFICATE_ADVICE)
    if code == DISCONNECT and not has_contact:
        # Under TLS 1.3 the handshake ends before the server has judged the client.
        cause = "The host hangs up on every request, as it does when it refuses a certificate."
        return _barred(TLS, message, cause, _CERTIFICATE_ADVICE)
    if code == CONNECT and ("[SSL" in message or HANDSHAKE_CUT in message):
        return _barred(TLS, message, _NETWORK_ADVICE)
    if code == CONNECT:
        return _barred(HOST, message, *([] if "HTTPS_PROXY" in message else [_NETWORK_ADVICE]))
    if code in ("HTTP 401", "HTTP 403") and not logged_in:
        return _barred(HOST, setback.problem, _GATEWAY_ADVICE)
    is_redirect = type(setback) is StopService
    return _barred(HOST, setback.problem) if is_redirect or code == "HTTP 407" else None


def _of_a_refusal(setback: Setback, scope: Scope, logged_in: bool) -> Diagnosis | None:
    problem, action = setback.problem, scope.dataset.service.action
    if isinstance(setback, FailProfile):
        cause = f"The login works, but this user may not ask under profile {scope.profile}."
        return _barred(PROFILE, problem, cause, _PROFILE_ADVICE)
    if not isinstance(setback, Denied):
        return None
    if logged_in and not isinstance(setback, WrongLogin):
        cause = f"The same login works for another call, so {action} is most likely not granted."
        return _barred(None, problem, cause, _GRANT_ADVICE)
    if is_in_doubt(setback) and action.lower() in problem.message.lower():
        cause = f"The refusal names {action}, so that operation is most likely not granted."
        return _barred(None, problem, cause, _GRANT_ADVICE)
    return _barred(LOGIN, problem, *_causes_of_denial(action))


def _causes_of_denial(action: str) -> tuple[str, ...]:
    return (
        "CCEE gives this one answer for several causes:",
        "- CCEE_USERNAME or CCEE_PASSWORD is wrong. Put a password with spaces or # in quotes.",
        "- CCEE has not authorised the IP address that you call from. A VPN or proxy changes it.",
        f"- The user has not been granted the operation {action}.",
        "- The request went to the wrong address: check CCEE_URL and the job's `environment`.",
        "- The SOAPAction header is wrong: a proxy may have dropped or changed it.",
        "Take care in trying again: repeated failures may lock the account.",
        _SUPPORT,
    )


def _service_advice(setback: Setback) -> str:
    if isinstance(setback, SlowDown):
        return "The quota is spent, perhaps by another system of yours: check again in a minute."
    if isinstance(setback, AskForLess):
        return (
            "The service refuses this request: check the dataset's ids, periods and filters. "
            "If they are right, report it as a bug."
        )
    return (
        "The service gave no usable answer: check again in a few minutes. If it lasts, tell "
        "CCEE's support, with the transaction id if there is one."
    )
