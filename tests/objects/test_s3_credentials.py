"""Which keys sign a request."""

import json
import os
import re
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest

from harvester.errors import JobError
from harvester.objects import s3_client
from harvester.objects.address import address_of
from harvester.objects.base import StoreError
from harvester.objects.s3_errors import explain


@pytest.fixture(autouse=True)
def no_keys_in_the_environment(moto_s3, monkeypatch, tmp_path):
    """The default profile has dummy keys, so the search never goes past the files."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(tmp_path / "credentials"))
    profiles = (
        f"[{name}]\naws_access_key_id = {name}-key\naws_secret_access_key = hidden\n"
        for name in ("default", "work")
    )
    Path("credentials").write_text("".join(profiles))


def signer(lake, objects=None):
    """Return the access key and the session token that a write is signed with."""
    (objects or address_of(lake.uri).connect()).write("a", b"", None)
    headers = lake.server.requests[-1].headers
    key = re.search("Credential=([^/]+)", headers["authorization"])[1]
    return key, headers.get("x-amz-security-token")


def test_each_source_of_keys_wins_over_the_one_before(moto_s3, monkeypatch):
    assert signer(moto_s3) == ("default-key", None)

    Path(".env").write_text("AWS_PROFILE=work")
    assert signer(moto_s3) == ("work-key", None)
    assert "AWS_PROFILE" not in os.environ

    Path(".env").write_text("AWS_ACCESS_KEY_ID=file-key\nAWS_SECRET_ACCESS_KEY=hidden")
    assert signer(moto_s3) == ("file-key", None)

    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN"):
        monkeypatch.setenv(name, "variable")
    assert signer(moto_s3) == ("variable", "variable")

    in_uri = address_of(moto_s3.uri.replace("//", "//uri-key:a%2Fb/c@")).connect()
    assert signer(moto_s3, in_uri) == ("uri-key", None)


def test_a_blank_variable_is_not_set(moto_s3, monkeypatch):
    for name in ("AWS_PROFILE", "AWS_ACCESS_KEY_ID"):
        monkeypatch.setenv(name, "")

    assert signer(moto_s3) == ("default-key", None)
    assert os.environ["AWS_PROFILE"] == ""


def test_a_profile_may_assume_a_role(moto_s3, monkeypatch):
    role = "arn:aws:iam::123456789012:role/feed"
    Path("config").write_text(f"[profile feed]\nrole_arn = {role}\nsource_profile = work\n")
    monkeypatch.setenv("AWS_PROFILE", "feed")

    key, token = signer(moto_s3)

    assert key.startswith("ASIA") and token


@pytest.mark.posix
def test_keys_that_are_about_to_expire_are_renewed(moto_s3, monkeypatch):
    def issue(key):
        soon = (datetime.now(UTC) + timedelta(minutes=5)).isoformat()
        keys = {"AccessKeyId": key, "SecretAccessKey": "hidden", "SessionToken": "token"}
        Path("keys.json").write_text(json.dumps({"Version": 1, "Expiration": soon, **keys}))

    Path("config").write_text("[profile vault]\ncredential_process = cat keys.json\n")
    monkeypatch.setenv("AWS_PROFILE", "vault")
    objects = address_of(moto_s3.uri).connect()

    for key in ("first", "second"):
        issue(key)
        assert signer(moto_s3, objects) == (key, "token")


def test_a_profile_that_is_absent_or_damaged_is_an_error_with_no_secret(moto_s3, monkeypatch):
    monkeypatch.setenv("AWS_PROFILE", "absent")
    with pytest.raises(StoreError, match=r"\(absent\) could not be found.*AWS_PROFILE"):
        signer(moto_s3)

    Path("credentials").write_text("aws_secret_access_key = hidden")
    with pytest.raises(StoreError, match=r"~/\.aws") as error:
        signer(moto_s3)
    assert "hidden" not in str(error.value) and error.value.is_unreachable


def test_half_a_pair_of_keys_is_refused(moto_s3, monkeypatch):
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "alone")

    with pytest.raises(JobError, match="set AWS_SECRET_ACCESS_KEY too"):
        address_of(moto_s3.uri)


def test_a_key_that_a_header_cannot_carry_is_refused(moto_s3):
    with pytest.raises(StoreError, match="copy it again"):
        address_of(moto_s3.uri.replace("//", "//a%0Ab:hidden@")).connect().top_names()


def test_with_no_keys_requests_are_unsigned_and_a_refusal_says_so(moto_s3, monkeypatch):
    monkeypatch.setattr(s3_client, "S3Store", lambda bucket, **arguments: arguments)
    settings = address_of(moto_s3.uri).s3

    built = s3_client.new_client(settings, "us-east-1", None, 0)
    said = explain(OSError("status code: 403"), "list", settings, is_signed=False)

    assert built["skip_signature"] and built["credential_provider"]()["access_key_id"] == ""
    assert "no AWS credentials" in said.cause and "AWS_PROFILE" in said.remedy
