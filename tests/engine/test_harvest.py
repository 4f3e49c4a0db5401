from datetime import date

import duckdb
import pandas as pd
import polars as pl
import pyarrow.parquet as pq

from tests.support.desk import HOURLY
from tests.support.truth import assert_holds_truth, held_amounts


def test_years_with_clock_changes_equal_the_truth_in_every_reader(desk):
    contracts = [610001, 610002, 1024568]
    assert desk.run(desk.job(contracts=contracts, periods="2018-10..2019-12")).complete

    assert_holds_truth(desk, contracts, date(2018, 10, 1), date(2020, 1, 1))
    folder = desk.output / HOURLY
    hours = duckdb.sql(
        f"SELECT ano, mes, count(*) FROM '{folder}/**/*.parquet' WHERE contrato_id = 610001 GROUP BY ALL"
    ).fetchall()
    assert {(2018, 11, 719), (2019, 2, 673), (2019, 3, 744)} <= set(hours)

    columns = ["contrato_id", "periodo_referencia_inicio", "quantidade_valor"]
    readers = {
        "pandas": pd.read_parquet(folder)[columns].itertuples(index=False),
        "polars": pl.read_parquet(folder).select(columns).rows(),
        "duckdb": pl.from_arrow(
            duckdb.sql(f"SELECT {', '.join(columns)} FROM '{folder}/**/*.parquet'").to_arrow_table()
        ).rows(),
    }
    for reader, rows in readers.items():
        read = sorted((id, int(time.timestamp()), value) for id, time, value in rows)
        assert read == held_amounts(desk), reader


def test_files_are_zstd_and_sorted_by_id_and_time(desk):
    desk.run(desk.job({HOURLY: {"ids_per_request": 1}}, contracts=[30, 10, 20], periods="2021-03"))

    (path,) = (desk.output / HOURLY).rglob("*.parquet")
    assert path.parent.as_posix().endswith("ano=2021/mes=3")
    file = pq.ParquetFile(path)
    assert file.metadata.row_group(0).column(0).compression == "ZSTD"
    keys = [(row["contrato_id"], row["intervalo_inicio"]) for row in file.read().to_pylist()]
    assert keys == sorted(keys)
