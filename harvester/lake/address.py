"""Where a lake is, read from a folder's path or a URI, and how to name it without its secrets."""

import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import parse_qsl, unquote
from urllib.request import url2pathname

from pyarrow import fs

from harvester.errors import JobError
from harvester.text import printable

# Two letters at least: `C:` is a drive.
_SCHEME = re.compile(r"([a-zA-Z][a-zA-Z0-9+]+):(?=[/\\])(//)?")
# Up to the last `@`, because a secret key may hold a `/`.
_PARTS = re.compile(r"(?s)(?:(?P<user>[^:/?]*):(?P<secret>.*)@)?(?P<path>[^?]*)\??(?P<query>.*)")
_SCHEMES = ("s3", "gs", "gcs", "abfs", "abfss", "hdfs", "viewfs", "hf", "file")
_S3_TEXTS = ("region", "scheme", "endpoint_override", "tls_ca_file_path")
_S3_SWITCHES = ("allow_bucket_creation", "force_virtual_addressing")
_S3_BUCKET = re.compile(r"[\w.-]+(/|$)")
_S3_PATIENCE = {"connect_timeout": 5, "request_timeout": 15}
_S3_ATTEMPTS = 3
_EXAMPLE = "write a folder, or a URI such as s3://bucket/prefix"


@dataclass(frozen=True)
class Folder:
    path: Path

    def __str__(self) -> str:
        return str(self.path)

    def connect(self) -> tuple[fs.FileSystem, str]:
        return fs.LocalFileSystem(), self.path.resolve().as_posix()

    def without_secrets(self, text: str) -> str:
        return text


@dataclass(frozen=True)
class Remote:
    scheme: str
    path: str
    uri: str = field(repr=False)
    user: str = field(repr=False)
    secret: str = field(repr=False)
    query: str = field(repr=False)

    def __str__(self) -> str:
        # What precedes an `@` may be a token.
        return printable(f"{self.scheme}://{re.sub('^[^/]*@', '', self.path)}")

    @property
    def options(self) -> dict[str, str]:
        return dict(parse_qsl(self.query))

    def connect(self) -> tuple[fs.FileSystem, str]:
        if self.scheme == "s3":
            return self._s3(), unquote(self.path).rstrip("/")
        filesystem, root = fs.FileSystem.from_uri(self.uri)
        return filesystem, root.rstrip("/")

    def without_secrets(self, text: str) -> str:
        text = text.replace(self.uri, str(self))
        # An option that we do not know may be a signature. Short values would match anywhere.
        options = [v for k, v in self.options.items() if k not in _S3_TEXTS and len(v) > 7]
        written = (self.secret, self.user, self.query, *options)
        for secret in sorted({*written, *map(unquote, written)} - {""}, key=len, reverse=True):
            text = text.replace(secret, "***")
        return text

    def _s3(self) -> fs.FileSystem:
        """Not from the URI: pyarrow would then set no limit of ours on a silent server."""
        options: dict[str, object] = {
            name: value.lower() in ("true", "1") if name in _S3_SWITCHES else value
            for name, value in self.options.items()
        }
        if endpoint := _variable("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL"):
            options.setdefault("endpoint_override", endpoint)
        if "region" not in options:
            options["region"] = (
                _variable("AWS_REGION", "AWS_DEFAULT_REGION") or "us-east-1"
                if "endpoint_override" in options
                else fs.resolve_s3_region(self.path.partition("/")[0])
            )
        if self.user:
            options |= {"access_key": unquote(self.user), "secret_key": unquote(self.secret)}
        retries = fs.AwsStandardS3RetryStrategy(max_attempts=_S3_ATTEMPTS)
        return fs.S3FileSystem(retry_strategy=retries, **_S3_PATIENCE, **options)


def address_of(uri: str) -> Folder | Remote:
    """Contacts nothing. No error quotes the URI, which may hold a key."""
    uri = uri.strip()
    start = _SCHEME.match(uri)
    if not start:
        if not uri or "://" in uri[2:] or "\0" in uri:
            raise JobError(f"publish: this is not a folder or a URI: {_EXAMPLE}")
        return Folder(Path(os.path.expanduser(uri)))  # noqa: PTH111  (Path's raises on ~nobody)
    scheme, rest = start[1].lower(), uri[start.end() :]
    if scheme not in _SCHEMES and not scheme.startswith("fsspec+"):
        raise JobError(f"publish: {scheme}:// is not a kind of lake that pyarrow knows: {_EXAMPLE}")
    if scheme == "file":
        return Folder(Path(url2pathname(_file_path(rest))))
    parts = _PARTS.fullmatch(rest)
    if not (start[2] and parts and parts["path"]):
        raise JobError(f"publish: a name must follow {scheme}://: {_EXAMPLE}")
    remote = Remote(scheme, uri=uri, **parts.groupdict(""))
    if scheme == "s3":
        _check_s3(remote)
    return remote


def _file_path(rest: str) -> str:
    path = re.sub("^localhost/", "/", rest)
    if not path.startswith("/"):
        raise JobError("publish: a file URI has three slashes, as in file:///data/lake")
    return path


def _check_s3(remote: Remote) -> None:
    if not _S3_BUCKET.match(remote.path):
        raise JobError(
            "publish: the S3 URI has no valid bucket: write s3://bucket/prefix, and give another "
            "server as ?endpoint_override=host:port"
        )
    known = (*_S3_TEXTS, *_S3_SWITCHES)
    if unknown := remote.options.keys() - known:
        name = printable(min(unknown), 40)
        raise JobError(f"publish: {name!r} is not an option of {remote}: use {', '.join(known)}")


def _variable(*names: str) -> str | None:
    return next(filter(None, map(os.environ.get, names)), None)
