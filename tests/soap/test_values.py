from datetime import datetime
from decimal import Decimal
from itertools import product

import pytest

from harvester.catalog.columns import Type
from harvester.soap.values import read_column

FILLER = {
    Type.INT: "7",
    Type.DECIMAL: "7.5",
    Type.DOUBLE: "7.5",
    Type.BOOL: "false",
    Type.TIME: "2020-01-01T00:00:00Z",
    Type.TEXT: "x",
}


def read(text, type):
    """Alone, in one of two runs, and among other values, since each has a path of its own."""
    alone = read_column([text], type)
    for others in ([FILLER[type]], [FILLER[type], None]):
        among = read_column([text, *others], type)
        assert (alone[0][0], alone[1]) == (among[0][0], among[1])
    return "unfit" if alone[1] else alone[0][0].as_py()


@pytest.mark.parametrize("type", [Type.INT, Type.TEXT])
def test_every_short_column_keeps_its_order(type):
    for texts in product(["1", "2", None], repeat=5):
        column, _ = read_column(list(texts), type)
        assert [value and str(value) for value in column.to_pylist()] == list(texts)


@pytest.mark.parametrize(
    ("text", "type", "value"),
    [
        (" 12\n", Type.INT, 12),
        ("12.0", Type.INT, 12),
        ("-9223372036854775808", Type.INT, -(2**63)),
        ("0.1234567891", Type.DECIMAL, Decimal("0.1234567891")),
        ("1.50000000000000", Type.DECIMAL, Decimal("1.5")),
        ("0E-8", Type.DECIMAL, 0),
        ("999999999999999999.9999999999", Type.DECIMAL, Decimal("999999999999999999.9999999999")),
        ("1.25E3", Type.DOUBLE, 1250),
        ("1", Type.BOOL, True),
        (" 00123 ", Type.TEXT, "00123"),
        ("  ", Type.INT, None),
    ],
)
def test_a_value_is_read_exactly(text, type, value):
    assert read(text, type) == value


@pytest.mark.parametrize(
    ("text", "instant"),
    [
        ("2019-02-16T23:00:00-02:00", "2019-02-17T01:00:00Z"),
        ("2019-02-16T23:00:00-03:00", "2019-02-17T02:00:00Z"),
        ("2021-03-01T03:00:00.250Z", "2021-03-01T03:00:00.25Z"),
        ("2018-12-01T00:00:00", "2018-12-01T02:00:00Z"),
        ("2021-03-31T24:00:00-03:00", "2021-04-01T03:00:00Z"),
        ("1850-01-01T00:00:00-03:00", "1850-01-01T03:00:00Z"),
        ("9999-12-30T00:00:00-03:00", "9999-12-30T03:00:00Z"),
        ("2021-03-01-03:00", "2021-03-01T03:00:00Z"),
    ],
)
def test_a_time_is_the_instant_that_it_names(text, instant):
    assert read(text, Type.TIME).timestamp() == datetime.fromisoformat(instant).timestamp()


@pytest.mark.parametrize(
    ("text", "type"),
    [
        ("0x10", Type.INT),
        ("1.5", Type.INT),
        ("9223372036854775808", Type.INT),
        ("1,5", Type.DECIMAL),
        ("999999999999999999.99999999999", Type.DECIMAL),
        ("1e18", Type.DECIMAL),
        ("NaN", Type.DECIMAL),
        ("1_0", Type.DOUBLE),
        ("sim", Type.BOOL),
        ("2021-02-30T00:00:00-03:00", Type.TIME),
        ("01/03/2021", Type.TIME),
        ("0000-01-01T00:00:00Z", Type.TIME),
        ("2021-03-01T00:00:00+99:00", Type.TIME),
        ("\u0661\u0662", Type.INT),
    ],
)
def test_what_does_not_fit_is_never_guessed(text, type):
    assert read(text, type) == "unfit"
    assert read_column([text], type)[0].null_count == 1


@pytest.mark.parametrize(
    ("text", "type", "nearest"),
    [
        ("0.52578091397849", Type.DECIMAL, "0.525780914"),
        ("-1234.567890123456", Type.DECIMAL, "-1234.5678901235"),
        ("1e-30", Type.DECIMAL, "0"),
        ("0.1234567890126", Type.WIDE_DECIMAL, "0.123456789013"),
    ],
)
def test_a_decimal_with_too_many_places_is_rounded_and_flagged(text, type, nearest):
    column, flagged = read_column([text, text], type)
    assert (column.to_pylist(), flagged) == ([Decimal(nearest)] * 2, [0, 1])
