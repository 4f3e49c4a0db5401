"""Computes the totals that the status page draws: all of a dataset's ids together, by month.

Different versions of a row are never added together, and nor are values in different units.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from harvester.aggregation.series import SERIES, START, CannotAdd, Series
from harvester.aggregation.sums import add_up
from harvester.catalog.model import Dataset
from harvester.soap.identity import spans_of
from harvester.soap.schema import schema_of
from harvester.status.months import UNDATED, month_column, month_of
from harvester.timeline import Unit


@dataclass(frozen=True)
class Totals:
    column: str
    unit: str | None
    version: dict[str, object]
    """The values of the other key columns, such as `nao_validados`."""
    by_months: dict[range, float]
    """The total for each range of months, which is one month, or one year in a yearly dataset."""
    problem: str | None = None
    """Why there are no totals, if the rows cannot be added."""


def is_yearly(dataset: Dataset) -> bool:
    """Return True if the dataset is requested in whole years."""
    return dataset.windows is not None and dataset.windows.grain is Unit.YEAR


def needed_columns(dataset: Dataset) -> tuple[str, ...]:
    """Return the columns that `totals_of` must read from this dataset."""
    if dataset in SERIES:
        return SERIES[dataset].source_columns
    measured = [name for pair in dataset.measures for name in pair]
    return tuple(dict.fromkeys([*dataset.span, *_versions(dataset), *measured]))


def totals_of(dataset: Dataset, batches: Iterable[pa.Table]) -> list[Totals]:
    """Return the sums of all ids by month or year, or the means for prices.

    There is one result for each measure, unit and version. They agree with `harvester totals` where
    it applies. If the rows cannot be added, the only result has the reason in `problem`.
    """
    if dataset not in SERIES:
        return _totals_as_stated(dataset, batches)
    try:
        return _totals_of_hours(SERIES[dataset], batches)
    except CannotAdd as error:
        return [Totals(dataset.measures[0][0], None, {}, {}, str(error))]


def _totals_of_hours(series: Series, batches: Iterable[pa.Table]) -> list[Totals]:
    """Return monthly sums in MWh of all ids together, for each measure and version.

    For prices, return the mean in R$/MWh, weighted by the hours that have data.
    """
    is_price = series.dataset.is_price
    sums: dict[tuple[Any, ...], dict[range, float]] = defaultdict(lambda: defaultdict(float))
    hours: Counter[tuple[Any, ...]] = Counter()
    for table in add_up(series, batches, "month", series.default_unit):
        for row in table.to_pylist():
            month = month_of(int(row[START].timestamp()))
            months = range(month, month + 1)
            for measure in series.measures:
                value = row[measure.prefix + ("medio" if is_price else "mwh")]
                if value is not None:
                    key = (measure.column, *(row[name] for name in series.versions))
                    sums[key][months] += (
                        value * row["horas_com_dados"] if is_price else float(value)
                    )
                    hours[key, months] += row["horas_com_dados"]
    return [
        Totals(
            key[0],
            "R$/MWh" if is_price else "MWh",
            dict(zip(series.versions, key[1:], strict=True)),
            {m: sum / hours[key, m] if is_price else sum for m, sum in sums[key].items()},
        )
        for key in sorted(sums, key=str)
    ]


def _totals_as_stated(dataset: Dataset, batches: Iterable[pa.Table]) -> list[Totals]:
    """Add up rows by the month in which they start, or by the year in a yearly dataset.

    Units are not converted: each measure, unit and version has its own result. Prices are averaged,
    and rows with no date are left out.
    """
    versions = _versions(dataset)
    step = 12 if is_yearly(dataset) else 1
    sums: dict[tuple[Any, ...], dict[range, float]] = defaultdict(lambda: defaultdict(float))
    counts: Counter[tuple[Any, ...]] = Counter()
    for rows in batches:
        rows = rows.append_column("month", month_column(spans_of(dataset, rows)[0]))
        for column, unit in dataset.measures:
            groups = rows.group_by(["month", unit, *versions])
            for row in groups.aggregate([(column, "sum"), (column, "count")]).to_pylist():
                if row[f"{column}_count"] and row["month"] != UNDATED:
                    key = (column, row[unit], *(row[name] for name in versions))
                    first = row["month"] // step * step
                    months = range(first, first + step)
                    sums[key][months] += float(row[f"{column}_sum"])
                    counts[key, months] += row[f"{column}_count"]
    return [
        Totals(
            key[0],
            key[1],
            dict(zip(versions, key[2:], strict=True)),
            {m: sum / counts[key, m] if dataset.is_price else sum for m, sum in sums[key].items()},
        )
        for key in sorted(sums, key=str)
    ]


def _versions(dataset: Dataset) -> list[str]:
    """Return the key columns other than the id and the times, which separate a row's versions."""
    schema = schema_of(dataset)
    rest = [name for name in dataset.key[1:] if name not in dataset.span]
    return [name for name in rest if not pa.types.is_timestamp(schema.field(name).type)]
