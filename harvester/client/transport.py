"""HTTPS. Nothing above this module sees an aiohttp exception."""

import ssl
import time
import zlib
from contextlib import suppress
from dataclasses import dataclass
from email.utils import parsedate_to_datetime
from importlib.metadata import version

import aiohttp

from harvester.catalog.model import Service
from harvester.client.problems import Denied, FailQuery, Problem, Setback, TryAgain, Unreachable

MAX_REPLY_BYTES = 32 * 2**20
CONNECT, DISCONNECT, TIMEOUT = "connect", "disconnect", "timeout"
_CERTIFICATE_ALERTS = ("CERTIFICATE", "UNKNOWN_CA", "HANDSHAKE_FAILURE", "ACCESS_DENIED")


def _too_large() -> FailQuery:
    limit = MAX_REPLY_BYTES // 2**20
    return FailQuery(Problem("limit", f"a reply is over {limit} MiB: set a smaller page_size"))


@dataclass(frozen=True)
class Response:
    status: int
    retry_after: float | None
    encoding: str
    payload: bytes

    def body(self) -> bytes:
        """Unpacked here, one reply at a time, so that many small bombs cannot add up."""
        if self.encoding in ("", "identity"):
            return self.payload
        unpacker = zlib.decompressobj(zlib.MAX_WBITS | 32)
        with suppress(zlib.error):
            body = unpacker.decompress(self.payload, MAX_REPLY_BYTES + 1)
            if len(body) > MAX_REPLY_BYTES:
                raise _too_large()
            if unpacker.eof:
                return body
        raise TryAgain(Problem("unreadable", "the reply's compression is damaged or unknown"))


class Transport:
    def __init__(
        self, url: str, tls: ssl.SSLContext | None, proxy: str | None, timeout: float
    ) -> None:
        self._url = url
        self._proxy = proxy
        self._timeout = timeout
        self._session = aiohttp.ClientSession(
            # No limit here: the timeout would run while a request queued for a connection.
            connector=aiohttp.TCPConnector(ssl=tls or True, limit=0, keepalive_timeout=75),
            timeout=aiohttp.ClientTimeout(
                total=timeout, connect=min(timeout / 2, 30) + timeout / 4
            ),
            headers={
                "Content-Type": "text/xml; charset=utf-8",
                "Accept-Encoding": "gzip",
                "User-Agent": f"ccee-harvester/{version('ccee-harvester')}",
            },
            auto_decompress=False,
            read_bufsize=2**20,
        )

    async def close(self) -> None:
        await self._session.close()

    async def post(self, service: Service, envelope: bytes) -> Response:
        try:
            async with self._session.post(
                self._url + service.path,
                data=envelope,
                headers={"SOAPAction": service.action},
                proxy=self._proxy,
                allow_redirects=False,
            ) as response:
                return Response(
                    response.status,
                    _seconds(response.headers.get("Retry-After", "")),
                    response.headers.get("Content-Encoding", "").strip().lower(),
                    await _read(response),
                )
        except (aiohttp.ClientError, OSError) as error:
            raise self._setback(error) from None

    def _setback(self, error: Exception) -> Setback:
        if isinstance(error, aiohttp.ClientConnectorCertificateError):
            cause = getattr(error.certificate_error, "verify_message", error.certificate_error)
            message = (
                f"the certificate of {self._url} is not trusted ({cause}): check CCEE_URL, or "
                "put your network's root certificate in CCEE_CA_BUNDLE"
            )
            return Unreachable(Problem("tls", message))
        if alert := _certificate_alert(error):
            message = (
                f"{self._url} refused the client certificate ({alert}): check CCEE_CERTIFICATE"
            )
            return Unreachable(Problem("tls", message))
        if isinstance(error, aiohttp.ClientHttpProxyError):
            problem = Problem(CONNECT, f"the proxy answered HTTP {error.status}: check HTTPS_PROXY")
            return Denied(problem) if error.status == 407 else TryAgain(problem)
        if isinstance(error, aiohttp.ClientConnectorError | aiohttp.ConnectionTimeoutError):
            return TryAgain(self._connect_problem(error))
        if isinstance(error, TimeoutError):
            return TryAgain(Problem(TIMEOUT, f"no whole reply within {self._timeout:g} s"))
        return TryAgain(Problem(DISCONNECT, "the connection closed before the reply was whole"))

    def _connect_problem(self, error: Exception) -> Problem:
        cause = getattr(error, "os_error", None)
        if isinstance(cause, ConnectionResetError):
            return Problem(DISCONNECT, "the connection closed during the TLS handshake")
        where = self._url + (" through the proxy" if self._proxy else "")
        return Problem(CONNECT, f"cannot connect to {where} ({cause or 'timed out'})")


async def _read(response: aiohttp.ClientResponse) -> bytes:
    if (response.content_length or 0) > MAX_REPLY_BYTES:
        raise _too_large()
    parts, size = [], 0
    async for part in response.content.iter_any():
        parts.append(part)
        if (size := size + len(part)) > MAX_REPLY_BYTES:
            raise _too_large()
    return b"".join(parts)


def _certificate_alert(error: BaseException | None) -> str | None:
    while error is not None:
        reason = str(getattr(error, "reason", "")) if isinstance(error, ssl.SSLError) else ""
        if "ALERT" in reason and any(word in reason for word in _CERTIFICATE_ALERTS):
            return reason
        error = error.__cause__
    return None


def _seconds(retry_after: str) -> float | None:
    if not retry_after:
        return None
    with suppress(ValueError):
        return max(0.0, float(retry_after))
    with suppress(ValueError, OverflowError):
        return max(0.0, parsedate_to_datetime(retry_after).timestamp() - time.time())
    return None
