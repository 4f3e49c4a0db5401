"""Credentials and addresses, from the environment or a `.env` file and never from a job."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote, urlsplit

from platformdirs import user_state_path

from harvester.catalog.model import ID_LISTS
from harvester.errors import JobError
from harvester.job.files import path_of
from harvester.job.ids import parse_id
from harvester.job.problems import Mistake, Problems
from harvester.job.values import fits_xml
from harvester.settings.proxy import Proxy
from harvester.settings.target import Target, is_loopback
from harvester.settings.variables import VARIABLES, read_variables


def _default_state_dir() -> Path:
    return user_state_path("ccee-harvester", appauthor=False)


@dataclass(frozen=True)
class Settings:
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    perfil: int | None = None
    certificate: Path | None = None
    certificate_password: str | None = field(default=None, repr=False)
    certificate_key: Path | None = None
    ca_bundle: Path | None = None
    # An address can hold a password too.
    url: str | None = field(default=None, repr=False)
    publish: str | None = field(default=None, repr=False)
    database: str | None = field(default=None, repr=False)
    aws: Mapping[str, str] = field(default_factory=dict, repr=False, hash=False)
    """Every `AWS_*` variable that is not blank."""
    state_dir: Path = field(default_factory=_default_state_dir)
    proxy: str | None = field(default=None, repr=False)
    no_proxy: str | None = None
    folder: Path = Path()
    """Where `.env` was looked for."""

    @property
    def secrets(self) -> tuple[str, ...]:
        """All that must never be shown, longest first so that none is left half hidden."""
        found = [self.password, self.certificate_password]
        found += [self.aws.get("AWS_SECRET_ACCESS_KEY"), self.aws.get("AWS_SESSION_TOKEN")]
        for address in (self.proxy, self.url, self.publish, self.database):
            if match := re.match(r"(?s)[\w+]+://[^:]*:(.+)@", address or ""):
                found += [match[1], unquote(match[1])]
        return tuple(sorted(dict.fromkeys(filter(None, found)), key=len, reverse=True))

    def require_login(self, target: Target, *, needs_perfil: bool = False) -> None:
        """Name every missing setting. `needs_perfil` is for a job that names no profile."""
        if target.url is None:
            return
        present = {
            "CCEE_USERNAME": self.username,
            "CCEE_PASSWORD": self.password,
            "CCEE_PERFIL": self.perfil or not needs_perfil,
            "CCEE_CERTIFICATE": self.certificate or target.url.startswith("http://"),
        }
        missing = [f"{name} is not set: {VARIABLES[name]}" for name in present if not present[name]]
        if missing:
            raise JobError(*missing, self._where_to_set())

    def proxy_for(self, url: str) -> str | None:
        parts = urlsplit(url)
        host = parts.hostname or ""
        if not self.proxy or is_loopback(host):
            return None
        entries = re.split(r"[,;\s]+", (self.no_proxy or "").lower())
        exempt = {entry.lstrip("*.") or entry for entry in entries if entry}
        domains = [".".join(host.split(".")[start:]) for start in range(host.count(".") + 1)]
        if exempt & {"*", *domains, *(f"{domain}:{parts.port or 443}" for domain in domains)}:
            return None
        Proxy.at(self.proxy)  # refuses a bad address before anything is sent
        return self.proxy

    def _where_to_set(self) -> str:
        if not (self.folder / ".env").exists() and (self.folder / ".env.txt").exists():
            return "The editor saved .env as .env.txt: rename it to .env"
        return (
            "Settings come from the environment or from .env in the working folder:"
            " `harvester init` writes a .env.example to copy"
        )


def load_settings(
    environ: Mapping[str, str] | None = None, folder: str | os.PathLike[str] | None = None
) -> Settings:
    problems = Problems()
    base = Path(folder or "")
    values = read_variables(os.environ if environ is None else environ, base, problems).values
    for name in ("CCEE_USERNAME", "CCEE_PASSWORD"):
        if not fits_xml(values.get(name, "")):
            problems.add(name, "holds a character that XML cannot carry: type it again")

    def path(name: str) -> Path | None:
        with problems.at(name):
            return _path(values[name], base) if name in values else None
        return None

    settings = Settings(
        username=values.get("CCEE_USERNAME"),
        password=values.get("CCEE_PASSWORD"),
        perfil=_perfil(values.get("CCEE_PERFIL"), problems),
        certificate=path("CCEE_CERTIFICATE"),
        certificate_password=values.get("CCEE_CERTIFICATE_PASSWORD"),
        certificate_key=path("CCEE_CERTIFICATE_KEY"),
        ca_bundle=path("CCEE_CA_BUNDLE"),
        url=values.get("CCEE_URL"),
        publish=values.get("HARVESTER_PUBLISH"),
        database=values.get("HARVESTER_DATABASE"),
        aws={name: value for name, value in values.items() if name.startswith("AWS_")},
        state_dir=path("HARVESTER_STATE_DIR") or _default_state_dir(),
        proxy=_with_scheme(values.get("HTTPS_PROXY")),
        no_proxy=values.get("NO_PROXY"),
        folder=base,
    )
    problems.raise_any()
    return settings


def _perfil(text: str | None, problems: Problems) -> int | None:
    try:
        return None if text is None else int(parse_id(text, ID_LISTS["perfis"]))
    except Mistake:
        # Not quoted: it may be the password, pasted a line too low.
        problems.add("CCEE_PERFIL", "is not a profile's code: write one whole number, in digits")
        return None


def _path(text: str, folder: Path) -> Path:
    if "-----BEGIN" in text or len(text) > 1000:
        raise Mistake("takes the path of a file, not its contents")
    return path_of(text, folder)


def _with_scheme(proxy: str | None) -> str | None:
    return proxy if not proxy or re.match(r"\w+://", proxy) else f"http://{proxy}"
