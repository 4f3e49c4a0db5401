"""Where a lake is, read from a folder's path or a URI, and how to name it without its secrets."""

import os
import re
from dataclasses import dataclass, field, replace
from pathlib import Path
from urllib.parse import parse_qsl, unquote
from urllib.request import url2pathname

from pyarrow import fs

from harvester.errors import JobError
from harvester.settings.proxy import Proxy
from harvester.settings.values import load_settings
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
    proxy: Proxy | None

    def __str__(self) -> str:
        # What precedes an `@` may be a token.
        return printable(f"{self.scheme}://{re.sub('^[^/]*@', '', self.path)}")

    @property
    def options(self) -> dict[str, str]:
        return dict(parse_qsl(self.query))

    @property
    def endpoint(self) -> str | None:
        """Of an S3 server that is not Amazon's."""
        from_settings = _variable("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL")
        return self.options.get("endpoint_override", from_settings)

    @property
    def bucket(self) -> str:
        return self.path.partition("/")[0]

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
        if self.endpoint:
            options["endpoint_override"] = self.endpoint
        if proxy := self.proxy:
            place = {"scheme": proxy.scheme, "host": proxy.host, "port": proxy.port}
            login = {"username": unquote(proxy.user), "password": unquote(proxy.password)}
            options["proxy_options"] = place | login
        if "region" not in options:
            options["region"] = self._region()
        if self.user:
            options |= {"access_key": unquote(self.user), "secret_key": unquote(self.secret)}
        retries = fs.AwsStandardS3RetryStrategy(max_attempts=_S3_ATTEMPTS)
        filesystem = fs.S3FileSystem(retry_strategy=retries, **_S3_PATIENCE, **options)
        # pyarrow makes a bucket only when it is asked for a folder, which writing never does.
        may_create = options.get("allow_bucket_creation")
        if may_create and filesystem.get_file_info(self.bucket).type == fs.FileType.NotFound:
            filesystem.create_dir(self.bucket)
        return filesystem

    def _region(self) -> str:
        stated = _variable("AWS_REGION", "AWS_DEFAULT_REGION")
        if self.endpoint or (self.proxy and stated):
            return stated or "us-east-1"
        try:
            return str(fs.resolve_s3_region(self.bucket))
        except OSError as error:
            # This one call cannot go through a proxy, nor find a bucket that is yet to be made.
            raise OSError(
                f"add ?region=NAME to the URI, as it cannot be learned: {error}"
            ) from None


def address_of(uri: str) -> Folder | Remote:
    """Contacts nothing. No error quotes the URI, which may hold a key."""
    uri = uri.strip()
    start = _SCHEME.match(uri)
    if not start:
        if (scheme := uri.partition(":")[0].lower()) in _SCHEMES and ":" in uri:
            raise JobError(f"publish: write {scheme}:// with its slashes, or ./ before a folder")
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
    remote = Remote(scheme, uri=uri, proxy=None, **parts.groupdict(""))
    if scheme != "s3":
        return remote
    _check_s3(remote)
    return replace(remote, proxy=_s3_proxy(remote))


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


def _s3_proxy(remote: Remote) -> Proxy | None:
    """pyarrow's S3 client heeds no variable by itself. HTTPS_PROXY is not for plain http."""
    url = remote.endpoint or f"{remote.bucket}.s3.amazonaws.com"
    url = url if "://" in url else f"{remote.options.get('scheme', 'https')}://{url}"
    try:
        address = load_settings().proxy_for(url) if url.startswith("https://") else None
    except ValueError:
        raise JobError("publish: the S3 endpoint is not an address: write host:port") from None
    return Proxy.at(address) if address else None


def _variable(*names: str) -> str | None:
    return next(filter(None, map(os.environ.get, names)), None)
