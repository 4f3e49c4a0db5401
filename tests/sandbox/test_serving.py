"""What is served is the market's truth, by each service's own conventions."""

import json
from datetime import date, datetime

import pytest

from harvester.sandbox import Market, Sandbox
from tests.sandbox.client import Client, amounts, flat, period, readings

JULY = period("2019-07-01", "2019-08-01")
OWNER = {"tipoRelacionamento": {"nome": "PROPRIETARIO"}}
POINT, METER = Market.pontos[1], Market.medidores[1]


def july_amounts(kind, end="2019-08-01"):
    return [610003, 7], {}, *amounts([610003, 7], "2019-07-01", end, kind)


def parcelas_of(ativo):
    return {"parcelaAtivo": {"ativoMedicao": {"numero": ativo}, "vigencia": JULY}, **OWNER}


def prices(kind, start="2019-07-01", end="2019-07-31"):
    item = {"vigencia": period(start, end), "valores": {"valor": {"tipo": kind}}}
    return "listarPLD", {"plds": {"m:pld": item}}


# Dataset: ids and filters for `truth`, then the request that should give the same.
CASES = {
    "montantes_modularizados": july_amounts("MODULARIZADO", "2019-07-31T23:00:00"),
    "montantes_medios": july_amounts("MEDIO"),
    "montantes_mensais": july_amounts("ENERGIA_MENSAL"),
    "montantes_anuais": july_amounts("ENERGIA_ANUAL"),
    "montantes_ano_contratual": july_amounts("ANO_CONTRATUAL"),
    "montantes_obrigacao_entrega": july_amounts("OBRIGACAO_ENTREGA"),
    "parcelas_ativo": (
        3101,
        {},
        "listarParcelaAtivo",
        {"codigoMae": Market.codigos_mae[0], "periodoReferencia": JULY},
    ),
    "parcelas_contrato": (
        610004,
        {},
        "listarParcelaAtivo",
        {
            "listarContratosAssociados": "true",
            "periodoReferencia": JULY,
            "contrato": {"id": 610004},
        },
    ),
    "parcelas_proinfa": (
        Market.proinfa_parcelas,
        {},
        "listarParcelaAtivo",
        {
            "listarContratosProinfa": "true",
            "periodoReferencia": JULY,
            "contrato": {"tipo": {"codigo": "PROINFA"}},
        },
    ),
    "parcelas_usina": (3101, {}, "listarParcelaUsina", parcelas_of(3101)),
    "parcelas_carga": (3102, {}, "listarParcelaCarga", parcelas_of(3102)),
    "participantes": (
        None,
        {"classe": 12},
        "listarParticipanteMercado",
        {"classe": {"codigo": 12}, "periodoReferencia": {"inicio": JULY["inicio"]}},
    ),
    "modelagens": (
        Market.ativos,
        {"situacao": "FINALIZADAS"},
        "listarModelagemAtivo",
        {
            "situacaoModelagem": {"identificador": "FINALIZADAS"},
            "tipoRelacionamento": {"id": "PROPRIETARIO"},
        },
    ),
    "contratos": (71001, {"ambiente": "LIVRE"}, "listarContrato", {"periodoReferencia": JULY}),
    "representados": (None, {}, "listarRepresentacao", {}),
    "perfis": (
        520,
        {},
        "listarPerfilParticipanteMercado",
        {"perfilParticipanteMercado": {"participanteMercado": {"codigo": 520}}},
    ),
    "ativos": (
        530,
        {"tipo": "USINA"},
        "listarAtivoMedicao",
        {
            "ativoMedicao": {
                "tipo": {"descricao": "USINA"},
                "vigencia": {"inicio": JULY["inicio"]},
                "parcelasAtivo": {"parcelaAtivo": {"participanteMercado": {"codigo": 73001}}},
            }
        },
    ),
    "expressoes_contabeis": (
        3101,
        {"tipo": "SUB_EXPRESSAO"},
        "listarExpressaoContabil",
        {
            "parcelaAtivo": {"numeroSequencial": 41011},
            "periodoVigencia": JULY,
            "tipo": {"nome": "SUB_EXPRESSAO"},
            **OWNER,
        },
    ),
    "topologias": (
        3101,
        {},
        "listarTopologia",
        {"parcelaAtivo": {"ativoMedicao": {"numero": 3101}}, "periodo": JULY, **OWNER},
    ),
    "pontos_medicao": (71001, {}, "listarPontoMedicao", {}),
    "medidas_finais": (POINT, {}, *readings("FINAL", POINT)),
    "medidas_consolidadas": (POINT, {}, *readings("CONSOLIDADA", POINT)),
    "medidas_faltantes": (METER, {}, *readings("FALTANTES", METER)),
    "medidas_cinco_minutos": (
        METER,
        {"end": date(2019, 7, 2)},
        "listarMedidaCincoMinutos",
        {"dataReferencia": JULY["inicio"], "medidor": {"codigo": METER}},
    ),
    "pld_horario": (None, {}, *prices("HORARIO")),
    "pld_semanal": (None, {}, *prices("SEMANAL")),
    "medidores": (POINT, {}, "obterPontoMedicao", {"pontoMedicao": {"codigo": POINT}}),
    "eventos_contabeis": (
        None,
        {},
        "listarDivulgacaoEventoContabil",
        {
            "divulgacaoEventoContabil": {
                "eventoContabil": {"periodoReferencia": {"mesAno": "2019-07"}}
            }
        },
    ),
    "relatorios": (
        201907098000,
        {},
        "listarRelatorio",
        {"eventoContabil": {"codigo": 201907098000}},
    ),
    "acronimos": (None, {}, "listarAcronimo", {}),
}


@pytest.mark.parametrize("dataset", [name for name in Market.datasets if "resultados" not in name])
def test_pages_add_up_to_the_truth(sandbox, client, dataset):
    ids, filters, action, body = CASES[dataset]
    july = {"start": date(2019, 7, 1), "end": date(2019, 8, 1)}
    truth = sandbox.market.truth(dataset, ids, **july | filters)
    assert truth
    assert client.harvest(action, body, size=97) == [flat(record) for record in truth]
    assert {arrival.dataset for arrival in sandbox.requests} == {dataset}


def test_hourly_pages_run_across_months_and_clock_changes(sandbox, client):
    truth = sandbox.market.truth("montantes_modularizados", 3, date(2018, 10, 30), date(2019, 3, 1))
    served = client.harvest(*amounts([3], "2018-10-30", "2019-02-28T23:00:00"), size=500)
    assert served == [flat(record) for record in truth]


def test_fim_is_inclusive_for_final_readings_alone(client):
    replies = [
        client.ask(*readings(kind, POINT, end="2019-07-02")) for kind in ("FINAL", "CONSOLIDADA")
    ]
    assert [len(reply.records) for reply in replies] == [25, 24]
    assert replies[0].text("paginacao") is None


def test_week_across_the_edge_of_the_period_is_left_out(client):
    assert len(client.harvest(*prices("SEMANAL", "2019-07-06", "2019-07-19"))) == 2
    assert client.ask(*prices("SEMANAL", "2019-07-07", "2019-07-18")).outcome == "3001"


def test_clients_data_answers_only_under_the_clients_profile(client):
    for request in [
        ("listarParcelaCarga", parcelas_of(3201)),
        readings("FINAL", "SINTET3201-01"),
        amounts([620001]),
    ]:
        assert client.ask(*request).outcome == "3001"
        assert client.ask(*request, profile=72001).outcome == "ok"


def test_contracts_are_filtered_by_environment_and_role(client):
    def ids(before=(), **after):
        body = {**dict(before), "periodoReferencia": JULY, **after}
        return [int(dict(record)["/id"]) for record in client.harvest("listarContrato", body)]

    assert ids() == [610001, 610002, 610004, 610007]
    assert ids(papel="VENDEDOR") == [610004]
    assert ids({"ambienteContratacao": {"nome": "REGULADO"}}) == [610003, 610005, 610008]


def test_log_tells_what_was_asked(sandbox, client):
    reply = client.ask(*amounts([5, 6]), page=2, size=30)
    (arrival,) = sandbox.requests
    assert (arrival.service, arrival.profile, arrival.ids) == ("MontanteEnergia", 71001, (5, 6))
    assert (arrival.page, arrival.page_size, arrival.rows, arrival.outcome) == (2, 30, 18, "ok")
    assert arrival.end == datetime.fromisoformat("2019-01-01T23:00:00")
    assert arrival.transaction_id == reply.text("transactionId")
    published = client.send("GET", "/_sandbox/arrivals").body
    assert json.loads(published)["outcomes"] == {"ok": 1}
    assert sandbox.behaviour.password not in published.decode() + repr(arrival)


def test_bounded_log_keeps_the_latest_and_exit_leaves_nothing_behind():
    with Sandbox(log_limit=2) as sandbox:
        client = Client(sandbox)
        for contract in (1, 2, 3):
            client.ask(*amounts([contract]))
    client.connection.close()
    assert [arrival.ids for arrival in sandbox.requests] == [(2,), (3,)]
    assert not sandbox.certificates.directory.exists()
