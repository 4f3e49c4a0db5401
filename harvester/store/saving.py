"""Files that a user asks for by name. Each appears whole or not at all."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO
from uuid import uuid4

from harvester.errors import JobError, OutputError
from harvester.objects.address import Folder, address_of
from harvester.store.layout import Layout


@contextmanager
def saved_as(path: Path, output: object) -> Iterator[BinaryIO]:
    """Yield a file to write, which takes that name once it is whole.

    It may not lie among the datasets of `output`, since it would make them unreadable.
    """
    scratch = None
    try:
        target = path.resolve()
        if (folder := _folder_of(output)) and Layout(folder.resolve()).owns(target):
            raise JobError(f"{path} lies in a folder that the harvester fills: save it elsewhere")
        if target.exists() and not target.is_file():
            raise JobError(f"{path} is not a regular file: give the name of a file to write")
        target.parent.mkdir(parents=True, exist_ok=True)
        scratch = target.with_name(f".{uuid4().hex}.tmp")
        with scratch.open("xb") as file:
            yield file
        scratch.replace(target)
    except OSError as error:
        raise OutputError(
            f"{path} cannot be written ({error.strerror or error}): close the program that has it "
            "open, or choose a writable folder with free space"
        ) from None
    finally:
        with suppress(OSError):
            if scratch:
                scratch.unlink()


def _folder_of(output: object) -> Path | None:
    """Return the folder of an output, or of a lake that is in a folder."""
    if isinstance(output, Path):
        return output
    address = address_of(uri) if (uri := str(output)).startswith("file:") else None
    return address.path if isinstance(address, Folder) else None
