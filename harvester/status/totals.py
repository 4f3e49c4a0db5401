"""A series' totals by month. Rows of different units, or versions of a row, are never added."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from harvester.catalog.model import Dataset
from harvester.soap.identity import spans_of
from harvester.soap.schema import schema_of
from harvester.status.months import UNDATED, month_column
from harvester.timeline import Unit


@dataclass(frozen=True)
class Totals:
    column: str
    unit: str | None
    version: dict[str, object]
    """The rest of the rows' key, such as `nao_validados`."""
    by_months: dict[range, float]
    """Each range is one month, or in a yearly dataset one year."""


def is_yearly(dataset: Dataset) -> bool:
    return dataset.windows is not None and dataset.windows.grain is Unit.YEAR


def needed_columns(dataset: Dataset) -> tuple[str, ...]:
    measured = [name for pair in dataset.measures for name in pair]
    return tuple(dict.fromkeys([*dataset.span, *_versions(dataset), *measured]))


def totals_of(dataset: Dataset, batches: Iterable[pa.Table]) -> list[Totals]:
    """Sums, or for prices means."""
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
    schema = schema_of(dataset)
    rest = [name for name in dataset.key[1:] if name not in dataset.span]
    return [name for name in rest if not pa.types.is_timestamp(schema.field(name).type)]
