"""Finds the output folder that a reading command means."""

import os
from pathlib import Path

from harvester.catalog import DATASETS
from harvester.errors import JobError
from harvester.store.layout import Layout

_DEFAULTS = [Path("output", name) for name in ("production", "pilot", "sandbox")]


def is_output(folder: Path) -> bool:
    return Layout(folder).private.is_dir() or any((folder / name).is_dir() for name in DATASETS)


def default_output() -> Path:
    """Production's, unless only a rehearsal's exists."""
    return next(filter(is_output, _DEFAULTS), _DEFAULTS[0])


def existing_output(named: str | os.PathLike[str] | None) -> Path:
    folder = default_output() if named is None else Path(named)
    if is_output(folder):
        return folder
    inside = sorted(filter(is_output, folder.glob("*/")))
    remedy = f"did you mean {inside[0]}?" if inside else "name the folder that a run filled"
    raise JobError(f"{folder}: no harvest here: {remedy}")
