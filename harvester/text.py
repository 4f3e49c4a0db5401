"""Text that came from users or from CCEE, made safe to compare and to show."""

import re
import unicodedata
from collections.abc import Sequence

_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def fold(text: str) -> str:
    """Lower-case text with no accents and no stray spaces, for comparing names."""
    letters = unicodedata.normalize("NFKD", text)
    return " ".join("".join(c for c in letters if not unicodedata.combining(c)).casefold().split())


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.1f} s"
    hours, minutes = divmod(round(seconds / 60), 60)
    return f"{hours} h {minutes:02} min" if hours else f"{minutes} min"


def byte_size(count: int) -> str:
    for power, unit in ((9, "GB"), (6, "MB")):
        if count >= 10**power:
            return f"{count / 10**power:,.1f} {unit}"
    return f"{count / 1000:,.0f} kB"


def abridged(items: Sequence[object], shown: int = 3) -> str:
    listed = ", ".join(map(str, items[:shown]))
    return f"{listed} and {len(items) - shown:,} more" if len(items) > shown else listed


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
