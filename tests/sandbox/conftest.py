from contextlib import closing
from pathlib import Path

import pytest

from harvester.sandbox import Sandbox
from tests.sandbox.client import Client

SHARED = Path(__file__).resolve().parents[3] / "shared"


@pytest.fixture(scope="session")
def running_sandbox():
    with Sandbox() as sandbox:
        yield sandbox


@pytest.fixture
def sandbox(running_sandbox):
    running_sandbox.reset()
    return running_sandbox


@pytest.fixture
def client(sandbox):
    client = Client(sandbox)
    with closing(client.connection):
        yield client


@pytest.fixture
def documents():
    if not (SHARED / "samples").is_dir():
        pytest.skip("CCEE's samples and manuals are not ours to ship, and are not beside the repo")
    return SHARED
