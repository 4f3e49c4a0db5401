"""A whole query's rows, each once, in the partitions where they belong."""

from collections import defaultdict
from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as pc

from harvester.errors import OutputError
from harvester.soap.answer import distinct_rows
from harvester.soap.identity import spans_of
from harvester.soap.query import Query
from harvester.soap.reply import Reply, Unreadable, parse_reply
from harvester.soap.rows import read_rows
from harvester.store.journal import Answer, Journal
from harvester.store.layout import Partition
from harvester.timeline import PLAUSIBLE, Span


def by_partition(query: Query, rows: pa.Table) -> dict[Partition, pa.Table]:
    dataset = query.dataset
    if not len(rows):
        return {}
    if dataset.partitions is None:
        return {Partition(dataset, ""): rows}
    starts = spans_of(dataset, rows)[0].fill_null(query.window.start)
    instants: dict[Partition, list[int]] = defaultdict(list)
    partition, span = Partition(dataset, ""), Span(0, 0)
    for instant in sorted(pc.unique(starts).to_pylist()):
        if not span.start <= instant < span.end:
            plausible = PLAUSIBLE.start <= instant < PLAUSIBLE.end
            partition = Partition.at(dataset, instant if plausible else query.window.start)
            span = partition.span
        instants[partition].append(instant)
    if len(instants) == 1:
        return {partition: rows}
    return {p: rows.filter(pc.is_in(starts, pa.array(own))) for p, own in instants.items()}


def archived_rows(journal: Journal, answer: Answer) -> pa.Table:
    """A whole query's rows, read again from its archived replies."""
    # As it was asked: a reply that lacks the id gets it only from a query for one id.
    query = replace(answer.query, ids=journal.asked_ids(answer))
    pages = []
    for page in journal.pages(answer.id):
        if page.code is None:
            try:
                reply = parse_reply(page.body or b"", query.dataset.service)
            except Unreadable as error:
                raise OutputError(f"archived reply {page.transaction_id}: {error}") from None
            assert isinstance(reply, Reply)
            pages.append(read_rows(query, reply, page.received_at).table)
    return distinct_rows(query, pages)[0]
