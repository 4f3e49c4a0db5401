"""Opens a key or a PKCS#12 file with its password, and explains the cause if that fails."""

import unicodedata
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import TypeVar

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.decrepit.ciphers.algorithms import RC2
from cryptography.hazmat.primitives.ciphers import Cipher, modes

from harvester.job.problems import Mistake

T = TypeVar("T")

_RC2_AND_RC4 = [bytes.fromhex(f"060a2a864886f70d010c010{scheme}") for scheme in (1, 2, 5, 6)]
"""The object identifiers of PKCS#12's oldest ciphers."""
_ENCODINGS = ("utf-8", "cp1252", "cp850")


def unlocked(load: Callable[[bytes, bytes | None], T], data: bytes, password: str | None) -> T:
    """Return `load(data, password)`, trying each likely encoding of the password and then none.

    Raise `Mistake`, with the most likely cause, if nothing opens the data.
    """
    errors = []
    for attempt in (*dict.fromkeys(_spellings(password) if password else ()), None):
        try:
            return load(data, attempt)
        except ValueError as error:
            errors.append(str(error))
        except TypeError:  # a password that the file has no use for, or that is not UTF-8
            continue
    raise Mistake(_cause(errors, data, password))


def _spellings(password: str) -> Iterator[bytes]:
    """Yield the bytes that a password may stand for.

    Programs encode accents in different ways, and a shell may leave quotes or a space around it.
    """
    for typed in (password, password.strip().strip("\"'")):
        for text in (typed, *(unicodedata.normalize(form, typed) for form in ("NFC", "NFD"))):
            for encoding in _ENCODINGS:
                with suppress(UnicodeEncodeError):
                    yield (encoded := text.encode(encoding, "surrogateescape"))
                    yield encoded.decode("latin-1").encode()  # as OpenSSL 1.0 read each byte


def _cause(errors: list[str], data: bytes, password: str | None) -> str:
    """Explain to the user why a file did not open, from the errors of all the attempts."""
    if any(scheme in data for scheme in _RC2_AND_RC4) and not _has_old_ciphers():
        return (
            "is encrypted with RC2 or RC4, which this machine's OpenSSL lacks: export it again"
            " with AES, or unset CRYPTOGRAPHY_OPENSSL_NO_LEGACY if it is set"
        )
    if other := next((error for error in errors if "password" not in error.lower()), None):
        return f"cannot be read ({other[:200]}): export it again, as a .pfx with AES"
    if password is None:
        return "needs a password: set CCEE_CERTIFICATE_PASSWORD"
    if not password.isascii():
        return (
            "does not open with CCEE_CERTIFICATE_PASSWORD. If that is the one chosen when the file"
            " was exported, its accents were stored in an unknown way: export the file again,"
            " under a password without accents"
        )
    return (
        "wrong password: CCEE_CERTIFICATE_PASSWORD takes the one chosen when the file was"
        " exported, not the system user's. If it is that one, the file is damaged: copy it again"
    )


def _has_old_ciphers() -> bool:
    try:
        Cipher(RC2(bytes(16)), modes.CBC(bytes(8))).decryptor()
    except UnsupportedAlgorithm:
        return False
    return True
