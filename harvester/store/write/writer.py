"""Holds a run's complete answers on disk, and commits each partition when its answers are in.

A partition whose answers would take rows away waits until its dataset's other answers are in.
"""

import threading
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from harvester.catalog.model import Dataset
from harvester.errors import OutputError
from harvester.soap.query import Query
from harvester.store.batches import Batch, spool
from harvester.store.entries import RequestKey
from harvester.store.files import discard
from harvester.store.incoming import archived_rows, by_partition, incoming_rows
from harvester.store.journal import Answer
from harvester.store.layout import Partition
from harvester.store.legacy.unknown import unknown_ids_of
from harvester.store.output import Output, storage_errors
from harvester.store.replaced import replaced_by
from harvester.store.templates import template_id, unknown_template
from harvester.store.write.answers import Answers, Staged
from harvester.store.write.commit import PendingCommit
from harvester.store.write.dropping import Drop, Target
from harvester.store.write.repair import note_own_history, sound_file
from harvester.store.write.review import LoneAnswer, Review
from harvester.store.write.update import Update
from harvester.timeline import Span


class PartitionWriter:
    """One thread may stage answers while another commits partitions."""

    def __init__(self, output: Output, accept_withdrawals: bool = False) -> None:
        self._output = output
        self.accept_withdrawals = accept_withdrawals
        self._lock = threading.Lock()
        self._staged: dict[Partition, dict[Staged, Batch | None]] = {}
        self._spools: dict[Partition, Path] = {}
        self._held_back: set[Partition] = set()
        self._spans: dict[Dataset, dict[Partition, set[Span]]] = {}
        self._has_unknown_rows: dict[Dataset, bool] = {}
        self._lone_answers: dict[RequestKey, list[LoneAnswer]] = defaultdict(list)
        self.blocked: dict[Partition, str] = {}
        """The partitions that could not be written, and why."""
        self.restatements = Counter[Dataset]()
        self.asked_again = Counter[Dataset]()
        self.withdrawn = Counter[Dataset]()

    def partitions_for(self, query: Query) -> set[Partition]:
        """Return the partitions of the query's window, and those with rows that it may cover."""
        spans = self._spans_of(query.dataset).items()
        others = (p for p, own in list(spans) if any(map(query.window.overlaps, list(own))))
        return {*Partition.across(query.dataset, query.window), *others}

    def _spans_of(self, dataset: Dataset) -> dict[Partition, set[Span]]:
        """Return the times that each partition has rows for, which may lie outside its own."""
        if dataset not in self._spans:
            spans: dict[Partition, set[Span]] = defaultdict(set)
            for partition, state in self._output.states.of(dataset).items():
                spans[partition].update(filter(None, (state.extent, state.asked)))
            known = self._output.journal.templates(dataset)
            self._has_unknown_rows[dataset] = template_id(unknown_template(dataset)) in known
            self._spans[dataset] = spans
        return self._spans[dataset]

    def stage(self, answer: Answer, rows: pa.Table, applied_to: Collection[str] = ()) -> None:
        """Keep a complete answer on disk, for each partition that is not in `applied_to`."""
        query, dataset = answer.query, answer.query.dataset
        incoming = incoming_rows(answer, rows)
        placed, partitions = by_partition(dataset, incoming), self.partitions_for(query)
        for partition in placed.keys() - Partition.across(dataset, query.window):
            self._spans_of(dataset)[partition].add(query.window)
        partitions |= placed.keys()
        requested = incoming.select(["_requested_id"]).filter(incoming["_is_requested"])
        has_unknown = self._has_unknown_rows[dataset]
        staged = Staged(
            answer,
            set(pc.unique(requested[0]).to_pylist()),
            unknown_ids_of(query, incoming, self.accept_withdrawals) if has_unknown else set(),
            self._output.coverage.answered_before(query, answer.id),
            tuple(sorted({*applied_to, *(partition.name for partition in partitions)})),
            {partition for partition in partitions if partition.name not in applied_to},
        )
        with self._lock:
            for partition in staged.awaited:
                if partition not in self._staged:
                    self._staged[partition] = {}
                    self._spools[partition] = self._output.files.scratch()
                own, file = placed.get(partition), self._spools[partition]
                batch = None if own is None else spool(file, own, dataset.key[0])
                self._staged[partition][staged] = batch
        if len(query.ids) == 1:
            lone = LoneAnswer(answer.rank, query.window, bool(staged.ids_with_rows))
            self._lone_answers[answer.template_id, query.requested_ids[0]].append(lone)
        if not staged.awaited:
            self._finish(staged)

    def stage_interrupted(self, datasets: Collection[Dataset]) -> None:
        """Stage the answers that an earlier run had whole, and did not commit."""
        journal = self._output.journal
        for answer in journal.unpublished():
            if answer.query.dataset in datasets:
                try:
                    rows = archived_rows(journal, answer)
                except OutputError:
                    journal.drop_query(answer.id)
                else:
                    self.stage(answer, rows, journal.applied_to(answer.id))

    def waiting(self, dataset: Dataset) -> list[Partition]:
        return [p for p in list(self._staged) if p.dataset is dataset and p not in self._held_back]

    def commit_if_safe(self, partition: Partition) -> int:
        """Commit a partition unless it would lose rows. Returns how many rows it received."""
        if partition not in self._staged or not (review := self._review(partition)):
            return 0
        if not review.takes_nothing_away:
            review.pending.discard()
            self._held_back.add(partition)
            return 0
        return self.commit(review)

    def reviews(self, dataset: Dataset) -> list[Review]:
        """Review each partition that was held back. The caller must commit or discard each."""
        partitions = sorted(p for p in list(self._staged) if p.dataset is dataset)
        return list(filter(None, map(self._review, partitions)))

    def withhold(self, review: Review, doubted: Collection[RequestKey]) -> list[Query]:
        """Leave these ids as they were in that partition. Returns what is therefore pending."""
        pending = []
        for staged in review.answers.staged:
            query, template = staged.answer.query, staged.answer.template_id
            if own := [id for id in staged.requested_ids if (template, id) in doubted]:
                staged.withheld.update(own)
                staged.unknown_ids.clear()
                # The journal knows nothing of this, so no later run may stage the answer again.
                self._output.journal.drop_query(staged.answer.id)
                pending.append(query.about(tuple(map(query.template.id_of, own))))
        return pending

    def _review(self, partition: Partition) -> Review | None:
        """Merge a partition's staged answers. Returns None if the partition cannot be written."""
        with self._lock:
            staged = dict(self._staged[partition])
        if partition not in self.blocked:
            with self._blocking(partition):
                answers = Answers(self._output.journal, staged)
                pending = self._prepare(partition, answers)
                templates = self._output.journal.templates(partition.dataset)
                return Review(partition, pending, answers, templates, self._lone_answers)
        return None

    def _prepare(
        self, partition: Partition, update: Update, needs_file: bool = False
    ) -> PendingCommit:
        own = sound_file(self._output, partition)
        return PendingCommit(self._output, partition, update).prepare(own, needs_file=needs_file)

    @contextmanager
    def _blocking(self, partition: Partition) -> Iterator[None]:
        """Note an error in `blocked`, so that trouble with one partition stops only that one."""
        try:
            with storage_errors(self._output.layout):
                yield
        except OutputError as error:
            self.blocked[partition] = str(error)

    def commit(self, review: Review) -> int:
        """Commit a reviewed partition, and return how many rows it received."""
        partition, pending, dataset = review.partition, review.pending, review.partition.dataset

        def record() -> None:
            note_own_history(self._output, dataset)
            for staged in review.answers.staged:
                if staged.awaited == {partition}:
                    self._finish(staged)
                else:
                    self._output.journal.mark_applied(staged.answer.id, partition.name)
            self._unstage(partition, review.answers.staged)
            self.restatements[dataset] += pending.restatements
            self.asked_again[dataset] += review.answers.check.asked_again
            self.withdrawn[dataset] += review.withdrawn.total()

        with self._blocking(partition):
            pending.commit(record)
            self._output.checkpoint(dataset, partition)
        return pending.rows_received

    def retire(self, query: Query) -> None:
        """Remove the rows of a query that should never have been asked."""
        template, output = query.template, self._output
        ids = {template.id_list.column: query.ids} if template.id_list else {}
        target = Target({template_id(template): template}, ids, [query.window])
        for partition in Partition.across(query.dataset, query.window):
            if partition in self.blocked:
                return
            if output.states.get(partition).head:
                with self._blocking(partition):
                    update = Drop(target, output.clock.now(), is_misread=True)
                    self._prepare(partition, update).commit()
        output.coverage.forget([query])

    def leave_readable(self, partition: Partition) -> None:
        """Give a dataset that has no file an empty one, so that it reads as an empty table."""
        output, dataset = self._output, partition.dataset
        if not output.files.present(dataset) and not output.files.row_count(dataset):
            with self._blocking(partition):
                self._prepare(partition, Update(), needs_file=True).commit()

    def _finish(self, staged: Staged) -> None:
        """Record that every partition has applied an answer, so that it is no longer pending."""
        journal, query = self._output.journal, staged.answer.query
        ids = tuple(map(query.template.id_of, staged.requested_ids))
        others = map(journal.template, replaced_by(journal, query.template))
        self._output.coverage.forget(Query(t, ids, query.window) for t in (query.template, *others))
        journal.drop_query(staged.answer.id)

    def _unstage(self, partition: Partition, answers: Sequence[Staged]) -> None:
        with self._lock:
            self._held_back.discard(partition)
            for staged in answers:
                staged.awaited.discard(partition)
                del self._staged[partition][staged]
            if not self._staged[partition]:
                del self._staged[partition]
                discard(self._spools.pop(partition))
