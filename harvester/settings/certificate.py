"""The client certificate, and the TLS context that presents it."""

from __future__ import annotations

import secrets
import ssl
import sys
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

from harvester.errors import JobError
from harvester.settings.values import Settings
from harvester.text import printable

if TYPE_CHECKING:
    from harvester.settings.keystore import KeyPair

# For a Python whose OpenSSL was built to look somewhere that this system does not use.
_SYSTEM_BUNDLES = (
    "/etc/ssl/certs/ca-certificates.crt",
    "/etc/pki/tls/certs/ca-bundle.crt",
    "/etc/ssl/ca-bundle.pem",
    "/etc/ssl/cert.pem",
)


@dataclass(frozen=True)
class Identity:
    subject: str
    expires: datetime
    key_pair: KeyPair = field(repr=False)

    @property
    def days_left(self) -> int:
        return (self.expires - datetime.now(UTC)).days


class CertificateRefused(ssl.SSLError):
    """The server ended the handshake on seeing our certificate."""


class _Session(ssl.SSLObject):
    def do_handshake(self) -> None:
        """One alert serves for a cipher and for a certificate. The cipher is agreed first."""
        try:
            super().do_handshake()
        except ssl.SSLError as error:
            reason = getattr(error, "reason", None) or ""
            if not (reason.endswith(("HANDSHAKE_FAILURE", "ACCESS_DENIED")) and self.cipher()):
                raise
            refused = CertificateRefused(*error.args)
            refused.reason = reason
            raise refused from None


def load_identity(settings: Settings) -> Identity:
    from harvester.settings.keystore import read_key_pair

    if settings.certificate is None:
        raise JobError("CCEE_CERTIFICATE is not set: give the path of your .pfx, .p12 or PEM file")
    pair = read_key_pair(
        settings.certificate, settings.certificate_key, settings.certificate_password
    )
    starts, expires = pair.certificate.not_valid_before_utc, pair.certificate.not_valid_after_utc
    place = printable(f"CCEE_CERTIFICATE: {settings.certificate}")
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
    context = _trusting_the_system()
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.sslobject_class = _Session
    # A server that guards only some paths asks for the certificate once it has seen the request.
    context.post_handshake_auth = True
    if settings.ca_bundle:
        from harvester.settings.keystore import read_roots

        # The file may hold an intermediate, or the server's own certificate, and not its root.
        context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
        context.load_verify_locations(cadata=read_roots(settings.ca_bundle))
    if identity:
        _present(context, identity)
    return context


def _trusting_the_system() -> ssl.SSLContext:
    """Not `create_default_context`, which fails or leaks session keys under SSLKEYLOGFILE."""
    if sys.platform in ("win32", "darwin"):
        import truststore

        return truststore.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    # Here truststore would read all the roots again for each connection.
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.load_default_certs()
    if not context.cert_store_stats()["x509_ca"]:
        bundle = next((path for path in _SYSTEM_BUNDLES if Path(path).is_file()), None)
        if bundle:
            context.load_verify_locations(bundle)
    return context


def _present(context: ssl.SSLContext, identity: Identity) -> None:
    """`ssl` takes keys from files only, so it gets one that nobody else can decrypt."""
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
