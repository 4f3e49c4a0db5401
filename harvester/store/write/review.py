"""Says what a partition's answers would take away, and what CCEE must be asked before they may."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from harvester.soap.query import Query
from harvester.store.entries import Entry, RequestKey
from harvester.store.journal import Answer
from harvester.store.layout import Partition
from harvester.store.sources import window_around
from harvester.store.templates import Templates
from harvester.store.write.answers import Answers
from harvester.store.write.commit import PendingCommit
from harvester.timeline import Span, intersect, subtract


class LoneAnswer(NamedTuple):
    """One of this run's answers to a query for a single id."""

    rank: int
    window: Span
    has_rows: bool


class Review:
    """A pending commit with the result of its deletion check."""

    def __init__(
        self,
        partition: Partition,
        pending: PendingCommit,
        answers: Answers,
        templates: Templates,
        lone_answers: Mapping[RequestKey, Sequence[LoneAnswer]],
    ) -> None:
        self.partition = partition
        self.pending = pending
        self.answers = answers
        self.questions: dict[RequestKey, list[tuple[Query, int]]] = defaultdict(list)
        """For each id in doubt: what CCEE must still be asked, and the rank of the answer that
        this is to confirm. That rank is 0 for a follow-up."""
        self.withdrawn = Counter[RequestKey]()
        """How many rows each template and requested id would lose."""
        self._lone_answers = lone_answers
        self._by_rank = {staged.answer.rank: staged for staged in answers.staged}
        for asked, older in answers.check.follow_ups.items():
            for (id, requested_id), span in older:
                ids, window = (
                    (templates[id].id_of(requested_id),),
                    window_around(partition.dataset, span),
                )
                self.questions[asked].append((Query(templates[id], ids, window), 0))
        if not partition.dataset.has_temporary_rows:
            self._count_withdrawals()
            self._require_confirmations()

    @property
    def takes_nothing_away(self) -> bool:
        return not (self.questions or self.withdrawn or self.answers.rechecks)

    def _count_withdrawals(self) -> None:
        for (rank, requested_id), count in self.answers.check.withdrawn.items():
            staged = self._by_rank[rank]
            # Rows of the unknown template name none of our ids, so all the answer's are in doubt.
            ids = [requested_id] if requested_id in staged.requested_ids else staged.requested_ids
            for place, each in enumerate(ids):
                self.withdrawn[staged.answer.template_id, each] += 0 if place else count
        at = max((staged.answer.fetched_at for staged in self.answers.staged), default=0)
        for key, span in self.answers.check.withdrawn_from:
            if key[0] not in self.answers.misread_templates:
                self.answers.rechecks.append((key, Entry(span, at)))

    def _require_confirmations(self) -> None:
        for rank, requested_id in self.answers.check.replacing:
            staged = self._by_rank[rank]
            if requested_id in staged.requested_ids and requested_id not in staged.ids_with_rows:
                self._confirm(staged.answer, requested_id)

    def _confirm(self, answer: Answer, requested_id: str) -> None:
        """Require a second answer, for that id alone, after one that leaves an id with nothing."""
        key = answer.template_id, requested_id
        alone = answer.query.about((answer.query.template.id_of(requested_id),))
        later = [
            each
            for each in list(self._lone_answers.get(key, ()))
            if each.rank > answer.rank and each.window.overlaps(alone.window)
        ]
        for span in subtract([alone.window], (each.window for each in later)):
            self.questions[key].append((alone.during(span), answer.rank))
        if not any(each.has_rows for each in later):
            # Outside these spans, a later answer would not reach this partition to end the recheck.
            for span in intersect(
                [alone.window], filter(None, (self.partition.span, self.pending.asked))
            ):
                self.answers.rechecks.append((key, Entry(span, answer.fetched_at)))
