"""jobs/portfolio.yaml and the query in docs/portfolio.md, against the sandbox's truth."""

import re
import runpy
from collections import Counter
from datetime import date, datetime
from decimal import Decimal
from pathlib import Path

import duckdb
import pytest
from ruamel.yaml import YAML

from harvester.catalog import DATASETS
from harvester.job.loader import load_job
from harvester.job.model import Discovered
from tests.catalog.records import assert_rows_are
from tests.support.desk import BRISK

ROOT = Path(__file__).parents[2]
JOB = ROOT / "jobs" / "portfolio.yaml"
# Each profile with a load: the contracts that it buys, its points and its submarket.
CONSUMERS = {
    71001: ([610001, 610002, 610007], ["SINTET3102-01"], 1),
    72001: ([620001, 620002, 620004], ["SINTET3201-01", "SINTET3201-02"], 1),
    72002: ([620003], ["SINTET3202-01"], 2),
    74001: ([640001, 640002], ["SINTET3401-01"], 2),
    75001: ([650001], ["SINTET3501-01"], 4),
}


FOR_THE_QUERY = (
    *("representados", "perfis", "contratos", "montantes_modularizados", "montantes_medios"),
    *("parcelas_ativo", "parcelas_carga", "topologias", "pontos_medicao", "medidas_finais"),
    "pld_horario",
)


def harvest(desk, periods, only=DATASETS):
    """The job as shipped, over a shorter period, from the test's own sandbox."""
    job = YAML(typ="base").load(JOB.read_text(encoding="utf-8"))
    del job["environment"]
    job["datasets"] = [e for e in job["datasets"] if (e if isinstance(e, str) else min(e)) in only]
    if "medidores" not in only:
        del job["medidores"]
    result = desk.run({**job, **BRISK, "periods": periods})
    assert (result.failures, result.warnings) == ([], [])


def test_the_job_has_every_dataset_and_no_id():
    job = load_job(JOB)
    assert job.environment == "sandbox"
    assert {task.dataset.name for task in job.tasks} == set(DATASETS)
    assert all(isinstance(ids, Discovered) for task in job.tasks for ids in task.lists.values())
    assert not any(each.perfil for each in (job, *job.tasks))


@pytest.mark.slow
def test_the_job_harvests_the_whole_book(desk):
    harvest(desk, "2024-06-30")
    market, day = desk.market, (date(2024, 6, 30), date(2024, 7, 1))
    agents = [market.agent, *market.represented_agents]
    for datasets, ids in [
        (("montantes_modularizados", "montantes_medios"), market.all_contracts),
        (("montantes_mensais", "montantes_anuais", "parcelas_contrato"), market.all_contracts),
        (("montantes_ano_contratual", "montantes_obrigacao_entrega"), market.all_contracts),
        (("parcelas_usina", "parcelas_carga", "topologias"), market.all_ativos),
        (("expressoes_contabeis", "modelagens"), set(market.all_ativos) - {3304}),  # Left in 2021.
        (("medidas_finais", "medidas_consolidadas"), market.all_pontos),
        (("medidas_cinco_minutos",), [row["medidor_id"] for row in desk.rows("medidores")]),
        (("participantes", "perfis", "ativos"), agents),
        (("pontos_medicao",), market.profiles),
    ]:
        for dataset in datasets:
            assert_rows_are(desk.table(dataset), dataset, market.truth(dataset, ids, *day))
    assert_rows_are(desk.table("contratos"), "contratos", market.truth("contratos", None, *day))
    for dataset in ("resultados_relatorio", "resultados_acronimo"):
        assert {row["agente_id"] for row in desk.rows(dataset)} == set(agents)


def by_hour(records, time, value):
    totals = Counter()
    for record in records:
        totals[datetime.fromisoformat(time(record)).timestamp()] += Decimal(value(record))
    return totals


def is_in_force(period, hour):
    start, end = (datetime.fromisoformat(period[edge]).timestamp() for edge in ("inicio", "fim"))
    return start <= hour < end


def documented(page, language):
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)[-1]


def true_balances(market, *days):
    for profile, (contracts, points, submarket) in CONSUMERS.items():
        bought = by_hour(
            market.truth("montantes_modularizados", contracts, *days),
            lambda record: record["periodoReferencia"]["inicio"],
            lambda record: record["quantidade"]["valor"],
        )
        used = by_hour(
            market.truth("medidas_finais", points, *days),
            lambda record: record["periodo"]["fim"],
            lambda record: record["consumoAtivo"],
        )
        prices = by_hour(
            market.truth("pld_horario", None, *days),
            lambda record: record["vigencia"]["inicio"],
            lambda record, at=submarket - 1: record["valores"]["valor"][at]["valor"]["valor"],
        )
        flat = market.truth(
            "montantes_medios", set(contracts) & {*market.all_flat_contracts}, *days
        )
        for hour, price in sorted(prices.items()):
            bought[hour] += sum(
                Decimal(average["quantidade"]["valor"])
                for average in flat
                if is_in_force(average["periodoVigencia"], hour)
            )
            mwh = used[hour] / 1000
            yield profile, hour, bought[hour], mwh, price, (bought[hour] - mwh) * price


@pytest.mark.parametrize(
    ("periods", "days", "hours"),
    [
        ("2019-02-16..2019-02-17", (date(2019, 2, 16), date(2019, 2, 18)), 49),
        # Ativo 3102's parcela begins a second vigência with the year.
        ("2023-12-31..2024-01-01", (date(2023, 12, 31), date(2024, 1, 2)), 48),
    ],
)
@pytest.mark.slow
def test_the_documented_query_gives_each_hours_balance(desk, monkeypatch, periods, days, hours):
    harvest(desk, periods, FOR_THE_QUERY)
    query = documented("portfolio.md", "sql")
    monkeypatch.chdir(desk.output)
    with duckdb.connect() as connection:
        rows = connection.sql(query).to_arrow_table().drop_columns(["ano", "mes"]).to_pylist()
    expected = list(true_balances(desk.market, *days))
    assert len(rows) == len(expected) == hours * len(CONSUMERS)
    for row, (profile, hour, *figures) in zip(rows, expected, strict=True):
        assert (row.pop("perfil_id"), row.pop("intervalo_inicio").timestamp()) == (profile, hour)
        assert list(map(float, row.values())) == pytest.approx(list(map(float, figures)), abs=1e-6)


@pytest.mark.slow
def test_the_documented_query_gives_no_balance_for_an_hour_that_lacks_a_reading(desk, monkeypatch):
    (flagged, (_, points, _)), (stalled, (_, others, _)) = list(CONSUMERS.items())[:2]
    desk.market.restate("medidas_finais", points[0], date(2024, 5, 1), changes={"status": "HIF"})
    desk.behaviour.stalled_points = {others[0]: date(2024, 5, 2)}
    harvest(desk, "2024-05-01..2024-05-02", FOR_THE_QUERY)
    monkeypatch.chdir(desk.output)
    with duckdb.connect() as connection:
        rows = connection.sql(documented("portfolio.md", "sql")).to_arrow_table().to_pylist()

    hours = [(row["perfil_id"], row["intervalo_inicio"].timestamp(), row) for row in rows]
    first = min(hour for _, hour, _ in hours)
    unknown = [(id, (at - first) // 86400) for id, at, row in hours if row["balance_brl"] is None]
    assert len(rows) == 48 * len(CONSUMERS)
    assert sorted(unknown) == sorted([(flagged, 0), (stalled, 1)] * 24)


@pytest.mark.slow
def test_the_documented_estimate_meets_the_settled_figure(desk, monkeypatch):
    job = YAML(typ="base").load(documented("settlement.md", "yaml"))
    assert desk.run({**job, **BRISK}).complete
    monkeypatch.chdir(desk.output)
    Path("balance.sql").write_text(documented("portfolio.md", "sql"), encoding="utf-8")
    Path("compare.py").write_text(documented("settlement.md", "python"), encoding="utf-8")
    rows = runpy.run_path("compare.py")["comparison"].to_arrow_table().to_pylist()
    assert [(row["perfil_id"], row["ano"], row["mes"]) for row in rows] == [
        (72001, 2024, 5),
        (72002, 2024, 5),
    ]
    assert all(abs(row["difference_brl"]) <= 0.01 < abs(row["settled_brl"]) for row in rows)
