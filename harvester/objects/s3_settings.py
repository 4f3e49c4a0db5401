"""The settings of an S3 lake, from the options of its URI and the AWS_* variables."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple
from urllib.parse import quote, unquote, urlsplit

from harvester.errors import JobError
from harvester.job.files import QUOTES
from harvester.settings.proxy import Proxy
from harvester.settings.values import load_settings
from harvester.text import printable

OPTIONS = (
    "region",
    "scheme",
    "endpoint_override",
    "tls_ca_file_path",
    "allow_bucket_creation",
    "force_virtual_addressing",
)
CONNECT_SECONDS = 5
SILENCE_SECONDS = 15
ATTEMPTS = 3
_ENDPOINT = re.compile(r"(?a)https?://(?:[\w.-]+|\[[0-9a-fA-F:.]+\])(?::\d{1,5})?(?:/[\w./~%-]*)?")


class Keys(NamedTuple):
    access_key: str
    secret_key: str
    token: str | None = None

    def __repr__(self) -> str:
        return "Keys(***)"


@dataclass(frozen=True)
class S3Settings:
    bucket: str
    prefix: str
    endpoint: str | None
    """The URL of a server that is not Amazon's."""
    options: Mapping[str, str]
    variables: Mapping[str, str] = field(repr=False)
    """The AWS_* variables, from the environment and from `.env`."""
    keys: Keys | None
    """The keys in the URI or in the variables. Without them, AWS's other sources are asked."""
    proxy: Proxy | None

    @property
    def scheme(self) -> str:
        return self.options.get("scheme", "https").lower()

    @property
    def ca_bundle(self) -> str | None:
        path = self.options.get("tls_ca_file_path") or self.variables.get("AWS_CA_BUNDLE")
        return path and os.path.expanduser(path.strip(QUOTES))  # noqa: PTH111  (Path's may raise)

    @property
    def default_region(self) -> str | None:
        return self.variables.get("AWS_REGION") or self.variables.get("AWS_DEFAULT_REGION")

    @property
    def proxy_url(self) -> str | None:
        """Return the proxy's URL with its login, so it must never be shown."""
        if not (proxy := self.proxy) or not proxy.user:
            return proxy.url if proxy else None
        user, password = (quote(unquote(part), safe="") for part in (proxy.user, proxy.password))
        return proxy.url.replace("://", f"://{user}:{password}@")

    def is_on(self, option: str) -> bool:
        return self.options.get(option, "").lower() in ("true", "1")


def s3_settings(
    path: str, options: Mapping[str, str], keys: Keys | None, setting: str
) -> S3Settings:
    """Gather and check the settings for `bucket/prefix`. `setting` begins each JobError."""
    bucket, _, prefix = path.rstrip("/").partition("/")
    if not re.fullmatch(r"(?a)\w[\w.-]*", bucket):
        raise JobError(
            f"{setting}: the S3 URI has no valid bucket: write s3://bucket/prefix, and give "
            "another server as ?endpoint_override=host:port"
        )
    if prefix and ({"", ".", ".."}.intersection(prefix.split("/")) or not prefix.isprintable()):
        raise JobError(
            f"{setting}: the S3 prefix has a part that is empty, is only dots or has a control "
            "character: write s3://bucket/prefix"
        )
    if unknown := options.keys() - OPTIONS:
        name = printable(min(unknown), 40)
        raise JobError(f"{setting}: {name!r} is not an option of S3: use {', '.join(OPTIONS)}")
    scheme = options.get("scheme", "https").lower()
    if scheme not in ("http", "https"):
        raise JobError(f"{setting}: the option scheme must be http or https")

    settings = load_settings()
    variables = settings.aws
    regions = (options.get("region"), *map(variables.get, ("AWS_REGION", "AWS_DEFAULT_REGION")))
    if not re.fullmatch(r"(?a)[\w.-]*", region := next(filter(None, regions), "")):
        raise JobError(
            f"{setting}: {printable(region, 40)!r} is not the name of a region: "
            "write one such as sa-east-1 in ?region= or AWS_REGION"
        )
    endpoint = (
        options.get("endpoint_override")
        or variables.get("AWS_ENDPOINT_URL_S3")
        or variables.get("AWS_ENDPOINT_URL")
    )
    if endpoint:
        endpoint = _endpoint_url(endpoint, scheme, setting)
    url = endpoint or f"{scheme}://{bucket}.s3.amazonaws.com"
    # HTTPS_PROXY is not for plain http.
    proxy = settings.proxy_for(url) if url.startswith("https://") else None
    keys = keys or _keys_in(variables, setting)
    return S3Settings(
        bucket, prefix, endpoint, options, variables, keys, Proxy.at(proxy) if proxy else None
    )


def _endpoint_url(text: str, default_scheme: str, setting: str) -> str:
    scheme, _, rest = text.rpartition("://")
    url = f"{scheme.lower() or default_scheme}://{rest}".rstrip("/")
    try:
        if _ENDPOINT.fullmatch(url) and urlsplit(url).port != 0:
            return url
    except ValueError:
        pass
    # The text is not quoted, because it may hold a password.
    raise JobError(
        f"{setting}: the S3 endpoint (endpoint_override or AWS_ENDPOINT_URL) is not an address: "
        "write host:port or https://host:port"
    )


def _keys_in(variables: Mapping[str, str], setting: str) -> Keys | None:
    if not (access_key := variables.get("AWS_ACCESS_KEY_ID")):
        return None
    if not (secret_key := variables.get("AWS_SECRET_ACCESS_KEY")):
        raise JobError(f"{setting}: AWS_ACCESS_KEY_ID is set, so set AWS_SECRET_ACCESS_KEY too")
    return Keys(access_key, secret_key, variables.get("AWS_SESSION_TOKEN"))
