"""Makes text from users or from CCEE safe to compare and to show."""

import re
import unicodedata
from collections.abc import Sequence

_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def fold(text: str) -> str:
    """Return the text in lower case, with no accents or extra spaces, for comparing names."""
    letters = unicodedata.normalize("NFKD", text)
    return " ".join("".join(c for c in letters if not unicodedata.combining(c)).casefold().split())


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, such as `1 row` or `1,200 rows`."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def duration(seconds: float) -> str:
    """Format a length of time, such as `4.2 s`, `12 min` or `1 h 05 min`."""
    if seconds < 90:
        return f"{seconds:.1f} s"
    hours, minutes = divmod(round(seconds / 60), 60)
    return f"{hours} h {minutes:02} min" if hours else f"{minutes} min"


def byte_size(count: int) -> str:
    """Format a number of bytes, such as `250 kB` or `2.1 MB`."""
    for power, unit in ((9, "GB"), (6, "MB")):
        if count >= 10**power:
            return f"{count / 10**power:,.1f} {unit}"
    return f"{count / 1000:,.0f} kB"


def abridged(items: Sequence[object], shown: int = 3) -> str:
    """List the first items and count the others, such as `1, 2, 3 and 7 more`."""
    listed = ", ".join(map(str, items[:shown]))
    return f"{listed} and {len(items) - shown:,} more" if len(items) > shown else listed


def minute(time: str) -> str:
    """Shorten an ISO time to its date, hour and minute, such as `2024-05-01 13:45`."""
    return time[:16].replace("T", " ")


def printable(text: str, limit: int = 500) -> str:
    """Return the text as one line of at most `limit` characters, with no control characters."""
    line = _UNPRINTABLE.sub("\ufffd", " ".join(text.split()))
    return line if len(line) <= limit else line[: limit - 3] + "..."


def printable_lines(text: str) -> str:
    """Replace a document's control characters, but keep its lines and indentation."""
    lines = text.replace("\r\n", "\n").expandtabs(4).split("\n")
    return "\n".join(_UNPRINTABLE.sub("\ufffd", line) for line in lines)
