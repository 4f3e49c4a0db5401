"""Keys and certificates out of PKCS#12, PEM and DER files, told apart by their content."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes
from cryptography.hazmat.primitives.serialization import Encoding, pkcs7, pkcs12

from harvester.errors import JobError
from harvester.job.files import MIB, decode, read_bytes
from harvester.job.problems import Mistake
from harvester.text import printable

MAX_FILE_BYTES = 5 * MIB

_JAVA_KEYSTORES = (b"\xfe\xed\xfe\xed", b"\xce\xce\xce\xce")
_PKCS12 = re.compile(rb"(?s)\x30(\x80|\x81.|\x82..|\x83...)\x02\x01\x03")
_NO_KEY = (
    "has a certificate but no private key: export it again as a .pfx with the key included,"
    " or set CCEE_CERTIFICATE_KEY to the key's file"
)

_Contents = tuple[PrivateKeyTypes | None, list[x509.Certificate]]


@dataclass(frozen=True, repr=False)
class KeyPair:
    key: PrivateKeyTypes
    certificate: x509.Certificate
    chain: tuple[x509.Certificate, ...]

    def as_pem(self, password: bytes) -> bytes:
        encryption = serialization.BestAvailableEncryption(password)
        key = self.key.private_bytes(Encoding.PEM, serialization.PrivateFormat.PKCS8, encryption)
        return key + b"".join(c.public_bytes(Encoding.PEM) for c in (self.certificate, *self.chain))


def read_key_pair(path: Path, key_path: Path | None, password: str | None) -> KeyPair:
    secret = password.encode("utf-8", "surrogateescape") if password else None
    with _reading("CCEE_CERTIFICATE", path):
        key, certificates = _contents(read_bytes(path, MAX_FILE_BYTES), secret)
        if key is None and key_path:
            with _reading("CCEE_CERTIFICATE_KEY", key_path):
                key = _separate_key(read_bytes(key_path, MAX_FILE_BYTES), secret)
        if key is None:
            raise Mistake(_NO_KEY)
        return _paired(key, certificates)


def read_roots(path: Path) -> bytes:
    """The file's certificates as DER, one after another."""
    with _reading("CCEE_CA_BUNDLE", path):
        roots = _certificates(_plain_pem(read_bytes(path, MAX_FILE_BYTES)))
        if not roots:
            raise Mistake("holds no certificate: give a PEM or .cer file with the roots to trust")
        return b"".join(root.public_bytes(Encoding.DER) for root in roots)


@contextmanager
def _reading(variable: str, path: Path) -> Iterator[None]:
    try:
        # cryptography warns of encodings that Windows and Java write and that work.
        with warnings.catch_warnings(action="ignore"):
            yield
    except Mistake as mistake:
        raise JobError(printable(f"{variable}: {path}: {mistake}", 1000)) from None
    except UnsupportedAlgorithm:
        remedy = "uses an algorithm that cannot be read here: export it again, with AES"
        raise JobError(printable(f"{variable}: {path}: {remedy}", 1000)) from None


def _contents(data: bytes, password: bytes | None) -> _Contents:
    if data.startswith(_JAVA_KEYSTORES):
        raise Mistake(
            "is a Java keystore (.jks): convert it with `keytool -importkeystore"
            " -srckeystore FILE.jks -destkeystore FILE.pfx -deststoretype PKCS12`"
        )
    if _PKCS12.match(data):
        return _pkcs12(data, password)
    data = _plain_pem(data)
    has_key = b"PRIVATE KEY-----" in data
    if certificates := _certificates(data):
        return _private_key(data, password) if has_key else None, certificates
    if has_key:
        raise Mistake(
            "has a private key but no certificate: set CCEE_CERTIFICATE to the certificate's file"
            " and CCEE_CERTIFICATE_KEY to this one"
        )
    raise Mistake("is damaged or not a certificate: give a .pfx, .p12 or PEM file")


def _pkcs12(data: bytes, password: bytes | None) -> _Contents:
    if data[1] == 0x82 and len(data) < 4 + int.from_bytes(data[2:4]):
        raise Mistake("is damaged, cut short: copy or export it again")
    for attempt in (password, None):  # a file with no password opens whatever is set
        with suppress(ValueError):
            key, certificate, others = pkcs12.load_key_and_certificates(data, attempt)
            return key, [certificate, *others] if certificate else others
    raise _locked(password)


def _plain_pem(data: bytes) -> bytes:
    """PEM as ASCII, however an editor saved it. DER as it is."""
    with suppress(Mistake):
        if "-----BEGIN" in (text := decode(data)):
            return "\n".join(map(str.strip, text.split("\n"))).encode("ascii", "ignore")
    return data


def _certificates(data: bytes) -> list[x509.Certificate]:
    with suppress(ValueError, x509.InvalidVersion):
        return [x509.load_der_x509_certificate(data)]
    for load in (
        x509.load_pem_x509_certificates,
        pkcs7.load_pem_pkcs7_certificates,
        pkcs7.load_der_pkcs7_certificates,
    ):
        with suppress(ValueError, x509.InvalidVersion):
            return load(data)
    return []


def _separate_key(data: bytes, password: bytes | None) -> PrivateKeyTypes:
    return _private_key(_plain_pem(data), password)


def _private_key(data: bytes, password: bytes | None) -> PrivateKeyTypes:
    is_pem = b"-----BEGIN" in data
    load = serialization.load_pem_private_key if is_pem else serialization.load_der_private_key
    try:
        return load(data, None)
    except ValueError:
        raise Mistake("has no private key that can be read: give the key's PEM file") from None
    except TypeError:  # the key is encrypted
        with suppress(ValueError, TypeError):
            return load(data, password)
    raise _locked(password)


def _locked(password: bytes | None) -> Mistake:
    if password is None:
        return Mistake("needs a password: set CCEE_CERTIFICATE_PASSWORD")
    return Mistake(
        "wrong password: CCEE_CERTIFICATE_PASSWORD takes the one chosen when the file was"
        " exported, not the system user's"
    )


def _paired(key: PrivateKeyTypes, certificates: list[x509.Certificate]) -> KeyPair:
    matching = [each for each in certificates if each.public_key() == key.public_key()]
    if not matching:
        raise Mistake(
            "the private key does not match the certificate: use the pair issued together"
        )
    # A renewal may keep the key, and the file both certificates.
    own = max(matching, key=lambda each: each.not_valid_after_utc)
    return KeyPair(key, own, _issuers_first(own, [c for c in certificates if c not in matching]))


def _issuers_first(
    certificate: x509.Certificate, others: list[x509.Certificate]
) -> tuple[x509.Certificate, ...]:
    """TLS 1.2 wants each certificate followed by its issuer; files hold them in any order."""
    chain, left = [certificate], list(others)
    while issuer := next((each for each in left if each.subject == chain[-1].issuer), None):
        chain.append(issuer)
        left.remove(issuer)
    return (*chain[1:], *left)
