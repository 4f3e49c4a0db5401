"""Settlement results: how they are asked for and written, and that they follow from the market."""

import csv
from collections import Counter
from datetime import date, datetime, timedelta
from decimal import Decimal

import pytest

from harvester.sandbox import Behaviour, Market

REPORTS, ACRONYMS = "resultados_relatorio", "resultados_acronimo"
MAY = (date(2024, 5, 1), date(2024, 6, 1))
EVENT = 202405001000
AGENT = {"CODIGO_AGENTE": 520}


def report(quadro=251, parameters=AGENT, event=EVENT, id=51):
    listed = [{"nome": name, "valor": value} for name, value in parameters.items()]
    return "listarResultadoRelatorio", {
        "eventoContabil": {"codigo": event},
        "quadro": {"id": quadro, "parametros": {"parametro": listed}},
        "relatorio": {"id": id},
    }


def acronyms(ids, profiles=(71001,), agent=510, event=EVENT, **conditions):
    listed = [{"nome": name, "valor": value} for name, value in conditions.items()]
    search = {"parametroPesquisa": {"condicoes": {"codicao": listed}}} if conditions else {}
    return "listarResultado", {
        "acronimos": {"acronimo": [{"id": id, **search} for id in ids]},
        "agentes": {"agente": {"codigo": agent}},
        "eventoContabil": {"codigo": event},
        "participantesMercado": {"participanteMercado": [{"codigo": code} for code in profiles]},
    }


def lines(records):
    paths = ("/valores/valor", "/valores/valor/Item")
    return [text for record in records for path, text in record if path in paths]


def cells(records):
    return list(csv.reader(lines(records), quotechar="'"))


def named(rows):
    return [dict(zip(row["cabecalho"], row["celulas"], strict=True)) for row in rows]


def summary(market, agent, **filters):
    return named(market.truth(REPORTS, agent, relatorios="SUM001", quadros="Q1", **filters))


def codes(market, year, month):
    listed = market.truth("eventos_contabeis", None, date(year, month, 1), date(year, month, 2))
    return [int(record["eventoContabil"]["codigo"]) for record in listed]


def prices_by_hour(market, start, end):
    items = market.truth("pld_horario", None, start, end)
    return [[Decimal(v["valor"]["valor"]) for v in item["valores"]["valor"]] for item in items]


def estimate(market, profile, submarket):
    """A profile's balance in May, from the datasets that a user would harvest."""
    flows = []
    for role, sign in (("COMPRADOR", 1), ("VENDEDOR", -1)):
        for contract in market.truth("contratos", profile, *MAY, papel=role):
            amounts = market.truth("montantes_modularizados", contract["id"], *MAY)
            amounts = amounts or market.truth("montantes_medios", contract["id"], *MAY) * 744
            flows.append((submarket, [sign * Decimal(a["quantidade"]["valor"]) for a in amounts]))
    for parcela in market.truth("parcelas_ativo", None, *MAY, perfis=profile):
        ativo = parcela["ativoMedicao"]["codigo"]
        owners = len(market.truth("parcelas_ativo", ativo, *MAY))
        for topology in market.truth("topologias", ativo, *MAY):
            point = topology["ativoMedicao"]["pontos"]["pontoMedicao"][0]["codigo"]
            readings = market.truth("medidas_finais", point, *MAY)
            net = [Decimal(r["geracaoAtiva"]) - Decimal(r["consumoAtivo"]) for r in readings]
            flows.append((int(parcela["submercado"]["id"]), [kwh / 1000 / owners for kwh in net]))
    prices = prices_by_hour(market, *MAY)
    energy = sum(sum(hours) for _, hours in flows)
    return energy, sum(
        mwh * price[where - 1]
        for where, hours in flows
        for mwh, price in zip(hours, prices, strict=True)
    )


@pytest.mark.parametrize(
    ("agent", "profile", "submarket"), [(510, 71001, 1), (520, 72001, 1), (530, 73001, 3)]
)
def test_settled_balance_follows_from_amounts_readings_and_prices(agent, profile, submarket):
    market = Market()
    energy, money = estimate(market, profile, submarket)
    row = summary(market, agent, eventos=EVENT)[0]
    values = {
        id: [
            Decimal(row["celulas"][0])
            for row in market.truth(ACRONYMS, agent, eventos=EVENT, acronimos=id, perfis=profile)
        ]
        for id in (39, 99)
    }
    assert [Decimal(row["RESULTADO (R$)"])] == values[99] == [round(money, 2)]
    assert Decimal(row["BALANÇO (MWh)"]) == sum(values[39]) == energy


def test_other_reports_follow_from_the_summary():
    market = Market()
    rows = summary(market, 520, eventos=EVENT)
    balance = sum(Decimal(row["RESULTADO (R$)"]) for row in rows)
    due, guarantee, reserve = (
        named(market.truth(REPORTS, 520, *MAY, relatorios=name))
        for name in ("LFN001", "GFN001", "LFRES001")
    )
    assert Decimal(due[0]["TOTAL A LIQUIDAR (R$)"]) == balance != 0
    assert Decimal(guarantee[0]["DÉBITO (R$)"]) == max(0, -balance)
    assert [row["CONSUMO (MWh)"] for row in reserve] == [row["CONSUMO (MWh)"] for row in rows]


@pytest.mark.parametrize(
    ("request_", "dataset", "id", "value"),
    [
        (acronyms([3], CD_CNTR=610001), "montantes_modularizados", 610001, None),
        (
            acronyms([26], NU_SEQL_PARC_ATIV=41011),
            "medidas_finais",
            "SINTET3101-01",
            "geracaoAtiva",
        ),
        (acronyms([96]), "medidas_finais", "SINTET3102-01", "consumoAtivo"),
    ],
)
def test_hourly_acronym_is_the_markets_series(sandbox, client, request_, dataset, id, value):
    sandbox.behaviour.apostrophes = "doubled"
    assert [Decimal(row[0]) for row in cells(client.harvest(*request_))] == [
        Decimal(record[value]) / 1000 if value else Decimal(record["quantidade"]["valor"])
        for record in sandbox.market.truth(dataset, id, *MAY)
    ]


def test_hours_before_2021_are_settled_at_the_weekly_price():
    market, saturday = Market(), date(2020, 2, 1)
    hours = market.truth(ACRONYMS, 510, eventos=202002001000, acronimos=140, submercado="SUL")
    (week,) = market.truth("pld_semanal", None, saturday, saturday + timedelta(days=7))
    blocks = [
        v for v in week["valores"]["valor"] if "patamar" in v and v["submercado"]["nome"] == "SUL"
    ]
    assert {row["celulas"][0] for row in hours[:168]} == {v["valor"]["valor"] for v in blocks}


@pytest.mark.parametrize(("edge", "first"), [("start", "00"), ("end", "01")])
def test_acronyms_hours_are_distinct_across_a_clock_change(sandbox, client, edge, first):
    sandbox.behaviour.acronym_hour = edge
    hours = [row[-4] for row in cells(client.harvest(*acronyms([96], event=201902001000)))]
    assert hours[0] == f"01/02/2019 {first}:00:00 -02:00"
    assert len({datetime.strptime(hour, "%d/%m/%Y %H:%M:%S %z") for hour in hours}) == 673


def test_events_are_of_past_months_and_some_are_listed_twice_or_run_again():
    market = Market()
    assert len(codes(market, 2024, 5)) == len(set(codes(market, 2024, 5))) == 5
    assert Counter(codes(market, 2024, 6))[202406001000] == 2
    assert {202403001000, 202403001001} < set(codes(market, 2024, 3))
    assert codes(market, 2049, 1) == []


def test_rerun_stands_beside_the_unchanged_original():
    market = Market()
    before = summary(market, 520, eventos=202403001001)
    assert [market.rerun(2024, 3), market.rerun(2024, 3, kind=10)] == [202403001002, 202403010001]
    assert {202403001002, 202403010001} < set(codes(market, 2024, 3))
    runs = [summary(market, 520, eventos=202403001000 + run) for run in range(3)]
    assert runs[1] == before
    assert len({rows[0]["RESULTADO (R$)"] for rows in runs}) == 3
    with pytest.raises(ValueError, match="2049-01 has no event"):
        market.rerun(2049, 1)


def test_ids_and_headings_change_between_2023_and_2024(sandbox, client):
    def ids(event):
        listed = client.harvest("listarRelatorio", {"eventoContabil": {"codigo": event}})
        return [(dict(record)["/id"], dict(record)["/quadros/quadro/id"]) for record in listed]

    assert [ids(202312001000), ids(202401001000), ids(202401009000)] == [
        [("8", "31")],
        [("51", "251")],
        [],
    ]
    old, new = (summary(sandbox.market, 510, eventos=e)[0] for e in (202312001000, 202401001000))
    assert set(new) - set(old) == {"ENCARGOS (R$)"}
    assert list(old) != [heading for heading in new if heading in old]
    sandbox.behaviour.report_versions = "all"
    assert ids(202401001000) == [("8", "31"), ("51", "251")]


@pytest.mark.parametrize(
    ("request_", "outcome"),
    [
        (report(), "ok"),
        (report(31, id=8), "3001"),
        (report(event=202405001001), "3001"),
        (report(event=202413001000), "3001"),
        (report(parameters={}), "3001"),
        (report(parameters={"CODIGO_AGENTE": ""}), "3001"),
        (report(parameters={"CODIGO_AGENTE": 72001}), "3001"),
        (report(parameters={"CODIGO_AGENTE": 590}), "3001"),
        (report(parameters={**AGENT, "CODIGO_EVENTO_CONTABIL": EVENT}), "3001"),
        (report(265, event=202405098000, id=55), "3001"),
        ((report()[0], dict(reversed(report()[1].items()))), "2002"),
        (acronyms(range(201, 221), range(71001, 71021)), "ok"),
        (acronyms([99, *range(201, 221)]), "3006"),
        (acronyms([99], range(71001, 71022)), "3006"),
        (acronyms(range(231, 236)), "ok"),
        (acronyms([39, *range(231, 236)]), "3006"),
        (acronyms([96, 96]), "3006"),
        (acronyms([96], [72001, 72002], 520), "3006"),
        (acronyms([39, 99]), "3006"),
        (acronyms([3]), "3006"),
        (acronyms([3], NM_SMER="SUL"), "3006"),
        (acronyms([99], CD_CNTR=610001), "3006"),
        (acronyms([99], []), "3006"),
        (acronyms([3], CD_CNTR=610007), "ok"),
        (acronyms([3], CD_CNTR=620001), "3001"),
        (acronyms([99], [510]), "3001"),
        (acronyms([99], [72001]), "3001"),
        (acronyms([99], event=202405010000), "3001"),
        (acronyms([9999]), "3001"),
        (("listarDivulgacaoEventoContabil", {}), "3006"),
        (("obterPontoMedicao", {"pontoMedicao": {"codigo": "SINTET3201-01"}}), "3001"),
    ],
)
def test_request_gets_its_outcome(client, request_, outcome):
    assert client.ask(*request_).outcome == outcome


@pytest.mark.parametrize(("way", "rows"), [("either", [4, 4]), ("agent", [4, 0]), ("bare", [0, 4])])
def test_quadro_of_the_event_alone_takes_the_agent_or_not(sandbox, client, way, rows):
    sandbox.behaviour.event_only_quadro = way
    assert [len(lines(client.harvest(*report(250, sent)))) for sent in (AGENT, {})] == rows


def test_report_pages_count_rows_and_each_repeats_the_header(sandbox, client):
    sandbox.behaviour = Behaviour(apostrophes="doubled", max_page_size=4, oversize_page="cut")
    pages = client.harvest(*report())
    truth = sandbox.market.truth(REPORTS, 520, eventos=EVENT, quadros="Q3")
    assert cells(pages) == [row["celulas"] for row in truth]
    assert truth[0] == truth[1]
    assert [dict(page)["/cabecalho"] for page in pages] == [
        "'" + "','".join(truth[0]["cabecalho"]) + "'"
    ] * 2
    assert sandbox.requests[0].ids == (520, EVENT)


def test_agent_left_out_of_a_rerun_gets_a_header_and_no_rows(client):
    reply = client.ask(*report(249, {"CODIGO_AGENTE": 540}, 202408001001))
    assert (lines(reply.records), reply.text("quantidadeTotalItens")) == ([], "0")
    assert "RESULTADO" in reply.text("cabecalho")


@pytest.mark.parametrize(("counted", "total"), [("acronyms", "3"), ("rows", "7")])
def test_acronym_pages_count_acronyms_or_rows(sandbox, client, counted, total):
    sandbox.behaviour = Behaviour(acronym_paging=counted, apostrophes="doubled")
    request = acronyms([21, 99, 30])
    truth = sandbox.market.truth(ACRONYMS, 510, eventos=EVENT, acronimos=[21, 99, 30])
    assert client.ask(*request, size=2).text("quantidadeTotalItens") == total
    assert cells(client.harvest(*request, size=2)) == [row["celulas"] for row in truth]
    assert dict(client.harvest(*request)[0])["/nomes/nome"].startswith("'FT_F_DISP', 'CODIGO_")


@pytest.mark.parametrize("request_", [report(), acronyms([21])], ids=["report", "acronym"])
def test_switches_change_how_rows_are_written(sandbox, client, request_):
    def served(**switches):
        sandbox.behaviour = Behaviour(
            **{"apostrophes": "doubled", "acronym_paging": "rows"} | switches
        )
        return client.harvest(*request_, size=2)

    plain = cells(served())
    assert any("D'" in line and "D''" not in line for line in lines(served(apostrophes="raw")))
    assert cells(served(pretty=True, comments=True, other_prefixes=True)) == plain
    assert cells(served(unstable_order="boundary"))[2] == plain[1]
    assert "N/D" in cells(served(unfit_value=True))[0]
    for ragged, more in (("short", -1), ("long", 1)):
        first, *rest = cells(served(ragged_row=ragged))
        assert (len(first), rest) == (len(plain[0]) + more, plain[1:])


def test_results_and_events_can_be_revised(sandbox, client):
    market = sandbox.market
    market.restate(REPORTS, 520, MAY[0], value="1.23", where={"quadro": "Q1", "evento": EVENT})
    market.withdraw(REPORTS, 520, where={"quadro": "Q3"})
    market.restate(ACRONYMS, 510, changes={"celulas/0": "4.5"})
    market.withdraw("eventos_contabeis", EVENT, MAY[0])
    assert [row[-1] for row in cells(client.harvest(*report(249)))] == ["1.23"] * 2
    assert "1.23" not in summary(market, 520, eventos=202405098000)[0].values()
    assert client.ask(*report()).text("quantidadeTotalItens") == "0"
    assert cells(client.harvest(*acronyms([99])))[0][0] == "4.5"
    assert EVENT not in codes(market, 2024, 5)


def test_point_lists_its_meters_and_each_has_readings(sandbox, client):
    market, day = sandbox.market, (MAY[0], date(2024, 5, 2))
    points = market.truth("medidores", market.pontos)
    meters = [meter["codigo"] for point in points for meter in point["medidores"]["medidor"]]
    assert sorted(meters) == sorted(market.medidores + market.backup_medidores)
    main, backup = (market.truth("medidas_cinco_minutos", meter, *day) for meter in meters[:2])
    assert len(backup) == 288
    assert backup[0]["energiaAtiva"] != main[0]["energiaAtiva"]
    assert market.truth("medidas_cinco_minutos", "SINTET3102-01R", *day) == []
    assert market.truth("medidores", "SINTET3501-01") == []


def test_obtaining_a_point_can_fail_while_listing_them_works(sandbox, client):
    sandbox.behaviour.obter_ponto_fails = True
    point = {"pontoMedicao": {"codigo": Market.pontos[0]}}
    assert client.ask("obterPontoMedicao", point).outcome == "4001"
    assert client.ask("listarPontoMedicao", {}).outcome == "ok"
