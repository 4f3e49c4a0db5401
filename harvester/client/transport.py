"""Posts requests over HTTPS, and turns every aiohttp exception into a `RequestFailure`."""

import ssl
import time
import zlib
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC
from email.utils import parsedate_to_datetime
from importlib.metadata import version

import aiohttp
from aiohttp.http_exceptions import HttpProcessingError

from harvester.catalog.model import Service
from harvester.client.connection_errors import Connector, failure_for
from harvester.client.problems import FailQuery, Problem, TryAgain
from harvester.settings.proxy import Proxy

MAX_REPLY_BYTES = 32 * 2**20
MAX_HEADER_BYTES = 256 * 2**10
"""A gateway's cookies and policies can exceed aiohttp's default limit of 8 KiB."""
_GZIP_MEMBER = b"\x1f\x8b"
_CHUNK_BYTES = 16 * 2**10


def _too_large() -> FailQuery:
    """Return the error for a reply that is larger than `MAX_REPLY_BYTES`."""
    limit = MAX_REPLY_BYTES // 2**20
    return FailQuery(Problem("limit", f"a reply is over {limit} MiB: set a smaller page_size"))


@dataclass(frozen=True)
class Response:
    """An HTTP response whose `payload` may still be compressed."""

    status: int
    retry_after: float | None
    encoding: str
    payload: bytes
    date: float | None = None
    """The reply's `Date` header in seconds since 1970, or None if it is absent or unreadable."""

    def body(self) -> bytes:
        """Return the decompressed payload. Raise a `RequestFailure` if it is damaged or too big.

        Replies are decompressed here, one at a time, so that their full sizes do not add up in
        memory.
        """
        if self.encoding in ("", "identity"):
            return self.payload
        try:
            return _decompressed(self.payload)
        except zlib.error:
            problem = Problem("unreadable", "the reply's compression is damaged or unknown")
            raise TryAgain(problem) from None


def _decompressed(payload: bytes) -> bytes:
    """Decompress a zlib stream, or every member of a gzip body.

    Raise `FailQuery` if the result is over the size limit, and `zlib.error` if the data is damaged.
    """
    parts, room, position = list[bytes](), MAX_REPLY_BYTES, 0
    while position == 0 or payload.startswith(_GZIP_MEMBER, position):
        member = zlib.decompressobj(zlib.MAX_WBITS | 32)
        while not member.eof:
            # zlib copies all the input that follows a member, so it gets a little at a time.
            if not (chunk := payload[position : position + _CHUNK_BYTES]):
                raise zlib.error("the stream is cut short")
            parts.append(member.decompress(chunk, room + 1))
            if (room := room - len(parts[-1])) < 0:
                raise _too_large()
            position += len(chunk) - len(member.unused_data)
    return b"".join(parts)


class Transport:
    def __init__(
        self, url: str, tls: ssl.SSLContext | None, proxy: str | None, timeout: float
    ) -> None:
        self._url = url
        self._proxy = Proxy.at(proxy) if proxy else None
        self._timeout = timeout
        self._session = aiohttp.ClientSession(
            # No limit here: the timeout would run while a request queued for a connection.
            connector=Connector(ssl=tls or True, limit=0, keepalive_timeout=75),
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
            max_line_size=MAX_HEADER_BYTES,
            max_field_size=MAX_HEADER_BYTES,
        )

    async def close(self) -> None:
        await self._session.close()

    async def post(self, service: Service, envelope: bytes) -> Response:
        """Post an envelope once. Return a response of any status, or raise a `RequestFailure`."""
        try:
            async with self._session.post(
                self._url + service.path,
                data=envelope,
                headers={"SOAPAction": service.action},
                proxy=self._proxy.url if self._proxy else None,
                proxy_headers=self._proxy.headers if self._proxy else None,
                allow_redirects=False,
            ) as response:
                return Response(
                    status=response.status,
                    retry_after=_seconds(response.headers.get("Retry-After", "")),
                    encoding=response.headers.get("Content-Encoding", "").strip().lower(),
                    payload=await _read(response),
                    date=_http_date(response.headers.get("Date", "")),
                )
        except (aiohttp.ClientError, HttpProcessingError, OSError) as error:
            raise failure_for(error, self._url, self._proxy, self._timeout) from None


async def _read(response: aiohttp.ClientResponse) -> bytes:
    """Read the whole payload, or raise `FailQuery` if it is over the size limit."""
    if (response.content_length or 0) > MAX_REPLY_BYTES:
        raise _too_large()
    parts, size = [], 0
    async for part in response.content.iter_any():
        parts.append(part)
        if (size := size + len(part)) > MAX_REPLY_BYTES:
            raise _too_large()
    return b"".join(parts)


def _seconds(retry_after: str) -> float | None:
    """Return the seconds to wait for a `Retry-After` header, which is a number or a date.

    Return None if the header is empty or cannot be read.
    """
    if not retry_after:
        return None
    with suppress(ValueError):
        return max(0.0, float(retry_after))
    moment = _http_date(retry_after)
    return None if moment is None else max(0.0, moment - time.time())


def _http_date(text: str) -> float | None:
    """Return an HTTP date in seconds since 1970, or None if it cannot be read."""
    try:
        moment = parsedate_to_datetime(text)
        # An HTTP date with no zone is in UTC, not in this machine's zone.
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    except (ValueError, OverflowError):
        return None
