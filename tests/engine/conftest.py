import pytest

from tests.support.virtual import VirtualTime


@pytest.fixture
def clock(desk, monkeypatch):
    """The desk's runs, on a virtual clock."""
    return VirtualTime(desk.sandbox, monkeypatch)
