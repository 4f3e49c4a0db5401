"""Converts the records of a reply into rows of the dataset's Arrow schema."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import orjson
import pyarrow as pa
import pyarrow.compute as pc

from harvester.catalog.columns import Asked, Computed, Field, Group, Parsed, Shifted, Type
from harvester.soap.identity import added_columns
from harvester.soap.query import Query
from harvester.soap.reply import Reply
from harvester.soap.schema import MICROS, TIME, plain_values, row_columns, schema_of
from harvester.soap.tables import on_page, table_cells
from harvester.soap.values import read_column
from harvester.soap.walk import Cells, Extra, cells_of


@dataclass(frozen=True)
class Rows:
    """The rows of one page, and the XML paths whose text went into `_extra`."""

    table: pa.Table
    extra_paths: frozenset[str]
    record_of_row: Sequence[int] | None
    """The position of the record that each row came from. None if each record is one row."""


def read_rows(query: Query, reply: Reply, harvested_at: int) -> Rows:
    """Build a page's rows: CCEE's fields, the derived columns and the provenance columns.

    `harvested_at` is in epoch microseconds.
    """
    dataset, filters = query.dataset, query.template.filters
    is_table = dataset.service.table is not None
    cells = table_cells(query, reply.tables) if is_table else cells_of(dataset, reply.records)
    schema = schema_of(dataset)
    columns: dict[str, pa.Array] = {}

    def fill(name: str, value: object) -> None:
        """Put the value in a column's nulls, or in every row if the column does not exist yet."""
        type, held = schema.field(name).type, columns.get(name)
        if isinstance(value, str) and pa.types.is_integer(type):
            value = int(value)
        if held is None:
            columns[name] = _repeated(value, type, cells.count)
        elif held.null_count:
            columns[name] = held.fill_null(pa.scalar(value, type))

    def column_or_nulls(name: str) -> pa.Array:
        if name not in columns:
            return _repeated(None, schema.field(name).type, cells.count)
        return columns[name]

    for column in row_columns(dataset):
        match column:
            case Parsed(type=Type.TEXT) if column.name in cells.columns:
                # The text stays as CCEE sent it: it is not trimmed, and "" does not become null.
                columns[column.name] = pa.array(cells.columns[column.name], pa.string())
            case Field() | Parsed() if column.name in cells.columns:
                columns[column.name] = _typed(column, cells)
            case Group() if column.name in cells.columns:
                type = schema.field(column.name).type
                columns[column.name] = pa.array(cells.columns[column.name], type)
            case Shifted():
                columns[column.name] = _shifted(column_or_nulls(column.source), column.seconds)
            case Computed():
                inputs = [plain_values(column_or_nulls(name)) for name in column.inputs]
                inputs += [[filters.get(name)] * cells.count for name in column.options]
                values = list(map(column.function, *inputs))
                columns[column.name] = pa.array(values, schema.field(column.name).type)
            case Asked() if column.option:
                fill(column.name, filters.get(column.option))
            case Asked() if column.of:
                fill(column.name, column.of(filters, query.window))
    # The store fills any other id column, because it must know that CCEE did not send the value.
    asked, ours = query.template.id_list, (*dataset.key, *added_columns(dataset))
    if asked and asked.column in ours and len(query.ids) == 1:
        fill(asked.column, query.ids[0])
    fill("_transaction_id", reply.transaction_id)
    fill("_harvested_at", harvested_at)
    if cells.extras:
        extras = [_json(cells.extras.get(row)) for row in range(cells.count)]
        columns["_extra"] = pa.array(extras, pa.string())
    table = pa.Table.from_arrays(list(map(column_or_nulls, schema.names)), schema=schema)
    paths = frozenset(path for extra in cells.extras.values() for path in extra)
    return Rows(on_page(table, reply.number) if is_table else table, paths, cells.record_of_row)


def _repeated(value: object, type: pa.DataType, count: int) -> pa.Array:
    """Return an array of `count` copies of a value."""
    return pa.nulls(count, type) if value is None else pa.repeat(pa.scalar(value, type), count)


def _shifted(times: pa.Array, seconds: int) -> pa.Array:
    """Return the timestamps with `seconds` added to each."""
    if not seconds:
        return times
    return pc.add(times.view(pa.int64()), pa.scalar(seconds * MICROS, pa.int64())).view(TIME)


def _typed(column: Field | Parsed, cells: Cells) -> pa.Array:
    """Convert a column's texts, and add those that do not fit its type to `cells.extras`."""
    texts = cells.columns[column.name]
    typed, unfit = read_column(texts, column.type)
    for row in unfit:
        extra, path = cells.extras.setdefault(row, {}), cells.paths[column.name]
        extra[path] = [texts[row].strip(), *extra.get(path, ())]
    return typed


def _json(extra: Extra | None) -> str | None:
    """Return a row's `_extra` as a JSON object of texts by XML path, or None if it is empty.

    A path with one text gets that text, and a path with several gets a list.
    """
    if not extra:
        return None
    shown: dict[str, Any] = {path: t[0] if len(t) == 1 else t for path, t in extra.items()}
    return orjson.dumps(shown, option=orjson.OPT_SORT_KEYS).decode()
