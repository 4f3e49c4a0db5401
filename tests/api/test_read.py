import subprocess
import sys
from datetime import date
from decimal import Decimal

import pandas
import pyarrow.parquet as pq
import pytest

import harvester
from harvester.catalog import DATASETS
from tests.support.desk import HOURLY


@pytest.fixture
def held(desk):
    desk.run(desk.job(contracts=[1, 2, 3], periods="2019-01..2019-03"))
    return desk


def partition(desk, month):
    return desk.output / HOURLY / "ano=2019" / f"mes={month}" / "part-0.parquet"


def test_it_reads_what_pyarrow_does(held):
    assert harvester.read(HOURLY).to_pylist() == held.rows()


@pytest.mark.parametrize(
    ("selection", "rows"),
    [
        ({"contracts": [1, 3], "periods": "2019-02"}, 2 * 673),
        ({"contratos": "2", "periods": date(2019, 2, 16)}, 25),
        ({"contracts": pandas.Series([2.0]), "periods": ["31/01/2019", "2019-03"]}, 24 + 744),
        ({"contracts": None, "periods": 2019}, 3 * (744 + 673 + 744)),
        ({"contracts": 9}, 0),
        ({"periods": "2020"}, 0),
    ],
)
def test_ids_and_periods_are_written_as_in_a_job(held, selection, rows):
    table = harvester.read(HOURLY, output=held.output, **selection)

    assert len(table) == rows
    assert table.schema == harvester.read(HOURLY).schema


def test_only_the_columns_named_are_returned(held):
    table = harvester.read(HOURLY, contracts=1, periods="2019-03", columns=["mes"])

    assert table.to_pylist() == [{"mes": 3}] * 744


@pytest.mark.parametrize(
    ("harm", "cause"),
    [(lambda f: f.write_bytes(b"junk"), "damaged"), (lambda f: f.unlink(), "gone")],
)
def test_other_partitions_are_not_opened_and_a_needed_one_is_never_skipped(held, harm, cause):
    harm(partition(held, 1))

    assert len(harvester.read(HOURLY, periods="2019-03")) == 3 * 744
    with pytest.raises(harvester.OutputError, match=f"mes=1.*{cause}.*rebuild"):
        harvester.read(HOURLY)


def test_a_damaged_journal_keeps_nobody_from_the_rows(held):
    (held.output / "_harvester" / "journal.sqlite").write_bytes(b"junk" * 4096)

    assert len(harvester.read(HOURLY, periods="2019-03")) == 3 * 744


def test_a_column_that_a_file_predates_is_null(held):
    file = partition(held, 1)
    pq.write_table(pq.ParquetFile(file).read().drop_columns("situacao_id"), file)

    table = harvester.read(HOURLY, contracts=1, columns=["situacao_id"])

    assert (len(table), table[0].null_count) == (744 + 673 + 744, 744)


def test_a_register_row_counts_if_it_overlaps_the_period(desk):
    desk.run(desk.job("montantes_medios", contracts=[610001], periods="2020..2022"))
    rows = desk.rows("montantes_medios")
    day = pandas.Timestamp("2021-06-15", tz="America/Sao_Paulo")
    (covering,) = [
        r for r in rows if r["periodo_vigencia_inicio"] < day < r["periodo_vigencia_fim"]
    ]

    for period in (day.date(), covering["periodo_vigencia_inicio"].date()):
        assert harvester.read("montantes_medios", periods=period).to_pylist() == [covering]


def test_a_register_row_with_no_end_or_no_dates_is_not_ruled_out(desk):
    desk.run(desk.job("parcelas_usina", "contratos", ativos=[3103], periods="2021"))
    assert desk.rows("parcelas_usina")[0]["vigencia_fim"] is None

    assert len(harvester.read("parcelas_usina", periods="2030")) == 1
    assert len(harvester.read("parcelas_usina", periods="1995")) == 0
    assert len(harvester.read("contratos", periods="1995")) == len(desk.rows("contratos")) > 0


def test_monthly_yearly_and_weekly_rows_count_for_any_day_in_them(desk):
    datasets = ("montantes_mensais", "montantes_anuais", "pld_semanal")
    desk.run(desk.job(*datasets, contracts=[1], periods="2019..2020"))

    monthly, yearly, weekly = (harvester.read(name, periods="2020-01-02") for name in datasets)

    assert (len(monthly), yearly["periodo_referencia_ano"].to_pylist()) == (1, [2020])
    assert {time.date() for time in weekly["intervalo_inicio"].to_pylist()} == {date(2019, 12, 28)}


def test_id_lists_are_alternatives(desk):
    desk.run(desk.job("parcelas_ativo", ativos=[3101, 3102, 3103], periods="2021"))

    table = harvester.read("parcelas_ativo", ativos=3101, parcelas=[41031])

    assert set(table["ativo_id"].to_pylist()) == {3101, 3103}


@pytest.mark.parametrize("name", DATASETS)
def test_where_nothing_is_held_the_table_is_empty_and_typed(tmp_path, name):
    with pytest.warns(UserWarning, match="no harvest here"):
        frame = harvester.read_pandas(name, tmp_path / "absent", periods="2021")

    assert len(frame) == 0
    assert list(frame.columns)[: len(DATASETS[name].column_names)] == [*DATASETS[name].column_names]
    assert str(frame["_harvested_at"].dtype) == "datetime64[us, America/Sao_Paulo]"


@pytest.mark.parametrize(
    ("name", "selection", "cause"),
    [
        ("montantes_mensal", {}, "did you mean montantes_mensais"),
        (HOURLY, {"contrats": [1]}, "did you mean contracts"),
        (HOURLY, {"contracts": []}, "empty"),
        (HOURLY, {"ativos": [1]}, "filter by contracts"),
        (HOURLY, {"periods": "2021-13"}, "no month 13"),
        (HOURLY, {"columns": ["quantidade_valr"]}, "did you mean quantidade_valor"),
    ],
)
def test_a_bad_selection_is_refused(name, selection, cause):
    with pytest.raises(harvester.JobError, match=cause):
        harvester.read(name, **selection)


def test_pandas_gets_the_nearest_floats_and_whole_ids(held):
    held.market.restate(HOURLY, 1, date(2019, 1, 1), changes={"situacao/id": "N/D"})
    held.run(held.job(contracts=[1], periods="2019-01"), refresh=True)

    frame = harvester.read_pandas(HOURLY)

    assert frame["quantidade_valor"].dtype == "float64"
    assert list(frame["quantidade_valor"]) == [float(r["quantidade_valor"]) for r in held.rows()]
    assert (frame["contrato_id"].dtype, frame["situacao_id"].dtype) == ("int64", "Int64")
    assert isinstance(held.rows()[0]["quantidade_valor"], Decimal)


def test_without_pandas_read_works_and_read_pandas_says_what_to_install(held):
    script = """
import sys
class NoPandas:
    def find_spec(self, name, *rest):
        if name in ("pandas", "numpy"):
            raise ModuleNotFoundError(name)
sys.meta_path.insert(0, NoPandas())
import harvester
print(len(harvester.read("montantes_modularizados", contracts=1, periods="2019-03")))
harvester.read_pandas("montantes_modularizados")
"""

    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)

    assert done.stdout == "744\n"
    assert 'pip install "ccee-harvester[pandas]"' in done.stderr
