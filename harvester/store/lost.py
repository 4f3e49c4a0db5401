"""Rows that were held, are in no file, and cannot be restored from the archive."""

from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from harvester.catalog.model import Dataset, Id
from harvester.soap.query import NO_ID, Scope
from harvester.store.claims import claims_file, claims_schema, filled_of, window_around
from harvester.store.journal.records import Record
from harvester.store.layout import Partition
from harvester.store.output import Output
from harvester.store.parquet import Footer, open_parquet
from harvester.store.pieces import conform, is_among, with_columns
from harvester.store.twins import claim_ids
from harvester.text import abridged, counted
from harvester.timeline import ALWAYS, Span, merge


@dataclass(frozen=True)
class Loss:
    partition: Partition
    rows: int
    leads: frozenset[Id | None]
    asked: list[tuple[Scope, str, Span]]
    """The queries that would bring them back. A scope with no profile is a guess."""

    @property
    def ids(self) -> list[str]:
        return sorted(
            {subject for _, subject, _ in self.asked} - {NO_ID}, key=lambda s: (len(s), s)
        )

    @property
    def periods(self) -> list[str]:
        return [
            str(span)
            for span in merge(
                span
                for *_, span in self.asked
                if span.start > ALWAYS.start and span.end < ALWAYS.end
            )
        ]

    def __str__(self) -> str:
        profiles = sorted({scope.profile for scope, *_ in self.asked} - {0})
        under = f"profile {abridged(profiles)}" if profiles else ""
        what = "; ".join(filter(None, (abridged(self.ids, 12), abridged(self.periods), under)))
        return (
            f"{self.partition} has lost {counted(self.rows, 'row')} [{what}], whose replies are "
            "not archived: run a job that asks for them, or publish to a lake that has them"
        )


def losses(output: Output, dataset: Dataset) -> list[Loss]:
    """As they will be once the dataset is repaired."""
    found = (loss_of(output, p, record) for p, record in output.records.of(dataset).items())
    return sorted(filter(None, found), key=lambda loss: loss.partition.span)


def loss_of(output: Output, partition: Partition, record: Record) -> Loss | None:
    dataset = partition.dataset
    whole = output.files.is_intact(partition, record) or is_newer(output, partition, record)
    if (whole and not record.lost) or not (blob := output.records.claims(partition)):
        return None
    file, scopes = claims_file(blob), output.journal.templates(dataset)
    rows, leads, asked = 0, set(), []
    for group in range(file.num_row_groups):
        claims = _with_sources(output, dataset, file.read_row_group(group))
        if whole:
            claims = claims.filter(claims["position"].is_null())
        else:
            kept = output.journal.archived_among(
                pc.unique(claims["source"]).drop_null().to_pylist()
            )
            claims = claims.filter(pc.invert(is_among(claims["source"], kept)))
        rows += len(pc.unique(claim_ids(claims)))
        leads.update(pc.unique(claims["lead"]).to_pylist())
        for each in filled_of(dataset, claims):
            scope = scopes[each.scope]
            subject = each.subject if scope.profile else each.subject.partition("|")[0]
            asked.append((scope, subject, window_around(dataset, each.span)))
    return Loss(partition, rows, frozenset(leads), asked) if rows else None


def _with_sources(output: Output, dataset: Dataset, stored: pa.Table) -> pa.Table:
    claims = conform(stored, claims_schema(dataset))
    if "rank" not in stored.column_names:
        return claims
    # Format 1 names the answers by their ranks.
    answers = output.journal.ranked(pc.unique(stored["rank"]).to_pylist())
    ranks = pa.array([answer.rank for answer in answers], pa.int64())
    ids = pa.array([answer.id for answer in answers], pa.int64())
    return with_columns(claims, source=ids.take(pc.index_in(stored["rank"], ranks)))


def is_newer(output: Output, partition: Partition, record: Record) -> bool:
    """Whether the file was written after the one recorded, as when an old journal is restored."""
    if output.files.is_untouched(partition, record):
        return False
    try:
        with open_parquet(output.layout.file(partition)) as file:
            return (Footer.of(file).written or 0) > (record.written or 0)
    except (OSError, pa.ArrowException):
        return False
