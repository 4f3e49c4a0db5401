import gc
import os
import shutil
import time
from datetime import datetime
from pathlib import Path

import pytest

from harvester.sandbox import Sandbox, certificates
from harvester.timeline import ZONE
from tests.support.desk import Desk
from tests.support.guard import sitecustomize

pytest.register_assert_rewrite("tests.support.truth")
pytest_plugins = ["tests.support.s3"]
_MEMORY = "/dev/shm"
_SETTINGS = ("AWS_", "CCEE_", "HARVESTER_")
# With no keys an S3 client asks the metadata address for some, and with no endpoint it asks Amazon.
_HARMLESS_AWS = {
    "AWS_ACCESS_KEY_ID": "dummy-access-key",
    "AWS_SECRET_ACCESS_KEY": "dummy/secret-key",
    "AWS_ENDPOINT_URL": "http://127.0.0.1:1",
    "AWS_EC2_METADATA_DISABLED": "true",
    "AWS_CONFIG_FILE": os.devnull,
    "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
}


def pytest_configure():
    """Every commit waits for the disk, so work in memory where there is room."""
    if os.access(_MEMORY, os.W_OK) and shutil.disk_usage(_MEMORY).free > 2**31:
        os.environ.setdefault("PYTEST_DEBUG_TEMPROOT", _MEMORY)


def pytest_collection_finish():
    """The test libraries are many, and every full collection would walk through them all."""
    gc.freeze()


def pytest_runtest_setup(item):
    if os.name != "posix" and item.get_closest_marker("posix"):
        pytest.skip("needs POSIX")


@pytest.fixture(scope="session")
def system_root(tmp_path_factory):
    """Stands in for the machine's roots, which take longer to load than many a test to run."""
    return certificates.generate(tmp_path_factory.mktemp("system")).ca_bundle


@pytest.fixture(autouse=True)
def isolated(monkeypatch, tmp_path_factory, system_root):
    """No test sees the developer's settings or ledger, and no child process leaves loopback."""
    for name in list(os.environ):
        if name.upper().startswith(_SETTINGS) or name.upper().endswith("_PROXY"):
            monkeypatch.delenv(name)
    for name, value in _HARMLESS_AWS.items():
        monkeypatch.setenv(name, value)
    # Else every child process would compile the whole package again.
    monkeypatch.delenv("PYTHONDONTWRITEBYTECODE", raising=False)
    monkeypatch.setenv("HARVESTER_STATE_DIR", str(tmp_path_factory.mktemp("state")))
    monkeypatch.setenv("SSL_CERT_FILE", str(system_root))
    monkeypatch.setenv("PYTHONPATH", str(Path(sitecustomize.__file__).parent))


@pytest.fixture(scope="session")
def shared_sandbox():
    with Sandbox() as sandbox:
        yield sandbox


@pytest.fixture
def desk(shared_sandbox, tmp_path, monkeypatch):
    """An empty working folder whose settings reach a healthy sandbox with no quota."""
    shared_sandbox.reset()
    shared_sandbox.behaviour.quota = None
    monkeypatch.chdir(tmp_path)
    for name, value in shared_sandbox.settings().items():
        monkeypatch.setenv(name, value)
    return Desk(shared_sandbox, tmp_path)


@pytest.fixture
def on_day(monkeypatch):
    def set_clock(*day):
        shift = datetime(*day, 12, tzinfo=ZONE).timestamp() - real()
        monkeypatch.setattr(time, "time", lambda: real() + shift)
        monkeypatch.setattr(time, "time_ns", lambda: int((real() + shift) * 1e9))

    real = time.time
    return set_clock


@pytest.fixture(scope="session")
def ccee_samples():
    folder = Path(__file__).parents[2] / "shared" / "samples"
    if not folder.is_dir():
        pytest.skip("CCEE's example messages are not beside this checkout")
    return folder
