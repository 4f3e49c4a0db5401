import shutil
import ssl
import subprocess
import sys
import tempfile
import unicodedata
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

import pytest
from cryptography.hazmat.primitives.serialization import (
    BestAvailableEncryption,
    Encoding,
    PrivateFormat,
    pkcs12,
)

from harvester.errors import JobError
from harvester.settings import certificate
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
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_verify_locations(cadata=ROOT.der())
    context.verify_mode = ssl.CERT_REQUIRED

    def handshake(settings, host="localhost", served=SERVER):
        (tmp_path / "server.pem").write_bytes(served.key_pem() + served.pem())
        context.load_cert_chain(tmp_path / "server.pem")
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
OLD, NEXT = issue("client", MIDDLE, days=(-9, -1)), issue("client", MIDDLE, days=(1, 99))


def der(tag, *content):
    body = b"".join(content)
    size = len(body).to_bytes((len(body).bit_length() + 7) // 8)
    return bytes([tag]) + (size if len(body) < 128 else bytes([128 + len(size)]) + size) + body


def pfx_of_a_store(*parties):
    """No library writes several keys, as Windows and Java do. This file has no MAC."""

    def typed(oid, content):
        return der(0x30, der(6, bytes.fromhex("2a864886f70d01" + oid)), der(0xA0, content))

    keys = [each.key.private_bytes(Encoding.DER, PrivateFormat.PKCS8, LOCKED) for each in parties]
    bags = [typed("0c0a0102", key) for key in keys]
    bags += [typed("0c0a0103", typed("091601", der(4, p.der()))) for p in (*parties, MIDDLE)]
    safe = der(0x30, typed("0701", der(4, der(0x30, *bags))))
    return der(0x30, der(2, b"\x03"), typed("0701", der(4, safe)))


FORMS = {
    "pfx with several keys": (pfx_of_a_store(OLD, NEXT, CLIENT), None),
    "pem with several keys": (
        b"".join(p.key_pem() + p.pem() for p in (OLD, NEXT)) + CHAIN + CLIENT.key_pem(LOCKED),
        None,
    ),
    "several keys apart": (OLD.pem() + CHAIN, OLD.key_pem() + CLIENT.key_pem()),
    "der key apart": (CHAIN, CLIENT.key.private_bytes(Encoding.DER, PrivateFormat.PKCS8, LOCKED)),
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


ACCENTED = "Estação7"
STORED = {
    "decomposed, as on macOS": unicodedata.normalize("NFD", ACCENTED).encode(),
    "by OpenSSL 1.0": ACCENTED.encode().decode("latin-1").encode(),
    "on Windows": ACCENTED.encode("cp1252"),
    "in a Windows console": ACCENTED.encode("cp850"),
}


@pytest.mark.parametrize("how", STORED)
def test_password_with_accents_opens_a_key_however_it_was_stored(configure, how):
    key = CLIENT.key_pem(BestAvailableEncryption(STORED[how]))
    assert load_identity(configure(CHAIN + key, password=ACCENTED)).subject == "CN=client"


@pytest.mark.posix
@pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl")
@pytest.mark.parametrize("how", STORED)
def test_password_with_accents_opens_an_old_pfx_however_it_was_stored(configure, how):
    pem = configure(CLIENT.key_pem() + CHAIN).certificate
    command = ["openssl", "pkcs12", "-export", "-in", pem, "-passout", b"pass:" + STORED[how]]
    command += ["-keypbe", "PBE-SHA1-3DES", "-certpbe", "PBE-SHA1-3DES", "-macalg", "sha1"]
    pfx = subprocess.run(command, capture_output=True, check=True).stdout
    assert load_identity(configure(pfx, password=ACCENTED)).subject == "CN=client"


def test_password_opens_with_the_quotes_and_space_that_cmd_leaves(configure):
    assert load_identity(configure(CLIENT.pfx(), password=f'"{PASSWORD}" ')).subject == "CN=client"


def test_missing_rc2_is_not_blamed_on_the_password(desk, monkeypatch):
    monkeypatch.setenv("CRYPTOGRAPHY_OPENSSL_NO_LEGACY", "1")
    monkeypatch.setenv("CCEE_CERTIFICATE", str(Path(__file__).parent / "data" / "rc2.pkcs12"))
    monkeypatch.setenv("CCEE_CERTIFICATE_PASSWORD", "senha")

    said = desk.start("check").communicate()[1]

    assert ("RC2" in said, "password" in said) == (True, False)


def test_an_intermediate_is_enough_to_trust_a_server_and_no_other(configure, handshake):
    settings = configure(CLIENT.pfx(), roots=MIDDLE.pem())
    assert handshake(settings, served=issue("localhost", MIDDLE)) == CLIENT.der()
    with pytest.raises(ssl.SSLCertVerificationError):
        handshake(settings, served=SERVER)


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
    "without accents": (CLIENT.pfx(), None, "hunter2é"),
    "cannot be read": (CLIENT.pfx()[:7] + bytes(2000),),
    "has a valid one too": (OLD.key_pem() + OLD.pem() + CHAIN,),
    "needs a password": (CLIENT.pfx(), None, None),
    "no private key": (KEYLESS,),
    "no private key: export": (CLIENT.der(),),
    "but no certificate": (CLIENT.key_pem(),),
    "does not match": (CHAIN, SERVER.key_pem()),
    "keytool": (b"\xfe\xed\xfe\xed\x00\x00\x00\x02",),
    "cut short": (CLIENT.pfx()[:300],),
    "not a certificate": (b"<html>",),
    "expired on .*: renew": (issue("old", MIDDLE, days=(-9, -1)).pfx(),),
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


@pytest.fixture(params=["win32", "darwin"])
def on_a_desktop(request, monkeypatch):
    """truststore also works on Linux, so the code for these systems can run anywhere."""
    monkeypatch.setattr(certificate, "sys", SimpleNamespace(platform=request.param))


def test_a_desktop_verifies_the_server_and_presents_the_certificate(
    on_a_desktop, configure, handshake
):
    settings = configure(CLIENT.pfx(), roots=ROOT.pem())
    assert type(tls_context(settings, None)).__name__ == "SystemContext"
    assert handshake(settings) == CLIENT.der()
    with pytest.raises(ssl.SSLCertVerificationError):
        handshake(settings, served=issue("localhost"))


@pytest.mark.parametrize("has_common_cipher", [True, False])
def test_a_desktop_tells_a_refused_certificate_from_a_refused_cipher(
    on_a_desktop, configure, tmp_path, has_common_cipher
):
    (tmp_path / "server.pem").write_bytes(SERVER.key_pem() + SERVER.pem())
    theirs = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    theirs.maximum_version = ssl.TLSVersion.TLSv1_2
    theirs.load_cert_chain(tmp_path / "server.pem")
    up, down = ssl.MemoryBIO(), ssl.MemoryBIO()
    ours = tls_context(configure(None, roots=ROOT.pem()), None)
    client = ours.wrap_bio(down, up, server_hostname="localhost")
    server = theirs.wrap_bio(up, down, server_side=True)
    for side in (client, server, client) if has_common_cipher else (client,):
        with pytest.raises(ssl.SSLWantReadError):
            side.do_handshake()
    down.write(bytes([21, 3, 3, 0, 2, 2, 40]))  # the fatal alert "handshake failure"

    with pytest.raises(ssl.SSLError, match="HANDSHAKE_FAILURE") as raised:
        client.do_handshake()
    assert isinstance(raised.value, certificate.CertificateRefused) is has_common_cipher


def test_windows_leaves_an_intermediate_alone_to_openssl(configure, handshake, monkeypatch):
    monkeypatch.setattr(certificate, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setitem(sys.modules, "truststore", None)
    system_root = issue("system", ca=True)
    stores = {"ROOT": [(system_root.der(), "x509_asn", True), (ROOT.der(), "x509_asn", {"mail"})]}
    monkeypatch.setattr(ssl, "enum_certificates", stores.get, raising=False)
    settings = configure(CLIENT.pfx(), roots=MIDDLE.pem())

    for issuer in (MIDDLE, system_root):
        assert handshake(settings, served=issue("localhost", issuer)) == CLIENT.der()
    with pytest.raises(ssl.SSLCertVerificationError):
        handshake(settings, served=SERVER)
