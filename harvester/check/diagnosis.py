"""Decides which step of a check a failure belongs to, and what the user can do about it."""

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
    RequestFailure,
    SlowDown,
    StopService,
    Unreachable,
    WrongLogin,
)
from harvester.errors import AccessError, HarvesterError
from harvester.soap.query import QueryTemplate

_SUPPORT = "If all of that is right, give CCEE's support the transaction id above."
_CERTIFICATE_ADVICE = (
    "Check that CCEE_CERTIFICATE is the certificate registered with CCEE (a renewed one must "
    "be registered again), and that the file holds its whole chain."
)
_NETWORK_ADVICE = (
    "Check the network, the firewall and CCEE_URL. If your company has a proxy, set HTTPS_PROXY. "
    "CCEE's pilot is not always up."
)
_GATEWAY_ADVICE = (
    "This answer comes from a gateway or a proxy, so it does not mean a wrong login. Ask "
    "whether your IP address and certificate are registered with CCEE, and whether a proxy that "
    "inspects TLS is in use: such a proxy cannot forward the certificate."
)
_GRANT_ADVICE = "Ask CCEE to grant it to the user, or leave its datasets out of the job."
_PROFILE_ADVICE = (
    "Set CCEE_PERFIL, or the job's `perfil`, to a profile of your own or of an agent that you "
    "represent. A profile's code is not the agent's code."
)


@dataclass(frozen=True)
class Diagnosis:
    step: str | None
    """The step that failed, or None if the problem is with this one service."""
    error: HarvesterError


def diagnose(
    failure: RequestFailure, template: QueryTemplate, has_contact: bool, logged_in: bool
) -> Diagnosis:
    """Return the step that a failure belongs to, and an error with its causes and remedies.

    `has_contact` says that some HTTP response has arrived, and `logged_in` that the login has
    already worked for another request.
    """
    return (
        _diagnose_connection(failure, has_contact, logged_in)
        or _diagnose_refusal(failure, template, logged_in)
        or Diagnosis(None, HarvesterError(f"{failure.problem}\n{_service_advice(failure)}"))
    )


def is_in_doubt(failure: RequestFailure) -> bool:
    """Return True if a refusal could mean either a wrong login or an operation not granted."""
    return type(failure) is Denied and failure.problem.is_fault


def _access_failure(step: str | None, *lines: object) -> Diagnosis:
    """Return a diagnosis of `step` with an `AccessError` whose message is these lines."""
    return Diagnosis(step, AccessError("\n".join(map(str, lines))))


def _diagnose_connection(
    failure: RequestFailure, has_contact: bool, logged_in: bool
) -> Diagnosis | None:
    """Diagnose a failure of the network, a proxy or TLS. Return None for any other."""
    code, message = failure.problem.code, failure.problem.message
    if isinstance(failure, Unreachable):
        about_ours = CERTIFICATE_REFUSED in message
        return (
            _access_failure(TLS, message, _CERTIFICATE_ADVICE)
            if about_ours
            else _access_failure(TLS, message)
        )
    if code in ("HTTP 495", "HTTP 496"):
        return _access_failure(
            TLS, f"{code}: the client certificate was refused", _CERTIFICATE_ADVICE
        )
    if code == DISCONNECT and not has_contact:
        # Under TLS 1.3 the handshake ends before the server has judged the client.
        cause = "The host closes every connection, as it does when it refuses a certificate."
        return _access_failure(TLS, message, cause, _CERTIFICATE_ADVICE)
    if code == CONNECT and ("[SSL" in message or HANDSHAKE_CUT in message):
        return _access_failure(TLS, message, _NETWORK_ADVICE)
    if code == CONNECT:
        return _access_failure(
            HOST, message, *([] if "HTTPS_PROXY" in message else [_NETWORK_ADVICE])
        )
    if code in ("HTTP 401", "HTTP 403") and not logged_in:
        return _access_failure(HOST, failure.problem, _GATEWAY_ADVICE)
    is_redirect = type(failure) is StopService
    return _access_failure(HOST, failure.problem) if is_redirect or code == "HTTP 407" else None


def _diagnose_refusal(
    failure: RequestFailure, template: QueryTemplate, logged_in: bool
) -> Diagnosis | None:
    """Diagnose a refused login, profile or operation. Return None for any other failure."""
    problem, action = failure.problem, template.dataset.service.action
    if isinstance(failure, FailProfile):
        cause = (
            f"The login works, but this user may not make requests for profile {template.profile}."
        )
        return _access_failure(PROFILE, problem, cause, _PROFILE_ADVICE)
    if not isinstance(failure, Denied):
        return None
    if logged_in and not isinstance(failure, WrongLogin):
        cause = f"The same login works for another call, so {action} is most likely not granted."
        return _access_failure(None, problem, cause, _GRANT_ADVICE)
    if is_in_doubt(failure) and action.lower() in problem.message.lower():
        cause = f"The refusal names {action}, so that operation is most likely not granted."
        return _access_failure(None, problem, cause, _GRANT_ADVICE)
    return _access_failure(LOGIN, problem, *_causes_of_denial(action))


def _causes_of_denial(action: str) -> tuple[str, ...]:
    """Return the lines of a message that lists why CCEE may have denied this operation."""
    return (
        "CCEE gives this one answer for several causes:",
        "- CCEE_USERNAME or CCEE_PASSWORD is wrong. Put a password with spaces or # in quotes.",
        "- CCEE has not authorised the IP address that you call from. A VPN or proxy changes it.",
        f"- The user has not been granted the operation {action}.",
        "- The request went to the wrong address: check CCEE_URL and the job's `environment`.",
        "- The SOAPAction header is wrong: a proxy may have dropped or changed it.",
        "Be careful when you try again: repeated failures may lock the account.",
        _SUPPORT,
    )


def _service_advice(failure: RequestFailure) -> str:
    """Return what the user should do about a used quota, a refused request or another failure."""
    if isinstance(failure, SlowDown):
        return "The quota is used up, perhaps by another of your systems: check again in a minute."
    if isinstance(failure, AskForLess):
        return (
            "The service refuses this request: check the dataset's ids, periods and filters. "
            "If they are right, report it as a bug."
        )
    return (
        "The service gave no usable answer: check again in a few minutes. If it lasts, tell "
        "CCEE's support, with the transaction id if there is one."
    )
