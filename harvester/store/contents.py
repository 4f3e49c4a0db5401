"""Adds up what a partition's state says about its rows, as they pass by a chunk at a time."""

from collections.abc import Iterable

import pyarrow as pa
import pyarrow.compute as pc

from harvester.catalog.model import Dataset, Kind
from harvester.soap.identity import spans_of
from harvester.store.duplicates import source_ids
from harvester.store.parquet import Footer
from harvester.store.sources import ranges_of
from harvester.store.state import DataRange, PartitionState
from harvester.store.tables import where, with_columns
from harvester.timeline import ALWAYS, Span


class Contents:
    def __init__(self, dataset: Dataset, before: PartitionState) -> None:
        self._dataset = dataset
        self.rows = self.lost = 0
        self.extent, self.asked = before.extent, before.asked
        self.ranges: list[DataRange] = []
        self.footer = Footer()

    def add(self, rows: pa.Table, sources: pa.Table) -> None:
        """Count one chunk. The positions in its sources start at 0."""
        start, until = spans_of(self._dataset, rows)
        present = where(sources, sources["position"].is_valid())
        spans = {"start": start.take(present["position"]), "until": until.take(present["position"])}
        self.footer.add(present, spans, rows["_also"], self.rows)
        self.rows += len(rows)
        if len(present) < len(sources):
            self.lost += len(pc.unique(source_ids(sources.filter(sources["position"].is_null()))))
        if self._dataset.kind is Kind.SERIES:
            present = where(with_columns(present, **spans), spans["start"].is_valid())
        self.ranges += ranges_of(self._dataset, where(present, present["is_requested"]))
        own = _extremes(start.fill_null(ALWAYS.start), until.fill_null(ALWAYS.end))
        self.extent = hull([self.extent, own])
        self.asked = hull([self.asked, _extremes(sources["start"], sources["until"])])


def hull(spans: Iterable[Span | None]) -> Span | None:
    """Return the smallest span that contains all of these, or None if there are none."""
    known = [span for span in spans if span]
    return Span(min(s.start for s in known), max(s.end for s in known)) if known else None


def _extremes(start: pa.Array, until: pa.Array) -> Span | None:
    edges = [edge.as_py() for column in (start, until) for edge in pc.min_max(column).values()]
    return Span(min(edges), max(edges)) if len(start) else None
