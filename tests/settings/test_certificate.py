import ssl
import tempfile
from contextlib import suppress
from pathlib import Path

import pytest
from cryptography.hazmat.primitives.serialization import pkcs12

from harvester.errors import JobError
from harvester.settings.certificate import load_identity, tls_context
from harvester.settings.values import Settings
from tests.support.certificates import CLIENT, LOCKED, MIDDLE, OPEN, PASSWORD, ROOT, SERVER, issue


@pytest.fixture
def configure(tmp_path):
    def configure(certificate, key=None, password=PASSWORD, roots=None):
        files = {"certificate": certificate, "certificate_key": key, "ca_bundle": roots}
        for name, data in files.items():
            (tmp_path / name).write_bytes(data or b"")
        paths = {name: tmp_path / name for name, data in files.items() if data}
        return Settings(certificate_password=password, **paths)

    return configure


@pytest.fixture
def handshake(tmp_path):
    """The client's certificate, as a server that trusts only the root sees it."""
    (tmp_path / "server.pem").write_bytes(SERVER.key_pem() + SERVER.pem())
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(tmp_path / "server.pem")
    context.load_verify_locations(cadata=ROOT.der())
    context.verify_mode = ssl.CERT_REQUIRED

    def handshake(settings, host="localhost"):
        up, down = ssl.MemoryBIO(), ssl.MemoryBIO()
        ours = tls_context(settings, load_identity(settings))
        client = ours.wrap_bio(down, up, server_hostname=host)
        server = context.wrap_bio(up, down, server_side=True)
        for side in (client, server) * 3:
            with suppress(ssl.SSLWantReadError):
                side.do_handshake()
        return server.getpeercert(binary_form=True)

    return handshake


CHAIN = CLIENT.pem() + MIDDLE.pem()
FORMS = {
    "pfx": (CLIENT.pfx(), None),
    "pfx with no password": (CLIENT.pfx(OPEN), None),
    "pem": (CLIENT.key_pem() + CHAIN, None),
    "pem in any order": (b"Bag\n" + MIDDLE.pem() + CLIENT.pem() + CLIENT.key_pem(LOCKED), None),
    "pem from notepad": ((CHAIN + CLIENT.key_pem()).decode().encode("utf-16"), None),
    "key apart": (CHAIN, CLIENT.key_pem()),
    "encrypted key apart": (CHAIN, CLIENT.key_pem(LOCKED)),
}


@pytest.mark.parametrize("form", FORMS)
def test_certificate_is_presented_with_its_chain(configure, handshake, form):
    assert handshake(configure(*FORMS[form], roots=ROOT.pem())) == CLIENT.der()


def test_identity_shows_subject_and_expiry_only(configure):
    identity = load_identity(configure(CLIENT.pfx()))
    assert (identity.subject, identity.days_left) == ("CN=client", 20)
    assert "key" not in repr(identity).lower()


def test_legacy_rc2_pfx_opens():
    # Self-signed for this test with `openssl pkcs12 -export -legacy`; it guards nothing.
    path = Path(__file__).parent / "data" / "rc2.pkcs12"
    identity = load_identity(Settings(certificate=path, certificate_password="senha"))
    assert identity.subject == "CN=Legacy test only"


def test_server_is_verified(configure, handshake):
    with pytest.raises(ssl.SSLCertVerificationError):
        handshake(configure(CLIENT.pfx()))
    with pytest.raises(ssl.SSLCertVerificationError):
        handshake(configure(CLIENT.pfx(), roots=ROOT.der()), host="other.example")


def test_no_key_is_left_on_disk(configure, tmp_path, monkeypatch):
    scratch = tmp_path / "scratch"
    scratch.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    monkeypatch.setenv("SSLKEYLOGFILE", str(scratch / "keys.log"))
    settings = configure(CLIENT.pfx())
    context = tls_context(settings, load_identity(settings))
    assert context.minimum_version == ssl.TLSVersion.TLSv1_2
    assert list(scratch.iterdir()) == []


KEYLESS = pkcs12.serialize_key_and_certificates(b"a", None, CLIENT.certificate, None, LOCKED)
FAULTS = {
    "wrong password": (CLIENT.pfx(), None, "hunter2"),
    "KEY: .*wrong password": (CHAIN, CLIENT.key_pem(LOCKED), "hunter2"),
    "needs a password": (CLIENT.pfx(), None, None),
    "no private key": (KEYLESS,),
    "no private key: export": (CLIENT.der(),),
    "but no certificate": (CLIENT.key_pem(),),
    "does not match": (CHAIN, SERVER.key_pem()),
    "keytool": (b"\xfe\xed\xfe\xed\x00\x00\x00\x02",),
    "cut short": (CLIENT.pfx()[:300],),
    "not a certificate": (b"<html>",),
    "expired on": (issue("old", MIDDLE, days=(-9, -1)).pfx(),),
    "not valid until": (issue("new", MIDDLE, days=(1, 9)).pfx(),),
    "is not set": (None,),
}


@pytest.mark.parametrize("said", FAULTS)
def test_unusable_certificate_is_refused_with_its_cause(configure, said):
    with pytest.raises(JobError, match=said) as refusal:
        load_identity(configure(*FAULTS[said]))
    assert "hunter2" not in str(refusal.value)


def test_missing_file_and_bad_bundle_name_their_setting(configure, tmp_path):
    with pytest.raises(JobError, match=r"CCEE_CERTIFICATE: .*no such file"):
        load_identity(Settings(certificate=tmp_path / "gone.pfx"))
    with pytest.raises(JobError, match=r"CCEE_CA_BUNDLE: .*no certificate"):
        tls_context(configure(None, roots=b"nothing"), None)
