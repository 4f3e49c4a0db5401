"""Totals, compared with sums that DuckDB works out from the Parquet files."""

import csv
import io
import json
from datetime import date, datetime, timedelta
from decimal import Decimal

import duckdb
import openpyxl
import pyarrow as pa
import pytest

import harvester
from harvester.aggregation.request import TotalsRequest
from harvester.aggregation.sums import add_up
from harvester.export.terminal import table_lines
from harvester.sandbox import Market
from harvester.timeline import ZONE
from tests.support.desk import HOURLY
from tests.support.harvested import harvest_from_built_in_sandbox

POINT, METER = Market.pontos[0], Market.medidores[0]
FINAL, FIVE = "medidas_finais", "medidas_cinco_minutos"
# The clocks skipped an hour on 2018-11-04 and repeated one on 2019-02-16.
DAYS = ["2018-11-03..2018-11-04", "2018-12-31..2019-01-01", "2019-02-16"]


@pytest.fixture(scope="module")
def held(tmp_path_factory):
    datasets = [
        {HOURLY: {"periods": ["2018-11", *DAYS]}},
        {HOURLY: {"nao_validados": True}},
        {"medidas_consolidadas": {"tipo_medicao": ["COLETA", "INSPECAO"]}},
        *(FINAL, FIVE, "pld_horario"),
    ]
    ids = {"contracts": [1, 2], "pontos": Market.pontos[:2], "medidores": METER}
    job = {"periods": DAYS, "datasets": datasets, **ids}
    return harvest_from_built_in_sandbox(job, tmp_path_factory.mktemp("totals"))


def by_duckdb(output, dataset, by, key, values):
    local = "timezone('America/Sao_Paulo', intervalo_inicio)"
    formats = {"day": "%Y-%m-%d", "month": "%Y-%m", "year": "%Y"}
    label = "epoch(intervalo_inicio)::BIGINT // 3600"
    label = f"strftime({local}, '{formats[by]}')" if by in formats else label
    sql = f"SELECT {key}, {label}, {values} FROM '{output}/{dataset}/**/*.parquet' GROUP BY ALL"
    return sorted(duckdb.sql(sql).fetchall(), key=str)


def by_harvester(output, dataset, by, key, values):
    def label(time):
        width = {"day": 10, "month": 7, "year": 4}.get(by)
        return time.isoformat()[:width] if width else int(time.timestamp()) // 3600

    rows = harvester.totals(dataset, output, by=by).to_pylist()
    found = [
        (*map(row.get, key.split(", ")), label(row["intervalo_inicio"]), *map(row.get, values))
        for row in rows
    ]
    return sorted(found, key=str)


def energy(column):
    return f"sum({column}::VARCHAR::DECIMAL(28, 10)) * 0.001"


FLOWS = ("horas_com_dados", "consumo_mwh", "geracao_mwh")
READINGS = f"count(*), {energy('consumo_ativo')}, {energy('geracao_ativa')}"
CASES = {
    HOURLY: (
        "contrato_id, nao_validados",
        ("horas_com_dados", "mwh"),
        "count(*), sum(quantidade_valor)",
    ),
    FINAL: ("ponto_id, sub_tipo, tipo_medicao", FLOWS, READINGS),
    "medidas_consolidadas": ("ponto_id, sub_tipo, tipo_medicao", FLOWS, READINGS),
    FIVE: (
        "medidor_id, tipo_energia_codigo",
        FLOWS,
        f"count(*) / 12, {energy('energia_ativa_consumo_valor')}, "
        f"{energy('energia_ativa_geracao_valor')}",
    ),
    "pld_horario": (
        "submercado_id",
        ("horas_com_dados", "valor_minimo", "valor_maximo"),
        "count(*), min(valor), max(valor)",
    ),
}


@pytest.mark.parametrize("by", ["hour", "day", "month", "year"])
@pytest.mark.parametrize("dataset", CASES)
def test_totals_equal_duckdbs_exactly(held, dataset, by):
    key, names, sql = CASES[dataset]
    expected = by_duckdb(held, dataset, by, key, sql)
    assert len(expected) > 1
    assert by_harvester(held, dataset, by, key, names) == expected


def test_prices_are_averaged(held):
    expected = by_duckdb(held, "pld_horario", "day", "submercado_id", "avg(valor)")
    found = by_harvester(held, "pld_horario", "day", "submercado_id", ["valor_medio"])
    assert [row[-1] for row in found] == pytest.approx([row[-1] for row in expected], rel=1e-12)


def test_the_calendar_gives_each_interval_its_hours(held):
    frame = harvester.totals_pandas(HOURLY, held, contracts=[1], periods=["2018-11", *DAYS])
    months = frame[~frame["nao_validados"]]
    assert list(months["horas"]) == [719, 744, 744, 673]
    assert list(months["horas_com_dados"]) == [719, 24, 24, 25]
    assert list(months["completo"]) == [True, False, False, False]
    assert list(months["mwm"]) == pytest.approx(list(months["mwh"] / months["horas_com_dados"]))

    (day,) = harvester.totals(FIVE, held, by="day", periods="2018-11-04").to_pylist()
    assert day["intervalo_inicio"].isoformat() == "2018-11-04T01:00:00-02:00"
    assert day["intervalo_fim"].isoformat() == "2018-11-05T00:00:00-02:00"
    assert (day["horas"], day["horas_com_dados"], day["completo"]) == (23, 23, True)
    assert day["geracao_mwm"] == pytest.approx(float(day["geracao_mwh"]) / 23)


@pytest.mark.parametrize("by", ["day", "year"])
def test_the_size_of_the_batches_does_not_matter(held, by):
    request = TotalsRequest.of(HOURLY, {}, None, None, by, None)
    rows = harvester.read(HOURLY, held, columns=request.series.source_columns)
    small = (pa.Table.from_batches([batch]) for batch in rows.to_batches(max_chunksize=100))
    totals = pa.concat_tables(add_up(request.series, small, by, "MWh"))
    assert totals == harvester.totals(HOURLY, held, by=by)


def hour(number):
    start = datetime(2021, 3, 5, number, tzinfo=ZONE)
    return start, start + timedelta(hours=1)


def one_day(desk, dataset, **options):
    desk.run(desk.job(dataset, contracts=1, pontos=POINT, medidores=METER, periods="2021-03-05"))
    (row,) = harvester.totals(dataset, by="day", **options).to_pylist()
    return row


def test_missing_hours_join_no_sum_and_flagged_hours_do(desk):
    desk.market.restate(FINAL, POINT, changes={"consumoAtivo": "1234567.891", "status": "HCC"})
    desk.market.restate(FINAL, POINT, *hour(1), changes={"status": "HIF"})
    desk.market.restate(FINAL, POINT, *hour(2), changes={"status": "HCI"})
    desk.market.restate(FINAL, POINT, *hour(3), changes={"status": "HE"})
    desk.market.withdraw(FINAL, POINT, *hour(4))

    row = one_day(desk, FINAL)

    assert (row["horas"], row["horas_com_dados"], row["horas_sinalizadas"]) == (24, 22, 2)
    assert (row["consumo_mwh"], row["completo"]) == (22 * Decimal("1234.567891"), False)
    assert row["consumo_mwm"] == pytest.approx(1234.567891)
    missing = harvester.totals(FINAL, by="hour").to_pylist()[1]
    assert (missing["horas_com_dados"], missing["consumo_mwh"], missing["consumo_mwm"]) == (
        *(0, None, None),
    )


def test_a_flagged_hour_alone_makes_a_day_incomplete(desk):
    desk.market.restate(FINAL, POINT, *hour(2), changes={"status": "HEI"})
    row = one_day(desk, FINAL)
    assert (row["horas_com_dados"], row["horas_sinalizadas"], row["completo"]) == (24, 1, False)


def test_a_rows_own_unit_wins_over_the_default_and_the_users(desk):
    desk.market.restate(FINAL, POINT, changes={"consumoAtivo": "2"})
    desk.market.restate(FINAL, POINT, *hour(1), changes={"unidade/codigo": "MWh"})
    desk.market.restate(FINAL, POINT, *hour(2), changes={"unidade/codigo": "KWh"})
    desk.market.restate(FINAL, POINT, *hour(3), changes={"unidade/codigo": "MWm"})
    assert one_day(desk, FINAL)["consumo_mwh"] == Decimal("4.044")
    assert one_day(desk, FINAL, unit="MWh")["consumo_mwh"] == Decimal("46.002")


def test_a_reading_that_is_not_a_number_is_a_missing_hour(desk):
    desk.market.restate(FINAL, POINT, changes={"consumoAtivo": "0.1", "geracaoAtiva": "1e-300"})
    desk.market.restate(
        FINAL, POINT, *hour(1), changes={"consumoAtivo": "NaN", "geracaoAtiva": "INF"}
    )
    row = one_day(desk, FINAL)
    assert (row["horas_com_dados"], row["consumo_mwh"]) == (23, Decimal("0.0023"))
    assert row["geracao_mwh"] == 0


def test_five_minutes_count_as_a_twelfth_of_an_hour(desk):
    flow = "energiaAtiva/consumo"
    desk.market.restate(FIVE, METER, changes={f"{flow}/valor": "1", f"{flow}/unidadeMedida": "MWm"})
    start, _ = hour(3)
    desk.market.withdraw(FIVE, METER, start, start + timedelta(minutes=15))
    row = one_day(desk, FIVE)
    assert (row["horas_com_dados"], row["completo"]) == (23.75, False)
    assert (row["consumo_mwh"], row["consumo_mwm"]) == (Decimal("23.75"), 1)


def test_an_unknown_unit_is_named_and_no_row_is_printed(desk):
    desk.market.restate(HOURLY, 2, date(2021, 4, 1), changes={"quantidade/unidadeMedida": "BTU"})
    desk.run(desk.job(contracts=[1, 2], periods="2021-03-31..2021-04-01"))
    done = desk.command("totals", HOURLY)
    assert (done.exit_code, done.stdout) == (1, "")
    assert "contrato_id 2, nao_validados False at 2021-04-01T00:00:00-03:00" in done.stderr
    assert "'BTU'" in done.stderr
    assert len(harvester.totals(HOURLY, contracts=[1])) == 2


def test_two_rows_for_one_hour_are_named(desk):
    desk.market.add(HOURLY, 1, *hour(7), value="9.5")
    with pytest.raises(
        harvester.HarvesterError, match=r"contrato_id 1.* 2021-03-05T07:00.* 2 rows"
    ):
        one_day(desk, HOURLY)


def test_as_of_adds_up_the_rows_that_were_held_then(desk):
    before, seen = one_day(desk, HOURLY), datetime.now(ZONE)
    desk.market.restate(HOURLY, 1, value="2")
    desk.run(desk.job(contracts=[1], periods="2021-03-05"), refresh=True)
    assert one_day(desk, HOURLY)["mwh"] == 48 != before["mwh"]
    assert one_day(desk, HOURLY, as_of=seen) == before


def test_the_command_prints_csv_and_writes_the_formats_of_export(desk, held):
    command = ("totals", HOURLY, "--output", held, "--contracts", 2, "--periods", "2018-11")
    expected = harvester.totals(HOURLY, held, contracts=2, periods="2018-11")["mwh"].to_pylist()

    printed = desk.command(*command)
    for name in ("a.csv", "a.jsonl", "a.xlsx"):
        assert desk.command(*command, "--to", name).exit_code == 0

    assert printed.stderr == ""
    assert printed.stdout_bytes == (desk.folder / "a.csv").read_bytes()
    assert [Decimal(row["mwh"]) for row in csv.DictReader(io.StringIO(printed.stdout))] == expected
    lines = (desk.folder / "a.jsonl").read_text().splitlines()
    assert [json.loads(line, parse_float=Decimal)["mwh"] for line in lines] == expected
    headings, *rows = openpyxl.load_workbook("a.xlsx").active.values
    assert [row[headings.index("mwh")] for row in rows] == list(map(float, expected))
    assert ";719;719;0;true;" in desk.command(*command, "--excel-br").stdout


def test_a_terminals_table_fits_its_width_and_loses_no_column_with_values(held):
    rows = harvester.totals(FINAL, held, pontos=POINT)
    lines = list(table_lines(rows, 500, ["ponto_id", "intervalo_inicio"], 80))
    assert max(map(len, lines)) <= 80
    headings = {name for line in lines if line.startswith("ponto_id") for name in line.split()}
    assert headings == set(rows.column_names) - {"tipo_medicao"}
    assert lines[-1].startswith("The first 4 of 500 rows")


def test_no_rows_give_an_empty_table_with_the_same_columns(desk, held):
    empty = harvester.totals(FINAL, held, periods="2010")
    assert (len(empty), empty.schema) == (0, harvester.totals(FINAL, held).schema)
    done = desk.command("totals", FINAL, "--output", held, "--periods", "2010")
    assert (done.exit_code, done.stdout.strip()) == (0, ",".join(empty.column_names))


@pytest.mark.parametrize(
    ("arguments", "remedy"),
    [
        (["montantes_mensais"], "use montantes_modularizados"),
        (["medidas_finas"], "did you mean medidas_finais"),
        ([FINAL, "--by", "moth"], "did you mean month"),
        ([FINAL, "--unit", "BTU"], "use kWh, MWh or MWm"),
        (["pld_horario", "--unit", "MWh"], "leave it out"),
        ([FINAL, "--contracts", "1"], "filter by pontos"),
        ([FINAL, "--to", "a.pdf"], "must end in"),
    ],
)
def test_a_mistake_gets_a_remedy(desk, held, arguments, remedy):
    done = desk.command("totals", *arguments, "--output", held)
    assert done.exit_code == 2
    assert remedy in done.stderr
