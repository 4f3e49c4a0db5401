"""The synthetic datasets agree with each other, and can be revised."""

from datetime import date, datetime, timedelta
from decimal import Decimal
from statistics import correlation, fmean

import pytest

from harvester.sandbox import Market

HOURLY = "montantes_modularizados"
DAY = (date(2023, 5, 1), date(2023, 5, 2))


@pytest.fixture
def market():
    return Market()


def values(records):
    return [Decimal(record["quantidade"]["valor"]) for record in records]


@pytest.mark.parametrize(
    ("start", "end", "hours"),
    [
        (date(2018, 11, 1), date(2018, 12, 1), 719),
        (date(2019, 2, 1), date(2019, 3, 1), 673),
        (date(2015, 1, 1), date(2015, 2, 1), 744),
        (date(2035, 12, 1), date(2036, 1, 1), 744),
    ],
)
def test_hours_add_up_to_the_month_and_its_average(market, start, end, hours):
    hourly = values(market.truth(HOURLY, 1024568, start, end))
    assert len(hourly) == hours
    assert [sum(hourly)] == values(market.truth("montantes_mensais", 1024568, start, end))
    assert [sum(hourly) / hours] == values(market.truth("montantes_medios", 1024568, start, end))


@pytest.mark.parametrize(("contract", "months"), [(1, 12), (630002, 8)])
def test_months_add_up_to_the_year(market, contract, months):
    year = (date(2023, 1, 1), date(2024, 1, 1))
    monthly = values(market.truth("montantes_mensais", contract, *year))
    assert len(monthly) == months
    assert [sum(monthly)] == values(market.truth("montantes_anuais", contract, *year))


def test_regulated_kinds_know_nothing_of_free_contracts(market):
    assert market.truth("montantes_mensais", market.free_contracts, *DAY) == []
    assert len(market.truth("montantes_medios", market.free_contracts, *DAY)) == 4


def test_only_declared_modulation_has_hourly_amounts(market):
    contracts = [*market.all_contracts, 5, 6]
    averages = market.truth("montantes_medios", contracts, *DAY)
    flat = {int(r["contrato"]["id"]) for r in averages if r["tipo"]["nome"] == "FLAT"}
    hourly = {int(r["contrato"]["id"]) for r in market.truth(HOURLY, contracts, *DAY)}
    assert flat == set(market.all_flat_contracts) == {610007, 620004, 630003}
    assert hourly == {int(r["contrato"]["id"]) for r in averages} - flat


@pytest.mark.parametrize(
    ("contract", "start", "end", "years"),
    [
        (610008, date(2019, 1, 1), date(2020, 1, 1), [("2018", "2021-12-31")]),
        (
            610008,
            date(2021, 12, 1),
            date(2022, 2, 1),
            [("2018", "2021-12-31"), ("2022", "2025-12-31")],
        ),
        (630002, date(2023, 1, 1), date(2023, 5, 1), []),
    ],
)
def test_contractual_year_answers_for_its_supply_period(market, contract, start, end, years):
    assert years == [
        (r["periodoReferencia"]["ano"], r["montanteAnoContratual"]["periodoSuprimento"]["fim"][:10])
        for r in market.truth("montantes_ano_contratual", contract, start, end)
    ]


def test_hourly_prices_begin_in_april_2018(market):
    assert len(market.truth("pld_horario", None, date(2018, 3, 1), date(2018, 4, 2))) == 24


def test_amounts_not_yet_validated_differ(market):
    validated = values(market.truth(HOURLY, 1, *DAY))
    assert set(validated).isdisjoint(values(market.truth(HOURLY, 1, *DAY, nao_validados=True)))


@pytest.mark.parametrize("first", [date(2018, 2, 16), date(2018, 11, 4), date(2019, 2, 16)])
def test_five_minute_days_keep_standard_time_and_add_up_to_the_hours(market, first):
    day = (first, first + timedelta(days=1))
    fine = market.truth("medidas_cinco_minutos", market.medidores[1], *day)
    hourly = market.truth("medidas_finais", market.pontos[1], *day, hourly_standard_time=True)
    used = [Decimal(record["energiaAtiva"]["consumo"]["valor"]) for record in fine]
    assert fine[0]["data"] == f"{day[0]}T00:05:00-03:00"
    assert fine[-1]["data"] == f"{day[1]}T00:00:00-03:00"
    assert hourly[0]["periodo"]["fim"] == f"{day[0]}T00:00:00-03:00"
    assert [sum(used[n : n + 12]) for n in range(0, 288, 12)] == [
        Decimal(record["consumoAtivo"]) for record in hourly
    ]


def test_consumption_follows_contracted_energy(market):
    may = (date(2023, 5, 1), date(2023, 6, 1))
    readings = market.truth("medidas_finais", "SINTET3401-01", *may)
    used = [float(record["consumoAtivo"]) / 1000 for record in readings]
    bought = list(map(float, values(market.truth(HOURLY, 640002, *may))))
    assert sum(used) == pytest.approx(sum(bought), rel=0.05)
    assert correlation(used, bought) > 0.9


def test_weekly_price_is_the_mean_of_the_hours(market):
    week = (date(2023, 5, 6), date(2023, 5, 13))
    (weekly,) = market.truth("pld_semanal", None, *week)
    hours = [item["valores"]["valor"][0] for item in market.truth("pld_horario", None, *week)]
    mean = next(v for v in weekly["valores"]["valor"] if v["tipo"] == "MEDIA_SEMANAL")
    assert weekly["vigencia"]["fim"] == "2023-05-12T00:00:00-03:00"
    assert "patamar" not in mean
    assert float(mean["valor"]["valor"]) == pytest.approx(
        fmean(float(hour["valor"]["valor"]) for hour in hours), abs=0.01
    )


def test_participants_include_the_awkward_identifications(market):
    companies = [record["parte"]["pessoaJuridica"] for record in market.truth("participantes")]
    identified = [c["identificacoes"] for c in companies if "identificacoes" in c]
    cnpjs = {identity["identificacao"][0]["numero"] for identity in identified}
    assert len(cnpjs) == len(companies) - 1
    assert {len(cnpj) for cnpj in cnpjs} == {14}
    assert any(cnpj.startswith("00") for cnpj in cnpjs)
    assert not all(cnpj.isdigit() for cnpj in cnpjs)


@pytest.mark.parametrize("years", [(2018, 2020), (2023, 2025)])
def test_default_profile_has_something_in_every_core_register(market, years):
    start, end = (date(year, 1, 1) for year in years)
    for dataset, ids in {
        "parcelas_ativo": market.ativos,
        "parcelas_contrato": market.contracts,
        "parcelas_proinfa": market.proinfa_parcelas,
        "parcelas_usina": market.usinas,
        "parcelas_carga": market.cargas,
        "modelagens": market.ativos,
    }.items():
        assert market.truth(dataset, ids, start, end, market.profile), dataset


def test_revisions_touch_only_the_rows_chosen(market):
    before = values(market.truth(HOURLY, [1, 2], *DAY))
    market.restate(HOURLY, 1, datetime.fromisoformat("2023-05-01T00:00"), value="1.5")
    market.withdraw(HOURLY, 1, datetime.fromisoformat("2023-05-01T01:00"))
    market.add(HOURLY, 2, datetime.fromisoformat("2023-05-01T23:00"), value=9)
    assert values(market.truth(HOURLY, [1, 2], *DAY)) == [Decimal("1.5"), *before[2:], 9]
    market.restore()
    assert values(market.truth(HOURLY, [1, 2], *DAY)) == before


def test_registers_and_readings_can_be_revised(market):
    market.restate("parcelas_usina", 3103, changes={"status/descricao": "Inativo"})
    market.withdraw("medidas_finais", market.pontos[0], DAY[0])
    plants = market.truth("parcelas_usina", market.usinas, *DAY)
    assert [plant["status"]["descricao"] for plant in plants] == ["Ativo", "Inativo"]
    assert len(market.truth("medidas_finais", market.pontos[:2], *DAY)) == 24
