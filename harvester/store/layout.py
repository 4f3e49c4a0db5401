"""Where things lie in an output folder."""

import re
from dataclasses import dataclass
from datetime import date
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
        plausible = _UNDATED <= instant < PLAUSIBLE.end
        return cls.at(dataset, instant if plausible else _UNDATED)

    @classmethod
    def named(cls, dataset: Dataset, file: str) -> "Partition | None":
        """The one whose file has that path below the dataset's folder, if any has."""
        name, _, last = file.rpartition("/")
        ours = last == FILE_NAME and _NAMES[dataset.partitions].fullmatch(name)
        return cls(dataset, name) if ours else None

    @classmethod
    def across(cls, dataset: Dataset, span: Span) -> list["Partition"]:
        pieces = cut(span, dataset.partitions) if dataset.partitions else [span]
        return [cls.at(dataset, piece.start) for piece in pieces]

    @property
    def keys(self) -> dict[str, int]:
        """Its `ano` and `mes`."""
        return {key: int(value) for key, value in re.findall(r"(\w+)=(\d+)", self.name)}

    @property
    def is_undated(self) -> bool:
        """Whether it takes the rows that have no place on the calendar."""
        return self.span.start == _UNDATED

    @property
    def span(self) -> Span:
        if self.dataset.partitions is None:
            return ALWAYS
        keys = self.keys
        start = start_of(date(keys["ano"], keys.get("mes", 1), 1))
        return Span(start, advance(start, self.dataset.partitions))

    def __str__(self) -> str:
        """Its file, from the output folder."""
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

    def partitions(self, dataset: Dataset) -> list[Partition]:
        """The partitions that have a file, in time order."""
        found = filter(None, (self._partition(dataset, file) for file in self._files(dataset)))
        return sorted(found, key=lambda partition: partition.span)

    def foreign_files(self, dataset: Dataset) -> list[Path]:
        """Parquet files that readers would take for the dataset's, though we never wrote them."""
        return [file for file in self._strangers(dataset) if file.suffix == ".parquet"]

    def stray_files(self, dataset: Dataset) -> list[Path]:
        """Files of other kinds, such as `desktop.ini`, that some readers trip on."""
        return [file for file in self._strangers(dataset) if file.suffix != ".parquet"]

    def _strangers(self, dataset: Dataset) -> list[Path]:
        return sorted(file for file in self._files(dataset) if not self._partition(dataset, file))

    def _files(self, dataset: Dataset) -> list[Path]:
        return [file for file in (self.root / dataset.name).rglob("*") if file.is_file()]

    def _partition(self, dataset: Dataset, file: Path) -> Partition | None:
        return Partition.named(dataset, file.relative_to(self.root / dataset.name).as_posix())
