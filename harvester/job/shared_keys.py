"""Reads the keys that both a job and its datasets can set: periods, ids, profile and snapshots."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path

from harvester import catalog
from harvester.catalog.model import ID_LISTS, Dataset, IdList
from harvester.catalog.values import Id
from harvester.errors import JobError
from harvester.job.files import path_of
from harvester.job.id_files import read_id_file
from harvester.job.ids import LIST_ALIASES, read_ids, read_perfil
from harvester.job.model import Discovered
from harvester.job.nodes import Node
from harvester.job.periods import read_periods
from harvester.job.problems import Mistake, Problems, either, name_of
from harvester.job.section import Section, key_part, refuse_credential
from harvester.job.values import choice
from harvester.timeline import Span

ALIASES = {**LIST_ALIASES, "periodos": "periods"}
SNAPSHOTS = {"last": False, "monthly": True}

Ids = tuple[Id, ...] | Discovered


@dataclass(frozen=True)
class SharedKeys:
    """The values of those keys. None means absent, and an empty value means wrong and reported."""

    periods: tuple[Span, ...] | None
    lists: Mapping[str, Ids]
    perfil: int | None
    monthly_snapshots: bool | None


@dataclass
class Reading:
    """The state that all parts of one job share while it is read."""

    folder: Path
    today: date
    problems: Problems
    sources: list[tuple[str, str]] = field(default_factory=list)
    """The place and the dataset of each `from:`."""
    files: dict[tuple[Path, IdList, str | None, str | None], tuple[Id, ...]] = field(
        default_factory=dict
    )
    id_notes: dict[Id, str] = field(default_factory=dict)
    """For each id whose text had two meanings, how it was read."""

    def shared_keys(self, section: Section) -> SharedKeys:
        """Read the periods, id lists, profile and snapshots that a section sets."""
        no_periods: tuple[Span, ...] | None = () if section.attempts("periods") else None
        no_ids: Ids = ()
        return SharedKeys(
            periods=section.read("periods", self._periods, no_periods),
            lists={n: section.read(n, self._ids, no_ids) for n in ID_LISTS if section.attempts(n)},
            perfil=section.read("perfil", read_perfil, None),
            monthly_snapshots=section.read("snapshots", choice(SNAPSHOTS), None),
        )

    def _periods(self, node: Node, _: str) -> tuple[Span, ...]:
        return read_periods(node, self.today, self.problems)

    def _ids(self, node: Node, name: str) -> Ids:
        """Read an id list that is written out, is in a file, or comes from another dataset."""
        kind = ID_LISTS[name]
        if node.pairs is None:
            if node.scalar.lower().endswith((".xlsx", ".csv", ".txt")):
                raise Mistake(f"to read {name} from a file, write {{file: PATH}}")
            return read_ids(node.as_list(name), kind, self.problems, self.id_notes)
        source = Section(node, name, ("file", "column", "sheet", "from"), self.problems)
        if source.attempts("from") and not any(k in source for k in ("file", "column", "sheet")):
            return self._discovered(source, kind)
        if source.attempts("file") and "from" not in source:
            return self._from_file(source, kind)
        raise Mistake(f"{name} takes either {{file: PATH, column: NAME}} or {{from: DATASET}}")

    def _from_file(self, source: Section, kind: IdList) -> Ids:
        file, column, sheet = (source.read(k, Node.text, None) for k in ("file", "column", "sheet"))
        if file is None or (column is None and source.attempts("column")):
            return ()
        request = path_of(file, self.folder), kind, column, sheet
        if request not in self.files:
            self.files[request] = ()  # a bad file is reported once
            self.files[request] = read_id_file(*request, self.id_notes)
        return self.files[request]

    def _discovered(self, source: Section, kind: IdList) -> Ids:
        dataset = source.read("from", read_dataset, None)
        if dataset is None:
            return ()
        if not dataset.offers(kind.name):
            able = either(d.name for d in catalog.DATASETS.values() if d.offers(kind.name))
            raise Mistake(f"{dataset.name} finds no {kind.name}: take them from {able}")
        self.sources.append((source.place("from"), dataset.name))
        return Discovered(dataset.name)


def read_dataset(node: Node, name: str) -> Dataset:
    """Return the dataset that a node names, or raise a `Mistake` with the closest name."""
    text = node.text(name)
    refuse_credential(text)
    if dataset := catalog.DATASETS.get(name_of(text)):
        return dataset
    if name_of(key_part(text)) in catalog.DATASETS:
        raise Mistake(f"write `{key_part(text)}: {{...}}`, with a space after the colon")
    try:
        return catalog.find(key_part(text)[:100])
    except JobError as error:
        raise Mistake(*error.problems) from None
