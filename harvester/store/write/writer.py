"""Holds whole answers on disk until their partitions are written.

A partition whose answers would take rows away waits until its dataset's other answers are in.
"""

import threading
import time
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from harvester.catalog.model import Dataset
from harvester.errors import OutputError
from harvester.soap.query import Query
from harvester.store.claims import windows_of
from harvester.store.journal import Answer
from harvester.store.journal.coverage import Entry, State
from harvester.store.layout import Partition
from harvester.store.offers import (
    archived_rows,
    asked_subjects,
    by_partition,
    offers_of,
    unknown_scope,
    unknown_subjects,
)
from harvester.store.output import Output, storage_errors
from harvester.store.pieces import Piece, is_among, spool
from harvester.store.replaced import replaced_by
from harvester.store.write.doubts import Asked
from harvester.store.write.draft import Draft
from harvester.store.write.merge import Answers
from harvester.store.write.review import Review, Staged
from harvester.timeline import Span


class PartitionWriter:
    """One thread may stage while another publishes."""

    def __init__(self, output: Output, run: int, accept_withdrawals: bool = False) -> None:
        self._output = output
        self._run = run
        self.accept_withdrawals = accept_withdrawals
        self._lock = threading.Lock()
        self._staged: dict[Partition, dict[Staged, Piece | None]] = {}
        self._spools: dict[Partition, Path] = {}
        self._held_back: set[Partition] = set()
        self._reach: dict[Dataset, dict[Partition, set[Span]]] = {}
        self._asked_alone: dict[Asked, list[tuple[int, Span, bool]]] = defaultdict(list)
        self.blocked: dict[Partition, str] = {}
        """The partitions that could not be written, and why."""
        self.restatements = Counter[Dataset]()
        self.asked_again = Counter[Dataset]()
        self.withdrawn = Counter[Dataset]()

    def stage(self, answer: Answer, rows: pa.Table, laid: Collection[str] = ()) -> None:
        query, dataset = answer.query, answer.query.dataset
        offers, reach = offers_of(answer, rows), self._reach_of(dataset)
        placed, own = by_partition(dataset, offers), Partition.across(dataset, query.window)
        further = [p for p, spans in reach.items() if any(map(query.window.overlaps, spans))]
        for partition in placed.keys() - own:
            reach[partition].add(query.window)
        awaited = {p for p in (*own, *placed, *further) if p.name not in laid}
        answered = set(pc.unique(offers["_subject"].filter(offers["_own"])).to_pylist())
        staged = Staged(answer, answered, self._guesses(query, offers), awaited)
        with self._lock:
            for partition in awaited:
                if partition not in self._staged:
                    self._staged[partition] = {}
                    self._spools[partition] = self._output.files.scratch()
                rows_there, file = placed.get(partition), self._spools[partition]
                piece = None if rows_there is None else spool(file, rows_there, dataset.key[0])
                self._staged[partition][staged] = piece
        if len(query.ids) == 1:
            alone = answer.rank, query.window, bool(answered)
            self._asked_alone[answer.scope_id, query.subjects[0]].append(alone)
        if not awaited:
            self._finish(staged)

    def stage_interrupted(self, datasets: Collection[Dataset]) -> None:
        """Take up the answers that an earlier run had whole, and did not publish."""
        journal = self._output.journal
        for answer in journal.unpublished():
            if answer.query.dataset in datasets:
                try:
                    rows = archived_rows(journal, answer)
                except OutputError:
                    journal.drop_query(answer.id)
                else:
                    self.stage(answer, rows, journal.laid_in(answer.id))

    def _reach_of(self, dataset: Dataset) -> dict[Partition, set[Span]]:
        """The windows that each partition has rows for, its own or not."""
        if dataset not in self._reach:
            self._reach[dataset] = defaultdict(set)
            for partition, record in self._output.records.of(dataset).items():
                self._reach[dataset][partition].update(filter(None, (record.extent, record.asked)))
        return self._reach[dataset]

    def _guesses(self, query: Query, offers: pa.Table) -> set[str]:
        """An answer speaks for rows of unknown origin where it has rows of the same id."""
        dataset = query.dataset
        if self._output.journal.find_scope(unknown_scope(dataset)) is None:
            return set()
        subjects = set(unknown_subjects(dataset, offers.filter(offers["_own"])))
        asked = query.scope.id_list
        if self.accept_withdrawals and asked and asked.column == dataset.key[0]:
            subjects.update(asked_subjects(query))
        return subjects

    def waiting(self, dataset: Dataset) -> list[Partition]:
        return [p for p in list(self._staged) if p.dataset is dataset and p not in self._held_back]

    def publish(self, partition: Partition) -> int:
        """Unless it is in doubt. Returns the number of rows that the answers gave it."""
        if partition not in self._staged or not (review := self._review(partition)):
            return 0
        if not review.takes_nothing_away:
            review.draft.discard()
            self._held_back.add(partition)
            return 0
        return self.commit(review)

    def reviews(self, dataset: Dataset) -> list[Review]:
        """Of the partitions that were held back. Each must be committed or discarded."""
        held = sorted((p for p in list(self._staged) if p.dataset is dataset), key=lambda p: p.span)
        return list(filter(None, map(self._review, held)))

    def withhold(self, review: Review, doubted: Collection[Asked]) -> list[Query]:
        """Leave these ids as they were in that partition. Returns what is thus still owed."""
        owed = []
        for staged in review.answers:
            query, scope = staged.answer.query, staged.answer.scope_id
            if own := [subject for subject in staged.subjects if (scope, subject) in doubted]:
                staged.withheld.update(own)
                staged.guesses.clear()
                # The journal knows nothing of this, so no later run may take the answer up.
                self._output.journal.drop_query(staged.answer.id)
                owed.append(query.about(tuple(map(query.scope.id_of, own))))
        return owed

    def _review(self, partition: Partition) -> Review | None:
        """None where there is nothing to write, or it cannot be written."""
        with self._lock:
            pieces = dict(self._staged[partition])
        answers = sorted(pieces, key=lambda staged: staged.answer.rank)
        if partition in self.blocked:
            return None
        if not any(pieces.values()) and not self._output.records.get(partition):
            self._lay(partition, answers)
            self._unstage(partition, answers)
            return None
        with self._blocking(partition):
            draft = self._draft(partition, answers, pieces)
            scopes = self._output.journal.templates(partition.dataset)
            return Review(partition, draft, answers, scopes, self._asked_alone)
        return None

    @contextmanager
    def _blocking(self, partition: Partition) -> Iterator[None]:
        """Trouble with one partition stops that one alone."""
        try:
            with storage_errors(self._output.layout):
                yield
        except OutputError as error:
            self.blocked[partition] = str(error)

    def _draft(
        self, partition: Partition, answers: list[Staged], pieces: dict[Staged, Piece | None]
    ) -> Draft:
        output, dataset = self._output, partition.dataset
        unknown = output.journal.find_scope(unknown_scope(dataset))
        asked, earlier, replaced = [], {}, set()
        for staged in answers:
            answer, query = staged.answer, staged.answer.query
            replaced |= (others := replaced_by(output.journal, query.scope))
            asked += [
                (id, query.window, staged.subjects, answer.rank)
                for id in (answer.scope_id, *others)
            ]
            if unknown and staged.guesses:
                asked.append((unknown, query.window, list(staged.guesses), answer.rank))
            held = output.coverage.entries(query.scope, State.HELD, staged.subjects)
            if any(each.span.overlaps(query.window) for own in held.values() for each in own):
                earlier[answer.rank] = held
        offers = [
            _without(piece, each.withheld) for each in reversed(answers) if (piece := pieces[each])
        ]
        by_rank = {each.answer.rank: each.answer for each in answers}
        news = Answers(windows_of(asked), by_rank, replaced, earlier)
        draft = Draft(output, partition, self._run, output.files.scratch())
        return draft.write(news, offers, own=self._file(partition))

    def commit(self, review: Review) -> int:
        partition, draft = review.partition, review.draft
        output, dataset = self._output, partition.dataset

        def record() -> None:
            self._lay(partition, review.answers)
            for query in review.emptied:
                output.coverage.note(query, State.RECHECK, Entry(query.window, time.time()))
            self._unstage(partition, review.answers)
            self.restatements[dataset] += draft.restatements
            self.asked_again[dataset] += draft.doubts.asked_again
            self.withdrawn[dataset] += review.withdrawn.total()

        with self._blocking(partition):
            draft.commit(record)
        return draft.offered

    def retire(self, query: Query) -> None:
        """Withdraw the claims of a query that should never have been asked."""
        output, scope = self._output, self._output.journal.scope_id(query.scope)
        news = Answers(windows_of([(scope, query.window, query.subjects, 1)]), replaced={scope})
        for partition in Partition.across(query.dataset, query.window):
            if partition in self.blocked:
                return
            if output.records.get(partition):
                draft = Draft(output, partition, self._run, output.files.scratch())
                with self._blocking(partition):
                    draft.write(news, own=self._file(partition)).commit()
        output.coverage.forget([query], State)

    def _file(self, partition: Partition) -> Path | None:
        record = self._output.records.get(partition)
        path = self._output.files.current(partition, record)
        return path if record and (record.rows or path.is_file()) else None

    def leave_readable(self, partition: Partition) -> None:
        """Give a dataset that has no file an empty one, so that it reads as an empty table."""
        output, dataset = self._output, partition.dataset
        if not output.layout.partitions(dataset) and not output.files.row_count(dataset):
            with self._blocking(partition):
                self._draft(partition, [], {}).commit()

    def _lay(self, partition: Partition, answers: Sequence[Staged]) -> None:
        with self._output.database.transaction():
            for staged in answers:
                if staged.awaited == {partition}:
                    self._finish(staged)
                else:
                    self._output.journal.mark_laid(staged.answer.id, partition.name)

    def _finish(self, staged: Staged) -> None:
        output, answer = self._output, staged.answer
        output.coverage.cover(answer, staged.subjects)
        output.journal.drop_query(answer.id)
        settled = answer.query.about(tuple(map(answer.query.scope.id_of, staged.subjects)))
        scopes = output.journal.templates(answer.query.dataset)
        others = replaced_by(output.journal, settled.scope)
        output.coverage.forget((replace(settled, scope=scopes[id]) for id in others), State)

    def _unstage(self, partition: Partition, answers: Sequence[Staged]) -> None:
        with self._lock:
            self._held_back.discard(partition)
            for staged in answers:
                staged.awaited.discard(partition)
                del self._staged[partition][staged]
            if not self._staged[partition]:
                del self._staged[partition]
                self._spools.pop(partition).unlink(missing_ok=True)


def _without(piece: Piece, subjects: Collection[str]) -> Piece:
    def load() -> pa.Table:
        offers = piece.load()
        return offers.filter(pc.invert(is_among(offers["_subject"], subjects)))

    return replace(piece, load=load) if subjects else piece
