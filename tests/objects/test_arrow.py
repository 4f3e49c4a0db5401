"""The lakes that go through pyarrow, with its local file system in the place of a remote one."""

import os
import time

import pytest
from pyarrow import fs

from harvester.objects import arrow
from harvester.objects.address import address_of
from harvester.objects.base import INCOMING, StoreError


def test_the_file_of_a_killed_write_is_removed_after_a_day(tmp_path):
    (incoming := tmp_path / INCOMING).mkdir(parents=True)
    for name, hours in (("old.tmp", 25), ("recent.tmp", 1)):
        (incoming / name).write_bytes(b"half")
        os.utime(incoming / name, (time.time() - hours * 3600,) * 2)

    arrow.ArrowObjects("a lake", tmp_path.as_uri(), str).write("a", b"rows", "")

    assert [path.name for path in incoming.iterdir()] == ["recent.tmp"]


def test_an_error_that_quotes_the_uri_loses_its_secret(monkeypatch):
    class Refusing(fs.FileSystem):
        @staticmethod
        def from_uri(uri):
            raise ValueError(f"cannot parse {uri}, signed with hidden-text")

    monkeypatch.setattr(fs, "FileSystem", Refusing)

    with pytest.raises(StoreError, match="cannot connect") as error:
        address_of("abfs://box@account.invalid/a?sig=hidden-text").connect()

    assert error.value.is_unreachable and "hidden" not in str(error.value)
