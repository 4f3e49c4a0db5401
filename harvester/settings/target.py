"""Decides which server a job's requests go to, from its `environment` and CCEE_URL."""

import re
from dataclasses import dataclass
from ipaddress import ip_address
from pathlib import Path
from typing import Protocol
from urllib.parse import SplitResult, urlsplit

from harvester.errors import JobError
from harvester.job.model import Environment

CCEE_HOSTS = {"production": "servicos.ccee.org.br", "pilot": "piloto-servicos.ccee.org.br"}


class _HasUrl(Protocol):
    @property
    def url(self) -> str | None: ...


@dataclass(frozen=True)
class Target:
    """The server that a job calls."""

    url: str | None
    """The base URL, with no trailing slash. None means that the built-in sandbox is started."""
    origin: str
    """The source of the data: sandbox, production, pilot or another host's name."""
    default_output: Path
    is_ccee: bool
    host: str
    port: int
    """0 for the built-in sandbox, which takes any free one."""


_BUILT_IN = Target(None, "sandbox", Path("output", "sandbox"), False, "127.0.0.1", 0)


def resolve_target(environment: Environment, settings: _HasUrl) -> Target:
    """Return the server for an environment.

    CCEE_URL replaces the usual address. A sandbox job accepts it only if it is a loopback address.
    """
    if environment == "sandbox" and not _names_loopback(settings.url or ""):
        return _BUILT_IN
    parts = _checked(settings.url or f"https://{CCEE_HOSTS[environment]}")
    host = (parts.hostname or "").rstrip(".")
    ccee = next((name for name, known in CCEE_HOSTS.items() if known == host), None)
    known_origin = "sandbox" if is_loopback(host) else ccee
    return Target(
        url=f"{parts.scheme}://{parts.netloc.lower()}{parts.path.rstrip('/')}",
        origin=known_origin or host,
        default_output=Path("output", known_origin or environment),
        is_ccee=ccee is not None,
        host=host,
        port=parts.port or (443 if parts.scheme == "https" else 80),
    )


def is_loopback(host: str) -> bool:
    try:
        address = ip_address(host)
    except ValueError:
        return host.lower().rstrip(".") == "localhost"
    return (getattr(address, "ipv4_mapped", None) or address).is_loopback


def _names_loopback(url: str) -> bool:
    try:
        return is_loopback(urlsplit(url if "//" in url else f"//{url}").hostname or "")
    except ValueError:
        return False


def _checked(url: str) -> SplitResult:
    """Parse CCEE_URL or raise JobError. The error never quotes it, as it may hold a password."""
    if "@" in url:
        raise JobError("CCEE_URL holds a user or password: use CCEE_USERNAME and CCEE_PASSWORD")
    parts = _split(url)
    if parts is None or parts.scheme not in ("http", "https") or parts.query or parts.fragment:
        raise JobError("CCEE_URL is not a base URL: write https://host or https://host:port")
    if parts.scheme == "http" and not is_loopback(parts.hostname or ""):
        raise JobError("CCEE_URL would send the password unencrypted: use https")
    return parts


def _split(url: str) -> SplitResult | None:
    """Split a URL into its parts, or return None if it is malformed."""
    try:
        parts = urlsplit(url)
        whole = re.fullmatch(r"[\w.:-]+", parts.hostname or "") and parts.port != 0
    except ValueError:
        return None
    return parts if whole and url.isprintable() and " " not in url else None
