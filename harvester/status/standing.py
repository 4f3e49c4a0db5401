"""Which failures and empty ids still stand. Only rows that came later make up for either."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence

from harvester.catalog.model import Id
from harvester.plan.rechecks import UNCONFIRMED_CODES
from harvester.soap.query import Scope
from harvester.store.data_ranges import DataRanges
from harvester.store.journal.coverage import Entry
from harvester.timeline import Span, intersect, subtract

Entries = Mapping[Scope, Mapping[str, Sequence[Entry]]]
_REFUSED = "2001"


class Standing:
    """For one dataset."""

    def __init__(self, held: Entries, filled: DataRanges) -> None:
        self._held = held
        self._rows: dict[tuple[Scope, str], list[Span]] = defaultdict(list)
        for scope, by_subject in filled.items():
            for (subject, _), spans in by_subject.items():
                self._rows[scope, subject] += spans

    def owed(self, scope: Scope, gaps: Mapping[str, Sequence[Entry]]) -> dict[str, list[Entry]]:
        """Less what the same query has since brought under another profile."""
        asked = scope.by, scope.filters_json
        others = [s for s in self._held if s != scope and (s.by, s.filters_json) == asked]

        def made_up(subject: str, gap: Entry) -> Iterator[Span]:
            if gap.code in UNCONFIRMED_CODES:
                return
            # A mistyped profile is never asked again. One that has rows of the id speaks for it.
            is_mistaken = gap.code == _REFUSED and not self._held[scope]
            for answered, rows in self._since(gap.at, subject, others):
                yield from answered if is_mistaken else intersect(answered, rows)

        return {
            subject: [
                gap._replace(span=span)
                for gap in own
                for span in subtract([gap.span], made_up(subject, gap))
            ]
            for subject, own in gaps.items()
        }

    def still_empty(self, ids: Iterable[Id], found_at: float) -> list[Id]:
        """Return the ids that have got no rows since then, and have not been dropped."""

        def has_rows(subject: str) -> bool:
            return any(intersect(*each) for each in self._since(found_at, subject, self._held))

        asked = {id for own in self._held.values() for id in own}
        # An id that only goes into a lookup is not among the requested ids.
        is_indirect = any(own and scope.dataset.lookup for scope, own in self._held.items())
        return [id for id in ids if (is_indirect or str(id) in asked) and not has_rows(str(id))]

    def _since(
        self, moment: float, subject: str, scopes: Iterable[Scope]
    ) -> Iterator[tuple[list[Span], list[Span]]]:
        """For each scope that has rows of the subject: what it answered later, and their spans."""
        for scope in scopes:
            if rows := self._rows.get((scope, subject)):
                yield [e.span for e in self._held[scope].get(subject, ()) if e.at > moment], rows
