"""Where a lake is, read from a folder's path or a URI, and how to name it without its secrets."""

import re
from dataclasses import dataclass, field, replace
from pathlib import Path
from urllib.parse import parse_qsl, quote, unquote, urlencode
from urllib.request import url2pathname

from harvester.errors import JobError
from harvester.job.files import argument_path
from harvester.objects import s3_settings
from harvester.objects.base import Objects
from harvester.objects.folder import FolderObjects
from harvester.objects.s3_settings import Keys, S3Settings
from harvester.text import printable

# A scheme has two letters at least, because `C:` is a drive.
_SCHEME = re.compile(r"([a-zA-Z][a-zA-Z0-9+]+):(?=[/\\])(//)?")
# The secret runs up to the last `@`, because a secret key may hold a `/`.
_PARTS = re.compile(r"(?s)(?:(?P<user>[^:/?]*):(?P<secret>.*)@)?(?P<path>[^?]*)\??(?P<query>.*)")
_SCHEMES = ("s3", "gs", "gcs", "abfs", "abfss", "hdfs", "viewfs", "hf", "file")
# In these, the name before an `@` is a container or a user. In others it may be a token.
_SCHEMES_WITH_NAMES = ("gs", "gcs", "abfs", "abfss", "hdfs", "viewfs")
# Any other option may be a signature.
_PUBLIC_OPTIONS = (
    *s3_settings.OPTIONS,
    *("location", "project_id", "retry_limit_seconds"),
    *("enable_tls", "credential_kind", "tenant_id", "client_id"),
    *("user", "replication", "buffer_size", "default_block_size", "kerb_ticket"),
)
_EXAMPLE = "write a folder, or a URI such as s3://bucket/prefix"


@dataclass(frozen=True)
class Folder:
    path: Path
    is_uri: bool = False
    """Whether the folder was written as a `file://` URI."""

    def __str__(self) -> str:
        return str(self.path)

    @property
    def uri(self) -> str:
        return self.path.resolve().as_uri()

    def child_uri(self, name: str) -> str:
        """Return the URI of a path below the lake's root."""
        return f"{self.uri.removesuffix('/')}/{quote(name, safe='/=')}"

    def connect(self) -> Objects:
        return FolderObjects(self.path)

    def without_secrets(self, text: str) -> str:
        return text


@dataclass(frozen=True)
class Remote:
    scheme: str
    path: str = field(repr=False)
    written: str = field(repr=False)
    """The URI as the user wrote it, with any secrets."""
    user: str = field(repr=False)
    secret: str = field(repr=False)
    query: str = field(repr=False)
    s3: S3Settings | None = field(default=None, compare=False)

    def __str__(self) -> str:
        return printable(f"{self.scheme}://{self._path_without_name}")

    @property
    def options(self) -> dict[str, str]:
        return dict(parse_qsl(self.query))

    @property
    def uri(self) -> str:
        """Return a URI of the same place that has no secret, and that `address_of` accepts."""
        return self.child_uri("")

    def child_uri(self, name: str) -> str:
        """Return the URI of a path below the lake's root, with its options and with no secret."""
        root = self.path if self.scheme in _SCHEMES_WITH_NAMES else self._path_without_name
        path = f"{root.rstrip('/')}/{quote(name, safe='/=')}" if name else root.rstrip("/") or root
        options = {key: value for key, value in self.options.items() if key in _PUBLIC_OPTIONS}
        query = urlencode(options, safe=":/", quote_via=quote)
        return f"{self.scheme}://{path}{'?' * bool(query)}{query}"

    def connect(self) -> Objects:
        # Each of these libraries takes time to import, and most runs need neither.
        if self.s3:
            from harvester.objects.s3 import S3Objects

            return S3Objects(str(self), self.s3)
        from harvester.objects.arrow import ArrowObjects

        return ArrowObjects(str(self), self.written, self.without_secrets)

    def without_secrets(self, text: str) -> str:
        text = text.replace(self.written, str(self))
        # A short value would match anywhere.
        options = [v for k, v in self.options.items() if k not in _PUBLIC_OPTIONS and len(v) > 7]
        token = "" if self.scheme in _SCHEMES_WITH_NAMES else self._name
        written = (self.secret, self.user, self.query, token, *options)
        for secret in sorted({*written, *map(unquote, written)} - {""}, key=len, reverse=True):
            text = text.replace(secret, "***")
        return text

    @property
    def _name(self) -> str:
        """Return what precedes an `@` in the first part of the path."""
        return self.path.partition("/")[0].rpartition("@")[0]

    @property
    def _path_without_name(self) -> str:
        return re.sub("^[^/]*@", "", self.path)


def is_uri(text: str) -> bool:
    """Return True if the text is meant as a URI, even as a mistaken one, and not as a path."""
    return bool(_SCHEME.match(text.strip())) or "://" in text[2:]


def address_of(text: str, option: str = "publish") -> Folder | Remote:
    """Read a folder's path or a URI, and contact nothing.

    A JobError begins with `option`, the name of the setting that gave the text. No error quotes
    the text, because it may hold a key.
    """
    text = text.strip()
    start = _SCHEME.match(text)
    if not start:
        if (scheme := text.partition(":")[0].lower()) in _SCHEMES and ":" in text:
            raise JobError(f"{option}: write {scheme}:// with its slashes, or ./ before a folder")
        if not text or "://" in text[2:] or "\0" in text:
            raise JobError(f"{option}: this is not a folder or a URI: {_EXAMPLE}")
        return Folder(argument_path(text, option))
    scheme, rest = start[1].lower(), text[start.end() :]
    if scheme not in _SCHEMES and not scheme.startswith("fsspec+"):
        raise JobError(f"{option}: {scheme}:// is not a known kind of lake: {_EXAMPLE}")
    if scheme == "file":
        return Folder(_file_path(rest, option), is_uri=True)
    parts = _PARTS.fullmatch(rest)
    if not (start[2] and parts and parts["path"]):
        raise JobError(f"{option}: a name must follow {scheme}://: {_EXAMPLE}")
    remote = Remote(scheme, written=text, s3=None, **parts.groupdict(""))
    if scheme != "s3":
        return remote
    keys = Keys(unquote(remote.user), unquote(remote.secret)) if remote.user else None
    settings = s3_settings.s3_settings(unquote(remote.path), remote.options, keys, option)
    return replace(remote, s3=settings)


def _file_path(rest: str, option: str) -> Path:
    path = re.sub("^localhost/", "/", rest)
    if not path.startswith("/") or "\0" in unquote(path):
        raise JobError(
            f"{option}: a file URI has three slashes, as in file:///data/lake or file:///C:/lake"
        )
    return Path(url2pathname(path))
