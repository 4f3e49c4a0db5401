"""Converts XML text into typed values.

A column that is one or two runs of equal texts needs only those texts converted. Arrow casts any
other column at once if all its texts have the usual form. Otherwise each text is converted in
Python. The caller is told which texts did not fit their type, so that it can keep them.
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

# Texts of these forms are cast a whole column at a time; Arrow alone is too lenient.
_PLAIN = {
    Type.INT: re.compile(r"-?9{1,18}"),
    Type.DECIMAL: re.compile(r"-?9{1,18}(\.9{1,10})?"),
    Type.WIDE_DECIMAL: re.compile(r"-?9{1,26}(\.9{1,12})?"),
    Type.DOUBLE: re.compile(r"-?9{1,18}(\.9{1,18})?"),
    Type.BOOL: re.compile(r"true|false"),
    Type.TIME: re.compile(r"9999-99-99T99:99:99(Z|[+-]99:99)"),
    Type.TEXT: re.compile(r"[^ \t\r\n](.*[^ \t\r\n])?", re.DOTALL),
}
_DIGITS_AS_NINES = str.maketrans("012345678", "9" * 9)
_MOST_CACHED_HOURS = 1000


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


@lru_cache(maxsize=64)  # A value that fills one page mostly fills the next one too.
def _scalar(text: str | None, type: Type) -> pa.Scalar:
    """Convert one text to an Arrow value, or raise `Unfit`."""
    return pa.scalar(read_value(text, type), ARROW_TYPES[type])


def _from_runs(texts: list[str | None], type: Type) -> pa.Array | None:
    """Convert a column that is one or two runs of equal texts. Return None for any other.

    A page has two runs of a contract's own values where one contract ends and the next begins.
    """
    first, last = texts[0], texts[-1]
    count = texts.count(first)
    if not (rest := len(texts) - count):
        return pa.repeat(_scalar(first, type), count)
    if first == last or texts[count:] != [last] * rest:
        return None
    runs = pa.repeat(_scalar(first, type), count), pa.repeat(_scalar(last, type), rest)
    return pa.concat_arrays(runs)


def _from_plain(texts: tuple[str | None, ...], type: Type) -> pa.Array | None:
    """Let Arrow cast a column whose texts all have the usual form. Return None for any other.

    A text's form has a 9 for each digit. A column has few forms, and each is checked once.
    """
    present: Any = texts if all(texts) else [text for text in texts if text is not None]
    joined = "\0".join(present)  # XML text cannot hold a NUL.
    forms = set(joined.translate(_DIGITS_AS_NINES).split("\0"))
    # Arrow would take the year 0, which Python cannot read back.
    if not all(map(_PLAIN[type].fullmatch, forms)) or "0000-" in joined:
        return None
    target = ARROW_TYPES[type]
    # By way of UTC, which needs no time-zone data.
    via = pa.timestamp("us", "UTC") if type is Type.TIME else target
    return pa.array(texts, pa.string()).cast(via).view(target)


_from_plain_cached = lru_cache(maxsize=64)(_from_plain)


def read_column(texts: list[str | None], type: Type) -> tuple[pa.Array, list[int]]:
    """Convert texts to an Arrow column of this type. A blank text becomes null.

    Also return the positions of the texts that did not fit the type, which were rounded or became
    null.
    """
    # The queries of one period differ only in their ids, so their pages repeat the same hours.
    is_hours = type is Type.TIME and len(texts) <= _MOST_CACHED_HOURS
    from_plain = _from_plain_cached if is_hours else _from_plain
    try:
        if texts and (column := _from_runs(texts, type) or from_plain(tuple(texts), type)):
            return column, []
    except (Unfit, pa.ArrowInvalid):
        pass
    values, unfit = [], []
    for position, text in enumerate(texts):
        try:
            values.append(read_value(text, type))
        except Unfit as misfit:
            values.append(misfit.nearest)
            unfit.append(position)
    return pa.array(values, ARROW_TYPES[type]), unfit
