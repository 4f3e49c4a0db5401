"""What a user asks of `totals`, checked before any file is read."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import pyarrow as pa

from harvester import catalog
from harvester.aggregation.intervals import interval_named
from harvester.aggregation.series import Series, series_of
from harvester.aggregation.sums import add_up
from harvester.aggregation.values import default_unit
from harvester.store.opening import Place
from harvester.store.read.rows import Selection, read_batches


@dataclass(frozen=True)
class TotalsRequest:
    series: Series
    selection: Selection
    by: str
    unit: str | None

    @classmethod
    def of(
        cls,
        dataset: str,
        ids: Mapping[str, object],
        periods: object,
        as_of: object,
        by: object,
        unit: object,
    ) -> "TotalsRequest":
        """Build a request from values as a user gives them. A wrong one raises JobError."""
        series = series_of(catalog.find(str(dataset)))
        selection = Selection.of(dataset, ids, periods, series.source_columns, as_of)
        return cls(series, selection, interval_named(by), default_unit(series, unit))

    def batches(self, place: Place) -> Iterator[pa.Table]:
        return add_up(self.series, read_batches(place, self.selection), self.by, self.unit)
