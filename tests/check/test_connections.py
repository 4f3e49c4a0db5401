"""Networks as companies have them: each works, or its real cause is named."""

import ssl
from base64 import b64encode
from contextlib import ExitStack

import pytest

from tests.support.network import answering, gateway, serving, shows_certificate_when_asked, tunnel

BLAME = ("refused the client certificate", "CCEE_CERTIFICATE", "CCEE_PASSWORD", "Traceback")


@pytest.fixture
def serve():
    with ExitStack() as stack:
        yield lambda *server: stack.enter_context(serving(*server))


@pytest.fixture
def at_host(serve, monkeypatch):
    return lambda *server: monkeypatch.setenv("CCEE_URL", f"https://127.0.0.1:{serve(*server)}")


@pytest.fixture
def at_proxy(serve, monkeypatch):
    monkeypatch.setattr("harvester.settings.values.is_loopback", lambda host: False)

    def at_proxy(handler, start="http://"):
        monkeypatch.setenv("HTTPS_PROXY", f"{start}127.0.0.1:{serve(handler)}")

    return at_proxy


@pytest.fixture
def tls(desk):
    return desk.sandbox.certificates.server_context()


def attempt(desk, command="run"):
    retry = {"attempts": 2, "first_wait": 0.001, "max_wait": 0.002}
    job = desk.job("montantes_mensais", contracts=[1], periods="2021-03", retry=retry)
    return desk.command(command, desk.write(job))


def assert_names(desk, cause):
    for command in ("check", "run"):
        done = attempt(desk, command)
        assert (done.exit_code in (1, 3), cause in done.output) == (True, True), done.output
        assert [blame for blame in BLAME if blame in done.output] == [], done.output


def test_a_certificate_asked_for_after_the_handshake_is_shown(desk, at_host, tls):
    tls.post_handshake_auth = True
    at_host(gateway(desk.sandbox, admits=shows_certificate_when_asked), tls)

    assert (attempt(desk).exit_code, len(desk.rows("montantes_mensais"))) == (0, 1)


def test_large_headers_are_read(desk, at_host, tls):
    at_host(gateway(desk.sandbox, [("Content-Security-Policy", "a" * 100_000)]), tls)

    assert (attempt(desk).exit_code, len(desk.rows("montantes_mensais"))) == (0, 1)


def test_headers_past_the_limit_are_named(desk, at_host, tls):
    at_host(gateway(desk.sandbox, [("Set-Cookie", "a" * 300_000)]), tls)

    assert_names(desk, "headers cannot be read")


def test_no_cipher_in_common_is_named(desk, at_host, tls):
    tls.maximum_version = ssl.TLSVersion.TLSv1_2
    tls.set_ciphers("ECDHE-ECDSA-AES256-SHA")
    at_host(gateway(desk.sandbox), tls)

    assert_names(desk, "no cipher in common")


def test_the_same_alert_after_a_cipher_was_agreed_is_about_the_certificate(desk, at_host, tls):
    def refuse(connection, *_):
        incoming, outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        incoming.write(connection.recv(65536))
        with pytest.raises(ssl.SSLWantReadError):
            tls.wrap_bio(incoming, outgoing, server_side=True).do_handshake()
        connection.sendall(outgoing.read())
        answering(b"\x15\x03\x03\x00\x02\x02\x28")(connection)

    tls.maximum_version = ssl.TLSVersion.TLSv1_2
    at_host(refuse)

    said = attempt(desk, "check").stderr
    assert "HANDSHAKE_FAILURE" in said
    assert "refused the client certificate" in said


OLD_HELLO = b"\x16\x03\x03\x00\x2a\x02\x00\x00\x26\x03\x03" + bytes(32) + b"\x00\xc0\x30\x00"


@pytest.mark.parametrize(
    ("reply", "cause"),
    [
        (OLD_HELLO, "lacks secure renegotiation"),
        (b"", "closed the connection during the TLS handshake"),
        (b"\x15\x03\x01\x00\x02\x02\x46", "lacks TLS 1.2"),
        (b"HTTP/1.1 400 Bad Request\r\n\r\n", "does not use TLS"),
        (b"\x15\x03\x03\x00\x02\x02\x50", "TLSV1_ALERT_INTERNAL_ERROR"),
    ],
)
def test_a_failed_handshake_is_named(desk, at_host, reply, cause):
    at_host(answering(reply))

    assert_names(desk, cause)


@pytest.mark.parametrize(
    ("typed", "sent"),
    [
        ("EMPRESA\\ana:abc", b"EMPRESA\\ana:abc"),
        ("EMPRESA%5Cana:a%40b", b"EMPRESA\\ana:a@b"),
        ("ana@empresa.example:a@b#c/d?e:[f] 5%", b"ana@empresa.example:a@b#c/d?e:[f] 5%"),
        ("ana:10%E2%82%AC", "ana:10€".encode()),
        ("joão:ç", "joão:ç".encode("latin-1")),
    ],
)
def test_a_proxy_login_arrives_as_meant(desk, at_proxy, typed, sent):
    heard = []
    at_proxy(tunnel(desk.sandbox.port, heard), f"http://{typed}@")

    assert attempt(desk).exit_code == 0
    assert b"Proxy-Authorization: Basic " + b64encode(sent) + b"\r\n" in heard[0]


@pytest.mark.parametrize(
    ("reply", "cause"),
    [
        (b"HTTP/1.1 407 No\r\nProxy-Authenticate: Basic\r\n\r\n", "the login in HTTPS_PROXY"),
        (b"HTTP/1.1 407 No\r\nProxy-Authenticate: NTLM\r\n\r\n", "only a NTLM login"),
        (b"HTTP/1.1 403 No\r\n\r\n", "the proxy answered HTTP 403"),
        (b"", "the proxy closed the connection"),
        (b"SSH-2.0\r\n\r\n", "through the proxy"),
    ],
)
def test_a_proxy_that_refuses_is_named(desk, at_proxy, reply, cause):
    at_proxy(answering(reply), "http://EMPRESA\\ana:hunter2@")

    assert_names(desk, cause)
    assert "hunter2" not in attempt(desk).output


def test_a_plain_proxy_written_as_https_is_named(desk, at_proxy):
    at_proxy(answering(b"HTTP/1.1 400 Bad Request\r\n\r\n"), "https://")

    assert_names(desk, "cannot connect to the proxy")


def test_a_gateway_that_forbids_is_not_blamed_on_the_password(desk, at_host, tls):
    at_host(gateway(desk.sandbox, admits=lambda connection: False), tls)

    said = attempt(desk, "check").stderr

    assert ("gateway" in said, "CCEE_PASSWORD" in said) == (True, False)
