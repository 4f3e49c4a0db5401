"""Says what was asked for and what came of it, by query template, requested id and interval.

Answers are recorded in each partition's coverage, by the commit that applies them. Pending work is
recorded here, for the dataset as a whole.
"""

import time
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator

import orjson

from harvester.catalog.model import Dataset
from harvester.soap.query import Query, QueryTemplate
from harvester.store.entries import Entry, EntryMap, RequestKey, State
from harvester.store.journal.archive import Journal
from harvester.store.journal.states import States
from harvester.store.layout import Partition
from harvester.store.templates import queries_of, template_id
from harvester.timeline import Span, intersect, subtract

__all__ = ["LASTING_REFUSALS", "Coverage", "Entry", "State"]
LASTING_REFUSALS = ("2001", "2002", "3006", "3007")
"""CCEE's codes for a request that it would refuse again."""
_EntriesById = dict[str, list[Entry]]


class Coverage:
    def __init__(self, journal: Journal, states: States) -> None:
        self._journal = journal
        self._states = states
        self._database = journal.database

    def entries(
        self, template: QueryTemplate, state: State, requested_ids: Iterable[str] | None = None
    ) -> _EntriesById:
        """Return the template's entries in that state, by requested id and in time order."""
        ids = None if requested_ids is None else set(requested_ids)
        if state is State.PENDING:
            return self._pending(template_id(template), ids)
        found = defaultdict(list)
        in_several: dict[tuple[str, int], dict[str, list[Entry]]] = defaultdict(dict)
        for partition, requested_id, entry in self._recorded(template, state, ids):
            if state is State.RECHECK:
                found[requested_id].append(entry._replace(at=entry.withdrew_at))
            elif state is State.HELD and entry.partitions:
                in_several[requested_id, entry.answer].setdefault(partition.name, []).append(entry)
            else:
                found[requested_id].append(entry)
        for (requested_id, _), by_partition in in_several.items():
            for entry in _held_in_all(by_partition):
                found[requested_id].append(entry)
        return {id: sorted(own, key=lambda entry: entry.span) for id, own in found.items()}

    def answered_before(self, query: Query, answer: int) -> _EntriesById:
        """Return the entries of other answers that overlap the query, by requested id."""
        found: _EntriesById = defaultdict(list)
        ids = set(query.requested_ids)
        only = Partition.across(query.dataset, query.window)
        for partition, requested_id, entry in self._recorded(query.template, State.HELD, ids, only):
            if entry.answer != answer and entry.span.overlaps(query.window):
                # The rest of its span may have been dropped from another partition.
                own = intersect([entry.span], [partition.span])
                found[requested_id] += [entry._replace(span=span) for span in own]
        return found

    def _recorded(
        self,
        template: QueryTemplate,
        state: State,
        ids: set[str] | None,
        only: Iterable[Partition] | None = None,
    ) -> Iterator[tuple[Partition, str, Entry]]:
        id = template_id(template)
        for partition, by_template in self._states.coverage(template.dataset, only).items():
            for _, entry, members in by_template.get(id, ()):
                if entry.withdrew_at if state is State.RECHECK else entry.state == state:
                    own = members if ids is None else filter(ids.__contains__, members)
                    yield from ((partition, requested_id, entry) for requested_id in own)

    def unconfirmed(self, dataset: Dataset) -> list[Query]:
        """Return the queries that would settle what two outputs disagree on.

        One that CCEE has refused is left out, or it would fail every later job of the dataset.
        """
        doubted: dict[int, dict[str, list[Span]]] = defaultdict(lambda: defaultdict(list))
        for by_template in self._states.coverage(dataset).values():
            for template, entry, ids in (group for own in by_template.values() for group in own):
                for requested_id in ids if entry.state == State.UNCONFIRMED else ():
                    doubted[template][requested_id].append(entry.span)
        queries: list[Query] = []
        for template, spans in doubted.items():
            for requested_id, own in self._pending(template, spans).items():
                refused = (entry.span for entry in own if entry.code in LASTING_REFUSALS)
                spans[requested_id] = subtract(spans[requested_id], refused)
            queries += queries_of(self._journal.template(template), spans)
        return queries

    def transactions(self, dataset: Dataset) -> set[str]:
        """Return the transaction ids that prove the dataset's answers and failures."""
        partitions = self._states.coverage(dataset).values()
        answered = (entry for each in partitions for own in each.values() for _, entry, _ in own)
        failed = (entry for _, entry in self.all_pending(dataset).each())
        return {entry.transaction_id or "" for entry in (*answered, *failed)}

    def add_pending(self, queries: Iterable[Query]) -> None:
        """Record what is about to be fetched. An earlier failure's entry stays as it is."""
        queries, now = list(queries), time.time()
        with self._database.transaction():
            ids = {self._journal.register(query.template) for query in queries}
            noted = {template: self._pending(template, None) for template in ids}
            for query in queries:
                template = template_id(query.template)
                for requested_id in query.requested_ids:
                    spans = (each.span for each in noted[template].get(requested_id, ()))
                    for span in subtract([query.window], spans):
                        self.put_pending((template, requested_id), Entry(span, now))

    def note_failure(self, query: Query, failure: Entry) -> None:
        with self._database.transaction():
            template = self._journal.register(query.template)
            for requested_id in query.requested_ids:
                self.put_pending((template, requested_id), failure)

    def forget(self, queries: Iterable[Query]) -> None:
        """Record that these queries are no longer pending."""
        with self._database.transaction():
            for query in queries:
                for requested_id in query.requested_ids:
                    self.cut_pending((template_id(query.template), requested_id), query.window)

    def all_pending(self, dataset: Dataset) -> EntryMap:
        found = EntryMap()
        sql = "SELECT * FROM pending WHERE template IN (SELECT id FROM template WHERE dataset = ?)"
        for template, requested_id, start, until, *rest in self._database.rows(sql, dataset.name):
            found[template, requested_id].append(Entry(Span(start, until), *rest))
        return found

    def put_pending(self, key: RequestKey, entry: Entry) -> None:
        self.cut_pending(key, entry.span)
        self._insert(*key, *entry.span, *entry[1:6])

    def cut_pending(self, key: RequestKey, span: Span) -> None:
        """Cut a span out of a key's pending work, and keep what lies on either side."""
        where = "FROM pending WHERE template = ? AND requested_id = ? AND start < ? AND until > ?"
        if overlapping := self._database.rows(f"SELECT * {where}", *key, span.end, span.start):
            self._database.run(f"DELETE {where}", *key, span.end, span.start)
        for _, _, start, until, *rest in overlapping:
            for left in subtract([Span(start, until)], [span]):
                self._insert(*key, *left, *rest)

    def _pending(self, template: int, ids: Collection[str] | None) -> _EntriesById:
        sql, parameters = "SELECT * FROM pending WHERE template = ?", list[object]([template])
        if ids is not None:
            sql += " AND requested_id IN (SELECT value FROM json_each(?))"
            parameters.append(orjson.dumps(list(ids)).decode())
        found = defaultdict(list)
        for _, requested_id, start, until, *rest in self._database.rows(sql, *parameters):
            found[requested_id].append(Entry(Span(start, until), *rest))
        return dict(found)

    def _insert(self, *row: object) -> None:
        self._database.run(f"INSERT INTO pending VALUES ({', '.join('?' * len(row))})", *row)


def _held_in_all(by_partition: _EntriesById) -> Iterator[Entry]:
    """Yield what every partition that an answer bears on has recorded of it.

    Partitions are committed and published one by one. So a kill leaves an answer not held, and
    never held without some of its rows.
    """
    entries = next(iter(by_partition.values()))
    spans = [entry.span for entry in entries]
    for name in {name for own in by_partition.values() for name in own[0].partitions}:
        theirs = [entry.span for entry in by_partition.get(name, ())]
        spans = spans if theirs == spans else intersect(spans, theirs)
    return (entries[0]._replace(span=span) for span in spans)
