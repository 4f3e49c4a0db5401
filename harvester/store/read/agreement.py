"""Compares datasets that should agree, a partition and a few ids at a time.

CCEE estimates and adjusts, so a difference is a note. But readings that match only when moved by
an hour, or scaled by a thousand, show that we read them wrongly, and that is a fault.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, lru_cache, partial
from itertools import groupby
from statistics import median
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from harvester.catalog import DATASETS
from harvester.catalog.model import Dataset
from harvester.catalog.values import Id
from harvester.soap.schema import MICROS, schema_of
from harvester.store.batches import Batch, chunks, row_groups
from harvester.store.layout import Partition
from harvester.store.output import Output
from harvester.store.parquet import open_parquet
from harvester.store.read.rows import Selection, partition_batches
from harvester.store.tables import with_columns
from harvester.text import abridged, counted, fold, minute
from harvester.timeline import HOUR, Span, iso_time, merge

_FIVE_MINUTES = DATASETS["medidas_cinco_minutos"]
_HOURLY_READINGS = (DATASETS["medidas_finais"], DATASETS["medidas_consolidadas"])
_HOURLY_AMOUNTS = DATASETS["montantes_modularizados"]
_MONTHLY_AMOUNTS = DATASETS["montantes_mensais"]

_KWH_IN = {"wh": 0.001, "kwh": 1.0, "mwh": 1e3, "gwh": 1e6}
_SAME = 0.005
"""Two meters of one point differ by less."""
_ROUNDING_KWH = 0.1
_ALIKE = 0.05
"""How far a usual hour may be off, in two series of one shape."""
_EXACT = 1e-6
_FEWEST_HOURS = 12
_FEWEST_TELLING = 3
_CLEARLY = 7
_NOTES_SHOWN = 20

_Hours = dict[int, tuple[float, ...]]
"""The kWh consumed and generated, by the start of the hour."""


class _Misreading(NamedTuple):
    late: int = 0
    """By how many seconds the hourly rows follow the five-minute ones."""
    scale: float = 1


@dataclass
class Comparison:
    """Of one hourly dataset with its counterpart."""

    dataset: Dataset
    compared: int = 0
    _notes: list[str] = field(default_factory=list)
    _unshown: int = 0
    _misread: dict[str, tuple[set[str], set[Span]]] = field(default_factory=dict)

    def note(self, text: str) -> None:
        if len(self._notes) < _NOTES_SHOWN:
            self._notes.append(text)
        else:
            self._unshown += 1

    def fault(self, text: str, point: str, month: Span) -> None:
        points, months = self._misread.setdefault(text, (set(), set()))
        points.add(point)
        months.add(month)

    @property
    def notes(self) -> list[str]:
        more = [counted(self._unshown, "more such difference")] if self._unshown else []
        return [f"{self.dataset.name}: {text}" for text in (*self._notes, *more)]

    @property
    def faults(self) -> list[str]:
        return [
            f"{self.dataset.name} [{abridged(sorted(points))}; {abridged(merge(months))}] {text}"
            for text, (points, months) in self._misread.items()
        ]


def comparisons(output: Output, readable: Collection[Partition]) -> Iterator[Comparison]:
    pairs = [(each, _FIVE_MINUTES, _compare_readings) for each in _HOURLY_READINGS]
    for dataset, other, compare in (*pairs, (_HOURLY_AMOUNTS, _MONTHLY_AMOUNTS, _compare_amounts)):
        comparison = Comparison(dataset)
        own = (partition for partition in readable if partition.dataset is dataset)
        for partition in sorted(own, key=lambda partition: partition.span):
            if (counterpart := Partition.at(other, partition.span.start)) in readable:
                compare(output, partition, counterpart, comparison)
        yield comparison


def _compare_readings(
    output: Output, hourly: Partition, fine: Partition, comparison: Comparison
) -> None:
    with (
        output.files.opened(hourly) as path,
        output.files.opened(fine) as fine_path,
        open_parquet(path) as file,
        open_parquet(fine_path) as fine_file,
    ):
        batches = row_groups(file, schema_of(hourly.dataset), "ponto_id")
        # Points come in order, so neighbours share a row group.
        load = lru_cache(maxsize=2)(lambda batch: batch.load())
        batches = [replace(batch, load=partial(load, batch)) for batch in batches]
        for point, sums in _sums_by_point(fine_file):
            series = _readings_of(hourly.dataset, point, [p for p in batches if point in p.counts])
            has_namesake = any(kind in sums for kind, *_ in series)
            for (kind, _, label), hours in series.items():
                others = [each for name, each in sums.items() if name == kind or not has_namesake]
                _judge(point, hourly.span, label, hours, others, comparison)


def _sums_by_point(file: pq.ParquetFile) -> Iterator[tuple[str, dict[str | None, _Hours]]]:
    """By type of energy. A backup meter speaks only for the hours that the main one lacks."""
    schema = schema_of(_FIVE_MINUTES)
    batches = row_groups(file, schema, "medidor_id")
    meters = (
        each
        for chunk in chunks(batches)
        for each in _by_hour(
            _FIVE_MINUTES,
            chunk.read(batches, schema),
            ["medidor_id", "tipo_energia_codigo"],
            parts=12,
        ).items()
        if (each[0][0] or "").endswith(("P", "R"))
    )
    for point, own in groupby(meters, key=lambda each: each[0][0][:-1]):
        sums: dict[str | None, _Hours] = {}
        for (_, kind), hours in own:
            sums[kind] = hours | sums.get(kind, {})
        yield point, sums


def _readings_of(
    dataset: Dataset, point: str, batches: Sequence[Batch]
) -> dict[tuple[Any, ...], _Hours]:
    """By sub-type, way of measuring, and the `hour_label` that they were read under, if any."""
    if not batches:
        return {}
    rows = pa.concat_tables(batch.rows_of({point}) for batch in batches)
    inicio, fim = rows["periodo_inicio"], rows["periodo_fim"]
    label = pc.if_else(pc.equal(fim, rows["intervalo_inicio"]), "start", "end")
    label = pc.if_else(pc.not_equal(inicio, fim).fill_null(False), None, label)
    return _by_hour(dataset, with_columns(rows, label=label), ["sub_tipo", "tipo_medicao", "label"])


def _by_hour(
    dataset: Dataset, rows: pa.Table, names: list[str], parts: int = 1
) -> dict[tuple[Any, ...], _Hours]:
    """A series for each value of `names`, in order, of the hours that have each part once."""
    start = pc.divide(rows["intervalo_inicio"].cast(pa.int64()), MICROS)
    flows = {value: _kwh(rows[value], rows[unit]) for value, unit in dataset.measures}
    table = with_columns(
        rows.select(names), start=start, hour=pc.multiply(pc.divide(start, HOUR), HOUR), **flows
    )
    has_value = pc.is_finite(pc.coalesce(*flows.values()))
    totals = [("start", "count"), ("start", "count_distinct"), *((flow, "sum") for flow in flows)]
    hours = table.filter(has_value).group_by([*names, "hour"], use_threads=False).aggregate(totals)
    for count in ("start_count", "start_count_distinct"):
        hours = hours.filter(pc.equal(hours[count], parts))
    hours = hours.sort_by([(name, "ascending") for name in (*names, "hour")])
    keys = zip(*(hours[name].to_pylist() for name in names), strict=True)
    sums = zip(*(hours[f"{flow}_sum"].fill_null(0).to_pylist() for flow in flows), strict=True)
    series: dict[tuple[Any, ...], _Hours] = defaultdict(dict)
    for key, hour, energy in zip(keys, hours["hour"].to_pylist(), sums, strict=True):
        series[key][hour] = energy
    return series


def _kwh(values: pa.ChunkedArray, units: pa.ChunkedArray) -> pa.ChunkedArray:
    """Readings that state no known unit are taken for kWh."""
    stated = pc.unique(units)
    factors = pa.array([_kwh_in(unit, 1) or 1.0 for unit in stated.to_pylist()], pa.float64())
    return pc.multiply(values.cast(pa.float64()), factors.take(pc.index_in(units, stated)))


@cache
def _kwh_in(unit: str | None, hours: int) -> float | None:
    """An average power, such as `MWm` or `MW médio`, holds for so many hours."""
    name = fold(unit or "").replace(" ", "")
    if name in _KWH_IN:
        return _KWH_IN[name]
    power = _KWH_IN.get(f"{name[:2]}h") if name[2:3] in ("", "m") else None
    return power and power * hours


def _judge(
    point: str,
    month: Span,
    label: str | None,
    hours: _Hours,
    candidates: Sequence[_Hours],
    comparison: Comparison,
) -> None:
    """Against the candidate that fits best. Differences are those that a misreading leaves."""
    fits = []
    for sums in candidates:
        misreading = _misreading(_totals(hours), _totals(sums))
        if pairs := _pairs(hours, sums, misreading):
            differing = _differing(pairs)
            fits.append((len(differing) / len(pairs), misreading, len(pairs), differing))
    if not fits:
        return
    _, misreading, count, differing = min(fits, key=lambda fit: (fit[0], fit[1] != _Misreading()))
    comparison.compared += count
    if misreading.late:
        comparison.fault(_moved(misreading.late, label), point, month)
    if misreading.scale != 1:
        comparison.fault(_scaled(misreading.scale), point, month)
    if differing:
        hour, own, summed = max(differing, key=lambda each: abs(each[1] - each[2]))
        comparison.note(
            f"{point} in {month} differs from the five-minute readings in "
            f"{len({each[0] for each in differing}):,} of {counted(count, 'hour')}, most on "
            f"{minute(iso_time(hour))}: {own:,.3f} kWh against {summed:,.3f}"
        )


_Pairs = dict[int, list[tuple[float, float]]]


def _pairs(hours: _Hours, sums: _Hours, misreading: _Misreading) -> _Pairs:
    late, scale = misreading
    return {
        hour: [(own / scale, summed) for own, summed in zip(flows, sums[hour - late], strict=True)]
        for hour, flows in hours.items()
        if hour - late in sums
    }


def _differing(pairs: _Pairs) -> list[tuple[int, float, float]]:
    return [(hour, *pair) for hour, own in pairs.items() for pair in own if _differ(*pair)]


def _differ(one: float, other: float) -> bool:
    return not math.isclose(one, other, rel_tol=_SAME, abs_tol=_ROUNDING_KWH)


def _totals(hours: _Hours) -> dict[int, float]:
    return {hour: sum(map(abs, flows)) for hour, flows in hours.items()}


class _Shape(NamedTuple):
    """How two series compare, once their sizes are made equal."""

    ratio: float
    errors: dict[int, float]
    """As shares of a usual hour."""
    noise: float
    """The usual error."""


def _shape(hours: Mapping[int, float], sums: Mapping[int, float], late: int) -> _Shape | None:
    """By medians, so that the hours that CCEE estimated do not count."""
    pairs = {hour: (own, sums[hour - late]) for hour, own in hours.items() if hour - late in sums}
    active = {hour: pair for hour, pair in pairs.items() if all(0 < v < math.inf for v in pair)}
    if len(pairs) < _FEWEST_HOURS or 2 * len(active) < _FEWEST_HOURS:
        return None
    ratio = median(own / summed for own, summed in active.values())
    usual = median(summed for _, summed in active.values())
    errors = {hour: abs(own / ratio - summed) / usual for hour, (own, summed) in pairs.items()}
    return _Shape(ratio, errors, median(errors[hour] for hour in active))


def _misreading(hours: Mapping[int, float], sums: Mapping[int, float]) -> _Misreading:
    if not (unmoved := _shape(hours, sums, 0)):
        return _Misreading()
    shapes = {late: shape for late in (HOUR, -HOUR) if (shape := _shape(hours, sums, late))}
    better = {late: shape for late, shape in shapes.items() if _is_clearly_better(shape, unmoved)}
    late = min(better, key=lambda late: better[late].noise, default=0)
    shape = better.get(late, unmoved)
    for scale in (1, 1e3, 1e-3) if shape.noise <= _ALIKE else ():
        if math.isclose(shape.ratio, scale, rel_tol=2 * _ALIKE):
            return _Misreading(late, scale)
    return _Misreading()


def _is_clearly_better(moved: _Shape, unmoved: _Shape) -> bool:
    """Only the hours that fit one way and not the other tell, and a flat profile has none."""
    bar = max(_CLEARLY * moved.noise, _EXACT)
    both = [(e, unmoved.errors[hour]) for hour, e in moved.errors.items() if hour in unmoved.errors]
    mended = sum(after <= bar / 2 and bar < before for after, before in both)
    spoilt = sum(before <= bar / 2 and bar < after for after, before in both)
    return mended >= max(_FEWEST_TELLING, _CLEARLY * spoilt)


def _moved(late: int, label: str | None) -> str:
    way, wrong, right = ("earlier", "start", "end") if late > 0 else ("later", "end", "start")
    remedy = (
        f"set `hour_label: {right}` on this dataset in each of its jobs, and run one again, which "
        "relabels all that is held"
        if label == wrong
        else "no `hour_label` mends that, so ask CCEE about the meter's clock before you price them"
    )
    return f"matches the five-minute readings only when moved an hour {way}: {remedy}"


def _scaled(scale: float) -> str:
    size, unit, remedy = (
        ("1,000 times", "Wh", "divide") if scale > 1 else ("a thousandth of", "MWh", "multiply")
    )
    return (
        f"is {size} the five-minute readings, so its unit seems to be {unit} and not kWh: the "
        f"files keep CCEE's figures, so {remedy} them by 1,000 wherever you take them for kWh"
    )


def _compare_amounts(
    output: Output, hourly: Partition, monthly: Partition, comparison: Comparison
) -> None:
    """Only a month that has all its hours, as validated, and one monthly amount."""
    hours = (hourly.span.end - hourly.span.start) // HOUR
    summed = _amounts(output, hourly, hourly.span, hours, parts=hours)
    for contract, stated in _amounts(output, monthly, hourly.span, hours, parts=1).items():
        if contract in summed:
            comparison.compared += 1
            if _differ(summed[contract], stated):
                comparison.note(
                    f"{contract} in {hourly.span} adds up to {summed[contract] / 1e3:,.3f} MWh, "
                    f"and {monthly.dataset.name} has {stated / 1e3:,.3f}"
                )


def _amounts(
    output: Output, partition: Partition, month: Span, hours: int, parts: int
) -> dict[Id, float]:
    """The month's kWh of each contract that has so many rows in it, all in known units."""
    dataset = partition.dataset
    ((value, unit),) = dataset.measures
    versions = [name for name in dataset.key if name == "nao_validados"]
    selection = Selection(dataset, ("contrato_id", value, unit, *versions), {}, (month,))
    energy: dict[Id, float] = defaultdict(float)
    counts: dict[Id, int] = defaultdict(int)
    for rows in partition_batches(output, partition, selection):
        groups = rows.group_by(["contrato_id", unit, *versions], use_threads=False)
        for row in groups.aggregate([(value, "sum"), (value, "count")]).to_pylist():
            factor = _kwh_in(row[unit], hours // parts)
            if factor and row[f"{value}_count"] and not row.get("nao_validados"):
                energy[row["contrato_id"]] += float(row[f"{value}_sum"]) * factor
                counts[row["contrato_id"]] += row[f"{value}_count"]
    return {contract: total for contract, total in energy.items() if counts[contract] == parts}
