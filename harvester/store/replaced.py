"""Scopes whose rows were misread or asked for wrongly, and what takes their place."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping

from harvester.catalog.model import Dataset, Filters, Id
from harvester.soap.query import Query, Scope
from harvester.store.claims import window_around
from harvester.store.data_ranges import data_ranges
from harvester.store.journal import Journal
from harvester.store.journal.coverage import State
from harvester.store.offers import RETIRED_LISTS
from harvester.store.output import Output
from harvester.text import abridged
from harvester.timeline import Span


def is_retired(scope: Scope) -> bool:
    return scope.by is not None and scope.by == RETIRED_LISTS.get(scope.dataset.name)


def replaced_by(journal: Journal, scope: Scope) -> set[int]:
    """The scopes that ask the same as this one, and read the replies otherwise."""
    if not any(option.relabels for option in scope.dataset.options):
        return set()
    scopes = journal.templates(scope.dataset).items()
    return {id for id, other in scopes if other != scope and read_as(other, scope) == scope}


def held_reading(output: Output, dataset: Dataset) -> Filters:
    """How rows that are held were read, where that is not the default."""
    for scope, _ in _held(output, dataset, lambda scope: bool(_reading(scope))):
        return _reading(scope)
    return {}


def misread_queries(output: Output, model: Scope) -> Iterator[Query]:
    """What is held under another reading than the model's, as it must be asked for under that."""
    for scope, spans in _held(output, model.dataset, lambda s: _reading(s) != _reading(model)):
        yield from queries_of(read_as(scope, model), spans)


def _held(
    output: Output, dataset: Dataset, is_wanted: Callable[[Scope], bool]
) -> Iterator[tuple[Scope, dict[str, list[Span]]]]:
    """Rows that were taken in from a lake are held without having been asked for."""
    scopes = [s for s in output.journal.templates(dataset).values() if s.profile and is_wanted(s)]
    filled = data_ranges(output, dataset) if scopes else {}
    for scope in scopes:
        spans: dict[str, list[Span]] = defaultdict(list)
        for subject, own in output.coverage.entries(scope, State.HELD).items():
            spans[subject] += [each.span for each in own]
        for (subject, _), rows in filled.get(scope, {}).items():
            if subject not in spans:
                spans[subject] = [window_around(dataset, span) for span in rows]
        if spans:
            yield scope, spans


def _reading(scope: Scope) -> Filters:
    names = [option.name for option in scope.dataset.options if option.relabels]
    return {name: scope.filters[name] for name in names if name in scope.filters}


def read_as(scope: Scope, model: Scope) -> Scope:
    asked = {name: value for name, value in scope.filters.items() if name not in _reading(scope)}
    return Scope.of(scope.dataset, scope.by, {**asked, **_reading(model)}, scope.profile)


def retired_queries(output: Output, dataset: Dataset) -> list[Query]:
    """Those of such scopes that still have rows."""
    if not any(map(is_retired, output.journal.templates(dataset).values())):
        return []
    filled = data_ranges(output, dataset).items()
    return [
        query
        for scope, own in filled
        if is_retired(scope)
        for query in queries_of(scope, {subject: spans for (subject, _), spans in own.items()})
    ]


def retired_debts(output: Output, dataset: Dataset) -> Iterator[Query]:
    """Those that failed or were left unfinished. Nothing will ask them that way again."""
    for scope in filter(is_retired, output.journal.templates(dataset).values()):
        owed = output.coverage.entries(scope, State.PENDING).items()
        yield from queries_of(scope, {subject: [e.span for e in own] for subject, own in owed})


def queries_of(scope: Scope, spans: Mapping[str, Iterable[Span]]) -> Iterator[Query]:
    ids: dict[Span, list[Id]] = defaultdict(list)
    for subject, own in spans.items():
        for span in scope.windows(own):
            ids[span].append(scope.id_of(subject))
    return (Query(scope, tuple(own), span) for span, own in ids.items())


def retirement_notice(query: Query) -> str:
    return (
        f"{query.dataset.name} has rows that release 0.1 asked for wrongly, and that may be "
        f"another's: to replace them, run it for {query.scope.by} {abridged(query.ids, 12)} "
        f"in {query.window}"
    )
