"""Loads the client certificate, and builds the TLS context that presents it."""

from __future__ import annotations

import secrets
import ssl
import sys
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

from harvester.errors import JobError
from harvester.settings.values import Settings
from harvester.text import printable

if TYPE_CHECKING:
    from cryptography import x509

    from harvester.settings.keystore import KeyPair

# These are tried if Python's OpenSSL finds no trusted roots in its own default location.
_SYSTEM_BUNDLES = (
    "/etc/ssl/certs/ca-certificates.crt",
    "/etc/pki/tls/certs/ca-bundle.crt",
    "/etc/ssl/ca-bundle.pem",
    "/etc/ssl/cert.pem",
)


@dataclass(frozen=True)
class Identity:
    """The client certificate with its private key."""

    subject: str
    expires: datetime
    key_pair: KeyPair = field(repr=False)

    @property
    def days_left(self) -> int:
        return (self.expires - datetime.now(UTC)).days


class CertificateRefused(ssl.SSLError):
    """The server ended the TLS handshake after it received our certificate."""


def load_identity(settings: Settings) -> Identity:
    """Read the client certificate. Raise JobError if it is missing, unreadable or not valid now."""
    from harvester.settings.keystore import place_of, read_key_pair

    source = settings.certificate or settings.certificate_base64
    if source is None:
        raise JobError("CCEE_CERTIFICATE is not set: give the path of your .pfx, .p12 or PEM file")
    pair = read_key_pair(source, settings.certificate_key, settings.certificate_password)
    starts, expires = pair.certificate.not_valid_before_utc, pair.certificate.not_valid_after_utc
    place = printable(place_of(source))
    if expires < datetime.now(UTC):
        remedy = "renew it, and register the new one with CCEE"
        if pair.has_valid_sibling:
            remedy = (
                "the file has a valid one too, but no readable key for it: export that one alone"
            )
        raise JobError(f"{place}: expired on {expires:%Y-%m-%d}: {remedy}")
    if starts > datetime.now(UTC):
        raise JobError(
            f"{place}: is not valid until {starts:%Y-%m-%d %H:%M} UTC:"
            " check this machine's clock, or use the previous certificate until then"
        )
    return Identity(printable(pair.certificate.subject.rfc4514_string()), expires, pair)


def tls_context(settings: Settings, identity: Identity | None) -> ssl.SSLContext:
    """Build the TLS context that verifies the server and presents the client certificate.

    `ssl.create_default_context` is not used, because it writes session keys to SSLKEYLOGFILE.
    """
    from cryptography.hazmat.primitives.serialization import Encoding

    from harvester.settings.keystore import read_roots

    bundle = read_roots(settings.ca_bundle) if settings.ca_bundle else []
    context = _system_context() if _system_can_verify(bundle) else _openssl_context()
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    # A server that guards only some paths asks for the certificate once it has seen the request.
    context.post_handshake_auth = True
    if bundle:
        # The file may hold an intermediate, or the server's own certificate, and not its root.
        context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
        context.load_verify_locations(cadata=b"".join(c.public_bytes(Encoding.DER) for c in bundle))
    if identity:
        _present(context, identity)
    return context


def _system_can_verify(bundle: list[x509.Certificate]) -> bool:
    """Tell whether the system's own verifier, which knows its roots best, can be used."""
    if sys.platform == "win32":
        # Windows trusts a chain only if it ends in a root, so an intermediate alone needs OpenSSL.
        return {each.issuer for each in bundle} <= {each.subject for each in bundle}
    # On Linux, truststore would read all the roots again for each connection.
    return sys.platform == "darwin"


def _system_context() -> ssl.SSLContext:
    """Return a context in which Windows or macOS verifies the server's certificate."""
    import truststore

    class SystemContext(_DetectsRefusals, truststore.SSLContext):
        pass

    return SystemContext(ssl.PROTOCOL_TLS_CLIENT)


def _openssl_context() -> ssl.SSLContext:
    """Return a context in which OpenSSL verifies the server, using the system's roots."""
    context = _OpenSslContext(ssl.PROTOCOL_TLS_CLIENT)
    context.set_default_verify_paths()
    # Only Windows has this. `load_default_certs` would also trust every cached intermediate.
    for root, _, uses in getattr(ssl, "enum_certificates", lambda store: ())("ROOT"):
        if uses is True or ssl.Purpose.SERVER_AUTH.oid in uses:
            with suppress(ssl.SSLError):
                context.load_verify_locations(cadata=root)
    if not context.cert_store_stats()["x509_ca"]:
        bundle = next((path for path in _SYSTEM_BUNDLES if Path(path).is_file()), None)
        if bundle:
            context.load_verify_locations(bundle)
    return context


class _DetectsRefusals:
    """Makes a context's sessions raise `CertificateRefused`.

    Setting `sslobject_class` would not do, because truststore verifies the server in its own.
    """

    def wrap_bio(self, *arguments: Any, **keywords: Any) -> ssl.SSLObject:
        session: ssl.SSLObject = super().wrap_bio(*arguments, **keywords)  # type: ignore[misc]
        session.do_handshake = partial(_handshake, session)  # type: ignore[method-assign]
        return session


class _OpenSslContext(_DetectsRefusals, ssl.SSLContext):
    pass


def _handshake(session: ssl.SSLObject) -> None:
    """Do the TLS handshake, and raise `CertificateRefused` if our certificate made it fail."""
    try:
        type(session).do_handshake(session)
    except ssl.SSLError as error:
        # A server sends the same alert for a cipher and for a certificate, but it agrees on the
        # cipher first.
        reason = getattr(error, "reason", None) or ""
        if not (reason.endswith(("HANDSHAKE_FAILURE", "ACCESS_DENIED")) and session.cipher()):
            raise
        refused = CertificateRefused(*error.args)
        refused.reason = reason
        raise refused from None


def _present(context: ssl.SSLContext, identity: Identity) -> None:
    """Load the client certificate and its key into the context.

    `ssl` reads keys only from files. So the key goes to a temporary file, encrypted with a random
    password that is never stored.
    """
    password = secrets.token_hex(32).encode()
    try:
        with TemporaryDirectory(prefix="harvester-") as folder:
            path = Path(folder, "client.pem")
            path.write_bytes(identity.key_pair.as_pem(password))
            context.load_cert_chain(path, password=password)
    except ssl.SSLError as error:
        raise JobError(
            f"CCEE_CERTIFICATE: TLS cannot use this certificate ({error.reason}):"
            " ask its issuer for one with RSA 2048 and SHA-256"
        ) from None
    except OSError as error:
        raise JobError(
            f"the temporary folder cannot be written ({error.strerror}): free it, or set TMPDIR"
        ) from None
