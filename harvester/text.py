"""Text that came from users or from CCEE, made safe to compare and to show."""

import re
import unicodedata

_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def fold(text: str) -> str:
    """Lower-case text with no accents and no stray spaces, for comparing names."""
    letters = unicodedata.normalize("NFKD", text)
    return " ".join("".join(c for c in letters if not unicodedata.combining(c)).casefold().split())


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def minute(time: str) -> str:
    """An ISO time, cut for a table."""
    return time[:16].replace("T", " ")


def printable(text: str, limit: int = 500) -> str:
    """One bounded line that cannot steer a terminal."""
    line = _UNPRINTABLE.sub("\ufffd", " ".join(text.split()))
    return line if len(line) <= limit else line[: limit - 3] + "..."


def printable_lines(text: str) -> str:
    """The same for a document, which keeps its lines and indentation."""
    lines = text.replace("\r\n", "\n").expandtabs(4).split("\n")
    return "\n".join(_UNPRINTABLE.sub("\ufffd", line) for line in lines)
