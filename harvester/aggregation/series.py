"""The datasets that have totals, and the columns of each one's totals."""

from dataclasses import dataclass

import pyarrow as pa

from harvester.catalog import DATASETS
from harvester.catalog.model import Dataset
from harvester.errors import HarvesterError, JobError
from harvester.job.problems import either
from harvester.soap.schema import TIME, schema_of

START, END = "intervalo_inicio", "intervalo_fim"
ENERGY = pa.decimal128(38, 13)
"""It has three more places than a stored decimal, so that kWh become MWh with no rounding."""


class CannotAdd(HarvesterError):
    """The rows cannot be added up without a guess."""


@dataclass(frozen=True)
class Measure:
    """A column of values, the column with their unit, and the prefix of their totals' names."""

    column: str
    unit_column: str
    prefix: str


@dataclass(frozen=True)
class Series:
    dataset: Dataset
    prefixes: tuple[str, ...]
    default_unit: str | None
    """The unit of a row that names none. Prices have no such unit."""
    rows_per_hour: int = 1

    @property
    def id(self) -> str:
        return self.dataset.key[0]

    @property
    def versions(self) -> tuple[str, ...]:
        """The columns that tell apart two versions of one hour. A price has only one version."""
        return () if self.dataset.is_price else self.dataset.key[2:]

    @property
    def key(self) -> list[str]:
        """The columns that identify a row of the dataset, and also a row of its totals."""
        return [self.id, *self.versions, START]

    @property
    def measures(self) -> list[Measure]:
        pairs = zip(self.dataset.measures, self.prefixes, strict=True)
        return [Measure(column, unit, prefix) for (column, unit), prefix in pairs]

    @property
    def has_status(self) -> bool:
        return "status" in self.dataset.column_names

    @property
    def source_columns(self) -> tuple[str, ...]:
        """The columns of the dataset that its totals are computed from."""
        measured = [name for pair in self.dataset.measures for name in pair]
        status = ["status"] if self.has_status else []
        return tuple(dict.fromkeys([*self.key, *measured, *status, *self.dataset.partition_keys]))

    @property
    def schema(self) -> pa.Schema:
        """The columns of the totals."""
        stored = schema_of(self.dataset)
        hours = pa.int64() if self.rows_per_hour == 1 else pa.float64()
        fields = [
            *((name, stored.field(name).type) for name in self.key),
            (END, TIME),
            ("horas", pa.int64()),
            ("horas_com_dados", hours),
            ("horas_sinalizadas", hours),
            ("completo", pa.bool_()),
        ]
        if self.dataset.is_price:
            price = stored.field("valor").type
            fields += [("valor_medio", pa.float64())]
            fields += [("valor_minimo", price), ("valor_maximo", price)]
        else:
            fields += [(f"{prefix}mwh", ENERGY) for prefix in self.prefixes]
            fields += [(f"{prefix}mwm", pa.float64()) for prefix in self.prefixes]
        return pa.schema(fields)


_FLOWS = ("consumo_", "geracao_")
SERIES = {
    series.dataset: series
    for series in (
        Series(DATASETS["montantes_modularizados"], ("",), "MWh"),
        Series(DATASETS["medidas_finais"], _FLOWS, "kWh"),
        Series(DATASETS["medidas_consolidadas"], _FLOWS, "kWh"),
        Series(DATASETS["medidas_cinco_minutos"], _FLOWS, "kWh", rows_per_hour=12),
        Series(DATASETS["pld_horario"], ("valor_",), None),
    )
}


def series_of(dataset: Dataset) -> Series:
    if dataset not in SERIES:
        names = either(each.name for each in SERIES)
        raise JobError(f"{dataset.name} has no totals, which need hours to add up: use {names}")
    return SERIES[dataset]
