"""What obstore cannot do, done with AWS's own library: credentials, regions and new buckets.

botocore takes long to import, so it is imported only when one of these is needed.
"""

import os
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from typing import Any

from harvester.objects.base import Explanation
from harvester.objects.s3_errors import Refusal, explain_connection
from harvester.objects.s3_settings import (
    ATTEMPTS,
    CONNECT_SECONDS,
    SILENCE_SECONDS,
    Keys,
    S3Settings,
)

_FIRST_REGION = "us-east-1"
_environment_lock = threading.RLock()


class Aws:
    def __init__(self, settings: S3Settings) -> None:
        self._settings = settings

    def keys(self) -> Keys | None:
        """Return the keys to sign a request with, renewed if need be, or None if there are none.

        Keys in the URI or in the variables come first. Then come a profile (with SSO, a role or a
        credential process), a web identity, the container's role and the machine's role.
        """
        if self._settings.keys:
            return self._settings.keys
        try:
            with self._variables_in_environment():
                found = self._credentials and self._credentials.get_frozen_credentials()
        except Exception as error:
            # The text of other errors may quote a line of the credentials file, or a program.
            is_safe = type(error).__name__.startswith(("ProfileNotFound", "Token", "SSO", "Client"))
            cause = f"no AWS credentials: {error if is_safe else type(error).__name__}"
            remedy = (
                "check AWS_PROFILE and the files in ~/.aws, or log in again with `aws sso login`"
            )
            raise Refusal(Explanation(cause, remedy, is_unreachable=True)) from None
        return Keys(found.access_key, found.secret_key, found.token) if found else None

    def region(self) -> str:
        """Return the bucket's region. Amazon is asked for it, unless the settings are enough."""
        settings = self._settings
        if region := settings.options.get("region"):
            return region
        if settings.endpoint or (settings.proxy and settings.default_region):
            return settings.default_region or _FIRST_REGION
        try:
            reply = self._call("head_bucket", _FIRST_REGION, keys=None)
        except Refusal:
            reply = {}
        headers = reply.get("ResponseMetadata", {}).get("HTTPHeaders", {})
        if region := headers.get("x-amz-bucket-region") or settings.default_region:
            return str(region)
        cause = "Amazon does not tell the bucket's region"
        remedy = (
            "check the bucket's name and the network, or add ?region=NAME to the URI. "
            "For a server that is not Amazon's, add ?endpoint_override=host:port"
        )
        raise Refusal(Explanation(cause, remedy, is_unreachable=True))

    def create_bucket(self, region: str) -> None:
        where = {"CreateBucketConfiguration": {"LocationConstraint": region}}
        arguments = {} if region == _FIRST_REGION else where
        reply = self._call("create_bucket", region, self.keys(), **arguments)
        code = reply.get("Error", {}).get("Code")
        if code not in (None, "BucketAlreadyOwnedByYou", "BucketAlreadyExists"):
            cause = f"the bucket does not exist, and creating it failed with {code}"
            remedy = "create the bucket yourself, or allow s3:CreateBucket"
            raise Refusal(Explanation(cause, remedy, is_unreachable=True))

    @cached_property
    def _credentials(self) -> Any:
        from botocore.session import Session

        return Session().get_credentials()

    def _call(self, operation: str, region: str, keys: Keys | None, **arguments: object) -> Any:
        """Send one request about the bucket, and return the reply even if it is an error."""
        from botocore import UNSIGNED
        from botocore.config import Config
        from botocore.exceptions import BotoCoreError, ClientError
        from botocore.session import Session

        settings = self._settings
        is_virtual = settings.is_on("force_virtual_addressing")
        config = Config(
            signature_version="s3v4" if keys else UNSIGNED,
            connect_timeout=CONNECT_SECONDS,
            read_timeout=SILENCE_SECONDS,
            retries={"total_max_attempts": ATTEMPTS},
            proxies={"https": settings.proxy_url} if settings.proxy else {},
            s3={"addressing_style": "virtual" if is_virtual else "auto"},
        )
        names = ("aws_access_key_id", "aws_secret_access_key", "aws_session_token")
        try:
            with self._variables_in_environment():
                client = Session().create_client(
                    "s3",
                    region,
                    use_ssl=settings.scheme == "https",
                    verify=settings.ca_bundle,
                    endpoint_url=settings.endpoint,
                    config=config,
                    **dict(zip(names, keys or (), strict=False)),
                )
            return getattr(client, operation)(Bucket=settings.bucket, **arguments)
        except ClientError as error:
            return error.response
        except BotoCoreError as error:
            raise Refusal(explain_connection(type(error).__name__, settings)) from None

    @contextmanager
    def _variables_in_environment(self) -> Iterator[None]:
        """Make the environment, the only place where botocore looks, agree with our settings.

        That adds the AWS_* variables of `.env`, and removes the blank ones.
        """
        with _environment_lock:
            before = {name: value for name, value in os.environ.items() if name.startswith("AWS_")}
            _change_environment(before, self._settings.variables)
            try:
                yield
            finally:
                _change_environment(self._settings.variables, before)


def _change_environment(old: Mapping[str, str], new: Mapping[str, str]) -> None:
    for name in old.keys() - new.keys():
        os.environ.pop(name, None)
    os.environ.update(new.items() - old.items())
