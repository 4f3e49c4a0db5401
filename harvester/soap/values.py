"""Converts XML text into typed values.

Arrow casts a whole column at once if all its texts have the usual form. Otherwise each text is
converted in Python. The caller is told which texts did not fit their type, so that it can keep
them.
"""

import re
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from decimal import Context, Decimal, DecimalException
from functools import lru_cache, partial
from typing import Any

import pyarrow as pa

from harvester.catalog.columns import Type
from harvester.soap.schema import ARROW_TYPES
from harvester.timeline import ZONE

_NUMBER = r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]{1,3})?"
_TIME = re.compile(
    r"(\d{4}-\d\d)(-\d\d)?(?:T(\d\d)(:\d\d(?::\d\d(?:\.\d{1,6})?)?)0*)?(Z|[+-]\d\d:?\d\d)?",
    re.ASCII,
)
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)

# Texts of these shapes are cast a whole column at a time; Arrow alone is too lenient.
_PLAIN = {
    Type.INT: r"-?\d{1,18}",
    Type.DECIMAL: r"-?\d{1,18}(?:\.\d{1,10})?",
    Type.WIDE_DECIMAL: r"-?\d{1,26}(?:\.\d{1,12})?",
    Type.DOUBLE: r"-?\d{1,18}(?:\.\d{1,18})?",
    Type.BOOL: r"true|false",
    Type.TIME: r"(?:19|20)\d\d-\d\d-\d\dT\d\d:\d\d:\d\d(?:Z|[+-]\d\d:\d\d)",
    Type.TEXT: r"(?![ \t\r\n])[^\0]+(?<![ \t\r\n])",
}
# Each pattern finds a text of any other shape, in a column whose texts are joined with NULs.
_NOT_PLAIN = {
    type: re.compile(rf"\0(?!(?:{shape})\0|\Z)", re.ASCII) for type, shape in _PLAIN.items()
}
_CACHED_LENGTH = 1000


class Unfit(Exception):
    """The text is not a value of its column's type."""

    def __init__(self, nearest: Decimal | None = None) -> None:
        self.nearest = nearest
        """The rounded value to store in its place, or None."""


def _integer(text: str) -> int:
    """Convert a text such as `12` or `12.0`. Raise `Unfit` if it is not a 64-bit integer."""
    whole = re.fullmatch(r"([+-]?[0-9]{1,40})(\.0*)?", text)
    if not whole or not -(2**63) <= int(whole[1]) < 2**63:
        raise Unfit
    return int(whole[1])


def _decimal(type: pa.Decimal128Type, text: str) -> Decimal:
    """Convert a text to a decimal of this type, or raise `Unfit` if it is not a number.

    If it has too many decimal places, `Unfit` is raised with the rounded value. If it is too large,
    `DecimalException` is raised.
    """
    if not re.fullmatch(_NUMBER, text):
        raise Unfit
    exact = Decimal(text)
    rounded = Context(prec=type.precision).quantize(exact, Decimal(f"1e-{type.scale}"))
    if rounded != exact:
        raise Unfit(rounded)
    return rounded


def _double(text: str) -> float:
    """Convert a number, `NaN` or `INF` to a float. Raise `Unfit` for any other text."""
    if not re.fullmatch(f"{_NUMBER}|NaN|[+-]?INF", text):
        raise Unfit
    return float(text)


def _boolean(text: str) -> bool:
    """Convert `true`, `false`, `1` or `0`, in any case. Raise `KeyError` for any other text."""
    return {"true": True, "1": True, "false": False, "0": False}[text.lower()]


def _time(text: str) -> int:
    """Convert an ISO month, date or time to epoch microseconds.

    A time with no offset is in Brasília's zone. Hour 24 is midnight of the next day. Raise `Unfit`
    for another format, and `ValueError` for a date or time that does not exist.
    """
    if not (match := _TIME.fullmatch(text)):
        raise Unfit
    month, day, hour, rest, offset = match.groups()
    next_day = hour == "24" and not rest.strip(":.0")
    clock = f"{'00' if next_day else hour or '00'}{rest or ':00'}"
    moment = datetime.fromisoformat(f"{month}{day or '-01'}T{clock}{offset or ''}")
    moment = moment.replace(tzinfo=moment.tzinfo or ZONE) + timedelta(days=next_day)
    return (moment - _EPOCH) // timedelta(microseconds=1)


_READERS: dict[Type, Callable[[str], object]] = {
    Type.INT: _integer,
    **{type: partial(_decimal, ARROW_TYPES[type]) for type in (Type.DECIMAL, Type.WIDE_DECIMAL)},
    Type.DOUBLE: _double,
    Type.BOOL: _boolean,
    Type.TIME: _time,
    Type.TEXT: str,
}


def trimmed(text: str | None) -> str | None:
    """Strip XML white space, and return None if nothing is left."""
    return (text.strip(" \t\r\n") or None) if text else None


def read_value(text: str | None, type: Type) -> object:
    """Convert one text. Return None for a blank, and raise `Unfit` if it does not fit the type."""
    if (text := trimmed(text)) is None:
        return None
    try:
        return _READERS[type](text)
    except (ValueError, KeyError, OverflowError, DecimalException):
        raise Unfit from None


def repeated(value: object, type: pa.DataType, count: int) -> pa.Array:
    """Return an array of `count` copies of a value. Small ones are cached, as pages repeat them."""
    small = max(count, len(str(value))) <= _CACHED_LENGTH
    return (_repeated if small else _repeated.__wrapped__)(value, type, count)


@lru_cache(maxsize=64)
def _repeated(value: object, type: pa.DataType, count: int) -> pa.Array:
    return pa.repeat(pa.scalar(value, type), count)


def _are_plain(texts: list[str | None], type: Type) -> bool:
    """Return True if every text has the usual form of its type, which Arrow can cast safely."""
    present: list[Any] = texts if all(texts) else [text for text in texts if text is not None]
    joined = "\0".join(["", *present, ""])  # XML text cannot hold a NUL.
    return _NOT_PLAIN[type].search(joined) is None


def read_column(texts: list[str | None], type: Type) -> tuple[pa.Array, list[int]]:
    """Convert texts to an Arrow column of this type. A blank text becomes null.

    Also return the positions of the texts that did not fit the type, which were rounded or became
    null.
    """
    target = ARROW_TYPES[type]
    try:
        if texts and texts[0] == texts[-1] and texts.count(texts[0]) == len(texts):
            return repeated(read_value(texts[0], type), target, len(texts)), []
        if _are_plain(texts, type):
            # By way of UTC, which needs no time-zone data.
            via = pa.timestamp("us", "UTC") if type is Type.TIME else target
            return pa.array(texts, pa.string()).cast(via).view(target), []
    except (Unfit, pa.ArrowInvalid):
        pass
    values, unfit = [], []
    for position, text in enumerate(texts):
        try:
            values.append(read_value(text, type))
        except Unfit as misfit:
            values.append(misfit.nearest)
            unfit.append(position)
    return pa.array(values, target), unfit
