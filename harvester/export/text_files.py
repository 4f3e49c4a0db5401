"""JSON Lines and CSV."""

import codecs
import csv
import io
from collections.abc import Callable, Iterable
from decimal import Decimal
from typing import Any, BinaryIO

import orjson
import pyarrow as pa

from harvester.export.cells import FORMULA_STARTS, as_json, as_json_text, converted
from harvester.store.plain import decimal_text, moment, shower


def write_jsonl(file: BinaryIO, batches: Iterable[pa.Table]) -> None:
    for rows in batches:
        names, columns = rows.column_names, [converted(c, as_json(c.type)) for c in rows.columns]
        file.writelines(
            orjson.dumps(dict(zip(names, row, strict=True)), option=orjson.OPT_APPEND_NEWLINE)
            for row in zip(*columns, strict=True)
        )


def write_csv(
    file: BinaryIO, schema: pa.Schema, batches: Iterable[pa.Table], excel_br: bool
) -> None:
    def write(lines: Iterable[Iterable[object]]) -> None:
        text = io.StringIO(newline="")
        csv.writer(text, delimiter=";" if excel_br else ",").writerows(lines)
        file.write(text.getvalue().encode())

    file.write(codecs.BOM_UTF8 if excel_br else b"")
    write([map(_as_text, schema.names)])
    cells = [(_brazilian_cell if excel_br else _cell)(field.type) for field in schema]
    for rows in batches:
        write(zip(*map(converted, rows.columns, cells), strict=True))


def _cell(type: pa.DataType) -> Callable[[Any], Any]:
    if pa.types.is_string(type):
        return _as_text
    if pa.types.is_boolean(type) or pa.types.is_list(type):
        return as_json_text(type)
    return shower(type)


def _brazilian_cell(type: pa.DataType) -> Callable[[Any], Any]:
    if pa.types.is_timestamp(type):
        return lambda micros: moment(micros).replace(tzinfo=None).isoformat(" ", "seconds")
    if pa.types.is_decimal(type) or pa.types.is_floating(type):
        return _with_decimal_comma
    return _cell(type)


def _with_decimal_comma(number: Decimal | float) -> str:
    exact = Decimal(str(number))
    text = decimal_text(exact).replace(".", ",")
    return text if exact.is_finite() else _as_text(text)


def _as_text(text: str) -> str:
    return f"'{text}" if text.lstrip().startswith(FORMULA_STARTS) else text
