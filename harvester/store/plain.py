"""Rows as values that JSON can hold: exact decimals and Brasília times, both as text."""

import math
from collections.abc import Callable
from datetime import UTC, datetime, timedelta, timezone
from decimal import Decimal
from typing import Any

import pyarrow as pa

from harvester.soap.schema import plain_values
from harvester.timeline import ZONE

_STANDARD_TIME = timezone(timedelta(hours=-3))


def json_rows(table: pa.Table) -> list[dict[str, Any]]:
    columns = [list(map(shower(column.type), plain_values(column))) for column in table.columns]
    return [dict(zip(table.column_names, row, strict=True)) for row in zip(*columns, strict=True)]


def moment(micros: int) -> datetime:
    since_epoch = timedelta(microseconds=micros)
    try:
        return (datetime(1970, 1, 1, tzinfo=UTC) + since_epoch).astimezone(ZONE)
    except OverflowError:
        # "No end" is often written as the last second of 9999, which UTC cannot hold.
        epoch = datetime(1970, 1, 1, tzinfo=UTC).astimezone(_STANDARD_TIME)
        latest = datetime.max.replace(tzinfo=_STANDARD_TIME) - epoch
        earliest = datetime.min.replace(tzinfo=_STANDARD_TIME) - epoch
        return epoch + max(earliest, min(since_epoch, latest))


def decimal_text(number: Decimal) -> str:
    """Write every digit of a number, with no exponent and no zeros at the end of its fraction."""
    # `Decimal.normalize` would round to the context's precision, which is 28 digits by default.
    text = f"{number:f}"
    return text.rstrip("0").rstrip(".") if "." in text else text


def shower(type: pa.DataType, decimal: Callable[[str], Any] = str) -> Callable[[Any], Any]:
    """Converts one of `plain_values`. `decimal` is given a decimal's digits."""
    show = _value_shower(type, decimal)
    return lambda value: None if value is None else show(value)


def _value_shower(type: pa.DataType, decimal: Callable[[str], Any]) -> Callable[[Any], Any]:
    if pa.types.is_timestamp(type):
        return lambda micros: moment(micros).isoformat()
    if pa.types.is_decimal(type):
        return lambda number: decimal(decimal_text(number))
    if pa.types.is_floating(type):
        return lambda number: number if math.isfinite(number) else str(number)
    if pa.types.is_list(type):
        item = shower(type.value_type, decimal)
        return lambda items: list(map(item, items))
    if pa.types.is_struct(type):
        members = {member.name: shower(member.type, decimal) for member in type}
        return lambda struct: {name: show(struct[name]) for name, show in members.items()}
    return lambda value: value
