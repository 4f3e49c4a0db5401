"""Finds the output that a user means, and tells a lake from an output folder."""

import os
from pathlib import Path

from harvester.catalog import DATASETS
from harvester.errors import JobError
from harvester.lake.dataset import STATE_FOLDER
from harvester.lake.manifest import MANIFEST, Manifest
from harvester.lake.working_copy import Lake
from harvester.objects.address import Folder, address_of, is_uri
from harvester.store.layout import Layout, file_status, is_folder
from harvester.store.opening import Place
from harvester.store.output import storage_errors

Named = str | os.PathLike[str]
_DEFAULTS = [Path("output", name) for name in ("production", "pilot", "sandbox")]


class NoHarvest(JobError):
    """The place could be read, and no run has filled it."""


def place_of(named: Named) -> Place:
    """Return the output folder or the lake of that path or URI. Nothing remote is contacted.

    A folder is a lake or an output by what it holds. A new one is a lake if it is written as a URI.
    """
    is_text_uri = isinstance(named, str) and is_uri(named)
    address = address_of(os.fspath(named), "output") if is_text_uri else Folder(Path(named))
    if not isinstance(address, Folder):
        return Lake(address)
    folder = address.path
    with storage_errors(Layout(folder), before_sending=True):
        if file_status(Layout(folder).journal):
            return folder
        if file_status(folder / MANIFEST) or is_folder(folder / STATE_FOLDER):
            return Lake(address)
        return Lake(address) if address.is_uri and not _has_datasets(folder) else folder


def default_output() -> Path:
    """Return production's folder, unless only the pilot's or the sandbox's exists."""
    return next(filter(_has_harvest, _DEFAULTS), _DEFAULTS[0])


def existing_output(named: Named | None) -> Place:
    """Return the output that a reading command means. Raises NoHarvest if it is empty."""
    place = place_of(default_output() if named is None else named)
    remedy = "name the folder or the URI that a run filled"
    if isinstance(place, Path):
        if _has_harvest(place):
            return place
        if inside := sorted(filter(_has_harvest, place.glob("*/"))):
            remedy = f"did you mean {inside[0]}?"
    elif isinstance(place, Lake) and Manifest(place.address.connect()).origin:
        return place
    raise NoHarvest(f"{place}: no harvest here: {remedy}")


def require_archive(place: Place, command: str) -> Path:
    """Return the output's folder. Raises JobError for a lake, which has no archived replies."""
    if not isinstance(place, Path):
        raise JobError(
            f"{place} is a lake, and a lake keeps no archived replies: run `harvester {command}` "
            "on an output folder"
        )
    return place


def _has_harvest(folder: Path) -> bool:
    with storage_errors(Layout(folder)):
        return is_folder(Layout(folder).private) or _has_datasets(folder)


def _has_datasets(folder: Path) -> bool:
    return any(is_folder(folder / name) for name in DATASETS)
