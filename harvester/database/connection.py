"""Opens the database that a URL names, and keeps the URL's password out of every error."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import quote

import sqlalchemy as sa

from harvester.database.dialects import DIALECTS, MYSQL, SQLITE
from harvester.errors import HarvesterError, JobError
from harvester.job.problems import shown
from harvester.text import printable

LONGEST_NAME = 63
"""PostgreSQL's limit. It is applied everywhere, so that one query works on every database."""
_FORMS = (
    "write it as postgresql://user:password@host/database, mysql://user:password@host/database "
    "or sqlite:///ccee.db"
)


class Unreachable(HarvesterError):
    """No connection to the database could be opened."""


class Database:
    def __init__(self, url: object, schema: str | None = None) -> None:
        """Check the URL, the schema's name and the driver, without connecting. Raises JobError."""
        parsed = _parsed(url)
        self.dialect = DIALECTS[parsed.get_backend_name()]
        self.schema = schema
        self._secrets = _secrets_in(parsed)
        public = sa.URL.create(
            parsed.get_backend_name(), parsed.username, None, parsed.host, parsed.port
        )
        self.name = printable(f"{public}/{parsed.database or ''}")
        if self.dialect is SQLITE:
            parsed = self._with_file(parsed)
        elif self.dialect is MYSQL and not (parsed.database or schema):
            raise JobError(f"{self.name} names no database: {_FORMS}")
        if schema is not None:
            self._check_schema(schema)
        query = {**self.dialect.defaults, **parsed.query}
        self._engine = self._engine_for(parsed.set(drivername=self.dialect.scheme, query=query))

    @contextmanager
    def connected(self) -> Iterator[sa.Connection]:
        """Open a connection. What is not committed at the end is rolled back."""
        try:
            connection = self._engine.connect()
        except Exception as error:  # A driver raises even TypeError for a wrong parameter.
            remedy = "check the URL, and that the server is running"
            if self.dialect is SQLITE:
                remedy = "check that its folder exists and is writable"
            cause = self._cause(error)
            raise Unreachable(f"cannot open {self.name} ({cause}): {remedy}") from None
        driver_error = self._engine.dialect.loaded_dbapi.Error
        try:
            yield connection
        except (sa.exc.SQLAlchemyError, driver_error) as error:
            raise HarvesterError(
                f"{self.name} reported an error ({self._cause(error)}): correct its cause, and "
                "load again"
            ) from None
        finally:
            # Dropping the connection cannot fail, as a rollback can when the server is gone.
            connection.invalidate()
            connection.close()

    def try_out(self) -> str:
        """Connect without changing anything, and describe what was found."""
        file = Path(self._engine.url.database or "")
        if self.dialect is SQLITE and not file.exists() and os.access(file.parent, os.W_OK):
            return f"{self.name} will be created by the first load"
        with self.connected() as connection:
            sa.inspect(connection).get_table_names()
        return f"{self.name} accepts the connection"

    def _with_file(self, url: sa.URL) -> sa.URL:
        if url.host or url.username or url.database in (None, "", ":memory:"):
            raise JobError(
                f"{self.name} names no file: write sqlite:///ccee.db with three slashes, or with "
                "four before an absolute path"
            )
        return url.set(database=os.path.expanduser(str(url.database)))  # noqa: PTH111

    def _check_schema(self, schema: str) -> None:
        if self.dialect is SQLITE:
            raise JobError(f"{self.name}: SQLite has no schemas: leave the schema out")
        if not schema.isprintable() or not 0 < len(schema.encode()) <= LONGEST_NAME:
            raise JobError(
                f"the schema is {shown(schema)}: give a name of 1 to {LONGEST_NAME} bytes, with no "
                "control characters"
            )

    def _engine_for(self, url: sa.URL) -> sa.Engine:
        options = {**self.dialect.engine_options, "poolclass": sa.NullPool}
        if self.dialect is MYSQL and url.password:
            # PyMySQL would send text as Latin-1, and a password with an accent would be refused.
            password = url.password.encode(errors="surrogateescape")
            options["connect_args"] = {**options["connect_args"], "password": password}
        try:
            return sa.create_engine(url, **options)
        except ImportError:
            raise JobError(
                f'{self.name} needs a driver: pip install "ccee-harvester[{self.dialect.extra}]"'
            ) from None
        except (sa.exc.SQLAlchemyError, TypeError, ValueError) as error:
            cause = self._cause(error)
            raise JobError(f"{self.name}: correct the URL's parameters ({cause})") from None

    def _cause(self, error: BaseException) -> str:
        """Return the driver's own message, which unlike SQLAlchemy's has no statement or rows."""
        text = str(getattr(error, "orig", None) or error)
        for secret in self._secrets:
            text = text.replace(secret, "***")
        return printable(text)


def _parsed(url: object) -> sa.URL:
    """Parse a URL. No error repeats it, since the password of a malformed URL cannot be found."""
    text = (
        url.render_as_string(hide_password=False) if isinstance(url, sa.URL) else str(url).strip()
    )
    if re.match(r"(?s)[\w+]+://[^:/]*:[^@]*@.*@", text):
        raise JobError("the database's URL has more than one @: write an @ of the password as %40")
    try:
        parsed = sa.make_url(text)
    except (sa.exc.ArgumentError, ValueError):
        raise JobError(f"the database's URL cannot be read: {_FORMS}") from None
    if parsed.get_backend_name() not in DIALECTS:
        raise JobError(f"{shown(parsed.get_backend_name())} is not a supported database: {_FORMS}")
    return parsed


def _secrets_in(url: sa.URL) -> list[str]:
    """Return each spelling of each password in the URL, the longest first."""
    in_query = (v for k, values in url.normalized_query.items() if "pass" in k for v in values)
    passwords = list(filter(None, (url.password, *in_query)))
    return sorted({*passwords, *(quote(each, safe="") for each in passwords)}, key=len)[::-1]
