"""How to open a SQLite file, on a local disk or on a network share."""

import sys
from contextlib import suppress
from pathlib import Path, PurePath
from urllib.parse import quote

_MOUNTS = Path("/proc/self/mounts")
_SHARED_FILESYSTEMS = (
    *("nfs", "cifs", "smb", "afs", "ceph", "lustre", "gpfs", "beegfs", "fuse."),
    *("9p", "vboxsf", "virtiofs", "drvfs"),  # a host's folder, seen from a virtual machine
)


def journal_mode_for(path: Path) -> str:
    """Return WAL where it works: it needs shared memory, which a network share cannot give."""
    return "TRUNCATE" if is_on_a_share(path.resolve()) else "WAL"


def is_on_a_share(path: PurePath) -> bool:
    """Tell whether a file is on a network share.

    The path must be resolved, because that turns a mapped Windows drive into its UNC name.
    """
    if path.as_posix().startswith("//") or (sys.platform == "darwin" and "Volumes" in path.parts):
        return True
    with suppress(OSError):
        mounts = [line.split()[1:3] for line in _MOUNTS.read_text(errors="replace").splitlines()]
        kinds = {PurePath(folder.replace(r"\040", " ")): kind for folder, kind in mounts}
        kind = next((kinds[folder] for folder in path.parents if folder in kinds), "")
        return kind.startswith(_SHARED_FILESYSTEMS)
    return False


def uri_of(path: PurePath) -> str:
    """Return a path as a SQLite URI. That has no host, so a UNC path is `file:////server/share`."""
    quoted = quote(path.as_posix(), ":/", errors="surrogateescape")
    return f"file://{quoted}" if quoted.startswith("/") else f"file:///{quoted}"
