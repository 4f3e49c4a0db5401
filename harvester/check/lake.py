"""Tests a lake as a run would use it: it lists, writes and reads back."""

import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path

from harvester.client.access import Destination
from harvester.errors import OutputError
from harvester.lake.manifest import MANIFEST, Manifest
from harvester.lake.mirror import require_apart
from harvester.objects.address import Folder, Remote, address_of
from harvester.objects.base import Conflict, Objects, TooLarge
from harvester.text import printable

# The name is fixed, because a role may have no right to delete the object afterwards.
CHECK_OBJECT = "_harvester/check"
_CONTENT = b"`harvester check` wrote this to test the access. It may be deleted.\n"
_MOST_BYTES = 1 << 26


def lake_checks(
    destination: Destination, publish: str | None, output: str | None
) -> Iterator[tuple[str, Callable[[], str]]]:
    """Yield a step's name and its test function for `output`, and for the lake to publish to.

    Each is left out if it is not given. `publish` defaults to the one in the settings. Raise
    `JobError` for a bad address, or for a lake that is an output or overlaps one.
    """
    origin, folder = destination.target.origin, destination.output
    if output:
        address = address_of(output, "output")
        name = "lake"
        if isinstance(address, Folder) and not address.is_uri:
            name, folder = "output", address.path
        yield name, partial(try_lake, address, origin)
    if publish := publish or destination.settings.publish:
        require_apart(address_of(publish), folder)
        yield "lake", partial(try_lake, address_of(publish), origin)


def try_lake(address: Folder | Remote, origin: str) -> str:
    """List a lake, write a test object and read it back, and return a message that says so.

    Raise `OutputError` if that fails, or if the lake holds data from a host other than `origin`.
    The object stays, except in a folder that is not a lake yet.
    """
    objects = address.connect()
    manifest = Manifest(objects)
    names, held = manifest.names, manifest.origin
    if held not in (None, origin):
        raise OutputError(
            f"{address}: it holds {printable(str(held), 80)} data and cannot take {origin} data: "
            "use another folder or prefix"
        )
    if isinstance(address, Folder) and MANIFEST not in names:
        _try_in_a_temporary_folder(address.path)
    else:
        _write_and_read_back(objects, str(address))
    return f"{address} can be listed, written and read"


def _try_in_a_temporary_folder(folder: Path) -> None:
    """Test writing in `folder`, or in its nearest existing parent, and leave nothing there.

    What a folder holds decides whether it is a lake or an output, so the test uses a temporary
    subfolder. Raise `OutputError` if it fails.
    """
    folder = folder.absolute()
    nearest = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
    try:
        trial = tempfile.TemporaryDirectory(prefix="_harvester_check_", dir=nearest)
    except OSError as error:
        raise OutputError(
            f"{folder}: cannot write in {nearest} ({error.strerror}): "
            "give this user the right to write there, or use another folder"
        ) from None
    with trial as path:
        _write_and_read_back(Folder(Path(path)).connect(), str(folder))


def _write_and_read_back(objects: Objects, place: str) -> None:
    """Write the test object, and raise `OutputError` unless it reads back the same.

    The object is not deleted. `place` names the lake in the message.
    """
    # The write has a condition, as those of a run do, since a policy may treat the two differently.
    tag = ""
    with suppress(FileNotFoundError, TooLarge):
        tag = objects.read(CHECK_OBJECT, _MOST_BYTES)[1]
    with suppress(Conflict):  # Another check has just written the same content.
        objects.write(CHECK_OBJECT, _CONTENT, tag)
    with suppress(FileNotFoundError, TooLarge):
        if objects.read(CHECK_OBJECT, len(_CONTENT))[0] == _CONTENT:
            return
    raise OutputError(
        f"{place}: {CHECK_OBJECT} was written, but it does not read back the same: "
        "check that the address is that of the store itself, and not of a cache or a web page"
    )
