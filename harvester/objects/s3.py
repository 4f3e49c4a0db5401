"""A lake in an S3 bucket. Each object is written with one PUT, under its final name."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

from obstore.exceptions import AlreadyExistsError, BaseError, PreconditionError
from obstore.store import S3Store

from harvester.objects.aws import Aws
from harvester.objects.base import BLOCK_BYTES, Conflict, Explanation, Listed, Objects, Opened
from harvester.objects.s3_client import new_client
from harvester.objects.s3_errors import Refusal, Reply, explain
from harvester.objects.s3_settings import Keys, S3Settings

if TYPE_CHECKING:
    from obstore import ObjectMeta, PutMode

_ERRORS = (BaseError, OSError, ValueError)
# A server is silent while it receives an object, so the time for an upload grows with its size.
_SLOWEST_BYTES_PER_SECOND = 32_000


class S3Objects(Objects):
    def __init__(self, place: str, settings: S3Settings) -> None:
        super().__init__(place)
        self._settings = settings
        self._root = f"{settings.prefix}/" if settings.prefix else ""
        self._aws = Aws(settings)
        self._lock = threading.Lock()
        self._region: str | None = None
        self._keys: Keys | None = None
        self._clients: dict[int, S3Store] = {}
        self._sends_conditions = True

    def _listing(self, folder: str) -> dict[str, Listed]:
        prefix = f"{self._root}{folder}".rstrip("/")
        entries: list[ObjectMeta] = []
        with self._unless_bucket_is_to_come():
            entries = list(self._client().list(prefix or None).collect())
        return self._without_markers(entries, prefix)

    def _top_names(self) -> set[str]:
        with self._unless_bucket_is_to_come():
            found = self._client().list_with_delimiter(self._settings.prefix or None)
            folders = {path.removeprefix(self._root) for path in found["common_prefixes"]}
            return folders.union(
                self._without_markers(list(found["objects"]), self._settings.prefix)
            )
        return set()

    def _without_markers(self, entries: "list[ObjectMeta]", prefix: str) -> dict[str, Listed]:
        """Return the entries by name, without the empty objects that some tools make for folders.

        The key of such a marker ends in `/`, but obstore removes that character. So a marker is
        an empty entry that has others below it, or that does not exist under the listed name.
        """
        parents = {prefix}
        for entry in entries:
            parts = entry["path"].split("/")
            parents.update("/".join(parts[:count]) for count in range(len(parts)))
        found = {}
        for entry in entries:
            key, name = entry["path"], entry["path"].removeprefix(self._root)
            if entry["size"] or not (
                key in parents or key.endswith("_$folder$") or not self._tag_now(name)
            ):
                found[name] = Listed(entry["size"], _tag(entry["e_tag"]) or self._tag_now(name))
        return found

    @contextmanager
    def _open(self, name: str) -> Iterator[Opened]:
        try:
            result = self._client().get(self._root + name)
        except _ERRORS as error:
            if self._means_absent(error, name):
                raise FileNotFoundError(name) from None
            raise Refusal(self._explained(error, "read")) from None
        meta = result.meta
        yield Opened(meta["size"], _tag(meta["e_tag"]), map(bytes, result.stream(BLOCK_BYTES)))

    def _write(self, name: str, content: bytes, expected: str | None) -> str:
        with self._unless_bucket_is_to_come():
            return self._write_if(name, content, expected)
        self._aws.create_bucket(self._region or "")
        return self._write_if(name, content, expected)

    def _write_if(self, name: str, content: bytes, expected: str | None) -> str:
        if expected is None:
            return self._put(name, content, "overwrite")
        if self._sends_conditions:
            # Amazon honours conditions. Another server may ignore them and give no sign of it.
            if self._settings.endpoint:
                self._require(name, expected)
            try:
                return self._put_with_condition(name, content, expected)
            except _ERRORS as error:
                if not (self._settings.endpoint and Reply.of(error).rejects_conditions):
                    raise
        self._require(name, expected)
        tag = self._put(name, content, "overwrite")
        self._sends_conditions = False
        return tag

    def _put_with_condition(self, name: str, content: bytes, expected: str) -> str:
        with suppress(AlreadyExistsError, PreconditionError):
            return self._put(name, content, {"e_tag": f'"{expected}"'} if expected else "create")
        # Some versions of Ceph match a tag only if it has no quotes.
        if expected and self._tag_now(name) == expected:
            with suppress(AlreadyExistsError, PreconditionError):
                return self._put(name, content, {"e_tag": expected})
        raise Conflict(f"another writer has changed {name}")

    def _put(self, name: str, content: bytes, mode: "PutMode") -> str:
        # The time is rounded up to a power of two, so that a few clients serve all sizes.
        seconds = len(content) // _SLOWEST_BYTES_PER_SECOND
        client = self._client(more_seconds=seconds and 1 << seconds.bit_length())
        return _tag(client.put(self._root + name, content, mode=mode, use_multipart=False)["e_tag"])

    def _require(self, name: str, expected: str) -> None:
        if self._tag_now(name) != expected:
            raise Conflict(f"another writer has changed {name}")

    def _tag_now(self, name: str) -> str:
        """Ask the server for an object's tag. Return "" if there is no such object."""
        try:
            return _tag(self._client().head(self._root + name)["e_tag"])
        except _ERRORS as error:
            if self._means_absent(error, name):
                return ""
            raise Refusal(self._explained(error, "read")) from None

    def _means_absent(self, error: Exception, name: str) -> bool:
        """Return True if the error in reading an object means that the object does not exist."""
        reply = Reply.of(error)
        if reply.status == 403 and reply.code in ("", "AccessDenied"):
            # S3 answers so for an absent object too, if the role may list only a prefix.
            key = self._root + name
            try:
                beside = self._client().list_with_delimiter(key.rpartition("/")[0] or None)
            except _ERRORS as second:
                raise Refusal(self._explained(second, "list")) from None
            return all(entry["path"] != key for entry in beside["objects"])
        may_create = self._settings.is_on("allow_bucket_creation")
        return reply.status == 404 and (reply.code != "NoSuchBucket" or may_create)

    @contextmanager
    def _unless_bucket_is_to_come(self) -> Iterator[None]:
        """Ignore the error that the bucket does not exist, if a write is allowed to create it."""
        try:
            yield
        except _ERRORS as error:
            may_create = self._settings.is_on("allow_bucket_creation")
            if not (may_create and Reply.of(error).code == "NoSuchBucket"):
                raise

    def _client(self, more_seconds: int = 0) -> S3Store:
        with self._lock:
            self._region = self._region or self._aws.region()
            if (keys := self._aws.keys()) != self._keys:
                self._keys, self._clients = keys, {}
            if more_seconds not in self._clients:
                client = new_client(self._settings, self._region, keys, more_seconds)
                self._clients[more_seconds] = client
            return self._clients[more_seconds]

    def _explain(self, error: Exception, verb: str) -> Explanation | None:
        return self._explained(error, verb) if isinstance(error, (Refusal, *_ERRORS)) else None

    def _explained(self, error: Exception, verb: str) -> Explanation:
        return explain(error, verb, self._settings, is_signed=self._keys is not None)


def _tag(etag: str | None) -> str:
    """Return an ETag without its quotes, which some servers leave out of a listing."""
    return (etag or "").removeprefix("W/").strip('"')
