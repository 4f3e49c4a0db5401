"""Where things lie in an output folder."""

import os
import re
import stat
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from pathlib import Path

from harvester.catalog import DATASETS
from harvester.catalog.model import Dataset
from harvester.timeline import ALWAYS, PLAUSIBLE, Span, Unit, advance, cut, day_of, start_of

FILE_NAME = "part-0.parquet"
_UNDATED = start_of(date(1900, 1, 1))
_NAMES = {
    None: re.compile(""),
    Unit.YEAR: re.compile(r"ano=([12][0-9]{3})"),
    Unit.MONTH: re.compile(r"ano=([12][0-9]{3})/mes=([1-9]|1[0-2])"),
}


@dataclass(frozen=True)
class Partition:
    dataset: Dataset
    name: str
    """Its folder below the dataset's, such as `ano=2019/mes=1`. Empty where there are none."""

    @classmethod
    def at(cls, dataset: Dataset, instant: int) -> "Partition":
        if dataset.partitions is None:
            return cls(dataset, "")
        day = day_of(instant)
        month = f"/mes={day.month}" if dataset.partitions is Unit.MONTH else ""
        return cls(dataset, f"ano={day.year}{month}")

    @classmethod
    def of_row(cls, dataset: Dataset, instant: int) -> "Partition":
        """Return the partition for a row of that time. A placeholder date goes to 1900."""
        plausible = _UNDATED <= instant < PLAUSIBLE.end
        return cls.at(dataset, instant if plausible else _UNDATED)

    @classmethod
    def named(cls, dataset: Dataset, file: str) -> "Partition | None":
        """Return the partition whose file has that path below the dataset's folder, if any."""
        name, _, last = file.rpartition("/")
        ours = last == FILE_NAME and _NAMES[dataset.partitions].fullmatch(name)
        return cls(dataset, name) if ours else None

    @classmethod
    def across(cls, dataset: Dataset, span: Span) -> list["Partition"]:
        """Return the partitions that a span overlaps."""
        pieces = cut(span, dataset.partitions) if dataset.partitions else [span]
        return [cls.at(dataset, piece.start) for piece in pieces]

    @property
    def keys(self) -> dict[str, int]:
        """Return its `ano` and `mes`."""
        return {key: int(value) for key, value in re.findall(r"(\w+)=(\d+)", self.name)}

    @property
    def is_undated(self) -> bool:
        """Whether it takes the rows that have no place on the calendar."""
        return self.span.start == _UNDATED

    @cached_property
    def span(self) -> Span:
        if self.dataset.partitions is None:
            return ALWAYS
        keys = self.keys
        start = start_of(date(keys["ano"], keys.get("mes", 1), 1))
        return Span(start, advance(start, self.dataset.partitions))

    def __lt__(self, other: "Partition") -> bool:
        return self.span < other.span

    def __str__(self) -> str:
        """Return its file's path, from the output folder."""
        return "/".join(filter(None, (self.dataset.name, self.name, FILE_NAME)))


@dataclass(frozen=True)
class Layout:
    root: Path

    @property
    def private(self) -> Path:
        return self.root / "_harvester"

    @property
    def journal(self) -> Path:
        return self.private / "journal.sqlite"

    @property
    def scratch(self) -> Path:
        """Work in progress stays out of the datasets' folders, where readers would trip on it."""
        return self.private / "scratch"

    @property
    def logs(self) -> Path:
        return self.private / "logs"

    @property
    def synthetic_notice(self) -> Path:
        return self.root / "_SYNTHETIC_DATA.txt"

    def file(self, partition: Partition) -> Path:
        return self.root / str(partition)

    def owns(self, path: Path) -> bool:
        """Whether a path lies in a dataset's folder, or in the journal's."""
        return any(map(path.is_relative_to, (self.private, *(self.root / n for n in DATASETS))))

    def files(self, dataset: Dataset) -> dict[str, int]:
        """Return the size of every file in a dataset's folder, by its path below that folder.

        A folder that may not be read raises an error, since it may hold some of the rows.
        """
        top, sizes = self.root / dataset.name, {}
        for folder, _, names in os.walk(top, onerror=_raise_unless_absent, followlinks=True):
            for path in (Path(folder, name) for name in names):
                if status := file_status(path):
                    sizes[path.relative_to(top).as_posix()] = status.st_size
        return sizes


def file_status(path: Path) -> os.stat_result | None:
    """Return a regular file's status, or None if there is none. A denied look raises an error."""
    status = _status(path)
    return status if status and stat.S_ISREG(status.st_mode) else None


def is_folder(path: Path) -> bool:
    """Do as `Path.is_dir`, but raise an error on every Python if the look is denied."""
    status = _status(path)
    return bool(status and stat.S_ISDIR(status.st_mode))


def _status(path: Path) -> os.stat_result | None:
    try:
        return path.stat()
    except OSError as error:
        _raise_unless_absent(error)
        return None


def _raise_unless_absent(error: OSError) -> None:
    if not isinstance(error, FileNotFoundError | NotADirectoryError):
        raise error
