"""Adds rows up a batch at a time, so that memory does not grow with the length of a series."""

from collections.abc import Iterable, Iterator
from functools import reduce
from itertools import groupby

import pyarrow as pa
import pyarrow.compute as pc

from harvester.aggregation.intervals import ends_of, hours_between, is_on_calendar, starts_of
from harvester.aggregation.series import END, ENERGY, START, CannotAdd, Series
from harvester.aggregation.values import is_flagged, row_name, values_of


def add_up(
    series: Series, batches: Iterable[pa.Table], by: str, unit: str | None
) -> Iterator[pa.Table]:
    """Yield one row for each id, version and interval that has any row.

    The batches have the series' `source_columns`, and come as the store reads them: partitions
    in time order, each sorted by id. `unit` is the unit of the rows that name none.
    """
    dated = (rows.filter(is_on_calendar(rows[START])) for rows in batches)
    subtotals: Iterable[pa.Table] = (
        _subtotals(series, rows, by, unit) for rows in _whole_ids(series, dated)
    )
    if by == "year":
        # A year is the only interval that can be longer than a partition.
        years = groupby(subtotals, key=lambda table: table[START][0].value)
        subtotals = (
            reduce(lambda a, b: _grouped(series, pa.concat_tables([a, b])), tables)
            for _, tables in years
        )
    for table in subtotals:
        yield _finished(series, table, by)


def _whole_ids(series: Series, batches: Iterable[pa.Table]) -> Iterator[pa.Table]:
    """Cut the batches again, so that each lies in one partition and has all of its ids' rows."""

    def partition(rows: pa.Table) -> list[int]:
        return [rows[key][0].as_py() for key in series.dataset.partition_keys]

    for _, own in groupby(filter(len, batches), key=partition):
        pending = next(own)
        for rows in own:  # noqa: B031
            if rows[series.id][0] == pending[series.id][-1]:
                is_continued = pc.is_in(pending[series.id], pc.unique(rows[series.id]))
                rows = pa.concat_tables([pending.filter(is_continued), rows])
                pending = pending.filter(pc.invert(is_continued))
            if len(pending):
                yield pending
            pending = rows
        yield pending


def _subtotals(series: Series, rows: pa.Table, by: str, unit: str | None) -> pa.Table:
    _refuse_repeats(series, rows)
    values = {each.prefix: values_of(series, each, rows, unit) for each in series.measures}
    has_value = reduce(pc.or_, (column.is_valid() for column in values.values()))
    columns = {
        **{name: rows[name] for name in series.key},
        START: starts_of(rows[START], by),
        "rows_with_value": has_value.cast(pa.int64()),
        "rows_flagged": is_flagged(series, rows).cast(pa.int64()),
        **{f"{prefix}sum": column.cast(ENERGY) for prefix, column in values.items()},
    }
    if series.dataset.is_price:
        columns |= {"valor_minimo": values["valor_"], "valor_maximo": values["valor_"]}
    return _grouped(series, pa.table(columns))


def _refuse_repeats(series: Series, rows: pa.Table) -> None:
    counts = rows.group_by(series.key, use_threads=False).aggregate([([], "count_all")])
    if len(counts) < len(rows):
        repeated = counts.filter(pc.greater(counts["count_all"], 1))
        raise CannotAdd(
            f"{row_name(series, repeated, 0)} has {repeated['count_all'][0]} rows, and their sum "
            "would count that time more than once: choose other ids or periods, or read the rows "
            "and choose between them"
        )


def _grouped(series: Series, table: pa.Table) -> pa.Table:
    """Combine the rows that share a key. The result has the same columns, so it can be reused."""
    extremes = {"valor_minimo": "min", "valor_maximo": "max"}
    functions = {n: extremes.get(n, "sum") for n in table.column_names if n not in series.key}
    groups = table.group_by(series.key, use_threads=False).aggregate(list(functions.items()))
    keys = {name: groups[name] for name in series.key}
    return pa.table(keys | {name: groups[f"{name}_{how}"] for name, how in functions.items()})


def _finished(series: Series, subtotals: pa.Table, by: str) -> pa.Table:
    subtotals = subtotals.sort_by([(name, "ascending") for name in series.key])
    columns = dict(zip(subtotals.column_names, subtotals.columns, strict=True))
    with_value, flagged = columns["rows_with_value"], columns["rows_flagged"]
    columns[END] = ends_of(columns[START], by)
    columns["horas"] = hours_between(columns[START], columns[END])
    columns["horas_com_dados"] = pc.divide(with_value, float(series.rows_per_hour))
    columns["horas_sinalizadas"] = pc.divide(flagged, float(series.rows_per_hour))
    is_full = pc.equal(with_value, pc.multiply(columns["horas"], series.rows_per_hour))
    columns["completo"] = pc.and_(is_full, pc.equal(flagged, 0))
    for prefix in series.prefixes:
        total = columns[f"{prefix}sum"]
        # By way of text, since Arrow's own cast can miss the nearest float.
        mean = _divided(total, with_value).cast(pa.string()).cast(pa.float64())
        if series.dataset.is_price:
            columns[f"{prefix}medio"] = mean
        else:
            columns[f"{prefix}mwm"] = mean
            columns[f"{prefix}mwh"] = pc.round(
                _divided(total, pa.scalar(series.rows_per_hour)), ENERGY.scale
            )
    return pa.table(columns).select(series.schema.names).cast(series.schema)


def _divided(decimals: pa.ChunkedArray, divisor: pa.ChunkedArray | pa.Scalar) -> pa.ChunkedArray:
    # A quotient needs more digits than 128 bits have.
    wide = decimals.cast(pa.decimal256(ENERGY.precision, ENERGY.scale))
    return pc.divide(wide, divisor.cast(pa.decimal256(19, 0)))
