"""Scopes whose rows were misread or asked for wrongly, and what takes their place."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

from harvester.catalog.model import Dataset, Filters, Id
from harvester.soap.query import Query, Scope
from harvester.store.journal import Journal
from harvester.store.journal.coverage import State
from harvester.store.output import Output
from harvester.text import abridged
from harvester.timeline import Span, merge


def is_retired(scope: Scope) -> bool:
    """Whether an earlier release asked by an id list that the request has no place for."""
    dataset = scope.dataset
    return bool(
        scope.by and not dataset.sends(scope.by) and not dataset.selector(scope.by).as_profile
    )


def replaced_by(journal: Journal, scope: Scope) -> set[int]:
    """The scopes that ask the same as this one, and read the replies otherwise."""
    if not any(option.relabels for option in scope.dataset.options):
        return set()
    scopes = journal.scopes(scope.dataset).items()
    return {id for id, other in scopes if other != scope and _read_as(other, scope) == scope}


def misread_queries(output: Output, model: Scope) -> Iterator[Query]:
    """What is held under another reading than the model's, as it must be asked for under that."""
    for scope in output.journal.scopes(model.dataset).values():
        if scope.profile and (right := _read_as(scope, model)) != scope:
            yield from (replace(query, scope=right) for query in _held_queries(output, scope))


def _read_as(scope: Scope, model: Scope) -> Scope:
    names = {option.name for option in scope.dataset.options if option.relabels}
    if not names:
        return scope
    filters: Filters = {
        **{name: value for name, value in scope.filters.items() if name not in names},
        **{name: value for name, value in model.filters.items() if name in names},
    }
    return Scope.of(scope.dataset, scope.by, filters, scope.profile)


def retired_queries(output: Output, dataset: Dataset) -> Iterator[Query]:
    """What is still held of such scopes."""
    for scope in filter(is_retired, output.journal.scopes(dataset).values()):
        yield from _held_queries(output, scope)


def _held_queries(output: Output, scope: Scope) -> Iterator[Query]:
    ids: dict[Span, list[Id]] = defaultdict(list)
    for subject, own in output.coverage.entries(scope, State.HELD).items():
        for span in merge(each.span for each in own):
            ids[span].append(scope.id_of(subject))
    return (Query(scope, tuple(own), span) for span, own in ids.items())


def retirement_notice(query: Query) -> str:
    return (
        f"{query.dataset.name} has rows that release 0.1 asked for wrongly, and that may be "
        f"another's: to replace them, run it for {query.scope.by} {abridged(query.ids, 12)} "
        f"in {query.window}"
    )
