"""A whole query's rows, each once, in the partitions where they belong."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as pc

from harvester.errors import OutputError
from harvester.soap.query import Question
from harvester.soap.reply import Reply, Unreadable, parse_reply
from harvester.soap.rows import read_rows
from harvester.soap.schema import schema_of
from harvester.store.identity import contents_of, first_positions, has_repeats, keys_of, spans_of
from harvester.store.journal import Journal, Query
from harvester.store.layout import Partition
from harvester.timeline import PLAUSIBLE, Span


def distinct_rows(question: Question, pages: Sequence[pa.Table]) -> tuple[pa.Table, int]:
    """The pages' rows with identical ones collapsed, and how many more still share a key."""
    dataset = question.dataset
    rows = pa.concat_tables(pages).combine_chunks() if pages else schema_of(dataset).empty_table()
    if not has_repeats(keys_of(dataset, rows)):
        return rows, 0
    rows = rows.take(pc.unique(first_positions(contents_of(dataset, rows))))
    return rows, len(rows) - len(pc.unique(keys_of(dataset, rows)))


def by_partition(question: Question, rows: pa.Table) -> dict[Partition, pa.Table]:
    dataset = question.dataset
    if not len(rows):
        return {}
    if dataset.partitions is None:
        return {Partition(dataset, ""): rows}
    starts = spans_of(dataset, rows)[0].fill_null(question.window.start)
    instants: dict[Partition, list[int]] = defaultdict(list)
    partition, span = Partition(dataset, ""), Span(0, 0)
    for instant in sorted(pc.unique(starts).to_pylist()):
        if not span.start <= instant < span.end:
            plausible = PLAUSIBLE.start <= instant < PLAUSIBLE.end
            partition = Partition.at(dataset, instant if plausible else question.window.start)
            span = partition.span
        instants[partition].append(instant)
    if len(instants) == 1:
        return {partition: rows}
    return {p: rows.filter(pc.is_in(starts, pa.array(own))) for p, own in instants.items()}


def archived_rows(journal: Journal, query: Query) -> pa.Table:
    """A whole query's rows, read again from its archived replies."""
    # As it was asked: a reply that lacks the id gets it only from a query for one id.
    question = replace(query.question, ids=journal.asked_ids(query))
    pages = []
    for page in journal.pages(query.id):
        if page.code is None:
            try:
                reply = parse_reply(page.body or b"", question.dataset.service)
            except Unreadable as error:
                raise OutputError(f"archived reply {page.transaction_id}: {error}") from None
            assert isinstance(reply, Reply)
            pages.append(read_rows(question, reply, page.received_at).table)
    return distinct_rows(question, pages)[0]
