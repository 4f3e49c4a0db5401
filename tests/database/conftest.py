import os
from contextlib import ExitStack
from uuid import uuid4

import pytest
import sqlalchemy as sa

from tests.database import servers


class Client:
    """A user's own access to one database."""

    def __init__(self, url):
        self.url, self.kind = url, url.partition(":")[0]
        self.engine = servers.engine_for(url)

    def run(self, *statements):
        with self.engine.execution_options(isolation_level="AUTOCOMMIT").connect() as connection:
            for statement in statements:
                connection.execute(sa.text(statement))

    def rows(self, query):
        with self.engine.connect() as connection:
            return [dict(row) for row in connection.execute(sa.text(query)).mappings()]

    def value(self, query):
        ((value,),) = (row.values() for row in self.rows(query))
        return value

    def count(self, table):
        return self.value(f"SELECT count(*) FROM {table}")


@pytest.fixture(scope="session")
def server_url():
    """Give a function that starts a server when it is first needed, and returns its URL."""

    def url_of(kind):
        if kind not in urls:
            try:
                urls[kind] = stack.enter_context(getattr(servers, kind)())
            except servers.Absent as reason:
                is_required = os.environ.get("REQUIRE_SERVERS") == "1"
                (pytest.fail if is_required else pytest.skip)(str(reason))
        return urls[kind]

    urls = {}
    with ExitStack() as stack:
        yield url_of


@pytest.fixture(params=["postgresql", "mysql", "sqlite"])
def database(request, server_url, tmp_path):
    """Give a client of a new, empty database."""
    if request.param == "sqlite":
        return Client(f"sqlite:///{tmp_path / 'ccee.db'}")
    server, name = server_url(request.param), f"db_{uuid4().hex}"
    Client(server + ("/postgres" if request.param == "postgresql" else "")).run(
        f"CREATE DATABASE {name}"
    )
    return Client(f"{server}/{name}")
