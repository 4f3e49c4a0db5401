"""What every kind of lake does alike."""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from uuid import uuid4

import pytest

from harvester.objects.address import address_of
from harvester.objects.arrow import ArrowObjects
from harvester.objects.base import Conflict, Listed, Opened, StoreError, TooLarge

NAME = "amounts/ano=2021/mes=3/part-0.parquet"


@pytest.fixture(params=["folder", "moto_s3", "rclone_s3", "arrow", "fsspec"])
def objects(request, tmp_path):
    if request.param == "folder":
        return address_of(str(tmp_path / "lake")).connect()
    if request.param == "arrow":
        return ArrowObjects("a lake", (tmp_path / "lake").as_uri(), str)
    if request.param == "fsspec":
        pytest.importorskip("fsspec")
        pytest.importorskip("pyarrow", minversion="21")
        return address_of(f"fsspec+memory://{uuid4().hex}/lake").connect()
    return address_of(request.getfixturevalue(request.param).uri).connect()


def test_a_new_lake_is_empty(objects, tmp_path):
    assert (objects.listing(""), objects.listing("amounts"), objects.top_names()) == ({}, {}, set())
    with pytest.raises(FileNotFoundError):
        objects.read(NAME, 10)
    with pytest.raises(FileNotFoundError):
        objects.download(NAME, tmp_path / "copy")
    assert not (tmp_path / "lake").exists() and not (tmp_path / "copy").exists()


@pytest.mark.parametrize("name", [NAME, "_harvester/state.json.gz", "a b/ação #1%20+.txt"])
@pytest.mark.parametrize("size", [0, 3, 2_500_000])
def test_every_operation_gives_the_same_content_and_tag(objects, tmp_path, name, size):
    content = (uuid4().bytes * size)[:size]
    (tmp_path / "source").write_bytes(content)

    tag = objects.write(name, tmp_path / "source", "")

    assert objects.listing(name.partition("/")[0]) == {name: Listed(size, tag)}
    assert objects.read(name, size) == (content, tag)
    assert objects.download(name, tmp_path / "copy") == tag != ""
    assert (tmp_path / "copy").read_bytes() == content


def test_a_listing_has_only_what_is_below_its_folder(objects):
    for name in (NAME, "amounts_yearly/part-0.parquet", "notice.txt"):
        objects.write(name, b"rows", None)

    assert list(objects.listing("amounts")) == [NAME]
    assert list(objects.listing("")) == [NAME, "amounts_yearly/part-0.parquet", "notice.txt"]
    assert objects.top_names() - {"_harvester"} == {"amounts", "amounts_yearly", "notice.txt"}
    with pytest.raises(FileNotFoundError):
        objects.read("amounts", 10)


def test_a_write_happens_only_if_its_condition_holds(objects):
    first = objects.write(NAME, b"1", "")
    second = objects.write(NAME, b"22", first)

    for name, expected in ((NAME, ""), (NAME, first), ("absent", first)):
        with pytest.raises(Conflict):
            objects.write(name, b"lost", expected)

    assert objects.listing("") == {NAME: Listed(2, second)}
    assert objects.write(NAME, b"333", None) not in (first, second)


def test_an_object_over_the_limit_is_not_read(objects, monkeypatch):
    objects.write(NAME, b"12345", None)
    blocks, open_object = iter([b"12345"]), objects._open

    @contextmanager
    def watched(name):
        with open_object(name) as opened:
            yield Opened(opened.size, opened.tag, blocks)

    monkeypatch.setattr(objects, "_open", watched)

    with pytest.raises(TooLarge):
        objects.read(NAME, 4)

    assert list(blocks) == [b"12345"]


def test_a_name_cannot_lead_outside_the_lake(objects, tmp_path):
    operations = (
        objects.listing,
        objects.local_path,
        lambda name: objects.read(name, 1),
        lambda name: objects.download(name, tmp_path / "copy"),
        lambda name: objects.write(name, b"", None),
    )
    for name in ("/etc/a", "../a", "a/../../b", "a\\b", "C:/a", "a/C:b", "a//b", "a\0"):
        for operation in operations:
            with pytest.raises(ValueError, match="inside a lake"):
                operation(name)


def test_a_local_file_that_fails_is_named_and_is_not_taken_for_an_absent_object(objects, tmp_path):
    objects.write(NAME, b"rows", None)

    with pytest.raises(StoreError, match="nowhere"):
        objects.download(NAME, tmp_path / "nowhere" / "copy")
    with pytest.raises(StoreError, match="nowhere"):
        objects.write(NAME, tmp_path / "nowhere", None)


async def test_threads_and_a_running_loop_share_one_connection(objects):
    objects.write("first", b"0", "")

    with ThreadPoolExecutor(4) as pool:
        writes = [pool.submit(objects.write, f"many/{n}", bytes([n]), "") for n in range(12)]
        tags = await asyncio.gather(*map(asyncio.wrap_future, writes))

    assert objects.listing("many") == {f"many/{n}": Listed(1, tags[n]) for n in range(12)}
