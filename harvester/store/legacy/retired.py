"""Finds the rows that release 0.1 asked for by the wrong id list. They may be another company's."""

from collections.abc import Iterator

from harvester.catalog.model import Dataset
from harvester.soap.query import Query, QueryTemplate
from harvester.store.data_ranges import data_ranges
from harvester.store.entries import State
from harvester.store.output import Output
from harvester.store.templates import queries_of
from harvester.text import abridged

RETIRED_LISTS = {"ativos": "agentes"}


def is_retired(template: QueryTemplate) -> bool:
    return template.by is not None and template.by == RETIRED_LISTS.get(template.dataset.name)


def retired_queries(output: Output, dataset: Dataset) -> Iterator[Query]:
    """Yield the wrongly asked queries that still have rows."""
    if any(map(is_retired, output.journal.templates(dataset).values())):
        for template, own in data_ranges(output, dataset).items():
            if is_retired(template):
                yield from queries_of(template, {id: spans for (id, _), spans in own.items()})


def retired_debts(output: Output, dataset: Dataset) -> Iterator[Query]:
    """Yield the wrongly asked queries that are pending. Nothing will ask them that way again."""
    for template in filter(is_retired, output.journal.templates(dataset).values()):
        pending = output.coverage.entries(template, State.PENDING).items()
        yield from queries_of(template, {id: [each.span for each in own] for id, own in pending})


def retirement_notice(query: Query) -> str:
    return (
        f"{query.dataset.name} has rows that release 0.1 asked for wrongly, and that may be "
        f"another's: to replace them, run it for {query.template.by} {abridged(query.ids, 12)} "
        f"in {query.window}"
    )
