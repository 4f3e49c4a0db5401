"""Finds lost rows: those that were held, are in no file, and are not in the archive either."""

from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from harvester.catalog.model import Dataset
from harvester.catalog.values import Id
from harvester.soap.query import NO_ID, QueryTemplate
from harvester.store.duplicates import source_ids
from harvester.store.layout import Partition
from harvester.store.output import Output
from harvester.store.parquet import Footer, open_parquet
from harvester.store.sources import query_windows, source_tables
from harvester.store.state import PartitionState
from harvester.store.tables import anti_join
from harvester.text import abridged, counted
from harvester.timeline import ALWAYS, Span, merge


@dataclass(frozen=True)
class Loss:
    partition: Partition
    rows: int
    first_keys: frozenset[Id | None]
    asked: list[tuple[QueryTemplate, str, Span]]
    """The queries that would bring the rows back. A template with no profile is a guess."""

    @property
    def ids(self) -> list[str]:
        ids = {requested_id for _, requested_id, _ in self.asked} - {NO_ID}
        return sorted(ids, key=lambda id: (len(id), id))

    @property
    def periods(self) -> list[str]:
        return list(map(str, merge(span for *_, span in self.asked if span != ALWAYS)))

    def __str__(self) -> str:
        profiles = sorted({template.profile for template, *_ in self.asked} - {0})
        under = f"profile {abridged(profiles)}" if profiles else ""
        what = "; ".join(filter(None, (abridged(self.ids, 12), abridged(self.periods), under)))
        return (
            f"{self.partition} has lost {counted(self.rows, 'row')} [{what}], whose replies are "
            "not archived: run a job that asks for them, or publish to a lake that has them"
        )


def losses(output: Output, dataset: Dataset) -> list[Loss]:
    """Return the dataset's losses, as they will be once a repair has restored what it can."""
    found = (loss_of(output, *each) for each in output.states.of(dataset).items())
    return list(filter(None, found))


def loss_of(output: Output, partition: Partition, state: PartitionState) -> Loss | None:
    dataset = partition.dataset
    has_file = output.files.is_intact(partition, state) or is_newer(output, partition, state)
    if has_file and not state.lost:
        return None
    rows, first_keys, asked = 0, set(), []
    for sources in source_tables(dataset, output.states.sources(partition)):
        if has_file:
            sources = sources.filter(sources["position"].is_null())
        else:
            answers = pc.unique(sources["answer"]).drop_null().to_pylist()
            sources = anti_join(sources, "answer", output.journal.archived_among(answers))
        rows += len(pc.unique(source_ids(sources)))
        first_keys.update(pc.unique(sources["first_key"]).to_pylist())
        for (id, requested_id), window in query_windows(dataset, sources):
            template = output.journal.template(id)
            # The unknown template's requested ids have the values of some filters after a bar.
            requested_id = requested_id if template.profile else requested_id.partition("|")[0]
            asked.append((template, requested_id, window))
    return Loss(partition, rows, frozenset(first_keys), asked) if rows else None


def is_newer(output: Output, partition: Partition, state: PartitionState) -> bool:
    """Return True if the file is newer than its state, as when an old journal was restored."""
    if output.files.is_intact(partition, state):
        return False
    try:
        with open_parquet(output.layout.file(partition)) as file:
            return Footer.of(file).written > state.written
    except (OSError, pa.ArrowException):
        return False
