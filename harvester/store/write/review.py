"""What a partition's answers would do to it, and what must be asked before they may."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from harvester.soap.query import Query, Scope
from harvester.store.claims import window_around
from harvester.store.journal import Answer
from harvester.store.layout import Partition
from harvester.store.write.doubts import Asked
from harvester.store.write.draft import Draft
from harvester.timeline import Span, subtract

AskedAlone = Mapping[Asked, Sequence[tuple[int, Span, bool]]]
"""This run's answers for a single id: the rank, the window and whether it has rows."""


@dataclass(eq=False)
class Staged:
    answer: Answer
    answered: set[str]
    """The subjects that it has rows of."""
    guesses: set[str]
    """Its subjects in the unknown scope."""
    awaited: set[Partition]
    withheld: set[str] = field(default_factory=set)
    """Subjects that it must not settle."""

    @property
    def subjects(self) -> list[str]:
        return [each for each in self.answer.query.subjects if each not in self.withheld]


class Review:
    def __init__(
        self,
        partition: Partition,
        draft: Draft,
        answers: list[Staged],
        scopes: Mapping[int, Scope],
        asked_alone: AskedAlone,
    ) -> None:
        self.partition = partition
        self.draft = draft
        self.answers = answers
        self.questions: dict[Asked, list[tuple[Query, int]]] = defaultdict(list)
        """For each id in doubt: what CCEE must still be asked, and the rank of the answer that
        this is to confirm. That is 0 for a follow-up."""
        self.emptied: list[Query] = []
        self.withdrawn = Counter[Asked]()
        for asked, older in draft.doubts.follow_ups.items():
            for (id, subject), span in older:
                window = window_around(partition.dataset, span)
                again = Query(scopes[id], (scopes[id].id_of(subject),), window)
                self.questions[asked].append((again, 0))
        if not partition.dataset.fleeting:
            self._weigh_withdrawals(asked_alone)

    @property
    def takes_nothing_away(self) -> bool:
        return not (self.questions or self.withdrawn or self.emptied)

    def _weigh_withdrawals(self, asked_alone: AskedAlone) -> None:
        by_rank = {staged.answer.rank: staged for staged in self.answers}
        for (rank, subject), count in self.draft.doubts.withdrawn.items():
            staged = by_rank[rank]
            # Rows of unknown origin name no subject of ours, so all of the answer's are in doubt.
            blamed = [subject] if subject in staged.subjects else staged.subjects
            for place, each in enumerate(blamed):
                self.withdrawn[staged.answer.scope_id, each] += 0 if place else count
        for rank, subject in self.draft.doubts.shortened:
            staged = by_rank[rank]
            if subject in staged.subjects and subject not in staged.answered:
                self._confirm(staged.answer, subject, asked_alone)

    def _confirm(self, answer: Answer, subject: str, asked_alone: AskedAlone) -> None:
        """An answer that leaves an id with nothing needs a second, for that id alone."""
        asked = answer.scope_id, subject
        alone = answer.query.about((answer.query.scope.id_of(subject),))
        later = [
            (window, has_rows)
            for rank, window, has_rows in list(asked_alone.get(asked, ()))
            if rank > answer.rank and window.overlaps(alone.window)
        ]
        for span in subtract([alone.window], (window for window, _ in later)):
            self.questions[asked].append((alone.during(span), answer.rank))
        if not any(has_rows for _, has_rows in later):
            self.emptied.append(alone)
