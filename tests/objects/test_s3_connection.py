"""How an S3 server is reached: its address, TLS, proxies, and servers that do not answer."""

import ssl
import time
from base64 import b64encode
from pathlib import Path
from types import SimpleNamespace
from uuid import uuid4

import pytest

from harvester.objects import s3_client, s3_settings
from harvester.objects.address import address_of
from harvester.objects.aws import Aws
from harvester.objects.base import StoreError
from harvester.sandbox import certificates
from tests.support.guard.sitecustomize import OffLoopback
from tests.support.network import answering, serving, tunnel
from tests.support.s3 import serving_moto


@pytest.fixture(autouse=True)
def one_attempt_in_an_empty_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(s3_settings, "ATTEMPTS", 1)


@pytest.fixture(scope="module")
def private(tmp_path_factory):
    """A server whose certificate comes from a root that the system does not trust."""
    issued = certificates.generate(tmp_path_factory.mktemp("private"))
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(issued.server_pem)
    with serving_moto(context) as moto:
        port = int(moto.url.rpartition(":")[2])
        uri = f"s3://{uuid4().hex}/a?endpoint_override=127.0.0.1:{port}&allow_bucket_creation=true"
        yield SimpleNamespace(uri=uri, port=port, root=issued.ca_bundle)


@pytest.fixture
def built(monkeypatch):
    """The arguments that obstore's client is built with. No client exists, so nothing is sent."""
    arguments = {}

    def record(bucket, **given):
        arguments.update(given)
        return SimpleNamespace(
            put=lambda *_, **options: arguments.update(options) or {"e_tag": "1"}
        )

    monkeypatch.setattr(s3_client, "S3Store", record)
    monkeypatch.setattr(s3_client, "sys", SimpleNamespace(audit=lambda *_: None))
    monkeypatch.setattr(Aws, "_call", lambda *_, **__: {})
    return arguments


def works(uri):
    objects = address_of(uri).connect()
    tag = objects.write("x", b"rows", None)
    return objects.read("x", 4) == (b"rows", tag)


@pytest.mark.parametrize("where", ["option", "environment", ".env"])
def test_a_private_root_is_trusted_where_it_is_named(private, monkeypatch, where):
    if where == "environment":
        monkeypatch.setenv("AWS_CA_BUNDLE", str(private.root))
    elif where == ".env":
        Path(".env").write_text(f"AWS_CA_BUNDLE={private.root}")

    assert works(private.uri + f"&tls_ca_file_path={private.root}" * (where == "option"))


@pytest.mark.parametrize(
    ("bundle", "said"),
    [("", "not trusted.*AWS_CA_BUNDLE"), ("absent.pem", "absent.pem: No such"), ("text", "no PEM")],
)
def test_a_root_that_is_missing_gets_the_remedy(private, monkeypatch, bundle, said):
    Path("text").write_text("not a certificate")
    monkeypatch.setenv("AWS_CA_BUNDLE", bundle)

    with pytest.raises(StoreError, match=said):
        works(private.uri)


def test_an_http_server_that_is_addressed_as_https_gets_the_remedy(s3_lake):
    uri = f"{s3_lake.uri}?endpoint_override={s3_lake.endpoint.removeprefix('http://')}"

    with pytest.raises(StoreError, match=r"does not speak TLS.*scheme=http"):
        works(uri)

    assert works(f"{uri}&scheme=http")


def test_the_uris_endpoint_wins_and_no_proxy_is_used_for_loopback(moto_s3, monkeypatch):
    for name in ("AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3", "HTTP_PROXY", "ALL_PROXY"):
        monkeypatch.setenv(name, "http://127.0.0.1:1")

    assert works(f"{moto_s3.uri}?endpoint_override={moto_s3.endpoint}")
    assert works(
        f"{moto_s3.uri}?endpoint_override={moto_s3.endpoint.replace('127.0.0.1', 'localhost')}"
    )


def test_s3_goes_through_the_proxy_with_its_login(private, monkeypatch):
    monkeypatch.setattr("harvester.settings.values.is_loopback", lambda host: False)
    monkeypatch.setenv("AWS_CA_BUNDLE", str(private.root))
    heard = []
    with serving(tunnel(private.port, heard)) as port:
        Path(".env").write_text(f"HTTPS_PROXY=http://EMPRESA\\ana:a#b@127.0.0.1:{port}")
        assert works(private.uri.replace("s3://", "s3://new"))

    assert len(heard) >= 2  # One is from the library that creates the bucket.
    for request in heard:
        assert request.startswith(b"CONNECT 127.0.0.1:%d " % private.port)
        assert b64encode(b"EMPRESA\\ana:a#b") in request


def test_a_proxy_that_refuses_is_named_without_its_password(monkeypatch):
    monkeypatch.setattr("harvester.settings.values.is_loopback", lambda host: False)
    with serving(answering(b"HTTP/1.1 407 No\r\n\r\n")) as port:
        monkeypatch.setenv("HTTPS_PROXY", f"http://ana:hidden@127.0.0.1:{port}")
        with pytest.raises(StoreError, match=f"proxy http://127.0.0.1:{port}.*NO_PROXY") as error:
            works("s3://lake?endpoint_override=127.0.0.1:1")

    assert "hidden" not in str(error.value)


HALF_AN_OBJECT = b'HTTP/1.1 200 OK\r\nContent-Length: 8\r\nETag: "1"\r\n\r\nhalf'


@pytest.mark.parametrize(
    ("reply", "pause", "said"),
    [
        (b"", 5, "no answer came"),
        (HALF_AN_OBJECT, 5, "no answer came"),
        (HALF_AN_OBJECT, 0, "failed"),
    ],
)
def test_a_server_that_stops_is_an_error_in_a_bounded_time(monkeypatch, reply, pause, said):
    def stopping(connection, *_):
        answering(reply)(connection)
        time.sleep(pause)

    monkeypatch.setattr(s3_settings, "SILENCE_SECONDS", 0.2)
    with serving(stopping) as port, pytest.raises(StoreError, match=said) as error:
        address_of(f"s3://lake?endpoint_override=http://127.0.0.1:{port}").connect().read("a", 10)

    assert error.value.is_unreachable


def test_a_web_page_in_the_place_of_a_server_does_not_pass_for_a_write():
    page = b"<html><body><p>Sign in</p></body></html>"
    reply = b"HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: %d\r\n\r\n" % len(page) + page

    with serving(answering(reply)) as port, pytest.raises(StoreError, match="not an S3 reply"):
        works(f"s3://lake?endpoint_override=http://127.0.0.1:{port}")


@pytest.mark.parametrize(
    ("uri", "endpoint", "is_virtual"),
    [
        ("s3://lake?region=sa-east-1", "https://lake.s3.sa-east-1.amazonaws.com", True),
        ("s3://my.lake?region=sa-east-1", "https://s3.sa-east-1.amazonaws.com", False),
        ("s3://lake?region=cn-north-1", "https://lake.s3.cn-north-1.amazonaws.com.cn", True),
        ("s3://lake?endpoint_override=s3.invalid:9000", "https://s3.invalid:9000", False),
        (
            "s3://lake?endpoint_override=s3.invalid&force_virtual_addressing=true",
            "https://lake.s3.invalid",
            True,
        ),
        (
            "s3://lake?endpoint_override=127.0.0.1:1&force_virtual_addressing=true&scheme=http",
            "http://127.0.0.1:1",
            False,
        ),
    ],
)
def test_the_address_that_requests_go_to(built, monkeypatch, uri, endpoint, is_virtual):
    monkeypatch.delenv("AWS_ENDPOINT_URL")

    address_of(uri).connect().write("a", b"", None)

    assert (built["endpoint"], built["virtual_hosted_style_request"]) == (endpoint, is_virtual)


def test_amazon_is_asked_for_the_region_and_a_conditional_write_is_one_request(built, monkeypatch):
    reply = {"ResponseMetadata": {"HTTPHeaders": {"x-amz-bucket-region": "sa-east-1"}}}
    monkeypatch.setattr(Aws, "_call", lambda *_, **__: reply)
    monkeypatch.delenv("AWS_ENDPOINT_URL")
    monkeypatch.setenv("AWS_REGION", "us-west-2")

    address_of("s3://lake").connect().write("a", b"", "old")

    assert (built["region"], built["mode"]) == ("sa-east-1", {"e_tag": '"old"'})


def test_a_region_that_amazon_does_not_tell_is_the_stated_one_or_is_asked_for(built, monkeypatch):
    monkeypatch.delenv("AWS_ENDPOINT_URL")
    with pytest.raises(StoreError, match=r"\?region="):
        address_of("s3://lake").connect().write("a", b"", None)
    monkeypatch.setenv("AWS_DEFAULT_REGION", "sa-east-1")

    address_of("s3://lake").connect().write("a", b"", None)

    assert built["region"] == "sa-east-1"


def test_the_suites_guard_stops_a_client_before_it_is_built(monkeypatch):
    monkeypatch.setattr(s3_client, "S3Store", lambda *_, **__: pytest.fail("a client was built"))

    with pytest.raises(OffLoopback):
        address_of("s3://lake?endpoint_override=s3.invalid").connect().top_names()
