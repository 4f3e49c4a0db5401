"""Reads a `.env` file, and keeps each value as it was typed.

python-dotenv is not used. It would turn the `\\n` of `"C:\\novo\\a.pfx"` into a line end, cut a
password at ` #`, and drop one that starts with a quote.
"""

import re
from collections.abc import Callable
from pathlib import Path

from harvester.job.files import INVISIBLE, MIB, decode, read_bytes
from harvester.job.problems import Mistake, Problems

MAX_ENV_BYTES = 1 * MIB

_LINE = re.compile(r"(?:export\s+|set\s+|\$env:)?(\w+)\s*(=?)(.*)", re.IGNORECASE)
_WRAPPED = re.compile(r"""CCEE_CERTIFICATE_BASE64 *= *(["'])[A-Za-z0-9+/=\s-]+\1""")
"""Tools print base64 and PEM on several lines, and people paste them between quotes."""
_QUOTED = [
    re.compile(f"({opening})(.*?){closing}(?:\\s+#.*)?")
    for opening, closing in ('""', "''", "\u201c\u201d", "\u2018\u2019")
]


def read_env_file(
    path: Path, is_setting: Callable[[str], bool], problems: Problems
) -> dict[str, str]:
    """Return the values of our settings. The other lines may belong to other programs."""
    values, text = {}, ""
    with problems.at(str(path)):
        text = decode(read_bytes(path, MAX_ENV_BYTES))
    for number, line in enumerate(_WRAPPED.sub(_on_one_line, text).split("\n"), 1):
        match = _LINE.fullmatch(line.strip().lstrip("\ufeff\u200b"))
        if match and is_setting(name := match[1].upper()):
            with problems.at(f"{path}:{number}"):
                if not match[2]:
                    raise Mistake(f"write {name}=value, with an equals sign")
                values[name] = _value(name, match[3] if _is_password(name) else _visible(match[3]))
    return values


def _on_one_line(setting: re.Match[str]) -> str:
    """Join the lines, and add blank ones so that the later lines keep their numbers."""
    return setting[0].replace("\n", "\\n") + "\n" * setting[0].count("\n")


def _is_password(name: str) -> bool:
    return name.endswith("PASSWORD")


def _visible(text: str) -> str:
    return INVISIBLE.sub("", text)


def _value(name: str, written: str) -> str:
    """Return the text after `=` without its quotes or its trailing comment."""
    for form in _QUOTED:
        if quoted := form.fullmatch(written.strip()):
            return _unescaped(quoted[2], quoted[1])
    if not _is_password(name):
        # `C:\Certificados #2\a.pfx` holds no comment.
        return re.split(r"\s#(?=\s|[^\\/]*$)", written, maxsplit=1)[0].strip()
    if re.search(r"\s#\s", written):
        # A wrong guess would cost a login attempt, and accounts lock.
        raise Mistake(
            f"the ` # ` in {name} may or may not start a comment: put the password in quotes"
        )
    return written.strip()


def _unescaped(text: str, quote: str) -> str:
    """Remove backslash escapes, but only if every quote inside the text is escaped."""
    if quote in text and text.count(quote) == text.count("\\" + quote):
        return re.sub(rf"\\([\\{quote}])", r"\1", text)
    return text
