"""Reads the variables that hold the settings from the environment, `.env` and secret files."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from harvester.job.files import MIB, QUOTES, decode, path_of, read_bytes
from harvester.job.problems import Mistake, Problems
from harvester.settings.env_file import read_env_file

VARIABLES = {
    "CCEE_USERNAME": "the system user's name",
    "CCEE_PASSWORD": "the system user's password",
    "CCEE_PERFIL": "the code of the profile that makes the requests (codigoPerfilAgente)",
    "CCEE_CERTIFICATE": "the path of your .pfx, .p12 or PEM certificate",
    "CCEE_CERTIFICATE_PASSWORD": "the certificate's password",
    "CCEE_CERTIFICATE_KEY": "the key file, if a PEM key is in a separate file",
    "CCEE_CA_BUNDLE": "root certificates to trust, in addition to the system's",
    "CCEE_URL": "a base URL to use in place of the environment's",
    "HARVESTER_PUBLISH": "a folder or URI to mirror the datasets to",
    "HARVESTER_DATABASE": "the URL of a database to load the datasets into",
    "HARVESTER_STATE_DIR": "the folder of the quota ledger",
    "HTTPS_PROXY": "the proxy to go through",
    "NO_PROXY": "hosts to reach without the proxy",
}
SECOND_FORMS = {
    "CCEE_USERNAME": "CCEE_USERNAME_FILE",
    "CCEE_PASSWORD": "CCEE_PASSWORD_FILE",
    "CCEE_CERTIFICATE": "CCEE_CERTIFICATE_BASE64",
    "CCEE_CERTIFICATE_PASSWORD": "CCEE_CERTIFICATE_PASSWORD_FILE",
    "HARVESTER_DATABASE": "HARVESTER_DATABASE_FILE",
}
"""The settings that a second variable can give in another form."""

MAX_SECRET_BYTES = 1 * MIB

_NAMES = {*VARIABLES, *SECOND_FORMS.values()}
# A quote may be a real part of these, so only `.env` removes a pair of them.
_KEEP_QUOTES = ("CCEE_USERNAME", "CCEE_PASSWORD", "CCEE_CERTIFICATE_PASSWORD")
_SURELY_A_PATH = re.compile(r"^(/[\w.-]+|\.\.?|~|[A-Za-z]:|\$\{?[A-Z_]+\}?)[\\/]|\.txt$")


@dataclass(frozen=True, repr=False)
class Variables:
    values: dict[str, str]
    """The values that are not blank. That of `NAME_FILE` is the file's text, under `NAME`."""
    given_as: dict[str, str]
    """For each value that was read from a file, the `NAME_FILE` variable that named the file."""


def read_variables(environ: Mapping[str, str], folder: Path, problems: Problems) -> Variables:
    """Read every setting. The environment wins over the `.env` file in `folder`."""
    from_environment = {name: value for name, value in environ.items() if _is_setting(name)}
    from_environment |= {
        name.upper(): environ[name] for name in ("https_proxy", "no_proxy") if environ.get(name)
    }
    # os.path, because Path.is_file raises in a folder that cannot be searched.
    has_file = os.path.isfile(folder / ".env")  # noqa: PTH113
    from_file = read_env_file(folder / ".env", _is_setting, problems) if has_file else {}
    found = from_file | from_environment
    values = {name: text for name, value in found.items() if (text := _cleaned(name, value))}

    given_as = {}
    for name, second in SECOND_FORMS.items():
        if name in values and second in values:
            _keep_one_form(values, (name, second), from_environment, problems)
        if second.endswith("_FILE") and second in values:
            given_as[name] = second
            with problems.at(second):
                if text := _cleaned(name, _read_secret(values.pop(second), folder)):
                    values[name] = text
    return Variables(values, given_as)


def _is_setting(name: str) -> bool:
    return name in _NAMES or name.startswith("AWS_")


def _cleaned(name: str, value: str) -> str:
    """Remove what a shell, an editor or `docker --env-file` leaves around a value."""
    text = "\n".join(line for line in re.split("[\r\n]", value.lstrip("\ufeff")) if line.strip())
    if name.endswith("PASSWORD"):
        return text
    text = text.strip()
    return text[1:-1].strip() if name not in _KEEP_QUOTES and is_quoted(text) else text


def is_quoted(text: str) -> bool:
    return len(text) > 1 and text[0] in QUOTES and text[-1] in QUOTES


def _keep_one_form(
    values: dict[str, str],
    forms: tuple[str, str],
    from_environment: Mapping[str, str],
    problems: Problems,
) -> None:
    """Of two variables for one setting, keep the one that the environment sets."""
    from_file = [name for name in forms if name not in from_environment]
    if len(from_file) != 1:
        place = ".env" if from_file else "the environment"
        problems.add("", f"{forms[0]} and {forms[1]} are both set in {place}: remove one of them")
    del values[from_file[-1] if from_file else forms[1]]


def _read_secret(text: str, folder: Path) -> str:
    try:
        return decode(read_bytes(path_of(text, folder), MAX_SECRET_BYTES))
    except Mistake as mistake:
        # People put the secret itself in the `_FILE` variable, so only a sure path is shown.
        if os.path.lexists(folder / text) or _SURELY_A_PATH.search(text):
            raise Mistake(f"{text}: {mistake}") from None
        raise Mistake(
            "no such file: give the path of the file that holds the value, not the value"
        ) from None
