"""Turns a connection error into a `RequestFailure` whose message gives the cause and the remedy.

Where the cause is not certain, the message quotes the library's own error.
"""

import ssl
from collections.abc import Iterator
from typing import Any

import aiohttp
from aiohttp.connector import Connection
from aiohttp.http_exceptions import HttpProcessingError

from harvester.client.problems import Denied, Problem, RequestFailure, TryAgain, Unreachable
from harvester.settings.certificate import CertificateRefused
from harvester.settings.proxy import Proxy

CONNECT, DISCONNECT, TIMEOUT, TLS = "connect", "disconnect", "timeout", "tls"
CERTIFICATE_REFUSED = "refused the client certificate"
HANDSHAKE_CUT = "closed the connection during the TLS handshake"

_TLS_CAUSES = {
    "UNSAFE_LEGACY_RENEGOTIATION": (
        "the server, or a proxy that inspects TLS, lacks secure renegotiation (RFC 5746)"
    ),
    "HANDSHAKE_FAILURE": "most likely there is no cipher in common with the server or a proxy",
    "INSUFFICIENT_SECURITY": "there is no cipher in common with the server or a proxy",
    "KEY_TOO_SMALL": "the server, or a proxy that inspects TLS, uses a key too weak to accept",
    "PROTOCOL_VERSION": "the server, or a proxy that inspects TLS, lacks TLS 1.2 or later",
    "UNSUPPORTED_PROTOCOL": "the server, or a proxy that inspects TLS, lacks TLS 1.2 or later",
    "WRONG_VERSION_NUMBER": "the server at that address does not use TLS",
}


class Connector(aiohttp.TCPConnector):
    async def connect(self, *arguments: Any, **keywords: Any) -> Connection:
        """Connect, and raise `TryAgain` with the proxy as the cause if it closes the connection.

        Otherwise it would look as if the host had closed it, which suggests a refused certificate.
        """
        try:
            return await super().connect(*arguments, **keywords)
        except aiohttp.ClientConnectorError:
            raise
        except (aiohttp.ServerDisconnectedError, aiohttp.ClientOSError) as error:
            message = f"the proxy closed the connection ({_error_text(error)}): check HTTPS_PROXY"
            raise TryAgain(Problem(CONNECT, message)) from None


def failure_for(error: Exception, url: str, proxy: Proxy | None, timeout: float) -> RequestFailure:
    """Return the `RequestFailure` for an error of aiohttp or the system, worded for the user.

    It is `Unreachable` for a permanent TLS failure, `Denied` if the proxy wants a login, and
    otherwise `TryAgain`. `url` and `timeout` are used only in the message.
    """
    where = url + (" through the proxy" if proxy else "")
    if isinstance(error, aiohttp.ClientHttpProxyError):
        return _proxy_failure(error)
    if proxy and _failed_at(error, proxy):
        cause = f"cannot connect to the proxy {proxy.url} ({_error_text(error)})"
        return TryAgain(
            Problem(CONNECT, f"{cause}: check HTTPS_PROXY, and its http:// or https://")
        )
    if message := _tls_message(error, where):
        return Unreachable(Problem(TLS, message))
    if isinstance(error, aiohttp.ClientConnectorError):
        if isinstance(error.os_error, ConnectionResetError):
            causes = "a firewall, a proxy, no cipher in common or an unknown client certificate"
            message = f"{where} {HANDSHAKE_CUT}, which may be due to {causes}"
            return TryAgain(Problem(CONNECT, message))
        return TryAgain(Problem(CONNECT, f"cannot connect to {where} ({_error_text(error)})"))
    if isinstance(error, aiohttp.ConnectionTimeoutError):
        return TryAgain(Problem(CONNECT, f"cannot connect to {where} (timed out)"))
    if isinstance(error, TimeoutError):
        return TryAgain(Problem(TIMEOUT, f"no whole reply within {timeout:g} s"))
    if isinstance(error, aiohttp.ClientResponseError | HttpProcessingError):
        # What follows the colon is the header itself, which may be a session's cookie.
        cause = error.message.partition(":")[0]
        message = f"the reply's HTTP headers cannot be read ({cause}), from {where}"
        return TryAgain(Problem("unreadable", message))
    message = f"the connection to {where} closed before the reply was whole ({_error_text(error)})"
    return TryAgain(Problem(DISCONNECT, message))


def _failed_at(error: Exception, proxy: Proxy) -> bool:
    """Return True if the connection that failed was the one to the proxy."""
    if not isinstance(error, aiohttp.ClientConnectorError):
        return False
    return (error.host, error.port) == (proxy.host, proxy.port)


def _proxy_failure(error: aiohttp.ClientHttpProxyError) -> RequestFailure:
    """Return `Denied` for a proxy's HTTP 407, and `TryAgain` for any other status, with advice."""
    answered = f"the proxy answered HTTP {error.status}"
    if error.status != 407:
        remedy = "check HTTPS_PROXY, or ask your network team to let this host through"
        return TryAgain(Problem(CONNECT, f"{answered}: {remedy}"))
    offered = " ".join(error.headers.getall("Proxy-Authenticate", ())) if error.headers else ""
    remedy = "check the login in HTTPS_PROXY, as in http://user:password@host:port"
    if offered and "basic" not in offered.lower():
        remedy = (
            f"it takes only a {offered.split()[0]} login, and ours is Basic."
            " Point HTTPS_PROXY to a local relay such as Px or Cntlm"
        )
    return Denied(Problem(CONNECT, f"{answered}: {remedy}"))


def _tls_message(error: Exception, where: str) -> str | None:
    """Describe a permanent TLS failure with the server `where`. Return None for any other error."""
    for cause in _causes(error):
        if isinstance(cause, ssl.SSLCertVerificationError):
            return (
                f"the certificate of {where} is not trusted"
                f" ({getattr(cause, 'verify_message', cause)}): check CCEE_URL, or put your"
                " network's root certificate in CCEE_CA_BUNDLE"
            )
        reason = str(getattr(cause, "reason", "")) if isinstance(cause, ssl.SSLError) else ""
        names_ours = "ALERT" in reason and ("CERTIFICATE" in reason or "UNKNOWN_CA" in reason)
        if names_ours or isinstance(cause, CertificateRefused):
            return f"{where} {CERTIFICATE_REFUSED} ({reason}): check CCEE_CERTIFICATE"
        for sign, meaning in _TLS_CAUSES.items():
            if sign in reason:
                remedy = "Check CCEE_URL, or ask your network team"
                return f"no TLS session with {where} ({reason}): {meaning}. {remedy}"
    return None


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    """Yield the error, and then each error in its chain of `__cause__`."""
    while error is not None:
        yield error
        error = error.__cause__


def _error_text(error: Exception) -> str:
    """Return a short text for a connection error, which prefers the operating system's own."""
    if isinstance(error, aiohttp.ServerDisconnectedError):
        return "Server disconnected"  # its own text may be half a reply
    return str(getattr(error, "os_error", error)) or type(error).__name__
