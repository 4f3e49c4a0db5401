"""Certificates as vaults, variables and command-line tools turn them into text."""

from base64 import b64encode, encodebytes, urlsafe_b64encode

import pytest

from harvester.errors import JobError
from harvester.settings.certificate import load_identity
from harvester.settings.keystore import read_roots
from harvester.settings.values import load_settings
from tests.support.certificates import CLIENT, PASSWORD, ROOT

PFX, PEM = CLIENT.pfx(), CLIENT.key_pem() + CLIENT.pem()
FORMS = {
    "one line": b64encode(PFX),
    "wrapped": encodebytes(PFX).replace(b"\n", b"\r\n"),
    "wrapped, then joined by a shell": encodebytes(PFX).replace(b"\n", b" "),
    "quoted": b'"%s"\n' % b64encode(PFX),
    "URL alphabet, no padding": urlsafe_b64encode(PFX).rstrip(b"="),
    "encoded twice": b64encode(encodebytes(PFX)),
    "certutil": b"-----BEGIN CERTIFICATE-----\n%s-----END CERTIFICATE-----\n" % encodebytes(PFX),
    "PEM in base64": b64encode(PEM),
    "PEM as it is": PEM,
    "PEM from JSON": PEM.replace(b"\n", b"\\n"),
    "PEM on one line": PEM.replace(b"\n", b" "),
}


@pytest.fixture
def settings_of(tmp_path):
    return lambda **given: load_settings({"CCEE_CERTIFICATE_PASSWORD": PASSWORD} | given, tmp_path)


@pytest.mark.parametrize("form", FORMS)
def test_certificate_is_read_from_a_variable_or_a_file(settings_of, tmp_path, form):
    text = FORMS[form].decode()
    (tmp_path / "ascii").write_bytes(FORMS[form])
    (tmp_path / "wide").write_bytes(text.encode("utf-16"))
    for settings in (
        settings_of(CCEE_CERTIFICATE_BASE64=text),
        settings_of(CCEE_CERTIFICATE="ascii"),
        settings_of(CCEE_CERTIFICATE="wide"),
    ):
        assert load_identity(settings).key_pair.certificate == CLIENT.certificate
        assert text[40:60] not in repr(settings)


@pytest.mark.parametrize("text", [encodebytes(PFX), PEM], ids=["base64", "PEM"])
def test_env_file_takes_several_lines_between_quotes(settings_of, tmp_path, text):
    lines = b'CCEE_CERTIFICATE_BASE64="%s"\n' % text
    (tmp_path / ".env").write_bytes(lines)
    assert load_identity(settings_of()).subject == "CN=client"
    (tmp_path / ".env").write_bytes(lines + b"CCEE_PERFIL 1")
    with pytest.raises(JobError, match=rf"\.env:{len(lines.splitlines()) + 1}:"):
        settings_of()


def test_key_and_roots_may_be_base64_too(settings_of, tmp_path):
    (tmp_path / "key").write_bytes(b64encode(CLIENT.key_pem()))
    (tmp_path / "roots").write_bytes(b64encode(ROOT.der()))
    settings = settings_of(
        CCEE_CERTIFICATE_BASE64=b64encode(CLIENT.der()).decode(),
        CCEE_CERTIFICATE_KEY="key",
        CCEE_CA_BUNDLE="roots",
    )
    assert load_identity(settings).key_pair.key.public_key() == CLIENT.key.public_key()
    assert read_roots(settings.ca_bundle) == [ROOT.certificate]


def test_a_file_that_a_missing_secret_left_empty_is_named(settings_of, tmp_path):
    (tmp_path / "a.pfx").write_text("\n")
    with pytest.raises(JobError, match=r"a\.pfx: is empty"):
        load_identity(settings_of(CCEE_CERTIFICATE="a.pfx"))


@pytest.mark.parametrize(
    ("name", "value", "said"),
    [
        ("CCEE_CERTIFICATE_BASE64", b64encode(PFX)[:77], "cut short"),
        ("CCEE_CERTIFICATE_BASE64", b"/run/secrets/certificate.pfx", "path goes in"),
        ("CCEE_CERTIFICATE_BASE64", b64encode(CLIENT.pem()), "no private key"),
        ("CCEE_CERTIFICATE", b64encode(PFX), "CCEE_CERTIFICATE_BASE64"),
        ("CCEE_CERTIFICATE_KEY", b64encode(CLIENT.key_pem()), "not its contents"),
    ],
    ids=["cut", "path", "no key", "content as a path", "key as a path"],
)
def test_a_mistake_names_the_variable_and_not_its_value(settings_of, name, value, said):
    with pytest.raises(JobError, match=f"^{name}: .*{said}") as raised:
        load_identity(settings_of(**{name: value.decode()}))
    assert value[:20].decode() not in str(raised.value)
