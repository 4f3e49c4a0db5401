"""Finds visible mistakes in a user name or a password. No message shows the value."""

import os
import re
from collections.abc import Iterator

from harvester.job.problems import Problems
from harvester.job.values import fits_xml
from harvester.settings.variables import Variables, is_quoted

_LOGIN = ("CCEE_USERNAME", "CCEE_PASSWORD")
_PLACEHOLDER = re.compile(r"\$[{(](?=\w*_)\w+[})]|\$?\{\{.*\}\}|[$%]CCEE_\w+%?")


def check_login(variables: Variables, problems: Problems) -> None:
    """Report what is surely wrong before it is sent, because failed logins lock the account."""
    for name in _LOGIN:
        source = variables.given_as.get(name, name)
        if mistake := _mistake_in(variables.values.get(name, ""), name):
            problems.add(source, mistake)


def login_hints(variables: Variables) -> Iterator[str]:
    """Describe what may be wrong, but may also be a real part of the value."""
    for name in _LOGIN:
        value, source = variables.values.get(name, ""), variables.given_as.get(name, name)
        if is_quoted(value.strip()):
            yield (
                f"The value of {source} has quotes around it, and they were sent: remove them,"
                " unless they are part of it (`docker --env-file` keeps quotes)"
            )
        elif value != value.strip():
            yield (
                f"The value of {source} starts or ends with a space, which was sent: remove it,"
                " unless it is part of the password"
            )


def _mistake_in(value: str, name: str) -> str | None:
    """Describe what is certainly wrong with the value of the setting `name`, or return None."""
    if not fits_xml(value):
        return "holds a character that XML cannot carry: type it again"
    if re.search("[\r\n]", value):
        return "has more than one line: keep only the value"
    if re.match(r"(export )?CCEE_\w+ ?=", value):
        return "holds a whole NAME=value line: keep only the value"
    if _PLACEHOLDER.fullmatch(value):
        return "holds a placeholder that was not replaced: check that the secret exists"
    # os.path, because Path.is_file raises for a name that is too long.
    if value.startswith("/") and os.path.isfile(value):  # noqa: PTH113
        return f"holds the path of a file: to read that file, give its path in {name}_FILE"
    return None
