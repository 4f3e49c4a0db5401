"""Certificates from an authority that the sandbox does not know."""

from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, PrivateFormat, pkcs12

PASSWORD = "señha$#"
LOCKED = serialization.BestAvailableEncryption(PASSWORD.encode())
OPEN = serialization.NoEncryption()


class Party(NamedTuple):
    key: ec.EllipticCurvePrivateKey
    certificate: x509.Certificate

    def pem(self):
        return self.certificate.public_bytes(Encoding.PEM)

    def der(self):
        return self.certificate.public_bytes(Encoding.DER)

    def key_pem(self, encryption=OPEN):
        return self.key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, encryption)

    def pfx(self, encryption=LOCKED):
        chain = [ROOT.certificate, MIDDLE.certificate]
        return pkcs12.serialize_key_and_certificates(b"a", *self, chain, encryption)


def issue(name, issuer=None, *, ca=False, days=(-1, 20.5)):
    key = ec.generate_private_key(ec.SECP256R1())
    subject = x509.Name.from_rfc4514_string(f"CN={name}")
    starts, ends = (datetime.now(UTC) + timedelta(days=each) for each in days)
    certificate = (
        x509.CertificateBuilder()
        .subject_name(subject)
        .issuer_name(issuer.certificate.subject if issuer else subject)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(starts)
        .not_valid_after(ends)
        .add_extension(x509.BasicConstraints(ca, None), critical=True)
        .add_extension(x509.SubjectAlternativeName([x509.DNSName(name)]), critical=False)
        .sign(issuer.key if issuer else key, hashes.SHA256())
    )
    return Party(key, certificate)


ROOT = issue("root", ca=True)
MIDDLE = issue("middle", ROOT, ca=True)
CLIENT = issue("client", MIDDLE)
SERVER = issue("localhost", ROOT)
