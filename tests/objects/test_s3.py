"""S3 as companies have it: roles with few rights, versions, and servers that differ."""

import time
from collections import Counter
from uuid import uuid4

import pytest

from harvester.objects import s3_settings
from harvester.objects.address import address_of
from harvester.objects.base import Conflict, StoreError
from tests.support.desk import HOURLY

DENIED = (403, "AccessDenied")


@pytest.fixture
def objects(moto_s3):
    return address_of(moto_s3.uri).connect()


@pytest.fixture
def server(moto_s3):
    return moto_s3.server


def has_condition(request):
    return bool({"if-match", "if-none-match"} & request.headers.keys())


def methods(server):
    return Counter(request.method for request in server.requests)


def outside_the_least_policy(request):
    """Refuse all but ListBucket, GetObject and a plain PutObject."""
    is_plain = not request.query and "x-amz-copy-source" not in request.headers
    if request.path.count("/") == 1:
        return None if request.method == "GET" and "list-type" in request.query else DENIED
    return None if request.method in ("GET", "HEAD", "PUT") and is_plain else DENIED


def test_an_object_of_any_size_takes_one_put(objects, server):
    tag = objects.write("a", bytes(12_000_000), None)
    assert methods(server) == {"PUT": 1}

    objects.write("a", b"new", tag)

    assert methods(server) == {"PUT": 2, "HEAD": 1}


@pytest.mark.slow
def test_a_run_needs_only_the_least_policy_and_leaves_no_hidden_copy(desk, moto_s3, server):
    client, bucket = moto_s3.client, moto_s3.bucket
    client.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    server.requests.clear()
    server.intercept = outside_the_least_policy

    result = desk.run(desk.job(contracts=[1], periods="2021"), publish=moto_s3.uri)

    assert (result.complete, result.published_files) == (True, 12)
    assert not any(map(outside_the_least_policy, server.requests))
    puts = [request.path for request in server.requests if request.method == "PUT"]
    assert sum(path.endswith("/part-0.parquet") for path in puts) == 12
    server.intercept = None
    stored = client.list_object_versions(Bucket=bucket)
    hidden = [version["Key"] for version in stored["Versions"] if not version["IsLatest"]]
    assert "DeleteMarkers" not in stored
    assert [key for key in hidden if not key.endswith(".json")] == []


@pytest.mark.slow
def test_a_run_publishes_to_rclone(desk, rclone_s3):
    name = f"{HOURLY}/ano=2021/mes=3/part-0.parquet"

    for contracts in ([1], [1, 2]):
        assert desk.run(desk.march(contracts), publish=rclone_s3.uri).published_files == 1
        assert rclone_s3.get(name) == (desk.output / name).read_bytes()


@pytest.mark.parametrize("exists", [False, True])
def test_a_writer_that_comes_between_the_look_and_the_put_is_not_undone(objects, moto_s3, exists):
    def rival(request):
        if request.method == "PUT":
            moto_s3.server.intercept = None
            moto_s3.put("a", b"theirs")

    tag = objects.write("a", b"old", "") if exists else ""
    moto_s3.server.intercept = rival

    with pytest.raises(Conflict):
        objects.write("a", b"ours", tag)

    assert moto_s3.get("a") == b"theirs"


@pytest.mark.parametrize("refusal", [(501, "NotImplemented"), (400, "InvalidArgument")])
def test_a_server_that_rejects_conditions_gets_a_look_and_a_plain_put(objects, server, refusal):
    server.intercept = lambda request: refusal if has_condition(request) else None
    first = objects.write("a", b"1", "")
    server.requests.clear()

    objects.write("a", b"2", first)
    with pytest.raises(Conflict):
        objects.write("a", b"3", first)

    assert methods(server) == {"HEAD": 2, "PUT": 1}
    assert objects.read("a", 1)[0] == b"2"


def test_a_put_that_fails_for_another_reason_does_not_end_the_conditions(objects, server):
    server.intercept = lambda request: (400, "Other") if request.method == "PUT" else None
    with pytest.raises(StoreError, match="HTTP 400 Other"):
        objects.write("a", b"1", "")
    server.intercept = None

    objects.write("a", b"1", "")

    assert has_condition(server.requests[-1])


def test_a_server_that_matches_only_tags_without_quotes_is_served(objects, server):
    def strict(request):
        return (412, "PreconditionFailed") if '"' in request.headers.get("if-match", "") else None

    server.intercept = strict

    objects.write("a", b"2", objects.write("a", b"1", ""))

    assert has_condition(server.requests[-1])
    assert objects.read("a", 1)[0] == b"2"


@pytest.mark.parametrize("exists", [False, True])
def test_a_put_that_is_repeated_after_it_succeeded_is_a_conflict(objects, moto_s3, exists):
    def lose_the_reply(request):
        if request.method != "PUT":
            return None
        moto_s3.server.after = None
        return 500, "InternalError"

    tag = objects.write("a", b"old", "") if exists else ""
    moto_s3.server.after = lose_the_reply

    with pytest.raises(Conflict):
        objects.write("a", b"new", tag)

    assert moto_s3.objects() == {"a": b"new"}


def test_a_slow_upload_is_not_taken_for_a_silent_server(objects, server, monkeypatch):
    monkeypatch.setattr(s3_settings, "SILENCE_SECONDS", 0.1)
    server.intercept = lambda request: time.sleep(0.3)

    objects.write("a", bytes(200_000), None)

    assert methods(server) == {"PUT": 1}


def test_folder_markers_are_not_listed_and_empty_files_are(objects, moto_s3):
    for name in ("", "a/", "a/full/", "a/full/x", "a/empty/", "a/b_$folder$", "a/_SUCCESS"):
        moto_s3.put(name, b"")

    assert list(objects.listing("a")) == list(objects.listing("")) == ["a/_SUCCESS", "a/full/x"]
    assert objects.top_names() == {"a"}


def test_a_lake_may_be_a_whole_bucket_or_share_the_start_of_its_prefix(s3_lake):
    whole, lake, beside = (
        address_of(f"s3://{s3_lake.bucket}{prefix}").connect()
        for prefix in ("", "/ccee", "/ccee2/")
    )
    lake.write("a", b"1", "")
    beside.write("b", b"2", "")

    assert (list(lake.listing("")), lake.top_names()) == (["a"], {"a"})
    assert (list(whole.listing("")), whole.top_names()) == (
        ["ccee/a", "ccee2/b"],
        {"ccee", "ccee2"},
    )


@pytest.mark.slow
def test_a_listing_goes_past_its_first_page(objects, moto_s3):
    from moto.s3.models import s3_backends

    backend = s3_backends["123456789012"]["aws"]
    for number in range(1005):
        backend.put_object(moto_s3.bucket, f"ccee/a/{number}", b"x")

    assert len(objects.listing("a")) == 1005


def test_an_absent_object_is_told_from_a_forbidden_one_where_both_are_denied(objects, server):
    objects.write("a/there", b"1", "")
    server.intercept = lambda r: DENIED if r.method != "PUT" and not r.query else None

    with pytest.raises(FileNotFoundError):
        objects.read("a/absent", 1)
    with pytest.raises(StoreError, match=r"cannot read a/there .*s3:GetObject"):
        objects.read("a/there", 1)
    assert objects.write("a/absent", b"1", "")


@pytest.mark.parametrize(
    ("refusal", "remedy", "is_unreachable"),
    [
        (DENIED, "s3:PutObject", False),
        ((403, "InvalidAccessKeyId"), "AWS_ACCESS_KEY_ID", True),
        ((400, "ExpiredToken"), "renew", True),
        ((403, "RequestTimeTooSkewed"), "clock", True),
        ((400, "AuthorizationHeaderMalformed"), "region=", True),
        ((301, "PermanentRedirect"), "region=", True),
        ((503, "SlowDown"), "later", True),
    ],
)
def test_a_refusal_has_its_place_and_remedy(
    objects, moto_s3, monkeypatch, refusal, remedy, is_unreachable
):
    monkeypatch.setattr(s3_settings, "ATTEMPTS", 1)
    moto_s3.server.intercept = lambda request: refusal if request.method == "PUT" else None

    with pytest.raises(StoreError, match=f"^{moto_s3.uri}: cannot write a .*{remedy}") as error:
        objects.write("a", b"1", "")

    assert error.value.is_unreachable is is_unreachable


def test_a_wrong_secret_is_named_and_not_shown(rclone_s3):
    uri = rclone_s3.uri.replace("//", "//dummy-access-key:wrong/secret@")
    objects = address_of(uri).connect()

    for operation in (objects.top_names, lambda: objects.write("a", b"", "")):
        with pytest.raises(StoreError, match="SignatureDoesNotMatch") as error:
            operation()
        assert error.value.is_unreachable
        assert "wrong/secret" not in str(error.value) and error.value.__cause__ is None


@pytest.mark.parametrize("region", ["us-east-1", "sa-east-1"])
def test_a_bucket_is_made_only_by_a_write_that_is_allowed_to(s3_lake, region):
    def exists():
        return bucket in [each["Name"] for each in s3_lake.client.list_buckets()["Buckets"]]

    bucket = uuid4().hex
    plain = address_of(f"s3://{bucket}/ccee").connect()
    allowed = address_of(f"s3://{bucket}/ccee?allow_bucket_creation=true&region={region}").connect()

    for refused in (plain.top_names, lambda: plain.read("a", 1), lambda: plain.write("a", b"", "")):
        with pytest.raises(StoreError, match=r"NoSuchBucket.*allow_bucket_creation"):
            refused()
    assert (allowed.listing("a"), allowed.top_names(), exists()) == ({}, set(), False)
    allowed.write("a", b"1", "")
    assert (exists(), plain.read("a", 1)[0]) == (True, b"1")
