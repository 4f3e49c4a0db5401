from base64 import b64encode
from pathlib import Path
from uuid import uuid4

import boto3
import pytest
from pyarrow import fs

from harvester.errors import JobError
from harvester.lake.address import address_of
from tests.lake.test_lake import endpoint, loopback_aws  # noqa: F401  (fixtures)
from tests.support.network import answering, serving


@pytest.fixture(autouse=True)
def in_empty_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def proxy():
    """What a proxy that refuses everything has heard. It is set in `.env`."""
    heard = []
    with serving(answering(b"HTTP/1.1 403 No\r\n\r\n", heard)) as port:
        Path(".env").write_text(f"HTTPS_PROXY=http://EMPRESA\\ana:a#b@127.0.0.1:{port}")
        yield heard


def buckets():
    return {bucket.name for bucket in boto3.resource("s3").buckets.all()}


def test_a_bucket_is_made_only_where_that_is_allowed():
    bucket = uuid4().hex

    address_of(f"s3://{bucket}/ccee").connect()
    assert bucket not in buckets()
    for _ in ("absent", "present"):
        address_of(f"s3://{bucket}/ccee?allow_bucket_creation=true").connect()
        assert bucket in buckets()


def test_s3_goes_through_the_proxy_with_its_login(proxy, monkeypatch):
    monkeypatch.setattr("harvester.settings.values.is_loopback", lambda host: False)
    monkeypatch.setattr("harvester.lake.address._S3_ATTEMPTS", 1)
    filesystem, root = address_of("s3://lake/ccee?endpoint_override=127.0.0.1:1").connect()

    with pytest.raises(OSError):
        filesystem.get_file_info(root)

    assert proxy[0].startswith(b"CONNECT 127.0.0.1:1 ")
    assert b64encode(b"EMPRESA\\ana:a#b") in proxy[0]


@pytest.mark.parametrize(
    ("server", "no_proxy", "proxied"),
    [
        ("s3.example", "", True),
        ("https://s3.example:9000", "other.example", True),
        ("s3.example", ".example", False),
        ("s3.example&scheme=http", "", False),
        ("https://127.0.0.1:9000", "", False),
        ("localhost:9000", "", False),
    ],
)
def test_which_servers_take_the_proxy(proxy, monkeypatch, server, no_proxy, proxied):
    monkeypatch.setenv("NO_PROXY", no_proxy)

    assert bool(address_of(f"s3://lake?endpoint_override={server}").proxy) is proxied


def test_behind_a_proxy_amazons_region_is_the_stated_one_or_is_asked_for(proxy, monkeypatch):
    def unreachable(bucket):
        raise OSError("no route")

    monkeypatch.setattr(fs, "resolve_s3_region", unreachable)
    monkeypatch.setattr(fs, "S3FileSystem", dict)
    for name in ("AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3", "AWS_DEFAULT_REGION"):
        monkeypatch.delenv(name)
    monkeypatch.setenv("AWS_REGION", "sa-east-1")

    assert address_of("s3://lake").connect()[0]["region"] == "sa-east-1"
    monkeypatch.delenv("AWS_REGION")
    with pytest.raises(OSError, match=r"\?region="):
        address_of("s3://lake").connect()


@pytest.mark.parametrize(
    ("typed", "meant"),
    [("~/lake", "home/lake"), ("lake:2024/a", "lake:2024/a"), ("./s3:a", "s3:a"), ("a~1", "a~1")],
)
def test_a_folder_may_have_a_tilde_or_a_colon(monkeypatch, tmp_path, typed, meant):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path / "home"))

    assert address_of(typed).connect()[1] == (tmp_path / meant).resolve().as_posix()


def test_a_uri_without_its_slashes_is_not_taken_for_a_folder():
    with pytest.raises(JobError, match="s3:// with its slashes"):
        address_of("s3:lake/ccee")
