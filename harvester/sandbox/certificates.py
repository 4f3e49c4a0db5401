"""A throwaway certificate authority, with a certificate for the server and one for the client."""

import ssl
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import pkcs12
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

HOST = "127.0.0.1"


@dataclass(frozen=True)
class Certificates:
    """The files in one folder."""

    directory: Path
    password: str = "pfx-sintetico-5826"

    @property
    def ca_bundle(self) -> Path:
        return self.directory / "sandbox-ca.pem"

    @property
    def pfx(self) -> Path:
        """The client's key, certificate and chain, under the password."""
        return self.directory / "sandbox-client.pfx"

    @property
    def pem(self) -> Path:
        """The same, not encrypted."""
        return self.directory / "sandbox-client.pem"

    @property
    def pem_chain(self) -> Path:
        return self.directory / "sandbox-client.crt"

    @property
    def pem_key(self) -> Path:
        return self.directory / "sandbox-client.key"

    @property
    def server_pem(self) -> Path:
        return self.directory / "sandbox-server.pem"

    def server_context(self) -> ssl.SSLContext:
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=self.ca_bundle)
        context.load_cert_chain(self.server_pem)
        context.verify_mode = ssl.CERT_REQUIRED
        return context

    def client_context(self) -> ssl.SSLContext:
        context = ssl.create_default_context(cafile=self.ca_bundle)
        context.load_cert_chain(self.pem)
        return context


@dataclass(frozen=True)
class _Identity:
    key: ec.EllipticCurvePrivateKey
    certificate: x509.Certificate

    @property
    def certificate_pem(self) -> bytes:
        return self.certificate.public_bytes(serialization.Encoding.PEM)

    @property
    def key_pem(self) -> bytes:
        return self.key.private_bytes(
            serialization.Encoding.PEM,
            serialization.PrivateFormat.PKCS8,
            serialization.NoEncryption(),
        )


def _key_usage(is_authority: bool) -> x509.KeyUsage:
    return x509.KeyUsage(
        digital_signature=True,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        key_cert_sign=is_authority,
        crl_sign=is_authority,
        encipher_only=False,
        decipher_only=False,
    )


def _issue(name: str, issuer: _Identity | None, *purpose: x509.ExtensionType) -> _Identity:
    """With no purpose it is an authority. Strict verification wants all of these extensions."""
    key = ec.generate_private_key(ec.SECP256R1())  # RSA would take most of the start-up time
    signer = issuer.key if issuer else key
    subject = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, name)])
    now = datetime.now(UTC)
    builder = (
        x509.CertificateBuilder()
        .subject_name(subject)
        .issuer_name(issuer.certificate.subject if issuer else subject)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(now - timedelta(days=1))
        .not_valid_after(now + timedelta(days=365))
        .add_extension(x509.BasicConstraints(ca=not purpose, path_length=None), critical=True)
        .add_extension(_key_usage(is_authority=not purpose), critical=True)
    )
    for extension in (
        x509.SubjectKeyIdentifier.from_public_key(key.public_key()),
        x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key()),
        *purpose,
    ):
        builder = builder.add_extension(extension, critical=False)
    return _Identity(key, builder.sign(signer, hashes.SHA256()))


def _write_private(path: Path, content: bytes) -> None:
    path.touch(mode=0o600)
    path.write_bytes(content)


def generate(directory: Path) -> Certificates:
    root = _issue("Harvester sandbox root", None)
    # The server trusts the root alone, so a client that drops its chain is turned away.
    intermediate = _issue("Harvester sandbox intermediate", root)
    client = _issue(
        "Harvester sandbox client",
        intermediate,
        x509.ExtendedKeyUsage([ExtendedKeyUsageOID.CLIENT_AUTH]),
    )
    server = _issue(
        "Harvester sandbox server",
        root,
        x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]),
        x509.SubjectAlternativeName([x509.DNSName("localhost"), x509.IPAddress(ip_address(HOST))]),
    )
    directory.mkdir(parents=True, exist_ok=True)
    files = Certificates(directory.resolve())
    encryption = serialization.BestAvailableEncryption(files.password.encode())
    pfx = pkcs12.serialize_key_and_certificates(
        b"sandbox", client.key, client.certificate, [intermediate.certificate], encryption
    )
    chain = client.certificate_pem + intermediate.certificate_pem
    for path, content in {
        files.ca_bundle: root.certificate_pem,
        files.pfx: pfx,
        files.pem: client.key_pem + chain,
        files.pem_chain: chain,
        files.pem_key: client.key_pem,
        files.server_pem: server.key_pem + server.certificate_pem,
    }.items():
        _write_private(path, content)
    return files
