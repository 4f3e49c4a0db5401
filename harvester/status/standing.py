"""Decides which failures and empty ids still apply. Only rows that came later can clear one."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence

from harvester.catalog.values import Id
from harvester.plan.rechecks import UNCONFIRMED_CODES
from harvester.soap.query import QueryTemplate
from harvester.store.data_ranges import DataRanges
from harvester.store.journal.coverage import Entry
from harvester.timeline import Span, intersect, subtract

Entries = Mapping[QueryTemplate, Mapping[str, Sequence[Entry]]]
_REFUSED = "2001"


class Standing:
    """Compares one dataset's failures and empty ids with the answers that came after them."""

    def __init__(self, held: Entries, ranges: DataRanges) -> None:
        self._held = held
        self._rows: dict[tuple[QueryTemplate, str], list[Span]] = defaultdict(list)
        for template, by_requested_id in ranges.items():
            for (requested_id, _), spans in by_requested_id.items():
                self._rows[template, requested_id] += spans

    def still_pending(
        self, template: QueryTemplate, gaps: Mapping[str, Sequence[Entry]]
    ) -> dict[str, list[Entry]]:
        """Return the pending spans in `gaps`, except what another profile has fetched since.

        Only later answers with the same filters count, and only if they brought rows of the id.
        Unconfirmed deletions are always kept.
        """
        asked = template.by, template.filters_json
        others = [s for s in self._held if s != template and (s.by, s.filters_json) == asked]

        def fetched_since(requested_id: str, gap: Entry) -> Iterator[Span]:
            """Yield the spans in which another profile's later answer cancels this entry."""
            if gap.code in UNCONFIRMED_CODES:
                return
            # A mistyped profile is never used again, so any later answer under a profile that has
            # rows of the id clears its failure.
            is_mistaken = gap.code == _REFUSED and not self._held[template]
            for answered, rows in self._since(gap.at, requested_id, others):
                yield from answered if is_mistaken else intersect(answered, rows)

        return {
            requested_id: [
                gap._replace(span=span)
                for gap in own
                for span in subtract([gap.span], fetched_since(requested_id, gap))
            ]
            for requested_id, own in gaps.items()
        }

    def still_empty(self, ids: Iterable[Id], found_at: float) -> list[Id]:
        """Return the ids that have had no rows since `found_at`, and have not been dropped."""

        def has_rows(requested_id: str) -> bool:
            return any(intersect(*each) for each in self._since(found_at, requested_id, self._held))

        asked = {id for own in self._held.values() for id in own}
        # An id that only goes into a lookup is not among the requested ids.
        is_indirect = any(own and template.dataset.lookup for template, own in self._held.items())
        return [id for id in ids if (is_indirect or str(id) in asked) and not has_rows(str(id))]

    def _since(
        self, moment: float, requested_id: str, templates: Iterable[QueryTemplate]
    ) -> Iterator[tuple[list[Span], list[Span]]]:
        """Yield the spans answered after `moment`, and the spans with rows, of each template.

        Templates that have no rows of the id are skipped.
        """
        for template in templates:
            if rows := self._rows.get((template, requested_id)):
                yield (
                    [e.span for e in self._held[template].get(requested_id, ()) if e.at > moment],
                    rows,
                )
