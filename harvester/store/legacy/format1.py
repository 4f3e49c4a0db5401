"""Converts the row sources and the restatements of format 1."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, suppress
from datetime import datetime
from decimal import Decimal
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import orjson
import pyarrow as pa
import pyarrow.compute as pc

from harvester.catalog.model import Dataset
from harvester.errors import OutputError
from harvester.soap.identity import added_columns, keys_of
from harvester.soap.query import QueryTemplate
from harvester.soap.schema import MICROS, schema_of
from harvester.store.batches import Batch, chunks, row_groups, spool
from harvester.store.contents import Contents
from harvester.store.copies import stored_sources
from harvester.store.history import NEW, events_schema
from harvester.store.incoming import added_text, archived_rows, by_partition, row_keys, with_keys
from harvester.store.layout import Partition
from harvester.store.legacy.unknown import guessed_template, with_guessed_queries
from harvester.store.output import Output
from harvester.store.parquet import open_parquet
from harvester.store.sources import sources_file, sources_schema
from harvester.store.tables import (
    conform,
    distinct,
    is_in,
    look_up,
    numbers,
    with_columns,
    with_constants,
)

_QUERY = ("template", "requested_id", "start", "until")


def converted_sources(
    output: Output,
    partition: Partition,
    content: bytes,
    renamed: Callable[[pa.Table], pa.Table],
    contents: Contents,
) -> Iterator[pa.Table]:
    """Yield today's sources for those of format 1, which name their rows by key alone.

    So the rows are looked up: in the file, or else in the archive. `renamed` gives old sources
    today's column names and ids. `contents` is told of every row.
    """
    dataset, file = partition.dataset, sources_file(content)
    state = output.states.get(partition)
    is_intact = output.files.is_intact(partition, state)
    # Release 0.2 gave them its own keys before it gave them positions, and a kill could stop it.
    is_by_rank = "rank" in file.schema_arrow.names
    old = row_groups(file, file.schema_arrow, "lead")
    with ExitStack() as stack:
        if is_intact and state.rows:
            parquet = stack.enter_context(open_parquet(output.files.current(partition)))
            held = row_groups(parquet, schema_of(dataset), dataset.key[0])
        else:
            ranks = pc.unique(file.read(["rank"])[0]).to_pylist() if is_by_rank else ()
            held = _archived(
                output, dataset, ranks, Path(stack.enter_context(TemporaryDirectory()))
            )
        for chunk in chunks([*held, *old]):
            sources, rows = (
                renamed(chunk.read(old, file.schema_arrow)),
                chunk.read(held, schema_of(dataset)),
            )
            keys = (keys_of if is_by_rank else row_keys)(dataset, rows)
            if not is_intact:
                # Of the answers that returned a row, the newest counts. They come newest first.
                answers = _answers_of(output, rows)
                is_newest = pc.equal(answers, look_up(keys, keys, answers)).fill_null(True)
                is_wanted = pc.and_(is_newest, is_in(keys, sources["key"]))
                rows, keys = rows.filter(is_wanted), keys.filter(is_wanted)
            new = _with_rows(output, dataset, with_keys(dataset, rows), keys, sources)
            offset = contents.rows
            contents.add(with_columns(rows, _also=pa.nulls(len(rows), pa.string())), new)
            yield with_columns(new, position=pc.add(new["position"], offset))


def _archived(output: Output, dataset: Dataset, ranks: Iterable[int], folder: Path) -> list[Batch]:
    batches = []
    for answer in reversed(output.journal.ranked(ranks)):
        with suppress(OutputError):
            rows = archived_rows(output.journal, answer)
            batches.append(spool(folder / "rows", rows, dataset.key[0]))
    return batches


def _with_rows(
    output: Output, dataset: Dataset, rows: pa.Table, old_keys: pa.Array, old: pa.Table
) -> pa.Table:
    """Join old sources to their rows. A source with no row is lost."""
    rows = with_columns(rows, _id=numbers(len(rows)))
    places = pa.table({"key": old_keys, "place": rows["_id"]})
    old = old.select(["first_key", "key", *_QUERY])
    old = old.group_by(old.column_names, use_threads=False).aggregate([])
    joined = old.join(places, "key", join_type="full outer", use_threads=False)
    lost, no_source = (joined.filter(joined[name].is_null()) for name in ("place", "template"))
    joined = joined.filter(pc.and_(joined["place"].is_valid(), joined["template"].is_valid()))

    known = with_columns(rows.take(joined["place"]), **{f"_{n}": joined[n] for n in _QUERY})
    templates = output.journal.templates(dataset)
    known = with_columns(
        known,
        _added=_added(dataset, templates, joined),
        _is_requested=_are_requested(dataset, templates, known),
    )
    guessed = with_guessed_queries(dataset, rows.take(no_source["place"]))
    if len(guessed):
        output.journal.register(guessed_template(dataset))
    sources = stored_sources(dataset, pa.concat_tables([known, guessed.select(known.column_names)]))
    sources = with_columns(
        sources,
        answer=_answers_of(output, rows).take(sources["position"]),
        valid_from=sources["harvested_at"],
    ).sort_by("position")
    both = sources, with_constants(lost, is_requested=True)
    return pa.concat_tables(conform(each, sources_schema(dataset)) for each in both)


def _answers_of(output: Output, rows: pa.Table) -> pa.Array:
    """Return the id of the archived answer that each row came in, or null."""
    sql = "SELECT query FROM reply WHERE transaction_id = ? ORDER BY received_at IS ? DESC"
    pages = distinct(rows, "_transaction_id", "_harvested_at")
    answers = pa.array([output.database.value(sql, *page) for page in pages], pa.int64())
    times = pa.array([time for _, time in pages], pa.int64())
    return look_up(rows["_harvested_at"].cast(pa.int64()), times, answers)


def _added(dataset: Dataset, templates: Mapping[int, QueryTemplate], sources: pa.Table) -> pa.Array:
    """Return the values that each source's request gave its row."""
    names, types = added_columns(dataset), schema_of(dataset)
    if not names:
        return pa.nulls(len(sources), pa.string())
    options = {column.name: getattr(column, "option", None) for column in dataset.columns}

    def given(template: QueryTemplate, requested_id: str, name: str) -> object:
        if template.id_list and template.id_list.column == name:
            return template.id_of(requested_id)
        value = template.filters.get(options[name] or "")
        return int(str(value)) if value and pa.types.is_integer(types.field(name).type) else value

    pairs = zip(sources["template"].to_pylist(), sources["requested_id"].to_pylist(), strict=True)
    texts = [added_text((n, given(templates[id], asked, n)) for n in names) for id, asked in pairs]
    return pa.array(texts, pa.string())


def _are_requested(
    dataset: Dataset, templates: Mapping[int, QueryTemplate], rows: pa.Table
) -> pa.Array:
    marks = pa.repeat(True, len(rows))
    for id, template in templates.items():
        if template.id_list and template.id_list.column in dataset.key:
            named = pc.equal(rows[template.id_list.column].cast(pa.string()), rows["_requested_id"])
            marks = pc.if_else(pc.equal(rows["_template"], id), named.fill_null(False), marks)
    return marks


def restatement_events(dataset: Dataset, changes: Iterable[Any]) -> dict[Partition, pa.Table]:
    """Turn the rows of format 1's `change` table into events, by partition.

    They kept only the key and the columns that differed, so they serve `changes` and not `as_of`.
    """
    schema, events = schema_of(dataset), []
    time_column = dataset.placed_by or next(iter(dataset.span), None)
    for run, seen_at, kind, id, time, *texts, old_transaction, new_transaction in changes:
        key, old, new = (orjson.loads(text or "null") for text in texts)
        shared = {dataset.key[0]: id, time_column: time, **key}
        event = {"_run": run, "_valid_to": int(seen_at) * MICROS, "_kind": kind}
        for prefix, values in (("", old), (NEW, new), ("place.", old or new or {})):
            row = {} if values is None else shared | values
            event |= {prefix + f.name: _typed(row.get(f.name), f.type) for f in schema}
        event |= {"_transaction_id": old_transaction, f"{NEW}_transaction_id": new_transaction}
        events.append(event)
    places = pa.Table.from_pylist(events, pa.schema(f.with_name(f"place.{f.name}") for f in schema))
    places = with_columns(places.rename_columns(schema.names), _id=numbers(len(places)))
    table = pa.Table.from_pylist(events, events_schema(dataset))
    return {p: table.take(own["_id"]) for p, own in by_partition(dataset, places).items()}


def _typed(value: Any, type: pa.DataType) -> Any:
    """Turn a JSON value back into one of its column's type."""
    if value is None:
        return None
    if pa.types.is_list(type):
        return [_typed(item, type.value_type) for item in value]
    if pa.types.is_struct(type):
        return {member.name: _typed(value.get(member.name), member.type) for member in type}
    if pa.types.is_timestamp(type):
        return datetime.fromisoformat(value)
    if pa.types.is_decimal(type):
        return Decimal(value)
    return (
        float(value) if pa.types.is_floating(type) else int(value) if type == pa.int64() else value
    )
