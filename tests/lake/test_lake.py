import io
import json
import shutil
import socket
from datetime import date
from pathlib import Path
from uuid import uuid4

import boto3
import pyarrow.parquet as pq
import pytest

from harvester.engine.stop import Stop
from harvester.objects.base import Objects, StoreError
from tests.support.desk import HOURLY, MONTHLY
from tests.support.truth import true_amounts

SECRET = "s3cr3t/k3y"
MARCH_FILE, APRIL_FILE = (f"{HOURLY}/ano=2021/mes={month}/part-0.parquet" for month in (3, 4))


pytestmark = pytest.mark.usefixtures("moto_s3")


class FolderLake:
    uri = "lake"

    def objects(self):
        return files_in(Path(self.uri))

    def put(self, name, content):
        Path(self.uri, name).parent.mkdir(parents=True, exist_ok=True)
        Path(self.uri, name).write_bytes(content)

    def delete(self, name):
        Path(self.uri, name).unlink()


class S3Lake:
    """Seen through boto3, which the product does not use."""

    def __init__(self):
        self._bucket = boto3.resource("s3").create_bucket(Bucket=uuid4().hex)
        self.uri = f"s3://{self._bucket.name}/ccee"

    def objects(self):
        found = (each for each in self._bucket.objects.all() if not each.key.endswith("/"))
        return {each.key.removeprefix("ccee/"): each.get()["Body"].read() for each in found}

    def put(self, name, content):
        self._bucket.put_object(Key=f"ccee/{name}", Body=content)

    def delete(self, name):
        self._bucket.Object(f"ccee/{name}").delete()


@pytest.fixture(params=[FolderLake, S3Lake])
def lake(request, desk):
    return request.param()


def files_in(folder):
    files = (file for file in folder.rglob("*") if file.is_file() and file.suffix != ".lock")
    return {file.relative_to(folder).as_posix(): file.read_bytes() for file in files}


def data(objects):
    return {name: content for name, content in objects.items() if not name.startswith("_")}


def row_counts(lake):
    files = data(lake.objects()).items()
    return {name: pq.read_metadata(io.BytesIO(content)).num_rows for name, content in files}


def spring(desk, contracts=(1,)):
    return desk.job(contracts=list(contracts), periods="2021-03..2021-04")


def assert_mirrored(desk, lake):
    objects = lake.objects()
    assert data(objects) == data(files_in(desk.output)) != {}
    assert objects.keys() - data(objects).keys() >= {"_harvester_lake.json", "_SYNTHETIC_DATA.txt"}
    assert not [name for name in objects.keys() - data(objects).keys() if ".parquet" in name]


@pytest.mark.slow
def test_only_partitions_that_changed_are_sent(desk, lake):
    jobs = (spring(desk), spring(desk), desk.march([2]))

    assert [desk.run(job, publish=lake.uri).published_files for job in jobs] == [2, 0, 1]
    assert_mirrored(desk, lake)


def test_a_refresh_that_finds_nothing_new_sends_nothing(desk, lake):
    desk.run(spring(desk), publish=lake.uri)

    assert desk.run(spring(desk), publish=lake.uri, refresh=True).published_files == 0

    assert_mirrored(desk, lake)


def test_the_setting_publishes_what_was_held_before(desk, lake, monkeypatch):
    desk.run(spring(desk))
    monkeypatch.setenv("HARVESTER_PUBLISH", lake.uri)

    result = json.loads(desk.command("run", desk.write(desk.march([1])), "--json").stdout)

    assert (result["requests"], result["published_files"]) == (0, 2)
    assert_mirrored(desk, lake)


@pytest.mark.slow
def test_a_withdrawn_partition_is_emptied_in_the_lake_and_a_deleted_object_returns(desk, lake):
    desk.run(spring(desk), publish=lake.uri)
    desk.market.withdraw(HOURLY, 1, date(2021, 4, 1), date(2021, 5, 1))
    lake.delete(MARCH_FILE)

    desk.run(spring(desk), publish=lake.uri, refresh_since="2021-04", accept_withdrawals=True)

    assert row_counts(lake) == {MARCH_FILE: 744, APRIL_FILE: 0}
    assert_mirrored(desk, lake)


@pytest.mark.parametrize("how", ["stop", "error"])
@pytest.mark.slow
def test_an_interrupted_upload_leaves_no_partial_object_and_is_finished(
    desk, lake, monkeypatch, how
):
    desk.run(spring(desk), publish=lake.uri)
    before, stop, write = data(lake.objects()), Stop(), Objects.write

    def broken_write(self, name, content, expected):
        if how == "stop":
            stop.request()
        elif name.startswith(HOURLY):
            raise StoreError("connection lost")
        return write(self, name, content, expected)

    with monkeypatch.context() as patch:
        patch.setattr(Objects, "write", broken_write)
        result = desk.run(spring(desk, [1, 2]), stop, publish=lake.uri)

    assert result.exit_status == (130 if how == "stop" else 1)
    # A stop lets the partition that is being sent finish.
    sent = [content for name, content in data(lake.objects()).items() if content != before[name]]
    assert [pq.read_table(io.BytesIO(each)).num_rows for each in sent] == [2 * 744] * (
        how == "stop"
    )
    result = desk.run(spring(desk, [1, 2]), publish=lake.uri)
    assert (result.complete, result.requests, result.published_files) == (True, 0, 2 - len(sent))
    assert_mirrored(desk, lake)


def year(desk, contracts, periods="2021"):
    return desk.job(MONTHLY, contracts=contracts, periods=periods)


def amounts_in(lake):
    rows = pq.read_table(io.BytesIO(lake.objects()[f"{MONTHLY}/ano=2021/part-0.parquet"]))
    return sorted(
        zip(rows["contrato_id"].to_pylist(), rows["quantidade_valor"].to_pylist(), strict=True)
    )


def true_year(desk, contracts):
    truth = true_amounts(desk, contracts, date(2021, 1, 1), date(2022, 1, 1), MONTHLY)
    return sorted((id, value) for id, _, value in truth)


def test_a_new_output_carries_on_from_the_lake(desk, lake):
    desk.run(year(desk, [1, 2, 3]), publish=lake.uri)
    shutil.rmtree(desk.output)
    assert desk.run(year(desk, [1], "2021-11"), publish=lake.uri).published_files == 0
    desk.market.restate(MONTHLY, 2, date(2021, 12, 1), value="9.5")
    desk.market.withdraw(MONTHLY, 3, date(2021, 12, 1))

    assert desk.run(year(desk, [2, 3]), publish=lake.uri).requests == 0
    assert desk.run(year(desk, [2, 3, 4]), publish=lake.uri, refresh=True).restatements == 2

    assert amounts_in(lake) == true_year(desk, [1, 2, 3, 4])


def test_two_outputs_come_to_agree_and_neither_brings_back_what_ccee_took(desk):
    lake, one, other = FolderLake(), Path("one"), Path("other")
    desk.run(year(desk, [1, 2]), output=one, publish=lake.uri)
    desk.run(year(desk, [2, 3]), output=other)
    desk.run(year(desk, [2, 3]), output=other, publish=lake.uri)
    desk.market.withdraw(MONTHLY, 2, date(2021, 5, 1))
    desk.market.restate(MONTHLY, 2, date(2021, 6, 1), value="9.5")
    desk.run(year(desk, [2]), output=other, publish=lake.uri, refresh=True)

    sent = []
    for output in (one, other, one, other):
        sent.append(desk.run(year(desk, [4]), output=output, publish=lake.uri).published_files)
        assert amounts_in(lake) == true_year(desk, [1, 2, 3, 4])

    assert sent == [1, 0, 0, 0]


def test_a_file_that_another_output_sends_meanwhile_is_merged_too(desk, monkeypatch):
    lake, write = FolderLake(), Objects.write

    def overtaken(self, name, content, expected):
        if name.startswith(MONTHLY):
            monkeypatch.setattr(Objects, "write", write)
            desk.run(year(desk, [2]), output=Path("other"), publish=lake.uri)
        return write(self, name, content, expected)

    monkeypatch.setattr(Objects, "write", overtaken)

    assert desk.run(year(desk, [1]), publish=lake.uri).complete

    assert amounts_in(lake) == true_year(desk, [1, 2])


def test_rows_that_the_output_has_lost_come_back_from_the_lake(desk, lake):
    desk.run(year(desk, [1, 2]), publish=lake.uri)
    desk.command("prune", "--all")
    shutil.rmtree(desk.output / MONTHLY)

    result = desk.run(year(desk, [1]), publish=lake.uri)

    assert (result.complete, result.requests, len(desk.rows(MONTHLY))) == (True, 0, 24)
    assert amounts_in(lake) == true_year(desk, [1, 2])


def test_a_partition_with_lost_rows_does_not_shrink_the_lake(desk):
    lake = FolderLake()
    desk.run(year(desk, [1, 2]), publish=lake.uri)
    before = amounts_in(lake)
    desk.market.restate(MONTHLY, 2, value="9.5")
    desk.run(year(desk, [2]), refresh=True)
    desk.command("prune", "--all")
    shutil.rmtree(desk.output / MONTHLY)

    result = desk.run(year(desk, [1], "2020..2021"), publish=lake.uri)

    assert (result.exit_status, result.published_files, amounts_in(lake)) == (1, 1, before)
    assert "has lost 12 rows" in result.failures[0].message


def test_anothers_file_is_not_overwritten(desk, lake):
    lake.put(MARCH_FILE, b"theirs")

    result = desk.run(spring(desk), publish=lake.uri)

    assert (result.exit_status, "another's file" in result.failures[0].message) == (1, True)
    assert lake.objects()[MARCH_FILE] == b"theirs"
    assert APRIL_FILE in lake.objects()


def test_a_lake_of_real_data_takes_no_synthetic_rows(desk, lake):
    lake.put("_harvester_lake.json", b'{"origin": "production", "sha256": {}}')

    result = desk.run(spring(desk), publish=lake.uri)

    assert (result.exit_status, data(lake.objects())) == (1, {})


def closed_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@pytest.mark.parametrize(
    "uri",
    [
        "s3://key:{secret}@absent/x",
        "s3://key:{secret}@b/x?endpoint_override=http://127.0.0.1:{port}",
    ],
)
@pytest.mark.slow
def test_a_failed_upload_is_status_1_and_shows_no_secret(desk, uri):
    uri = uri.format(secret=SECRET, port=closed_port())

    done = desk.command("run", desk.write(desk.march([1])), "--publish", uri)

    assert (done.exit_code, "cannot publish" in done.stdout, len(desk.rows())) == (1, True, 744)
    assert SECRET not in done.output
    assert not any(SECRET.encode() in content for content in files_in(desk.output).values())


@pytest.mark.parametrize(
    "uri",
    ["ftp://host/x", "s3://", "s3://b/x?regoin=a", "output/sandbox", f"output/sandbox/{HOURLY}/x"],
)
def test_a_bad_lake_is_refused_before_anything_is_sent(desk, uri):
    done = desk.command("run", desk.write(desk.march([1])), "--publish", uri)

    assert (done.exit_code, len(desk.sandbox.requests)) == (2, 0)


def test_a_file_uri_is_a_folder(desk):
    desk.run(spring(desk), publish=(desk.folder / "my lake").as_uri())

    assert data(files_in(desk.folder / "my lake")) == data(files_in(desk.output))
