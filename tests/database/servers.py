"""Starts real database servers on loopback, each in a temporary folder."""

import os
import shutil
import socket
import subprocess
import tempfile
import time
from contextlib import contextmanager
from glob import glob
from importlib.util import find_spec
from pathlib import Path
from urllib.parse import quote

import sqlalchemy as sa

PASSWORD = "s3cr@t/Senha%9"
_LOGIN = f"loader:{quote(PASSWORD, safe='')}@127.0.0.1"
_DRIVERS = {"postgresql": "postgresql+psycopg", "mysql": "mysql+pymysql", "sqlite": "sqlite"}


class Absent(Exception):
    """A server or its driver is not installed."""


def engine_for(url):
    scheme, _, rest = url.partition(":")
    return sa.create_engine(f"{_DRIVERS[scheme]}:{rest}", poolclass=sa.NullPool)


@contextmanager
def postgresql():
    """Yield the URL of a PostgreSQL server, without a database's name."""
    initdb = _program("initdb", "psycopg", *glob("/usr/lib/postgresql/*/bin"))  # noqa: PTH207
    with _folder() as (folder, user):
        port, data, secret = _free_port(), folder / "data", folder / "password"
        secret.write_text(PASSWORD)
        secret.chmod(0o644)
        login = ("--username=loader", "--auth=scram-sha-256", f"--pwfile={secret}")
        setup = [initdb, "--no-sync", "--encoding=UTF8", "--locale=C", *login, data]
        subprocess.run(setup, check=True, capture_output=True, cwd=folder, **user)
        options = ("-h", "127.0.0.1", "-p", port, "-k", "", "-c", "fsync=off")
        command = [initdb.with_name("postgres"), "-D", data, *options]
        url = f"postgresql://{_LOGIN}:{port}"
        with _serving(command, folder, user, f"{url}/postgres"):
            yield url


@contextmanager
def mysql():
    """Yield the URL of a MariaDB server, without a database's name."""
    server = _program("mariadbd", "pymysql", "/usr/sbin")
    with _folder() as (folder, user):
        port, data, setup = _free_port(), folder / "data", folder / "setup.sql"
        common = ("--no-defaults", f"--datadir={data}", "--innodb-log-file-size=16M")
        install = [_program("mariadb-install-db", "pymysql"), *common, "--skip-test-db"]
        subprocess.run(install, check=True, capture_output=True, cwd=folder, **user)
        setup.write_text(
            f"CREATE USER loader@'127.0.0.1' IDENTIFIED BY '{PASSWORD}';\n"
            "GRANT ALL ON *.* TO loader@'127.0.0.1' WITH GRANT OPTION;\n"
        )
        setup.chmod(0o644)
        address = ("--bind-address=127.0.0.1", f"--port={port}", f"--socket={folder}/socket")
        # A load must not depend on the character set, the strict mode or the time zone.
        defaults = ("--character-set-server=latin1", "--sql-mode=", "--default-time-zone=+05:00")
        command = [
            server,
            *common,
            *address,
            *defaults,
            "--skip-name-resolve",
            f"--init-file={setup}",
        ]
        url = f"mysql://{_LOGIN}:{port}"
        with _serving(command, folder, user, url):
            yield url


def _program(name, driver, *folders):
    found = shutil.which(name, path=os.pathsep.join([*folders, os.environ["PATH"]]))
    if not found or os.name != "posix":
        raise Absent(f"{name} is not installed: see .ci/servers/databases.sh")
    if not find_spec(driver):
        raise Absent(f"the driver {driver} is not installed")
    return Path(found).resolve()


@contextmanager
def _folder():
    """Yield a folder and the user to run as, since neither server agrees to run as root."""
    with tempfile.TemporaryDirectory() as folder:
        user = {}
        if os.geteuid() == 0:
            user = {"user": "nobody"}
            shutil.chown(folder, "nobody")
        yield Path(folder), user


def _free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return str(listener.getsockname()[1])


@contextmanager
def _serving(command, folder, user, url):
    with (folder / "log").open("wb") as log:
        server = subprocess.Popen(command, stdout=log, stderr=log, cwd=folder, **user)
    try:
        deadline = time.monotonic() + 120
        while not _answers(url):
            is_starting = server.poll() is None and time.monotonic() < deadline
            assert is_starting, (folder / "log").read_text()
            time.sleep(0.1)
        yield
    finally:
        server.terminate()
        server.wait()


def _answers(url):
    try:
        engine_for(url).connect().close()
    except sa.exc.OperationalError:
        return False
    return True
