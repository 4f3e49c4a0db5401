"""Turns a format 1 partition's claims into today's. Its file stays as it is."""

from contextlib import ExitStack, suppress

import pyarrow as pa
import pyarrow.compute as pc

from harvester.catalog.model import Dataset
from harvester.errors import OutputError
from harvester.soap.identity import added_columns, keys_of
from harvester.soap.query import Scope
from harvester.soap.schema import schema_of
from harvester.store.claims import claims_file, claims_of, claims_schema, claims_writer
from harvester.store.journal import format1
from harvester.store.journal.records import Record
from harvester.store.layout import Partition
from harvester.store.offers import added_text, archived_rows, keyed, offer_schema, unknown_offers
from harvester.store.output import Output
from harvester.store.parquet import open_parquet
from harvester.store.pieces import (
    Piece,
    chunks,
    conform,
    distinct,
    gather,
    is_among,
    numbers,
    positions_in,
    row_groups,
    spool,
    with_columns,
)


def upgrade_claims(output: Output, partition: Partition, record: Record, intact: bool) -> None:
    """Format 1 claims name their rows by key alone, so the rows are looked up: in the file, or
    else in the archive. A second call does nothing."""
    dataset, blob = partition.dataset, output.records.claims(partition)
    if not blob or "rank" not in (old_file := claims_file(blob)).schema_arrow.names:
        return
    schema, sink = schema_of(dataset), pa.BufferOutputStream()
    old, pages = row_groups(old_file, old_file.schema_arrow, "lead"), set[tuple[int, int]]()
    with ExitStack() as stack:
        if intact and record.rows:
            file = stack.enter_context(open_parquet(output.files.current(partition, record)))
            held = row_groups(file, schema, dataset.key[0])
        else:
            held = _archived(output, dataset, pc.unique(old_file.read(["rank"])[0]).to_pylist())
        writer = stack.enter_context(claims_writer(sink, dataset))
        for leads, holders in chunks([*held, *old]):
            claims = gather(old, holders, leads, old_file.schema_arrow)
            rows = gather(held, holders, leads, schema)
            if len(new := _converted(output, dataset, rows, claims, intact)):
                writer.write_table(new)
            pages.update(pair for pair in distinct(new, "source", "stamp") if pair[0])
    gone = sorted(format1.superseded_stamps(output.database, dataset.name))
    with output.database.transaction():
        output.records.update(partition, claims=memoryview(sink.getvalue()), gone=str(gone))
        output.journal.keep(pages, ())


def _archived(output: Output, dataset: Dataset, ranks: list[int]) -> list[Piece]:
    """Newest first."""
    scratch, pieces = output.files.scratch(), []
    for answer in reversed(output.journal.ranked(ranks)):
        with suppress(OutputError):
            rows = archived_rows(output.journal, answer)
            pieces.append(spool(scratch, rows, dataset.key[0]))
    return pieces


def _converted(
    output: Output, dataset: Dataset, rows: pa.Table, old: pa.Table, intact: bool
) -> pa.Table:
    keys = keys_of(dataset, rows)
    if not intact:
        # The claims say which answers returned a row. Of those, the newest counts.
        sources = _sources(output, rows)
        newest = pc.equal(sources, sources.take(positions_in(keys, keys)))
        wanted = pc.and_(newest.fill_null(True), is_among(keys, old["key"]))
        rows, keys = rows.filter(wanted), keys.filter(wanted)
    rows = keyed(dataset, rows)
    places = pa.table({"key": keys, "place": numbers(len(rows))})
    joined = old.join(places, "key", join_type="full outer", use_threads=False)
    lost, unclaimed = (joined.filter(joined[name].is_null()) for name in ("place", "scope"))
    joined = joined.filter(pc.and_(joined["place"].is_valid(), joined["scope"].is_valid()))
    offers = with_columns(
        rows.take(joined["place"]),
        **{f"_{name}": joined[name] for name in ("scope", "subject", "start", "until")},
        _added=_added(output, dataset, joined),
    )
    offers = with_columns(offers, _own=_are_own(output, dataset, offers))
    strangers = unknown_offers(output.journal, dataset, rows.take(unclaimed["place"]))
    offers = pa.concat_tables(
        [conform(each, offer_schema(dataset)) for each in (offers, strangers)]
    )
    claims = claims_of(dataset, with_columns(offers, _id=numbers(len(offers))))
    offers = offers.select(["_harvested_at", "_transaction_id"]).take(claims["id"])
    stamps = offers["_harvested_at"].cast(pa.int64())
    claims = with_columns(
        claims,
        source=_sources(output, offers),
        came=stamps,
        stamp=stamps,
        transaction=offers["_transaction_id"],
    )
    lost = with_columns(lost, own=pa.repeat(True, len(lost)))
    return pa.concat_tables([conform(each, claims_schema(dataset)) for each in (claims, lost)])


def _sources(output: Output, rows: pa.Table) -> pa.Array:
    pages = distinct(rows, "_harvested_at", "_transaction_id")
    answers = [output.journal.answer_with(transaction, stamp) for stamp, transaction in pages]
    stamps = pa.array([stamp for stamp, _ in pages], pa.int64())
    return pa.array(answers, pa.int64()).take(
        positions_in(rows["_harvested_at"].cast(pa.int64()), stamps)
    )


def _added(output: Output, dataset: Dataset, claims: pa.Table) -> pa.Array:
    if not added_columns(dataset):
        return pa.nulls(len(claims), pa.string())
    scopes, options = (
        output.journal.templates(dataset),
        {c.name: getattr(c, "option", None) for c in dataset.columns},
    )

    def given(scope: Scope, subject: str, name: str) -> object:
        if scope.id_list and scope.id_list.column == name:
            return scope.id_of(subject)
        value = scope.filters.get(options[name] or "")
        return (
            int(str(value))
            if value and pa.types.is_integer(schema_of(dataset).field(name).type)
            else value
        )

    pairs = zip(claims["scope"].to_pylist(), claims["subject"].to_pylist(), strict=True)
    names = added_columns(dataset)
    texts = [added_text((n, given(scopes[id], subject, n)) for n in names) for id, subject in pairs]
    return pa.array(texts, pa.string())


def _are_own(output: Output, dataset: Dataset, offers: pa.Table) -> pa.Array:
    own = pa.repeat(True, len(offers))
    for id, scope in output.journal.templates(dataset).items():
        if scope.id_list and scope.id_list.column in dataset.key:
            named = pc.equal(offers[scope.id_list.column].cast(pa.string()), offers["_subject"])
            own = pc.if_else(pc.equal(offers["_scope"], id), named.fill_null(False), own)
    return own
