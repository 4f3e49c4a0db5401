"""Turns the values of stored rows into exact decimals of one unit, ready to be added."""

from decimal import Decimal

import pyarrow as pa
import pyarrow.compute as pc

from harvester.aggregation.series import ENERGY, START, CannotAdd, Measure, Series
from harvester.catalog.medida import TRUSTED_STATUSES
from harvester.errors import JobError
from harvester.job.problems import shown
from harvester.text import fold, printable

_MWH_IN = {"kwh": Decimal("0.001"), "mwh": Decimal(1)}
_AVERAGE_MW = ("mwm", "mwmed", "mwmedio", "mwmedios")
_MISSING_STATUS = "HIF"
_STORED_DECIMAL = pa.decimal128(28, 10)


def default_unit(series: Series, unit: object) -> str | None:
    """Return the unit of the rows that name none, after checking the user's choice."""
    if unit is None:
        return series.default_unit
    if series.dataset.is_price:
        raise JobError(f"{series.dataset.name} holds prices, and unit is for energy: leave it out")
    if _factor(series, str(unit)) is None:
        raise JobError(f"unit is {shown(str(unit))}: use kWh, MWh or MWm")
    return str(unit)


def is_flagged(series: Series, rows: pa.Table) -> pa.ChunkedArray:
    """Return whether each row has a status, and one that is not trusted."""
    if not series.has_status:
        return pa.repeat(False, len(rows))
    is_trusted = pc.is_in(rows["status"], pa.array(TRUSTED_STATUSES))
    return pc.and_(rows["status"].is_valid(), pc.invert(is_trusted))


def values_of(
    series: Series, measure: Measure, rows: pa.Table, unit: str | None
) -> pa.ChunkedArray:
    """Return each row's price, or its average power in MW. A missing hour gives null.

    Power is used and not energy, because every unit converts to it exactly. The energy of five
    minutes at 1 MWm is a twelfth of a MWh, which no decimal can hold.
    """
    values = _as_decimals(rows[measure.column])
    if series.has_status:
        is_missing = pc.equal(rows["status"], _MISSING_STATUS).fill_null(False)
        values = pc.if_else(is_missing, None, values)
    if series.dataset.is_price:
        return values
    units = rows[measure.unit_column].fill_null(unit)
    names = pc.unique(units.filter(values.is_valid()))
    factors = [_factor(series, name) for name in names.to_pylist()]
    if None in factors:
        name = names[factors.index(None)]
        first = pc.index(pc.and_(pc.equal(units, name), values.is_valid()), True).as_py()
        raise CannotAdd(
            f"{row_name(series, rows, first)} has the unit {shown(name.as_py())}, which is not "
            "kWh, MWh or MWm: choose other ids or periods, or read the rows and convert them"
        )
    row_factors = pa.array(factors, pa.decimal128(5, 3)).take(pc.index_in(units, names))
    return pc.multiply(values, row_factors).cast(ENERGY)


def row_name(series: Series, rows: pa.Table, position: int) -> str:
    """Name a row for an error message, by its dataset, id, version and time."""
    (row,) = rows.select(series.key).slice(position, 1).to_pylist()
    time = row.pop(START).isoformat()
    named = ", ".join(f"{name} {value}" for name, value in row.items() if value is not None)
    return printable(f"{series.dataset.name}: {named} at {time}")


def _factor(series: Series, unit: str) -> Decimal | None:
    """Return what turns one row's value in this unit into MW, or None for an unknown unit."""
    name = fold(unit).replace(" ", "")
    if name in _MWH_IN:
        return _MWH_IN[name] * series.rows_per_hour
    return Decimal(1) if name in _AVERAGE_MW else None


def _as_decimals(values: pa.ChunkedArray) -> pa.ChunkedArray:
    """Convert floats to the decimals that CCEE wrote. NaN and infinity become null."""
    if pa.types.is_decimal(values.type):
        return values
    size = pc.abs(values)
    values = pc.if_else(pc.less(size, 1e17), pc.if_else(pc.less(size, 1e-11), 0.0, values), None)
    # A float's shortest text is the text that it was read from. A direct cast adds binary noise.
    decimals = values.cast(pa.string()).cast(pa.decimal128(38, 18), safe=False)
    return pc.round(decimals, _STORED_DECIMAL.scale).cast(_STORED_DECIMAL)
