"""Builds obstore's S3 client from our settings, so that no variable changes it unnoticed."""

import re
import ssl
import sys
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import urlsplit

from obstore.store import S3Store

from harvester.objects import s3_settings
from harvester.objects.base import Explanation
from harvester.objects.s3_errors import Refusal
from harvester.objects.s3_settings import Keys, S3Settings

if TYPE_CHECKING:
    from obstore.store import S3Credential

# obstore reads these from the environment by itself, but it does not know `.env`.
_PASSED_ON = ("AWS_SERVER_SIDE_ENCRYPTION", "AWS_SSE_KMS_KEY_ID", "AWS_REQUEST_PAYER")


def new_client(settings: S3Settings, region: str, keys: Keys | None, more_seconds: int) -> S3Store:
    """Return a client that gives a silent server the usual time, and `more_seconds` beyond it."""
    endpoint, is_virtual = _endpoint(settings, region)
    # Python's audit hooks cannot see the connections that native code makes, so they are told.
    sys.audit("harvester.connect", urlsplit(endpoint).hostname)
    config: dict[str, Any] = {
        "region": region,
        "endpoint": endpoint,
        # Otherwise AWS_ENDPOINT_URL_S3 would win over the URI's option.
        "aws_endpoint_url_s3": endpoint,
        "virtual_hosted_style_request": is_virtual,
        "conditional_put": "etag",
        "skip_signature": keys is None,
    }
    config |= {
        name.lower(): value for name, value in settings.variables.items() if name in _PASSED_ON
    }
    access_key, secret_key, token = keys or Keys("", "")
    if not re.fullmatch(r"[!-~]*", access_key + (token or "")):
        cause = "the access key or the session token has a space or a special character"
        raise Refusal(Explanation(cause, "copy it again", is_unreachable=True))
    credential: S3Credential = {
        "access_key_id": access_key,
        "secret_access_key": secret_key,
        "token": token,
        "expires_at": None,
    }
    return S3Store(
        settings.bucket,
        # With a provider, obstore never looks for credentials, not even at the metadata address.
        credential_provider=lambda: credential,
        client_options=_client_options(settings, endpoint, more_seconds),
        retry_config={"max_retries": s3_settings.ATTEMPTS - 1},
        **config,
    )


def _endpoint(settings: S3Settings, region: str) -> tuple[str, bool]:
    """Return the URL to send requests to, and whether its host name includes the bucket."""
    if url := settings.endpoint:
        is_ip_address = re.fullmatch(r"[\d.]+|.*:.*", urlsplit(url).hostname or "")
        is_virtual = settings.is_on("force_virtual_addressing") and not is_ip_address
    else:
        domain = "amazonaws.com.cn" if region.startswith("cn-") else "amazonaws.com"
        url = f"{settings.scheme}://s3.{region}.{domain}"
        # Amazon's certificate does not cover a bucket whose name has a dot.
        is_virtual = bool(re.fullmatch(r"[a-z0-9-]+", settings.bucket))
    return url.replace("://", f"://{settings.bucket}.") if is_virtual else url, is_virtual


def _client_options(settings: S3Settings, endpoint: str, more_seconds: int) -> Any:
    options: dict[str, object] = {
        "allow_http": endpoint.startswith("http://"),
        "connect_timeout": timedelta(seconds=s3_settings.CONNECT_SECONDS),
        "read_timeout": timedelta(seconds=s3_settings.SILENCE_SECONDS + more_seconds),
        # A large file may take long on a slow line, as long as its bytes keep coming.
        "timeout": timedelta(hours=6),
    }
    if settings.proxy:
        options["proxy_url"] = settings.proxy_url
    else:
        # obstore follows HTTP_PROXY and its like, even to loopback, unless it is given a proxy.
        # So it is given one that applies to no host.
        everywhere = "*,0.0.0.0/0,::/0"
        options |= {"proxy_url": "http://127.0.0.1:1", "proxy_excludes": everywhere}
    if settings.ca_bundle and endpoint.startswith("https://"):
        options["root_certificate"] = _roots(settings.ca_bundle)
    return options


def _roots(path: str) -> bytes:
    try:
        file = Path(path)
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(file)
        return file.read_bytes()
    except ssl.SSLError:
        problem = "it holds no PEM certificate"
    except (OSError, ValueError) as error:
        problem = getattr(error, "strerror", "it is not a path")
    remedy = "name a PEM file of trusted roots in AWS_CA_BUNDLE or tls_ca_file_path"
    raise Refusal(Explanation(f"{path}: {problem}", remedy, is_unreachable=True))
