"""Decodes certificates and keys that were turned into text to fit in a vault or a variable."""

import base64
import re
from contextlib import suppress

from harvester.job.files import INVISIBLE, QUOTES, decode
from harvester.job.problems import Mistake

PKCS12 = re.compile(rb"(?s)\x30(\x80|\x81.|\x82..|\x83...)\x02\x01\x03")
"""The first bytes of a .pfx or .p12 file."""

_BASE64 = re.compile(r"(?:data:[^,]*,)?([A-Za-z0-9+/_-]{40,})=*")
_PEM_MARKER = re.compile(r"(-----(?:BEGIN|END) [A-Z0-9 ]+-----)")
# A vault may encode a value that was base64 already.
_MOST_ENCODINGS = 3
_SHORTEST_KEY = 100


def original_bytes(data: bytes) -> bytes:
    """Return PKCS#12, DER or tidy PEM, with any base64 encoding around it removed."""
    for _ in range(_MOST_ENCODINGS):
        try:
            text = decode(data)
        except Mistake:
            break
        # JSON, and a variable of one line, write each line end as `\n`.
        text = INVISIBLE.sub("", re.sub(r"\\r\\n|\\n", "\n", text)).strip().strip(QUOTES)
        if "-----BEGIN" in text:
            return _from_pem(text)
        if (decoded := _from_base64(text)) is None:
            break
        data = decoded
    return data


def is_certificate_text(text: str) -> bool:
    """Tell whether a value that should be a path is the content of a certificate or a key."""
    encoded = (len(text) >= _SHORTEST_KEY and _from_base64(text)) or b""
    return "-----BEGIN" in text or encoded.startswith((b"\x30", b"-----", b"Bag Attributes"))


def _from_pem(text: str) -> bytes:
    """Return clean PEM, or the PKCS#12 bytes if the PEM markers only wrap those."""
    # Windows' `certutil -encode` puts the markers of a certificate around any file.
    parts = _PEM_MARKER.split(text)
    if len(parts) == 5 and PKCS12.match(content := _from_base64(parts[2]) or b""):
        return content
    lines = (line.strip() for part in parts for line in part.strip().split("\n"))
    return "\n".join(lines).encode("ascii", "ignore")


def _from_base64(text: str) -> bytes | None:
    """Decode either alphabet, with or without line ends and padding."""
    if match := _BASE64.fullmatch("".join(text.split())):
        digits = match[1][:-1] if len(match[1]) % 4 == 1 else match[1]  # It was cut short.
        with suppress(ValueError):
            return base64.urlsafe_b64decode(digits + "==")
    return None
