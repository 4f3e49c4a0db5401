"""One dataset's partitions in a lake: what is there, and how a partition is read and written.

A partition is two objects, its rows and its state. The state has the checksum of the rows, and
counts only while they have it. A write has three steps:

1. the new state, under `next`, which nothing reads yet;
2. the rows, on condition that they are still the ones that we read;
3. the new state, in its place, on the same condition.

After a kill between the last two, the state does not match the rows and `next` does. So the lake
always has a whole state for its rows, and never says that it has rows which it lacks.
"""

import time
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pyarrow as pa

from harvester.catalog.model import Dataset
from harvester.lake import documents
from harvester.objects.base import Objects
from harvester.soap.query import QueryTemplate
from harvester.store.commits import CommitLog
from harvester.store.copies import Copy
from harvester.store.layout import FILE_NAME, Partition
from harvester.store.parquet import Footer, open_parquet, origin_of, sha256_of
from harvester.store.state import Summary
from harvester.store.templates import template_id

STATE_FOLDER = "_harvester/state"
_NEXT_FOLDER = "_harvester/next"
_UNPARTITIONED = "all"
_WAITS_FOR_A_WRITER = (0.05, 0.2, 0.5, 1)


@dataclass
class Remote:
    """What was last seen of one partition in the lake. An empty tag means that it is absent."""

    file_tag: str = ""
    state_tag: str = ""
    sha256: str = ""
    """The file's checksum, once it is known."""
    summary: Summary | None = None
    is_checked: bool = True
    """Whether it is known if the summary belongs to the file."""
    matches: bool = False
    unfinished: Copy | None = None
    """The matching state, if it is only under `next`."""
    is_foreign: bool = False
    """Whether the file is one that the harvester did not write."""
    log: CommitLog | None = None

    def is_at(self, head: int) -> bool:
        """Return True if the lake has the whole partition as of that commit."""
        has_head = bool(self.summary and self.summary.state.head == head)
        return has_head and self.is_checked and self.matches and not self.unfinished


@dataclass(frozen=True)
class Download:
    copy: Copy | None
    """The lake's state, if it has one. It has the file too if the two match."""
    file: Path | None
    sha256: str
    is_other_version: bool
    """Whether the file is neither the state's own nor an edited copy of that one."""


class LakeDataset:
    def __init__(self, objects: Objects, dataset: Dataset, origin: str | None) -> None:
        self._objects, self._dataset, self._origin = objects, dataset, origin
        self._index_name = f"{STATE_FOLDER}/{dataset.name}/index.zip"
        self.templates: dict[int, QueryTemplate] = {}
        self.damage: dict[Partition, str] = {}
        files = objects.listing(dataset.name)
        self.sizes = {name.partition("/")[2]: each.size for name, each in files.items()}
        """The size of every file in the dataset's folder, by its path below that folder."""
        self.partitions: dict[Partition, Remote] = {}
        for name, each in files.items():
            if partition := Partition.named(dataset, name.partition("/")[2]):
                self.remote(partition).file_tag = each.tag
        states = objects.listing(f"{STATE_FOLDER}/{dataset.name}")
        for name, each in states.items():
            if partition := self._partition_named(name.rpartition("/")[2].removesuffix(".zip")):
                self.remote(partition).state_tag = each.tag
        index = self._read_index() if self._index_name in states else {}
        for partition, remote in self.partitions.items():
            tags, summary = index.get(partition.name, ((), None))
            remote.is_checked = remote.matches = tags == [remote.file_tag, remote.state_tag]
            if summary and remote.matches:
                remote.summary, remote.sha256 = summary, summary.state.sha256
        self._indexed = self._tags()

    def remote(self, partition: Partition) -> Remote:
        return self.partitions.setdefault(partition, Remote())

    def _partition_named(self, stem: str) -> Partition | None:
        folder = "" if stem == _UNPARTITIONED else f"{stem.replace(',', '/')}/"
        return Partition.named(self._dataset, folder + FILE_NAME)

    def _name(self, folder: str, partition: Partition) -> str:
        stem = partition.name.replace("/", ",") or _UNPARTITIONED
        return f"{folder}/{self._dataset.name}/{stem}.zip"

    def _read_index(self) -> dict[str, tuple[list[str], Summary]]:
        def parse(document: Any, parts: object) -> Any:
            templates = documents.templates_from_json(self._dataset, document["templates"])
            found = {
                name: (tags, documents.summary_from_json(summary, templates))
                for name, tags, summary in document["partitions"]
            }
            self.templates |= templates
            return found

        return documents.read(self._objects, self._index_name, parse).value or {}

    def _tags(self) -> dict[Partition, tuple[str, str]]:
        whole = (
            (p, r)
            for p, r in self.partitions.items()
            if r.summary and r.is_at(r.summary.state.head)
        )
        return {partition: (remote.file_tag, remote.state_tag) for partition, remote in whole}

    def save_index(self) -> None:
        """Store the summaries with the tags that they belong to, so that later runs read no more.

        It is only a cache. A summary whose tags are out of date is ignored.
        """
        if (tags := self._tags()) == self._indexed:
            return
        summaries = {p: self.partitions[p].summary or Summary() for p in sorted(tags)}
        document = {
            "templates": documents.templates_to_json(self.templates.values()),
            "partitions": [
                (p.name, tags[p], documents.summary_to_json(s)) for p, s in summaries.items()
            ],
        }
        self._objects.write(self._index_name, documents.pack(document), None)
        self._indexed = tags

    def read_state(self, partition: Partition, folder: str = STATE_FOLDER) -> documents.Stored:
        stored = documents.read_state(self._objects, self._name(folder, partition), self._dataset)
        if stored.value:
            self.templates |= {template_id(each): each for each in stored.value.templates}
        return stored

    def has_state(self, partition: Partition) -> bool:
        """Return False for a file that an older release wrote, which has no state."""
        return bool(
            self.remote(partition).state_tag or self.read_state(partition, _NEXT_FOLDER).tag
        )

    def download(self, partition: Partition, target: Path) -> Download:
        """Fetch a partition's file and the state that belongs to it, if there is one."""
        remote, has_file, sha256 = self.remote(partition), False, ""
        for wait in (*_WAITS_FOR_A_WRITER, 0):
            state = self.read_state(partition)
            try:
                file_tag = self._objects.download(str(partition), target)
                has_file, sha256 = True, sha256_of(target)
                self.sizes[str(partition).partition("/")[2]] = target.stat().st_size
            except FileNotFoundError:
                file_tag, has_file, sha256 = "", False, ""
            copy: Copy | None = state.value
            if not copy or copy.summary.state.sha256 != sha256:
                ahead: Copy | None = self.read_state(partition, _NEXT_FOLDER).value
                copy = ahead if ahead and ahead.summary.state.sha256 == sha256 else copy
            matches = bool(copy and copy.summary.state.sha256 == sha256)
            is_ours, footer = _describe(target, self._origin) if has_file else (True, Footer())
            is_edited = bool(copy and 0 < footer.written == copy.summary.state.written)
            # If two runs overwrote each other's `next`, the winner is about to store its state.
            if matches or is_edited or not footer.state or state.is_damaged:
                break
            time.sleep(wait)
        if state.is_damaged:
            self.damage[partition] = (
                f"{self._objects.place}/{self._name(STATE_FOLDER, partition)} is damaged: a run "
                "rebuilds it, and keeps every row"
            )
        remote.file_tag, remote.state_tag, remote.sha256 = file_tag, state.tag, sha256
        remote.summary, remote.log = (copy.summary, copy.details.log) if copy else (None, None)
        remote.is_checked, remote.matches = True, matches
        remote.unfinished = None if copy is state.value else copy
        remote.is_foreign = not (is_ours or state.tag or copy)
        file = target if has_file and not remote.is_foreign else None
        copy = replace(copy, file=file) if copy and matches else copy
        return Download(copy, file, sha256, not (matches or is_edited))

    def log(self, partition: Partition) -> CommitLog:
        """Return the lake's own log of a partition, whose times may differ from an output's."""
        remote = self.remote(partition)
        if remote.summary and not remote.log and (copy := self.read_state(partition).value):
            remote.log = copy.details.log
        return remote.log or CommitLog()

    def write(self, partition: Partition, copy: Copy) -> bool:
        """Store a partition, and return True if its rows had to be sent.

        Raises Conflict if another run has changed the partition since it was last seen.
        """
        remote, state = self.remote(partition), documents.packed_state(copy)
        sends_rows = copy.file is not None and remote.sha256 != copy.summary.state.sha256
        name, remote.is_checked = self._name(STATE_FOLDER, partition), False
        if copy.file and sends_rows:
            if remote.unfinished:  # The only state of the present rows is about to be replaced.
                earlier = documents.packed_state(remote.unfinished)
                remote.state_tag = self._objects.write(name, earlier, remote.state_tag)
            self._objects.write(self._name(_NEXT_FOLDER, partition), state, None)
            remote.file_tag = self._objects.write(str(partition), copy.file, remote.file_tag)
            remote.sha256 = copy.summary.state.sha256
            self.sizes[str(partition).partition("/")[2]] = copy.summary.state.size
        remote.state_tag = self._objects.write(name, state, remote.state_tag)
        remote.summary, remote.log = copy.summary, copy.details.log
        remote.is_checked, remote.matches, remote.unfinished = True, True, None
        self.templates |= {template_id(each): each for each in copy.templates}
        return sends_rows


def _describe(path: Path, origin: str | None) -> tuple[bool, Footer]:
    """Return whether the harvester wrote a file for this host, and the file's footer."""
    with suppress(OSError, pa.ArrowException), open_parquet(path) as file:
        return origin_of(file) in {origin or origin_of(file)} - {None}, Footer.of(file)
    return False, Footer()
