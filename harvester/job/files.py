"""Reads users' files in any common encoding, up to a size limit, and interprets their paths."""

import codecs
import os
import re
from pathlib import Path

from harvester.errors import JobError
from harvester.job.problems import Mistake, closest, shown

MIB = 2**20
QUOTES = "\"'\u201c\u201d\u2018\u2019"
INVISIBLE = re.compile("[\u00ad\u200b-\u200f\u202a-\u202e\u2060\ufeff]")
"""The invisible characters that come with text copied from a web page or a Windows dialog."""

_HOME_VARIABLE = re.compile(
    r"^(\$HOME|\$\{HOME\}|\$\(HOME\)|(?i:%(USERPROFILE|HOME)%|\$env:(USERPROFILE|HOME)))(?=[\\/]|$)"
)
# As shells, Kubernetes, templates, PowerShell and cmd write one. `R$` and `c$` are plain names.
_VARIABLE = re.compile(
    r"\$\{[^{}]*\}|\$\([^()]*\)|\{\{[^{}]*\}\}|\$env:\w+|\$[A-Z_][A-Z0-9_]+\b|%[A-Za-z_]\w{2,}%"
)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark begins the same
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_STRAY_BYTES = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(0x80, 0x100)}


def path_of(text: str, folder: Path = Path()) -> Path:
    """Interpret a typed path, relative to `folder`. A backslash separates folders on any system."""
    text = INVISIBLE.sub("", text).strip().strip(QUOTES)
    if not text or re.search("[\x00-\x1f]", text):
        raise Mistake("the path is blank or holds a control character: type it again")
    return _expanded(text.replace("\\", "/"), folder)


def argument_path(path: str | os.PathLike[str], name: str) -> Path:
    """Read a path that was given as the option or argument `name`, perhaps with no shell."""
    try:
        return _expanded(os.fspath(path), Path())
    except Mistake as mistake:
        raise JobError(f"{name}: {mistake}") from None


def _expanded(text: str, folder: Path) -> Path:
    """Put the home folder in place of a leading `~` or `$HOME`, and refuse any other variable.

    No other variable is expanded, because a job from someone else could then show a password.
    """
    text = _HOME_VARIABLE.sub("~", text)
    if (variable := _VARIABLE.search(text)) and not os.path.lexists(folder / text):
        raise Mistake(
            f"{shown(variable[0])} in the path looks like a variable, and variables are not"
            " expanded: write the path in full, or start it with ~ for the home folder"
        )
    # Path.expanduser raises where os.path leaves an unknown `~name` alone.
    expanded = os.path.expanduser(text)  # noqa: PTH111
    if re.match(r"~([\\/]|$)", expanded):
        raise Mistake("this account has no home folder: set HOME, or write the path in full")
    return folder / expanded


def read_bytes(path: Path, limit: int) -> bytes:
    """Read a file of at most `limit` bytes, or raise a `Mistake` with the remedy."""
    try:
        if path.is_dir():
            raise Mistake("is a folder: name a file")
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except FileNotFoundError:
        raise Mistake(f"no such file: {_where_to_look(path)}") from None
    except PermissionError:
        raise Mistake("cannot be opened: check its permissions, or close it in Excel") from None
    except (OSError, ValueError) as error:
        raise Mistake(f"cannot be read: {getattr(error, 'strerror', 'bad path')}") from None
    if len(data) > limit:
        raise Mistake(f"is larger than the limit of {limit // MIB} MiB: is it the right file?")
    return data


def decode(data: bytes) -> str:
    """Decode UTF-8, UTF-16, UTF-32 or Windows-1252, and use `\\n` for every line end."""
    try:
        wide = _wide_encoding(data)
        text = data.decode(wide) if wide else _utf8_or_windows(data)
    except UnicodeDecodeError:
        text = "\x00"
    if "\x00" in text:
        raise Mistake("is not text, or mixes encodings: save it again as UTF-8")
    return re.sub(r"\r+\n?" if "\n" in text else "\r", "\n", text).lstrip("\ufeff").rstrip("\x1a")


def _wide_encoding(data: bytes) -> str | None:
    """Return the encoding of data that is in UTF-16 or UTF-32, or else None."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    for half, encoding in ((data[1::2], "utf-16-le"), (data[::2], "utf-16-be")):
        if half.count(0) > 0.8 * len(half):
            return encoding
    return None


def _utf8_or_windows(data: bytes) -> str:
    """Decode UTF-8 or Windows-1252, or UTF-8 to which a program added Windows-1252 bytes."""
    text = data.decode("utf-8", "surrogateescape")
    stray = len(text) - len(data.decode("utf-8", "ignore"))
    is_utf8 = data.startswith(codecs.BOM_UTF8) or len(data) - len(text) >= stray
    if not is_utf8:
        return data.decode("cp1252", "replace")
    return text.translate(_STRAY_BYTES) if stray else text


def _where_to_look(path: Path) -> str:
    """Return the remedy for a missing file, such as a similar name in the same folder."""
    try:
        close = closest(path.name, (each.name for each in path.parent.iterdir()), cutoff=0.8)
    except OSError:
        return "its folder does not exist"
    return f"did you mean {close}?" if close else "check the name and the folder"
