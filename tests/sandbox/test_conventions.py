"""What CCEE's descriptions say of each operation, and the switches for what they leave open."""

from decimal import Decimal

import pytest

from harvester.sandbox import Behaviour
from tests.sandbox.client import amounts, period, readings

LOAD = "SINTET3102-01"
REGULATED = {"ambienteContratacao": {"nome": "REGULADO"}}


def texts(records, path):
    return [text for record in records for name, text in record if name == path]


def test_ativos_are_asked_by_profile_and_an_agents_code_finds_a_strangers(client):
    def plants(code):
        owner = {"parcelaAtivo": {"participanteMercado": {"codigo": code}}}
        body = {"ativoMedicao": {"tipo": {"descricao": "USINA"}, "parcelasAtivo": owner}}
        return texts(client.harvest("listarAtivoMedicao", body), "/codigo")

    assert [plants(code) for code in (71001, 510, 530)] == [["3101", "3103"], ["3951"], []]


def test_sigla_matches_any_part_in_any_case(client):
    found = client.harvest("listarParticipanteMercado", {"sigla": "ecelag"})
    assert texts(found, "/codigo") == ["540"]


def test_regulated_contracts_are_public(client):
    theirs = {"periodoReferencia": period(), "perfis": {"perfil": {"id": 79001}}}
    assert "690001" in texts(client.harvest("listarContrato", REGULATED | theirs), "/id")
    assert client.ask("listarContrato", theirs).outcome == "2001"
    assert client.ask(*amounts([690001])).outcome == "ok"


def test_topology_answers_to_the_influenced_concessionaire(client):
    def outcome(relationship):
        asset = {"ativoMedicao": {"numero": 3401}}
        body = {"parcelaAtivo": asset, "tipoRelacionamento": {"nome": relationship}}
        return client.ask("listarTopologia", body).outcome

    assert (outcome("CONCESSIONARIO_INFLUENCIADO"), outcome("CONCESSIONARIO")) == ("ok", "3001")


def test_each_example_type_finds_its_own_market_but_not_all_of_it(sandbox, client):
    def ids(market, kind):
        body = market | {"periodoReferencia": period(), "tipos": {"tipoContrato": kind}}
        return texts(client.harvest("listarContrato", body), "/id")

    sandbox.behaviour.contratos_need_tipos = True
    free, regulated = {"id": 10185, "subTipo": {"id": 10777}}, {"codigo": 10186}
    assert ids({}, free) == ["610001", "610004", "610007"]
    assert ids(REGULATED, regulated) == ["610003", "610005"]
    assert ids({}, regulated) == ids(REGULATED, free) == []


@pytest.mark.parametrize(
    ("shown", "years"), [("all", ["2010", "2020", "2022", "2024"]), ("asked", ["2020", "2022"])]
)
def test_contract_shows_all_its_vigencias_or_those_asked(sandbox, client, shown, years):
    sandbox.behaviour = Behaviour(contratos_vigencia="bare", contratos_vigencias=shown)
    found = client.harvest(
        "listarContrato", {"periodoReferencia": period("2021-01-01", "2023-01-01")}
    )
    renewed = [record for record in found if ("/id", "610007") in record]
    assert [text[:4] for text in texts(renewed, "/vigencias/vigenciaContrato/inicio")] == years


def test_contracts_can_be_narrowed_to_those_with_unvalidated_amounts(client):
    body = {"listarMontantesNaoValidados": "true", "periodoReferencia": period()}
    assert texts(client.harvest("listarContrato", body), "/id") == ["610001", "610004"]


@pytest.mark.parametrize(
    ("meaning", "statuses"), [("only", ["10786"]), ("also", ["10784", "10786", "10784"])]
)
def test_unvalidated_amounts_come_alone_or_beside_the_others(sandbox, client, meaning, statuses):
    sandbox.behaviour.nao_validados = meaning
    action, body = amounts([610001, 610007], kind="MEDIO")
    found = client.harvest(action, body | {"listarMontantesNaoValidados": "true"})
    assert texts(found, "/situacao/id") == statuses
    assert texts(client.harvest(action, body), "/situacao/id") == ["10784"] * 2


@pytest.mark.parametrize("proinfa", [False, True])
def test_parcelas_can_answer_for_inicio_alone(sandbox, client, proinfa):
    def late_parcelas(start):
        body = {
            "listarContratosProinfa": str(proinfa).lower(),
            "periodoReferencia": period(start, "2024-01-01"),
            "contrato": {"tipo": {"codigo": "PROINFA"}} if proinfa else {},
        }
        return {"43031", "43041"} & {*texts(client.harvest("listarParcelaAtivo", body), "/codigo")}

    assert late_parcelas("2021-01-01") == {"43031", "43041"}
    sandbox.behaviour.parcelas_at_inicio = True
    starts = ("2021-01-01", "2021-06-01", "2022-01-01", "2022-05-01")
    assert [late_parcelas(start) for start in starts] == [set(), {"43041"}, set(), {"43031"}]


def test_user_can_be_among_the_represented(sandbox, client):
    others = texts(client.harvest("listarRepresentacao", {}), "/representado/id")
    sandbox.behaviour.represents_self = True
    assert texts(client.harvest("listarRepresentacao", {}), "/representado/id") == ["510", *others]


def test_profile_is_found_by_its_code_alone_unless_an_agent_is_demanded(sandbox, client):
    request = ("listarPerfilParticipanteMercado", {"perfilParticipanteMercado": {"codigo": 71001}})
    assert texts(client.harvest(*request), "/participanteMercado/codigo") == ["510"]
    sandbox.behaviour.perfis_need_agente = True
    assert client.ask(*request).outcome == "3006"


def test_readings_are_filtered_by_status_and_by_relationship(client):
    assert texts(client.harvest(*readings("FINAL", LOAD, status="HE")), "/status") == ["HE"] * 2
    outcomes = [
        client.ask(*readings("FINAL", point, end="2019-07-02", role=role)).outcome
        for point in (LOAD, "SINTET3301-01")
        for role in ("CONECTANTE", "CONECTADO")
    ]
    assert outcomes == ["ok", "3001", "3001", "ok"]


@pytest.mark.parametrize(("chosen_by", "first"), [("label", 0), ("hour", 1)])
def test_hours_can_be_labelled_by_their_end(sandbox, client, chosen_by, first):
    by_start = client.harvest(*readings("FINAL", LOAD, "2019-06-30T23:00:00", "2019-07-02"))
    sandbox.behaviour = Behaviour(hour_label="end", readings_chosen_by=chosen_by)
    by_end = client.harvest(*readings("FINAL", LOAD, end="2019-07-01T23:59:59"))
    assert texts(by_end, "/consumoAtivo") == texts(by_start, "/consumoAtivo")[first : first + 24]
    assert texts(by_end, "/periodo/fim") == texts(by_start, "/periodo/fim")[first + 1 : first + 25]


def test_hourly_readings_can_keep_standard_time(sandbox, client):
    summer_day = readings("FINAL", LOAD, "2019-01-10", "2019-01-10T23:59:59")
    by_the_clock = client.harvest(*summer_day)
    sandbox.behaviour.hourly_standard_time = True
    standard = client.harvest(*summer_day)
    assert texts(standard, "/periodo/fim")[0] == "2019-01-10T00:00:00-03:00"
    assert texts(standard, "/consumoAtivo")[:-1] == texts(by_the_clock, "/consumoAtivo")[1:]


def test_readings_can_be_in_another_unit(sandbox, client):
    def used():
        found = client.harvest(*readings("FINAL", LOAD, end="2019-07-02"))
        return list(map(Decimal, texts(found, "/consumoAtivo")))

    kilowatt_hours = used()
    sandbox.behaviour.readings_scale = 0.001
    assert [value * 1000 for value in used()] == kilowatt_hours != []


def test_missing_readings_can_name_the_point_as_the_field_table_does(sandbox, client):
    sandbox.behaviour.alternative_spellings = True
    found = client.harvest(*readings("FALTANTES", f"{LOAD}P"))
    assert (texts(found, "/pontoMedicao/codigo"), texts(found, "/medidor/codigo")) == (
        [LOAD] * 2,
        [],
    )


def test_decimals_can_have_fourteen_places(sandbox, client):
    plain = texts(client.harvest(*amounts()), "/quantidade/valor")
    sandbox.behaviour.long_decimals = True
    assert texts(client.harvest(*amounts()), "/quantidade/valor") == [f"{v}00006789" for v in plain]


def test_contracts_take_the_unvalidated_filter_before_their_period(client):
    flag, dates = {"listarMontantesNaoValidados": "false"}, {"periodoReferencia": period()}

    assert client.harvest("listarContrato", flag | dates | {"papel": "COMPRADOR"})
    assert client.ask("listarContrato", dates | flag | {"papel": "COMPRADOR"}).outcome == "2002"
