"""Imports one dataset's partitions from a lake, and publishes them to it."""

import random
import time
from collections.abc import Callable
from dataclasses import replace

import pyarrow.compute as pc

from harvester.catalog.model import Dataset, Kind
from harvester.errors import OutputError
from harvester.lake import documents
from harvester.lake.dataset import Download, LakeDataset
from harvester.lake.shared import ATTEMPTS, SharedPending, too_many_conflicts
from harvester.objects.base import Conflict, Objects, StoreError
from harvester.store.copies import Copy
from harvester.store.files import discard
from harvester.store.layout import Partition, file_status
from harvester.store.lost import loss_of
from harvester.store.output import Output, storage_errors
from harvester.store.parquet import sha256_of
from harvester.store.sources import sources_file
from harvester.store.write.clock_marks import with_head
from harvester.store.write.repair import adopt, copy_in, has_own_history, rewrite


class Exchange:
    def __init__(self, objects: Objects, output: Output, dataset: Dataset) -> None:
        self._objects, self._output, self._dataset = objects, output, dataset
        self.lake = LakeDataset(objects, dataset, output.origin)
        self.pending = SharedPending(objects, output, dataset)
        self.files_sent = 0
        self.notes: list[str] = []

    def for_each(
        self, step: Callable[[Partition], None], stopping: Callable[[], bool]
    ) -> dict[Partition, str]:
        """Do a step for every partition of either side. Returns why it failed for some.

        Trouble with one partition stops no other, unless the whole lake cannot be reached.
        """
        troubles = {}
        for partition in sorted({*self.lake.partitions, *self._output.states.of(self._dataset)}):
            if stopping():
                break
            try:
                with storage_errors(self._output.layout):
                    step(partition)
            except OutputError as error:
                if isinstance(error, StoreError) and error.is_unreachable:
                    raise
                troubles[partition] = str(error)
        return troubles

    def has_news(self, partition: Partition) -> bool:
        """Return True unless it is sure that the output has all of the lake's commits."""
        remote, states = self.lake.remote(partition), self._output.states
        if not remote.is_checked or not remote.summary:
            return not remote.is_checked
        head = remote.summary.state.head
        return head != states.get(partition).head and head not in states.log(partition).ids

    def pull(self, partition: Partition, may_merge: bool = True) -> None:
        """Import what the lake has of a partition that the output lacks.

        Without `may_merge`, do so only if the lake's state can be taken as it is.
        """
        output, remote = self._output, self.lake.remote(partition)
        state = output.states.get(partition)
        lacks_rows = state.lost or not output.files.is_intact(partition, state)
        is_unmerged = remote.file_tag and not remote.matches
        if not (self.has_news(partition) or is_unmerged or (lacks_rows and remote.file_tag)):
            return
        if not may_merge and not remote.state_tag:
            return
        output.files.fetch(partition)
        scratch = output.files.scratch()
        try:
            found = self.lake.download(partition, scratch)
            if found.copy and remote.matches and self._can_adopt(partition, found.copy):
                is_at_hand = self._sha256_here(partition) == found.sha256
                path = output.files.current(partition) if is_at_hand else scratch
                adopt(output, partition, replace(found.copy, file=found.file and path))
            elif may_merge:
                self._merge(partition, found)
            else:
                return
            output.states.set_local(partition, "published_sha256", found.sha256)
            if lacks_rows and state.rows and not output.states.get(partition).lost:
                self.notes.append(f"{partition}: its lost rows are back, from the lake")
        finally:
            if scratch.name not in output.states.scratch_files():
                discard(scratch)

    def _sha256_here(self, partition: Partition) -> str:
        files, state = self._output.files, self._output.states.get(partition)
        if files.is_intact(partition, state):
            return state.sha256
        return sha256_of(path) if file_status(path := files.current(partition)) else ""

    def _can_adopt(self, partition: Partition, copy: Copy) -> bool:
        """Return True if the copy has all our commits, and our file has nothing else to offer."""
        states, theirs = self._output.states, copy.summary.state
        harmless = ("", theirs.sha256, states.get(partition).sha256)
        has_all = states.log(partition).ids <= copy.details.log.ids
        return has_all and not theirs.lost and self._sha256_here(partition) in harmless

    def _merge(self, partition: Partition, found: Download) -> None:
        output, states = self._output, self._output.states
        # An output with no history of its own must not claim to know the past of these rows.
        was_ours = not has_own_history(output, self._dataset)
        if found.copy and (
            self.has_news(partition) or (found.copy.file and states.get(partition).lost)
        ):
            rewrite(output, partition, found.copy, was_ours=was_ours)
        state = states.get(partition)
        known = (state.sha256, None if state.lost else states.local(partition, "published_sha256"))
        is_unmerged = found.is_other_version and found.sha256 not in known
        if found.file and is_unmerged and (copy := copy_in(output, partition, found.file)):
            rewrite(output, partition, copy, was_ours=was_ours)

    def is_published(self, partition: Partition) -> bool:
        head = self._output.states.get(partition).head
        return not head or self.lake.remote(partition).is_at(head)

    def publish(self, partition: Partition) -> None:
        """Merge what the lake has of a partition, and send the result. Retry on a conflict."""
        for attempt in range(ATTEMPTS):
            self.pull(partition)
            try:
                return self.push(partition)
            except Conflict:
                time.sleep(random.uniform(0, 0.05 * attempt))
        raise too_many_conflicts(self._objects, partition)

    def push(self, partition: Partition) -> None:
        """Send a partition that has all of the lake's commits. Raises Conflict if it has not."""
        output = self._output
        if self.is_published(partition):
            return
        self._require_fit_to_send(partition)
        summary, details = output.states.summary(partition), output.states.details(partition)
        log = self.lake.log(partition).with_commits_of(details.log)
        if not log.ids <= details.log.ids:
            self.lake.remote(partition).is_checked = False
            raise Conflict
        ids = documents.templates_in(summary)
        if details.sources:
            ids.update(pc.unique(sources_file(details.sources).read(["template"])[0]).to_pylist())
        copy = Copy(
            output.files.current(partition) if summary.state.sha256 else None,
            replace(summary, state=with_head(summary.state, log)),
            replace(details, log=log),
            list(map(output.journal.template, ids)),
        )
        self.files_sent += self.lake.write(partition, copy)
        output.states.set_local(partition, "published_sha256", summary.state.sha256)

    def _require_fit_to_send(self, partition: Partition) -> None:
        output, dataset = self._output, self._dataset
        output.files.fetch(partition)
        state = output.states.get(partition)
        if self.lake.remote(partition).is_foreign:
            raise OutputError(
                "the lake has another's file of that name: move it away, or publish elsewhere"
            )
        # Where the lake is the output, its own file lacks those rows already.
        if not output.is_lake and (loss := loss_of(output, partition, state)):
            raise OutputError(str(loss))
        # Until CCEE has been asked, a corrected vigência may stand beside the old one.
        if dataset.kind is Kind.REGISTER and output.coverage.unconfirmed(dataset):
            raise OutputError(
                "the lake and this output disagree on some of its rows: run any job for "
                f"{dataset.name} with this output, which asks CCEE about them"
            )
        if not output.files.is_intact(partition, state, thorough=True):
            raise OutputError(
                "it is not the file that was recorded: `harvester rebuild` restores it"
            )

    def push_pending(self) -> None:
        """Send the pending work. Work that is done ends only where the lake has its rows."""
        states = self._output.states.of(self._dataset)
        behind = [
            (p, state) for p, state in states.items() if not self.lake.remote(p).is_at(state.head)
        ]
        self.pending.push([span for p, state in behind for span in (p.span, state.asked) if span])
