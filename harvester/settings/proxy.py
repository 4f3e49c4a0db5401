"""A proxy's address, with its login as people type it."""

import re
from base64 import b64encode
from contextlib import suppress
from dataclasses import dataclass, field
from urllib.parse import unquote_to_bytes, urlsplit

from harvester.errors import JobError

# Up to the last `@`, so that no symbol in a login needs encoding.
_PARTS = re.compile(r"(?is)(https?)://(?:([^:]*)(?::(.*))?@)?([\w.:\[\]-]+)/?")


@dataclass(frozen=True)
class Proxy:
    scheme: str
    host: str
    port: int
    user: str = field(default="", repr=False)
    password: str = field(default="", repr=False)
    """Both as typed, which may be percent-encoded."""

    @classmethod
    def at(cls, address: str) -> "Proxy":
        """The address is never quoted: it may hold a password."""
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
        """Without the login."""
        return f"{self.scheme}://{f'[{self.host}]' if ':' in self.host else self.host}:{self.port}"

    @property
    def headers(self) -> dict[str, str]:
        if not self.user:
            return {}
        login = unquote_to_bytes(f"{self.user}:{self.password}".encode("utf-8", "surrogateescape"))
        with suppress(UnicodeError):  # Basic logins are Latin-1 by custom, where that will do
            login = login.decode().encode("latin-1")
        return {"Proxy-Authorization": f"Basic {b64encode(login).decode()}"}
