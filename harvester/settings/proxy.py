"""Parses a proxy's address, whose login may or may not be percent-encoded."""

import re
from base64 import b64encode
from contextlib import suppress
from dataclasses import dataclass, field
from urllib.parse import unquote_to_bytes, urlsplit

from harvester.errors import JobError

# The login extends to the last `@`, so that its symbols need no encoding.
_PARTS = re.compile(r"(?is)(https?)://(?:([^:]*)(?::(.*))?@)?([\w.:\[\]-]+)/?")


@dataclass(frozen=True)
class Proxy:
    scheme: str
    host: str
    port: int
    user: str = field(default="", repr=False)
    password: str = field(default="", repr=False)
    """The user and the password are kept as typed, so they may be percent-encoded."""

    @classmethod
    def at(cls, address: str) -> "Proxy":
        """Parse an address. The error never quotes it, because it may hold a password."""
        with suppress(ValueError):
            if parts := _PARTS.fullmatch(address):
                scheme, user, password, place = parts.groups("")
                split, scheme = urlsplit(f"//{place}"), scheme.lower()
                if split.hostname and split.port != 0:
                    port = split.port or (443 if scheme == "https" else 80)
                    return cls(scheme, split.hostname, port, user, password)
        raise JobError(
            "HTTPS_PROXY is not a proxy's address: write http://host:port or"
            " http://user:password@host:port. SOCKS and .pac scripts cannot be used"
        )

    @property
    def url(self) -> str:
        """The proxy's address without the login."""
        return f"{self.scheme}://{f'[{self.host}]' if ':' in self.host else self.host}:{self.port}"

    @property
    def headers(self) -> dict[str, str]:
        """The header that logs in to the proxy, or nothing if it has no login."""
        if not self.user:
            return {}
        login = unquote_to_bytes(f"{self.user}:{self.password}".encode("utf-8", "surrogateescape"))
        with suppress(UnicodeError):  # Basic logins usually use Latin-1, where it fits.
            login = login.decode().encode("latin-1")
        return {"Proxy-Authorization": f"Basic {b64encode(login).decode()}"}
