"""Loads credentials and addresses from the environment or a `.env` file, never from a job."""

import os
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote, urlsplit

from platformdirs import user_state_path

from harvester.catalog.model import ID_LISTS
from harvester.errors import JobError
from harvester.job.files import path_of
from harvester.job.ids import parse_id
from harvester.job.problems import Mistake, Problems
from harvester.settings.login import check_login, login_hints
from harvester.settings.proxy import Proxy
from harvester.settings.target import Target, is_loopback
from harvester.settings.text_forms import is_certificate_text
from harvester.settings.variables import SECOND_FORMS, VARIABLES, read_variables


def _default_state_dir() -> Path | None:
    """Return None for an account with no home folder, such as a container's."""
    with suppress(RuntimeError, KeyError, ValueError, OSError):
        folder = user_state_path("ccee-harvester", appauthor=False)
        # Older versions of platformdirs leave the `~` in place.
        return folder if folder.is_absolute() else None
    return None


@dataclass(frozen=True)
class Settings:
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    perfil: int | None = None
    certificate: Path | None = None
    certificate_base64: bytes | None = field(default=None, repr=False)
    certificate_password: str | None = field(default=None, repr=False)
    certificate_key: Path | None = None
    ca_bundle: Path | None = None
    # An address can hold a password too.
    url: str | None = field(default=None, repr=False)
    publish: str | None = field(default=None, repr=False)
    database: str | None = field(default=None, repr=False)
    aws: Mapping[str, str] = field(default_factory=dict, repr=False, hash=False)
    """Every `AWS_*` variable that is not blank."""
    state_dir: Path | None = field(default_factory=_default_state_dir)
    proxy: str | None = field(default=None, repr=False)
    no_proxy: str | None = None
    folder: Path = Path()
    """The folder in which `.env` was looked for."""
    given_as: Mapping[str, str] = field(default_factory=dict, hash=False)
    """For each setting that was read from a file, the `NAME_FILE` variable that named the file."""
    login_hints: tuple[str, ...] = ()
    """What to tell the user if the login is refused."""

    @property
    def secrets(self) -> tuple[str, ...]:
        """The values that must never be shown. The longest is first, as one may contain another."""
        found = [self.password, self.certificate_password]
        found += [self.aws.get("AWS_SECRET_ACCESS_KEY"), self.aws.get("AWS_SESSION_TOKEN")]
        for address in (self.proxy, self.url, self.publish, self.database):
            if match := re.match(r"(?s)[\w+]+://[^:]*:(.+)@", address or ""):
                found += [match[1], unquote(match[1])]
        return tuple(sorted(dict.fromkeys(filter(None, found)), key=len, reverse=True))

    def require_login(self, target: Target, *, needs_perfil: bool = False) -> None:
        """Raise a JobError that names every setting that the login lacks.

        Pass `needs_perfil` for a job that names no profile.
        """
        if target.url is None:
            return
        has_certificate = self.certificate or self.certificate_base64
        present = {
            "CCEE_USERNAME": self.username,
            "CCEE_PASSWORD": self.password,
            "CCEE_PERFIL": self.perfil or not needs_perfil,
            "CCEE_CERTIFICATE": has_certificate or target.url.startswith("http://"),
        }
        if missing := [self._not_set(name) for name in present if not present[name]]:
            raise JobError(*missing, self._where_to_set())

    def require_state_dir(self) -> Path:
        if self.state_dir is None:
            raise JobError(
                "this account has no home folder to keep the quota ledger in: set"
                " HARVESTER_STATE_DIR to a writable folder"
            )
        return self.state_dir

    def proxy_for(self, url: str) -> str | None:
        """Return the proxy to use for a URL.

        None if there is none, or for loopback and NO_PROXY.
        """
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

    def _not_set(self, name: str) -> str:
        if name in self.given_as:
            return f"{self.given_as[name]} names an empty file: it must hold {VARIABLES[name]}"
        other = f" (or set {SECOND_FORMS[name]})" if name in SECOND_FORMS else ""
        return f"{name} is not set: {VARIABLES[name]}{other}"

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
    """Read the settings from `environ` and the `.env` in `folder`, and raise for all mistakes."""
    problems = Problems()
    base = Path(folder or "")
    variables = read_variables(os.environ if environ is None else environ, base, problems)
    check_login(variables, problems)
    values = variables.values
    certificate_text = values.get("CCEE_CERTIFICATE_BASE64")

    def path(name: str) -> Path | None:
        with problems.at(name):
            return _path(name, values[name], base) if name in values else None
        return None

    settings = Settings(
        username=values.get("CCEE_USERNAME"),
        password=values.get("CCEE_PASSWORD"),
        perfil=_perfil(values.get("CCEE_PERFIL"), problems),
        certificate=path("CCEE_CERTIFICATE"),
        certificate_base64=certificate_text.encode(errors="replace") if certificate_text else None,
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
        given_as=variables.given_as,
        login_hints=tuple(login_hints(variables)),
    )
    problems.raise_any()
    return settings


def _perfil(text: str | None, problems: Problems) -> int | None:
    try:
        return None if text is None else int(parse_id(text, ID_LISTS["perfis"]))
    except Mistake:
        # The value is not shown, because it may be the password, pasted on the wrong line.
        problems.add("CCEE_PERFIL", "is not a profile's code: write one whole number, in digits")
        return None


def _path(name: str, text: str, folder: Path) -> Path:
    if is_certificate_text(text) or len(text) > 1000:
        remedy = ": those go in CCEE_CERTIFICATE_BASE64" if "CERTIFICATE" in name else ""
        raise Mistake(f"takes the path of a file, not its contents{remedy}")
    return path_of(text, folder)


def _with_scheme(proxy: str | None) -> str | None:
    return proxy if not proxy or re.match(r"\w+://", proxy) else f"http://{proxy}"
