"""Keys and certificates out of PKCS#12, PEM and DER files, told apart by their content."""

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
from harvester.job.files import MIB, decode, read_bytes
from harvester.job.problems import Mistake
from harvester.settings.passwords import unlocked
from harvester.text import printable

MAX_FILE_BYTES = 5 * MIB

_JAVA_KEYSTORES = (b"\xfe\xed\xfe\xed", b"\xce\xce\xce\xce")
_PKCS12 = re.compile(rb"(?s)\x30(\x80|\x81.|\x82..|\x83...)\x02\x01\x03")
_PEM_KEY = re.compile(
    rb"-----BEGIN [A-Z ]*PRIVATE KEY-----(?:[^-]|-(?!----))*+-----END [A-Z ]*-----"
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


@dataclass(frozen=True, repr=False)
class KeyPair:
    key: PrivateKeyTypes
    certificate: x509.Certificate
    chain: tuple[x509.Certificate, ...]
    has_valid_sibling: bool
    """Whether the file has another certificate that is valid today, and no authority's."""

    def as_pem(self, password: bytes) -> bytes:
        encryption = serialization.BestAvailableEncryption(password)
        key = self.key.private_bytes(Encoding.PEM, serialization.PrivateFormat.PKCS8, encryption)
        return key + b"".join(c.public_bytes(Encoding.PEM) for c in (self.certificate, *self.chain))


def read_key_pair(path: Path, key_path: Path | None, password: str | None) -> KeyPair:
    with _reading("CCEE_CERTIFICATE", path):
        keys, certificates = _contents(read_bytes(path, MAX_FILE_BYTES), password)
        if not keys and key_path:
            with _reading("CCEE_CERTIFICATE_KEY", key_path):
                keys = _private_keys(_plain_pem(read_bytes(key_path, MAX_FILE_BYTES)), password)
        if not keys:
            raise Mistake(_NO_KEY)
        return _paired(keys, certificates)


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


def _contents(data: bytes, password: str | None) -> _Contents:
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
        return _private_keys(data, password) if has_key else [], certificates
    if has_key:
        raise Mistake(
            "has a private key but no certificate: set CCEE_CERTIFICATE to the certificate's file"
            " and CCEE_CERTIFICATE_KEY to this one"
        )
    raise Mistake("is damaged or not a certificate: give a .pfx, .p12 or PEM file")


def _pkcs12(data: bytes, password: str | None) -> _Contents:
    if data[1] == 0x82 and len(data) < 4 + int.from_bytes(data[2:4]):
        raise Mistake("is damaged, cut short: copy or export it again")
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


def _private_keys(data: bytes, password: str | None) -> list[PrivateKeyTypes]:
    """Those that open: an old key may have had another password."""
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


def _paired(keys: list[PrivateKeyTypes], certificates: list[x509.Certificate]) -> KeyPair:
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
    """TLS 1.2 wants each certificate followed by its issuer; files hold them in any order."""
    chain, left = [certificate], list(others)
    while issuer := next((each for each in left if each.subject == chain[-1].issuer), None):
        chain.append(issuer)
        left.remove(issuer)
    return (*chain[1:], *left)
