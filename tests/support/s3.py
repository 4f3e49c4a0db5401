"""S3 servers on loopback: moto, which honours conditional writes, and rclone, which ignores them.

The fixtures `moto_s3` and `rclone_s3` each give a new, empty `S3Lake`, and point the AWS_*
variables at its server. `s3_lake` runs a test once with each.
"""

import logging
import os
import shutil
import socket
import subprocess
import threading
import time
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple
from uuid import uuid4

import pytest

ACCESS_KEY, SECRET_KEY = "dummy-access-key", "dummy/secret-key"


class Request(NamedTuple):
    method: str
    path: str
    query: str
    headers: dict


@dataclass
class Moto:
    """A moto server that records its requests, and lets a test answer some of them itself."""

    url: str = ""
    requests: list = field(default_factory=list)
    intercept: object = None
    """A function of a Request. It returns None to let moto answer, or (status, S3 error code)."""
    after: object = None
    """The same, but called once moto has carried the request out."""


@dataclass
class S3Lake:
    """A prefix in a new bucket, seen through boto3, which shares no code with obstore."""

    endpoint: str
    bucket: str
    server: Moto | None = None

    @property
    def uri(self):
        return f"s3://{self.bucket}/ccee"

    @property
    def client(self):
        return _client(self.endpoint)

    def objects(self):
        pages = self.client.get_paginator("list_objects_v2").paginate(Bucket=self.bucket)
        keys = [entry["Key"] for page in pages for entry in page.get("Contents", [])]
        names = [key.removeprefix("ccee/") for key in keys if not key.endswith("/")]
        return {name: self.get(name) for name in names}

    def get(self, name):
        return self.client.get_object(Bucket=self.bucket, Key=f"ccee/{name}")["Body"].read()

    def put(self, name, content):
        self.client.put_object(Bucket=self.bucket, Key=f"ccee/{name}", Body=content)

    def delete(self, name):
        self.client.delete_object(Bucket=self.bucket, Key=f"ccee/{name}")


@cache
def _client(endpoint):
    import boto3
    from botocore.config import Config

    keys = {"aws_access_key_id": ACCESS_KEY, "aws_secret_access_key": SECRET_KEY}
    return boto3.client("s3", "us-east-1", endpoint_url=endpoint, config=Config(proxies={}), **keys)


def require_program(name):
    """Return a program's path. Without it, skip the test, or fail if REQUIRE_SERVERS is 1."""
    if path := shutil.which(name):
        return path
    reason = f"{name} is not on PATH: install it, for example from conda-forge"
    if os.environ.get("REQUIRE_SERVERS") == "1":
        pytest.fail(reason)
    pytest.skip(reason)


@contextmanager
def serving_moto(tls=None):
    """Serve moto, over https if a context is given. All servers of a process share the buckets."""
    from moto.server import DomainDispatcherApplication, create_backend_app
    from werkzeug.serving import make_server
    from werkzeug.wrappers import Request as WsgiRequest
    from werkzeug.wrappers import Response

    logging.getLogger("werkzeug").setLevel(logging.CRITICAL)
    backend, moto, lock = DomainDispatcherApplication(create_backend_app), Moto(), threading.Lock()

    def error(status, code):
        return Response(f"<Error><Code>{code}</Code></Error>", status)

    def application(environ, start):
        sent = WsgiRequest(environ)
        headers = {name.lower(): value for name, value in sent.headers}
        request = Request(sent.method, sent.path, sent.query_string.decode(), headers)
        moto.requests.append(request)
        if refusal := moto.intercept and moto.intercept(request):
            sent.get_data()
            return error(*refusal)(environ, start)
        # moto checks a condition and then writes, with no lock of its own.
        with lock:
            response = Response.from_app(backend, environ, buffered=True)
        if refusal := moto.after and moto.after(request):
            response = error(*refusal)
        return response(environ, start)

    server = make_server("127.0.0.1", 0, application, threaded=True, ssl_context=tls)
    moto.url = f"{'https' if tls else 'http'}://127.0.0.1:{server.server_port}"
    threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
    try:
        yield moto
    finally:
        server.shutdown()
        server.server_close()


@pytest.fixture(scope="session")
def moto_server():
    with serving_moto() as moto:
        yield moto


@pytest.fixture(scope="session")
def rclone_server(tmp_path_factory):
    """Start `rclone serve s3` on a new folder, and give its URL."""
    program, home = require_program("rclone"), tmp_path_factory.mktemp("rclone")
    (home / "buckets").mkdir()
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    command = [program, "serve", "s3", "--config", os.devnull, "--cache-dir", home / "cache"]
    command += ["--addr", f"127.0.0.1:{port}", "--auth-key", f"{ACCESS_KEY},{SECRET_KEY}"]
    with (home / "log").open("wb") as log:
        server = subprocess.Popen([*command, home / "buckets"], stdout=log, stderr=log)
    try:
        deadline = time.monotonic() + 60
        while not _is_listening(port):
            if server.poll() is not None or time.monotonic() > deadline:
                pytest.fail(f"rclone did not start: {(home / 'log').read_text()}")
            time.sleep(0.05)
        yield f"http://127.0.0.1:{port}"
    finally:
        server.kill()
        server.wait()


def _is_listening(port):
    with suppress(OSError), socket.create_connection(("127.0.0.1", port), timeout=1):
        return True
    return False


def _new_lake(monkeypatch, endpoint, server=None):
    monkeypatch.setenv("AWS_ENDPOINT_URL", endpoint)
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", ACCESS_KEY)
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", SECRET_KEY)
    monkeypatch.setenv("AWS_DEFAULT_REGION", "us-east-1")
    lake = S3Lake(endpoint, uuid4().hex, server)
    lake.client.create_bucket(Bucket=lake.bucket)
    return lake


@pytest.fixture
def moto_s3(isolated, moto_server, monkeypatch):
    lake = _new_lake(monkeypatch, moto_server.url, moto_server)
    moto_server.requests.clear()
    yield lake
    moto_server.intercept = moto_server.after = None


@pytest.fixture
def rclone_s3(isolated, rclone_server, monkeypatch):
    return _new_lake(monkeypatch, rclone_server)


@pytest.fixture(params=["moto_s3", "rclone_s3"])
def s3_lake(request):
    return request.getfixturevalue(request.param)
