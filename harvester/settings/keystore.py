"""Reads keys and certificates from PKCS#12, PEM and DER files.

The format is recognised from the content, not from the file's name. A file may hold several keys
and certificates. Of the pairs that match, the one that is valid today and expires last is used.
"""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes
from cryptography.hazmat.primitives.serialization import Encoding, pkcs7, pkcs12

from harvester.errors import JobError
from harvester.job.files import MIB, read_bytes
from harvester.job.problems import Mistake
from harvester.settings.passwords import unlocked
from harvester.settings.text_forms import PKCS12, original_bytes
from harvester.text import printable

MAX_FILE_BYTES = 5 * MIB

_JAVA_KEYSTORES = (b"\xfe\xed\xfe\xed", b"\xce\xce\xce\xce")
_PEM_KEY = re.compile(
    rb"-----BEGIN [A-Z ]*PRIVATE KEY-----[^-]*(?:-(?!----)[^-]*)*-----END [A-Z ]*-----"
)
_KEY_BAG = re.compile(
    rb"(?s)\x06\x0b\x2a\x86\x48\x86\xf7\x0d\x01\x0c\x0a\x01[\x01\x02]\xa0(\x81.|\x82..)"
)
"""The object identifier of a PKCS#12 key bag, and the length of the key that follows."""
_MOST_KEYS = 20
_NO_KEY = (
    "has a certificate but no private key: export it again as a .pfx with the key included,"
    " or set CCEE_CERTIFICATE_KEY to the key's file"
)

_Contents = tuple[list[PrivateKeyTypes], list[x509.Certificate]]


class _Damaged(Mistake):
    """The bytes are not a whole certificate, whatever the password is."""


@dataclass(frozen=True, repr=False)
class KeyPair:
    """A private key, its certificate, and the certificates of its issuers."""

    key: PrivateKeyTypes
    certificate: x509.Certificate
    chain: tuple[x509.Certificate, ...]
    has_valid_sibling: bool
    """True if the file has another certificate that is valid today and is not an issuer's."""

    def as_pem(self, password: bytes) -> bytes:
        """Return the key, encrypted with `password`, followed by the certificate and its chain."""
        encryption = serialization.BestAvailableEncryption(password)
        key = self.key.private_bytes(Encoding.PEM, serialization.PrivateFormat.PKCS8, encryption)
        return key + b"".join(c.public_bytes(Encoding.PEM) for c in (self.certificate, *self.chain))


def read_key_pair(source: Path | bytes, key_path: Path | None, password: str | None) -> KeyPair:
    """Read the certificate from a file, or from the value of CCEE_CERTIFICATE_BASE64."""
    with _reading(place_of(source)):
        if isinstance(source, Path):
            keys, certificates = _contents(_read(source), password)
        else:
            keys, certificates = _contents_of_variable(source, password)
        if not keys and key_path:
            with _reading(f"CCEE_CERTIFICATE_KEY: {key_path}"):
                keys = _private_keys(_read(key_path), password)
        if not keys:
            raise Mistake(_NO_KEY)
        return _best_pair(keys, certificates)


def place_of(source: Path | bytes) -> str:
    """Name the certificate's setting for an error, without showing any of its content."""
    return f"CCEE_CERTIFICATE: {source}" if isinstance(source, Path) else "CCEE_CERTIFICATE_BASE64"


def read_roots(path: Path) -> list[x509.Certificate]:
    """Read the certificates to trust from the file that CCEE_CA_BUNDLE names."""
    with _reading(f"CCEE_CA_BUNDLE: {path}"):
        roots = _certificates(_read(path))
        if not roots:
            raise Mistake("holds no certificate: give a PEM or .cer file with the roots to trust")
        return roots


def _read(path: Path) -> bytes:
    data = read_bytes(path, MAX_FILE_BYTES)
    if not data.strip():
        raise Mistake("is empty: copy the file again, or check the secret that fills it")
    return original_bytes(data)


@contextmanager
def _reading(place: str) -> Iterator[None]:
    """Turn a `Mistake` in the block into a JobError that starts with `place`."""
    try:
        # cryptography warns of encodings that Windows and Java write and that work.
        with warnings.catch_warnings(action="ignore"):
            yield
    except Mistake as mistake:
        raise JobError(printable(f"{place}: {mistake}", 1000)) from None
    except UnsupportedAlgorithm:
        remedy = "uses an algorithm that cannot be read here: export it again, with AES"
        raise JobError(printable(f"{place}: {remedy}", 1000)) from None


def _contents_of_variable(value: bytes, password: str | None) -> _Contents:
    try:
        return _contents(original_bytes(value), password)
    except _Damaged:
        raise Mistake(
            "is cut short, or is not a certificate in base64: give the whole .pfx, .p12 or PEM"
            " file on one line, as `base64 -w0 FILE` prints it. A path goes in CCEE_CERTIFICATE"
        ) from None


def _contents(data: bytes, password: str | None) -> _Contents:
    """Return the private keys and the certificates in data of any supported format."""
    if data.startswith(_JAVA_KEYSTORES):
        raise Mistake(
            "is a Java keystore (.jks): convert it with `keytool -importkeystore"
            " -srckeystore FILE.jks -destkeystore FILE.pfx -deststoretype PKCS12`"
        )
    if PKCS12.match(data):
        return _pkcs12(data, password)
    has_key = b"PRIVATE KEY-----" in data
    if certificates := _certificates(data):
        return _private_keys(data, password) if has_key else [], certificates
    if has_key:
        raise Mistake(
            "has a private key but no certificate: set CCEE_CERTIFICATE to the certificate's file"
            " and CCEE_CERTIFICATE_KEY to this one"
        )
    raise _Damaged("is damaged or not a certificate: give a .pfx, .p12 or PEM file")


def _pkcs12(data: bytes, password: str | None) -> _Contents:
    if data[1] == 0x82 and len(data) < 4 + int.from_bytes(data[2:4]):
        raise _Damaged("is damaged, cut short: copy or export it again")
    return unlocked(_pkcs12_contents, data, password)


def _pkcs12_contents(data: bytes, password: bytes | None) -> _Contents:
    key, certificate, others = pkcs12.load_key_and_certificates(data, password)
    keys = [key] if key else []
    # cryptography gives only the first key, and an export of a whole store has last year's too.
    bags = list(_KEY_BAG.finditer(data))
    for bag in bags[:_MOST_KEYS] if len(bags) > 1 else ():
        content = data[bag.end() : bag.end() + int.from_bytes(bag[1][1:])]
        with suppress(ValueError, TypeError, UnsupportedAlgorithm):
            keys.append(serialization.load_der_private_key(content, password))
    return keys, [certificate, *others] if certificate else others


def _certificates(data: bytes) -> list[x509.Certificate]:
    """Return the certificates in DER, PEM or PKCS#7 data, or an empty list."""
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


def _private_keys(data: bytes, password: str | None) -> list[PrivateKeyTypes]:
    """Return the keys that the password opens. An older key may have another password."""
    if b"-----BEGIN" not in data and data.startswith(b"\x30"):
        return [unlocked(serialization.load_der_private_key, data, password)]
    keys, refusal = [], Mistake("has no private key that can be read: give the key's PEM file")
    for block in _PEM_KEY.findall(data)[:_MOST_KEYS]:
        try:
            keys.append(unlocked(serialization.load_pem_private_key, block, password))
        except Mistake as mistake:
            refusal = mistake
    if not keys:
        raise refusal
    return keys


def _best_pair(keys: list[PrivateKeyTypes], certificates: list[x509.Certificate]) -> KeyPair:
    """Choose a certificate that has its key: one that is valid today, with the latest expiry."""
    pairs = [(k, c) for k in keys for c in certificates if c.public_key() == k.public_key()]
    if not pairs:
        raise Mistake(
            "the private key does not match the certificate: use the pair issued together"
        )
    # After a renewal the file may hold both certificates, with one key or two.
    key, own = max(pairs, key=lambda pair: (_is_valid(pair[1]), pair[1].not_valid_after_utc))
    issuers = {each.issuer for each in certificates}
    siblings = [each for each in certificates if each != own and each.subject not in issuers]
    holders = [*siblings, *(certificate for _, certificate in pairs)]
    chain = _issuers_first(own, [each for each in certificates if each not in holders])
    return KeyPair(key, own, chain, any(map(_is_valid, siblings)))


def _is_valid(certificate: x509.Certificate) -> bool:
    return certificate.not_valid_before_utc <= datetime.now(UTC) <= certificate.not_valid_after_utc


def _issuers_first(
    certificate: x509.Certificate, others: list[x509.Certificate]
) -> tuple[x509.Certificate, ...]:
    """Order the other certificates so that each is followed by its issuer, as TLS 1.2 requires."""
    chain, left = [certificate], list(others)
    while issuer := next((each for each in left if each.subject == chain[-1].issuer), None):
        chain.append(issuer)
        left.remove(issuer)
    return (*chain[1:], *left)
