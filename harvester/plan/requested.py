"""Defines a set of query templates, ids and periods that can be stored in a note."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

from harvester.catalog.model import Dataset
from harvester.plan.wants import Want
from harvester.soap.query import QueryTemplate
from harvester.store.data_ranges import DataRanges
from harvester.store.journal.coverage import State
from harvester.store.output import Output
from harvester.timeline import Span, intersect, merge, subtract

Key = tuple[QueryTemplate, str]
"""A query template, and a requested id as the journal writes it."""


class Requested:
    """Holds the periods of each query template and id of one dataset, with set operations."""

    def __init__(self, items: Iterable[tuple[Key, Iterable[Span]]] = ()) -> None:
        gathered: dict[Key, list[Span]] = defaultdict(list)
        for key, spans in items:
            gathered[key] += spans
        self._spans = {key: merged for key, own in gathered.items() if (merged := merge(own))}

    @classmethod
    def of_wants(cls, wants: Iterable[Want]) -> "Requested":
        return cls(((want.template, str(id)), want.spans) for want in wants for id in want.ids)

    @classmethod
    def of_rows(cls, ranges: DataRanges) -> "Requested":
        """Return the spans in which each query template and requested id has rows."""
        return cls(((s, id), spans) for s, own in ranges.items() for (id, _), spans in own.items())

    @classmethod
    def in_state(cls, output: Output, dataset: Dataset, state: State) -> "Requested":
        """Return all of a dataset's coverage that is in one state, such as held or pending."""
        return cls(
            ((template, id), [each.span for each in own])
            for template in output.journal.templates(dataset).values()
            for id, own in output.coverage.entries(template, state).items()
        )

    @classmethod
    def from_json(cls, dataset: Dataset, groups: Iterable[Any]) -> "Requested":
        return cls(
            ((template, id), [Span(*span) for span in group["periods"]])
            for group in groups
            for template in (QueryTemplate(dataset, *fields) for fields in group["templates"])
            for id in group["ids"]
        )

    def to_json(self) -> list[Any]:
        """Return the set as JSON. Ids and templates with the same periods are written together."""
        ids: dict[tuple[QueryTemplate, tuple[Span, ...]], list[str]] = defaultdict(list)
        for (template, id), spans in self:
            ids[template, tuple(spans)].append(id)
        templates: dict[tuple[tuple[str, ...], tuple[Span, ...]], list[QueryTemplate]] = (
            defaultdict(list)
        )
        for (template, periods), own in ids.items():
            templates[tuple(sorted(own)), periods].append(template)
        return [
            {
                "templates": sorted(([s.by, s.filters_json, s.profile] for s in alike), key=str),
                "ids": list(shared),
                "periods": list(map(list, periods)),
            }
            for (shared, periods), alike in sorted(templates.items(), key=lambda each: each[0])
        ]

    def __iter__(self) -> Iterator[tuple[Key, list[Span]]]:
        return iter(self._spans.items())

    def __bool__(self) -> bool:
        return bool(self._spans)

    def __getitem__(self, key: Key) -> list[Span]:
        return self._spans.get(key, [])

    def __or__(self, other: "Requested") -> "Requested":
        return Requested([*self, *other])

    def __and__(self, other: "Requested") -> "Requested":
        return Requested((key, intersect(spans, other[key])) for key, spans in self if other[key])

    def __sub__(self, other: "Requested") -> "Requested":
        return Requested((key, subtract(spans, other[key])) for key, spans in self)
