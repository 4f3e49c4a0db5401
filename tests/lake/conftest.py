import pytest

pytest.register_assert_rewrite("tests.lake.lakes")


@pytest.fixture
def lake(desk):
    """A new lake in a folder."""
    from tests.lake.lakes import LakeInFolder

    return LakeInFolder(desk)


@pytest.fixture(autouse=True)
def short_waits(monkeypatch):
    monkeypatch.setattr("harvester.lake.dataset._WAITS_FOR_A_WRITER", (0,))
