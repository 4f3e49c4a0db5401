"""`harvester check` tries the lake as a run would use it."""

from pathlib import Path

import pytest

from harvester.check.lake import CHECK_OBJECT, try_lake
from harvester.errors import OutputError
from harvester.objects.address import address_of


def check(desk, *options):
    return desk.command("check", desk.write(desk.march([1])), *options)


def last_step(done):
    return tuple(done.stdout.split("\n\n")[0].splitlines()[-1].split()[:2])


def everything_in(folder):
    return {path: path.is_file() and path.read_bytes() for path in Path(folder).rglob("*")}


@pytest.mark.parametrize("named_by", ["HARVESTER_PUBLISH", "--publish", "--output"])
def test_a_lake_that_works_passes_and_keeps_one_small_object(desk, s3_lake, monkeypatch, named_by):
    options = (named_by, s3_lake.uri) if named_by.startswith("--") else ()
    if not options:
        monkeypatch.setenv(named_by, s3_lake.uri)

    for _ in range(2):
        done = check(desk, *options)
        assert (done.exit_code, last_step(done)) == (0, ("ok", "lake"))

    assert list(s3_lake.objects()) == [CHECK_OBJECT]


def test_a_run_publishes_to_a_lake_that_was_checked(desk, moto_s3):
    check(desk, "--publish", moto_s3.uri)

    assert desk.run(desk.march([1]), publish=moto_s3.uri).complete


@pytest.mark.parametrize("right", ["s3:ListBucket", "s3:GetObject", "s3:PutObject"])
def test_a_missing_right_fails_the_check_and_is_named(desk, moto_s3, right):
    def refuse(request):
        needed = "s3:ListBucket" if request.query else "s3:GetObject"
        needed = "s3:PutObject" if request.method == "PUT" else needed
        return (403, "AccessDenied") if needed == right else None

    moto_s3.server.intercept = refuse

    done = check(desk, "--publish", moto_s3.uri)

    assert (done.exit_code, last_step(done), right in done.stderr) == (1, ("FAILED", "lake"), True)
    assert "All steps passed" not in done.stdout


def test_a_wrong_login_and_a_wrong_lake_are_both_told_with_no_secret(desk, moto_s3, monkeypatch):
    monkeypatch.setenv("CCEE_PASSWORD", "wrong")

    done = check(desk, "--publish", "s3://key:hidden@absent/ccee")

    assert (done.exit_code, done.stdout.count("FAILED")) == (3, 2)
    assert "CCEE_PASSWORD" in done.stderr and "NoSuchBucket" in done.stderr
    assert "hidden" not in done.output


@pytest.mark.parametrize(
    "options",
    [("--publish", "s3://"), ("--output", "ftp://host/a"), ("--output", "a", "--publish", "a")],
)
def test_a_bad_address_is_refused_before_anything_is_sent(desk, options):
    done = check(desk, *options)

    assert (done.exit_code, last_step(done)) == (2, ("FAILED", "settings"))
    assert len(desk.sandbox.requests) == 0


@pytest.mark.parametrize("option", ["--publish", "--output"])
@pytest.mark.parametrize("folder", ["places/empty", "places/absent/lake"])
def test_a_folder_that_is_not_a_lake_yet_is_left_as_it_was(desk, option, folder):
    Path("places/empty").mkdir(parents=True)
    before = everything_in("places")

    for spelling in (folder, Path(folder).absolute().as_uri()):
        done = check(desk, option, spelling)
        assert (done.exit_code, "can be listed, written and read" in done.stdout) == (0, True)

    assert everything_in("places") == before


def test_a_folder_that_cannot_be_made_fails(desk):
    Path("file").write_bytes(b"")

    done = check(desk, "--publish", "file/lake")

    assert (done.exit_code, last_step(done)) == (1, ("FAILED", "lake"))


def test_another_hosts_lake_fails_and_is_not_written_to(desk):
    desk.run(desk.march([1]), publish="lake")
    before = everything_in("lake")

    with pytest.raises(OutputError, match="holds sandbox data and cannot take production data"):
        try_lake(address_of("lake"), "production")

    assert everything_in("lake") == before
    try_lake(address_of("lake"), "sandbox")
    assert Path("lake", CHECK_OBJECT).is_file()
