"""The operations that every kind of lake offers, and the errors that they raise."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path, PureWindowsPath
from typing import NamedTuple

from harvester.errors import OutputError
from harvester.text import printable

# Unfinished writes wait here, outside every dataset's folder. A listing never shows them.
INCOMING = "_harvester/incoming"
BLOCK_BYTES = 1 << 20


class Listed(NamedTuple):
    size: int
    tag: str
    """A text that changes whenever the object does. Every operation gives the same one."""


class Opened(NamedTuple):
    """One version of an object, ready to be read."""

    size: int
    tag: str
    blocks: Iterator[bytes]


class Conflict(Exception):
    """A conditional write found another version of the object than the one that it expected."""


class TooLarge(Exception):
    """An object has more bytes than its reader accepts."""


class StoreError(OutputError):
    """An operation on the lake failed. The message has the place, the cause and the remedy.

    `is_unreachable` is True if the whole store is down or refuses the credentials, so that there
    is no use in trying other objects.
    """

    def __init__(self, message: str, is_unreachable: bool = False) -> None:
        super().__init__(message)
        self.is_unreachable = is_unreachable


class Objects(ABC):
    """The objects of one lake. Several threads may use an instance at the same time.

    A name is a path below the lake's root, with `/` between its parts. No operation needs the
    right to delete an object, and reading needs only the right to read.
    """

    def __init__(self, place: str) -> None:
        self.place = place

    def listing(self, folder: str) -> dict[str, Listed]:
        """Return all objects below a folder, by their full names. The folder "" is the root."""
        with self._operation("list", folder and _checked(folder)):
            found = self._listing(folder)
        return {name: found[name] for name in sorted(found) if not name.startswith(f"{INCOMING}/")}

    def top_names(self) -> set[str]:
        """Return the names of the files and folders in the root itself."""
        with self._operation("list", ""):
            return self._top_names()

    def read(self, name: str, limit: int) -> tuple[bytes, str]:
        """Return an object's content and tag. Raise TooLarge if it has over `limit` bytes."""
        with self._operation("read", _checked(name)), self._open(name) as opened:
            if opened.size > limit:
                raise TooLarge(f"{name} has {opened.size:,} bytes, and the limit is {limit:,}")
            return b"".join(opened.blocks), opened.tag

    def download(self, name: str, target: Path) -> str:
        """Copy an object to a local file, one block at a time, and return its tag."""
        with self._operation("read", _checked(name)), self._open(name) as opened:
            with _on_this_machine("write", target):
                file = target.open("wb")
            try:
                for block in opened.blocks:
                    with _on_this_machine("write", target):
                        file.write(block)
                        file.flush()
            finally:
                with _on_this_machine("write", target):
                    file.close()
        return opened.tag

    def write(self, name: str, content: bytes | Path, expected: str | None) -> str:
        """Store an object, whole or not at all, and return its new tag.

        `expected` is the tag that the object must have now, "" if it must not exist, or None for
        no condition. Conflict is raised if the condition does not hold. It may also be raised
        when the write succeeded, its reply was lost, and the request was repeated.
        """
        with self._operation("write", _checked(name)):
            if isinstance(content, Path):
                with _on_this_machine("read", content):
                    content = content.read_bytes()
            return self._write(name, content, expected)

    def local_path(self, name: str) -> Path | None:
        """Return the path of an object if the lake is a folder, so that readers need no copy."""
        _checked(name)
        return None

    @abstractmethod
    def _listing(self, folder: str) -> dict[str, Listed]: ...

    @abstractmethod
    def _top_names(self) -> set[str]: ...

    @abstractmethod
    def _open(self, name: str) -> AbstractContextManager[Opened]:
        """Start to read an object. Raise FileNotFoundError if there is none."""

    @abstractmethod
    def _write(self, name: str, content: bytes, expected: str | None) -> str: ...

    @abstractmethod
    def _explain(self, error: Exception, verb: str) -> "Explanation | None":
        """Return the cause and the remedy of an error, or None if it is not the store's error."""

    @contextmanager
    def _operation(self, verb: str, name: str) -> Iterator[None]:
        """Turn the errors of the store into a StoreError."""
        try:
            yield
            return
        except (Conflict, TooLarge, StoreError):
            raise
        except Exception as error:
            if verb == "read" and isinstance(error, FileNotFoundError):
                failure: Exception = FileNotFoundError(f"{self.place} has no {printable(name)}")
            elif explanation := self._explain(error, verb):
                failure = explanation.error(self.place, f"{verb} {printable(name) or 'the lake'}")
            else:
                raise
        # It is raised out here to keep no reference to the first error, which may hold a secret.
        raise failure from None


class Explanation(NamedTuple):
    cause: str
    remedy: str
    is_unreachable: bool = False

    def error(self, place: str, action: str) -> StoreError:
        message = f"{place}: cannot {action} ({printable(self.cause, 300)}): {self.remedy}"
        return StoreError(message, self.is_unreachable)


def _checked(name: str) -> str:
    """Return the name, or raise ValueError if it could lead outside the lake on any system."""
    parts = name.split("/")
    has_drive = any(PureWindowsPath(part).drive for part in parts)
    if has_drive or "\\" in name or "\0" in name or {"", ".", ".."}.intersection(parts):
        raise ValueError(f"{printable(name, 200)!r} is not the name of an object inside a lake")
    return name


@contextmanager
def _on_this_machine(verb: str, path: Path) -> Iterator[None]:
    """Report the failure of a local file as such, so that it is not blamed on the lake."""
    try:
        yield
    except OSError as error:
        remedy = "check the free space and the permissions of its folder"
        raise StoreError(f"{path}: cannot {verb} it ({error.strerror}): {remedy}") from None
