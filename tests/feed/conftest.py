import pytest

from tests.support.feed import Feed


@pytest.fixture
def feed(desk, monkeypatch):
    return Feed(desk, monkeypatch)
