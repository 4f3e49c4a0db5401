"""A reply's records as rows of the dataset's schema."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import orjson
import pyarrow as pa
import pyarrow.compute as pc

from harvester.catalog.columns import Asked, Computed, Field, Group, Shifted
from harvester.catalog.common import REFERENCE_MONTH
from harvester.soap.question import Question
from harvester.soap.reply import Reply
from harvester.soap.schema import MICROS, TIME, plain_values, row_columns, schema_of
from harvester.soap.sweep import sweep
from harvester.soap.values import read_column
from harvester.soap.walk import Cells, Extra, walk


@dataclass(frozen=True)
class Rows:
    table: pa.Table
    extra_paths: frozenset[str]
    record_of_row: Sequence[int] | None
    """None where each record is one row."""


def read_rows(question: Question, reply: Reply, harvested_at: int) -> Rows:
    """`harvested_at` is in epoch microseconds."""
    dataset = question.dataset
    cells = sweep(dataset, reply.records) or walk(dataset, reply.records)
    schema = schema_of(dataset)
    columns: dict[str, pa.Array] = {}

    def fill(name: str, value: object) -> None:
        filler = pa.scalar(value, schema.field(name).type)
        held = columns.get(name)
        columns[name] = pa.repeat(filler, cells.count) if held is None else held.fill_null(filler)

    def column_or_nulls(name: str) -> pa.Array:
        return columns[name] if name in columns else pa.nulls(cells.count, schema.field(name).type)

    for column in row_columns(dataset):
        match column:
            case Field() if column.name in cells.columns:
                columns[column.name] = _typed(column, cells)
            case Group() if column.name in cells.columns:
                type = schema.field(column.name).type
                columns[column.name] = pa.array(cells.columns[column.name], type)
            case Shifted():
                shift = pa.scalar(column.seconds * MICROS, pa.int64())
                source = column_or_nulls(column.source).cast(pa.int64())
                columns[column.name] = pc.add(source, shift).cast(TIME)
            case Computed():
                inputs = [plain_values(column_or_nulls(name)) for name in column.inputs]
                values = list(map(column.function, *inputs))
                columns[column.name] = pa.array(values, schema.field(column.name).type)
            case Asked() if column.option:
                fill(column.name, question.scope.filters.get(column.option))
            case Asked() if column is REFERENCE_MONTH:
                fill(column.name, question.window.start * MICROS)
    if (asked := question.scope.id_list) and len(question.ids) == 1:
        fill(asked.column, question.ids[0])
    fill("_transaction_id", reply.transaction_id)
    fill("_harvested_at", harvested_at)
    if cells.extras:
        extras = [_json(cells.extras.get(row)) for row in range(cells.count)]
        columns["_extra"] = pa.array(extras, pa.string())
    table = pa.Table.from_arrays(list(map(column_or_nulls, schema.names)), schema=schema)
    paths = frozenset(path for extra in cells.extras.values() for path in extra)
    return Rows(table, paths, cells.record_of_row)


def _typed(column: Field, cells: Cells) -> pa.Array:
    texts = cells.columns[column.name]
    typed, unfit = read_column(texts, column.type)
    for row in unfit:
        extra, path = cells.extras.setdefault(row, {}), cells.paths[column.name]
        extra[path] = [texts[row].strip(), *extra.get(path, ())]
    return typed


def _json(extra: Extra | None) -> str | None:
    if not extra:
        return None
    shown: dict[str, Any] = {path: t[0] if len(t) == 1 else t for path, t in extra.items()}
    return orjson.dumps(shown, option=orjson.OPT_SORT_KEYS).decode()
