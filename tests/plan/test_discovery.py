"""`{from: DATASET}`: what is found, under whose profile it is asked, and what is not asked."""

import json
from datetime import date

import pytest

from harvester.engine.stop import Stop
from harvester.errors import JobError
from tests.catalog.records import assert_rows_are, set_switches
from tests.support.desk import HOURLY
from tests.support.truth import assert_holds_truth

CLIENTS = {"agentes": {"from": "representados"}, "perfis": {"from": "perfis"}}
CONTRACTS = {"contracts": {"from": "contratos"}}
CHAIN = ("representados", "perfis", "contratos")
OWN_CONTRACTS = {610001, 610002, 610003, 610004, 610006, 610007, 610008}
OWNERS = {
    **{ativo: {71001} for ativo in (3101, 3102, 3103)},
    3201: {72001},
    3202: {72002},
    3301: {73001},
    3302: {73001},
    3303: {73001},
    3401: {74001},
    3501: {75001},
}
JANUARY_2024 = date(2024, 1, 1), date(2024, 2, 1)


def asked(desk, dataset):
    """Each id that reached that dataset, with the profiles it was asked under."""
    profiles = {}
    for request in desk.sandbox.requests:
        for id in request.ids if request.dataset == dataset else ():
            profiles.setdefault(id, set()).add(request.profile)
    return profiles


def held(desk, dataset, column):
    return {row[column] for row in desk.rows(dataset)}


def incomplete(result):
    return {each.dataset for each in result.datasets if not each.complete}


def run_complete(desk, *datasets, periods="2024-01", **keys):
    result = desk.run(desk.job(*datasets, periods=periods, **keys))
    assert result.failures == []
    return result


def test_contracts_are_found_through_a_chain_and_asked_under_one_party(desk):
    run_complete(desk, "montantes_medios", *reversed(CHAIN), **CLIENTS, **CONTRACTS)
    assert set(asked(desk, "perfis")) == {71001, 510, 520, 530, 540, 550}
    assert asked(desk, "contratos") == {p: {p} for p in desk.market.profiles}
    assert asked(desk, "montantes_medios") == {
        **{contract: {71001} for contract in OWN_CONTRACTS},
        620001: {72001},
        620002: {72001},
        620003: {72002},
        620004: {72001},
        **{contract: {73001} for contract in (630001, 630002, 630003, 630004)},
        640002: {74001},
        650001: {75001},
    }
    assert held(desk, "montantes_medios", "contrato_id") == set(asked(desk, "montantes_medios"))


def test_regulated_kinds_are_not_asked_of_free_contracts(desk):
    kinds = ("mensais", "anuais", "ano_contratual", "obrigacao_entrega")
    run_complete(desk, "contratos", *(f"montantes_{kind}" for kind in kinds), **CONTRACTS)
    for kind in kinds:
        assert set(asked(desk, f"montantes_{kind}")) == {610003, 610006, 610008}
    assert_holds_truth(desk, [610003, 610006, 610008], *JANUARY_2024, "montantes_mensais")


def windows_asked(desk, contract):
    requests = (r for r in desk.sandbox.requests if r.dataset == HOURLY and contract in r.ids)
    starts, ends = zip(*((request.start, request.end) for request in requests), strict=True)
    return min(starts).date().isoformat(), max(ends).date().isoformat()


def harvest_a_change_of_supplier(desk, spelling):
    """Contract 640001 ends with May 2019, and 640002 starts with June."""
    desk.behaviour.contratos_vigencia = spelling
    periods = "2019-05-30..2019-06-02"
    result = run_complete(desk, "contratos", HOURLY, perfil=74001, periods=periods, **CONTRACTS)
    assert_holds_truth(desk, [640001, 640002], date(2019, 5, 30), date(2019, 6, 3))
    return result


@pytest.mark.parametrize("spelling", ["periodoVigencia", "vigencia", "periodo", "bare", "contract"])
def test_no_request_is_spent_outside_a_contracts_vigencia(desk, spelling):
    harvest_a_change_of_supplier(desk, spelling)
    assert windows_asked(desk, 640001) == ("2019-05-30", "2019-05-31")
    assert windows_asked(desk, 640002) == ("2019-06-01", "2019-06-02")
    assert held(desk, "contratos", "_extra") == {None}


@pytest.mark.parametrize("spelling", ["absent", "unknown"])
def test_a_contract_whose_vigencia_cannot_be_read_is_asked_throughout(desk, spelling):
    result = harvest_a_change_of_supplier(desk, spelling)
    assert windows_asked(desk, 640001) == ("2019-05-30", "2019-06-02")
    assert bool(result.datasets[0].extra_paths) == (spelling == "unknown")


@pytest.mark.parametrize("periods", [["2023-03", "2024-03"], "2023..2024"])
def test_a_year_outside_the_vigencia_is_not_asked_of_any_kind(desk, periods):
    desk.behaviour.contratos_vigencia = "vigencia"
    children = ("montantes_mensais", "montantes_anuais", "montantes_medios", "parcelas_contrato")
    run_complete(desk, "contratos", *children, periods=periods, **CONTRACTS)
    for child in children:
        years = {
            (id, request.start.year)
            for request in desk.sandbox.requests
            for id in request.ids
            if request.dataset == child and id in (610005, 610006)
        }
        assert years == {(610005, 2023), (610006, 2024)}, child


def test_a_contract_that_ended_is_not_asked_again_as_the_period_grows(desk):
    desk.behaviour.contratos_vigencia = "vigencia"
    datasets = ("contratos", "montantes_mensais", "montantes_medios", "parcelas_contrato")
    run_complete(desk, *datasets, periods="2023-06..2024-01", **CONTRACTS)
    run_complete(desk, *datasets, periods="2023-06..2024-02", **CONTRACTS)
    assert desk.asked() == {71001, *desk.market.contracts} - {610005}
    period = date(2023, 6, 1), date(2024, 3, 1)
    assert_holds_truth(desk, desk.market.contracts, *period, "montantes_mensais")


def test_a_contract_that_shows_one_vigencia_at_a_time_is_asked_in_each(desk):
    desk.behaviour.contratos_vigencia = "contract"
    for year in (2021, 2023):
        dates = {
            "vigencia/inicio": f"{year}-01-01T00:00:00",
            "vigencia/fim": f"{year}-12-31T23:00:00",
        }
        desk.market.restate("contratos", 610003, changes=dates)
        run_complete(desk, "contratos", periods=f"{year}-03")
    run_complete(
        desk, "contratos", "montantes_mensais", periods=["2021-03", "2023-03"], **CONTRACTS
    )
    rows = desk.rows("montantes_mensais")
    assert [row["ano"] for row in rows if row["contrato_id"] == 610003] == [2021, 2023]


def test_ativos_are_asked_under_their_agents_profiles_and_by_their_type(desk):
    children = ("parcelas_usina", "parcelas_carga", "topologias")
    ids = {"agentes": {"from": "representados"}, "ativos": {"from": "ativos"}}
    result = run_complete(desk, *children, "ativos", "representados", **ids)
    assert result.warnings == []
    assert asked(desk, "parcelas_usina") == {a: OWNERS[a] for a in (3101, 3103, 3301, 3302, 3303)}
    assert set(asked(desk, "parcelas_carga")) == {3102, 3201, 3202, 3401, 3501}
    assert held(desk, "topologias", "ativo_id") == set(OWNERS)


def test_an_agents_ativos_are_its_profiles_and_not_a_strangers(desk):
    """Profile 520 is another agent's, and owns ativo 3952."""
    result = run_complete(desk, "ativos", agentes=[520, 999_999])
    assert set(asked(desk, "ativos")) == {72001, 72002}
    rows = [(row["ativo_id"], row["agente_id"], row["perfil_id"]) for row in desk.rows("ativos")]
    assert rows == [(3201, 520, 72001), (3202, 520, 72002)]
    assert held(desk, "perfis", "perfil_id") == {72001, 72002}
    assert ["agent 999999" in warning for warning in result.warnings] == [True]


def test_a_lookups_rows_do_not_widen_what_the_job_finds(desk):
    entries = {"perfis": {"agentes": 540}}, {"ativos": {"agentes": 520}}
    run_complete(desk, *entries, {"contratos": {"perfis": {"from": "perfis"}}})
    assert set(asked(desk, "contratos")) == {74001}


@pytest.mark.parametrize("represents_self", [False, True])
def test_the_users_own_agent_is_in_the_portfolio_once(desk, represents_self):
    desk.behaviour.represents_self = represents_self
    entries = "representados", "participantes", {"perfis": {"agentes": {"from": "participantes"}}}
    result = run_complete(desk, *entries, agentes={"from": "representados"})
    assert [row["agente_id"] for row in desk.rows("participantes")] == [510, 520, 530, 540, 550]
    assert [row["perfil_id"] for row in desk.rows("perfis")] == sorted(desk.market.profiles)
    assert result.warnings == []


@pytest.mark.parametrize("switch", [{"perfis_need_agente": True}, {"not_granted": ["perfis"]}])
def test_an_own_agent_that_cannot_be_learned_is_a_warning(desk, switch):
    set_switches(desk, switch)
    datasets = "representados", "participantes"
    result = run_complete(desk, *datasets, agentes={"from": "representados"})
    assert held(desk, "participantes", "agente_id") == {520, 530, 540, 550}
    assert ["may leave out your own agent" in warning for warning in result.warnings] == [True]
    assert json.loads(desk.command("status", "--json").stdout)["failures"] == []


def test_a_snapshot_finds_what_left_during_the_period(desk):
    ids = {"agentes": 550, "ativos": {"from": "ativos"}}
    run_complete(desk, "perfis", "ativos", "topologias", periods="2024-06..2024-08", **ids)
    assert held(desk, "topologias", "ativo_id") == {3501}


def test_parcelas_are_asked_under_their_owner(desk):
    child = {"parcelas_carga": {"parcelas": {"from": "parcelas_ativo"}}}
    run_complete(desk, {"parcelas_ativo": {"ativos": [3102, 3202, 3401]}}, child)
    assert asked(desk, "parcelas_carga") == {41021: {71001}, 42021: {72002}, 44011: {74001}}
    assert held(desk, "parcelas_carga", "parcela_id") == {41021, 42021, 44011}


@pytest.mark.parametrize("by", ["parcelas", "ativos"])
def test_a_partners_share_is_asked_under_the_represented_owner(desk, by):
    child = {"parcelas_usina": {by: {"from": "parcelas_ativo"}}}
    run_complete(desk, {"parcelas_ativo": {"ativos": 3302}}, child, perfil=73001)
    assert held(desk, "parcelas_usina", "perfil_proprietario") == {73001, 80001}


def test_a_relationship_other_than_ownership_is_asked_under_the_finder(desk):
    both = {"relacionamento": ["PROPRIETARIO", "CONCESSIONARIO"]}
    child = {"topologias": {**both, "ativos": {"from": "parcelas_ativo"}}}
    run_complete(desk, {"parcelas_ativo": {"ativos": 3301}}, child)
    assert {
        (request.filters["relacionamento"], request.profile, request.outcome)
        for request in desk.sandbox.requests
        if request.dataset == "topologias"
    } == {(("PROPRIETARIO",), 73001, "ok"), (("CONCESSIONARIO",), 71001, "ok")}


def test_points_and_meters_are_read_under_the_connecting_agent(desk):
    readings = ("medidas_finais", "medidas_consolidadas", "medidas_cinco_minutos")
    ids = {"pontos": {"from": "pontos_medicao"}, "medidores": {"from": "pontos_medicao"}}
    run_complete(desk, "pontos_medicao", *readings, periods="2024-01-05", **ids)
    # The user is only the network to which the last of them is connected.
    profiles = {point: {71001} for point in desk.market.pontos} | {"SINTET3301-01": {73001}}
    meters = {f"{point}P": under for point, under in profiles.items()}
    assert asked(desk, "medidas_finais") == asked(desk, "medidas_consolidadas") == profiles
    assert asked(desk, "medidas_cinco_minutos") == meters
    assert [len(desk.rows(dataset)) for dataset in readings] == [4 * 24, 4 * 24, 4 * 288]


def test_a_point_is_not_read_under_a_profile_that_was_refused(desk):
    def agent(role, profile):
        return {"perfis": {"perfil": {"codigo": profile}}, "tipoRelacao": {"nome": role}}

    agents = [agent("AGENTE_CONECTANTE", "79001"), agent("AGENTE_MEDICAO", "73001")]
    answer = desk.market.answer

    def with_a_foreign_connecting_agent(query):
        rows = answer(query)
        for record in rows if query.dataset == "pontos_medicao" else ():
            record["agentesRelacionados"] = {"participanteMercadoRelacionado": agents}
        return rows

    desk.market.answer = with_a_foreign_connecting_agent
    parent = {"pontos_medicao": {"perfis": [73001, 79001]}}
    desk.run(
        desk.job(parent, "medidas_finais", periods="2024-01-05", pontos={"from": "pontos_medicao"})
    )
    assert asked(desk, "medidas_finais") == {f"SINTET330{n}-01": {73001} for n in (1, 2, 3, 4)}


def test_a_chain_of_six_reaches_every_clients_readings(desk):
    chain = ("representados", "perfis", "parcelas_ativo", "topologias", "medidas_finais")
    ids = {"ativos": {"from": "parcelas_ativo"}, "pontos": {"from": "topologias"}}
    last = {"medidas_consolidadas": {"pontos": {"from": "medidas_finais"}}}
    run_complete(desk, *chain, last, periods="2024-01-05", **CLIENTS, **ids)
    assert asked(desk, "topologias") == OWNERS
    points = set(desk.market.all_pontos) - {"SINTET3304-01"}
    assert held(desk, "medidas_consolidadas", "ponto_id") == points


def test_a_row_that_two_profiles_found_leads_to_both(desk):
    for contract in (620001, 620004, 630003):
        desk.market.withdraw("contratos", contract)
    parent = {"contratos": {"perfis": [72001, 73001], "ambientes": "LIVRE"}}
    run_complete(desk, parent, {"parcelas_ativo": {"perfis": {"from": "contratos"}}})
    assert [row["contrato_id"] for row in desk.rows("contratos")] == [620002]
    assert asked(desk, "parcelas_ativo") == {72001: {72001}, 73001: {73001}}


def test_an_entrys_own_profile_outranks_a_discovered_one(desk):
    child = {"montantes_medios": {"perfil": 73001}}
    run_complete(desk, {"contratos": {"perfis": 72001}}, child, **CONTRACTS)
    assert asked(desk, "montantes_medios") == {id: {73001} for id in (620001, 620002, 620004)}


def test_what_another_job_found_is_not_taken(desk):
    run_complete(desk, "contratos", perfil=72001)
    run_complete(desk, "contratos", perfil=74001, periods="2019-01")
    run_complete(desk, "contratos", "montantes_medios", perfil=74001, **CONTRACTS)
    assert set(asked(desk, "montantes_medios")) == {640002}


def test_finding_nothing_is_a_warning_and_never_everything(desk):
    datasets = ("representados", "participantes")
    result = run_complete(desk, *datasets, perfil=72001, agentes={"from": "representados"})
    assert "representados found no agentes that participantes can have" in result.warnings
    assert held(desk, "participantes", "agente_id") == {520}, "the profile's own agent alone"


def test_a_failed_parent_leaves_all_below_it_incomplete_until_it_lands(desk):
    job = desk.job(
        *CHAIN, "montantes_medios", "pld_semanal", periods="2024-01", **CLIENTS, **CONTRACTS
    )
    desk.behaviour.script = lambda r: 3006 if r.dataset == "perfis" and 530 in r.ids else None
    result = desk.run(job)
    assert result.exit_status == 1
    assert incomplete(result) == {"perfis", "contratos", "montantes_medios"}
    others = {620001, 620002, 620003, 620004, 640002, 650001}
    assert held(desk, "montantes_medios", "contrato_id") == OWN_CONTRACTS | others

    desk.behaviour.script = None
    assert desk.run(job).complete
    assert set(asked(desk, "contratos")) == {73001}
    assert set(asked(desk, "montantes_medios")) == {630001, 630002, 630003, 630004}


def test_a_parent_that_gave_nothing_but_faults_is_not_taken_for_empty(desk):
    desk.behaviour.script = lambda request: 3006 if request.dataset == "contratos" else None
    result = desk.run(desk.job("contratos", HOURLY, periods="2024-01", **CONTRACTS))
    assert incomplete(result) == {"contratos", HOURLY}
    assert [failure.code for failure in result.failures if failure.dataset == HOURLY] == ["parent"]
    assert result.warnings == []


def test_an_unrepresented_profile_fails_alone(desk):
    ids = {"agentes": [540, 590], "perfis": {"from": "perfis"}, **CONTRACTS}
    result = desk.run(desk.job("perfis", "contratos", HOURLY, periods="2024-01", **ids))
    assert result.exit_status == 1
    refusals = [failure for failure in result.failures if failure.code != "parent"]
    assert {(failure.code, failure.profile) for failure in refusals} == {("2001", 79001)}
    assert_holds_truth(desk, [640002], *JANUARY_2024)


@pytest.mark.slow
def test_a_second_run_asks_only_for_what_is_always_asked(desk):
    datasets = (*CHAIN, "montantes_medios", "pontos_medicao", "medidas_faltantes")
    ids = {**CLIENTS, **CONTRACTS, "medidores": {"from": "pontos_medicao"}}
    first = run_complete(desk, *datasets, **ids)
    second = run_complete(desk, *datasets, **ids)
    assert {r.dataset for r in desk.sandbox.requests} == {"representados", "pontos_medicao"}
    assert [each.rows_held for each in second.datasets] == [e.rows_held for e in first.datasets]


def test_a_new_client_costs_only_its_own_requests(desk):
    desk.market.withdraw("representados", 540)
    run_complete(desk, *CHAIN, "montantes_medios", **CLIENTS, **CONTRACTS)
    desk.market.restore()
    run_complete(desk, *CHAIN, "montantes_medios", **CLIENTS, **CONTRACTS)
    assert desk.asked() == {540, 74001, 640002}


@pytest.mark.parametrize("stopped_at", ["contratos", "montantes_medios"])
def test_an_interrupted_chain_resumes_where_it_stopped(desk, stopped_at):
    datasets = (*CHAIN, "montantes_medios")
    job = desk.job(*datasets, periods="2024-01", concurrency=1, **CLIENTS, **CONTRACTS)
    stop = Stop()

    def interrupt(request):
        if request.dataset == stopped_at and request.profile == 73001:
            stop.request()

    desk.behaviour.script = interrupt
    assert desk.run(job, stop).exit_status == 130
    desk.behaviour.script = None
    assert desk.run(job).complete
    assert asked(desk, "perfis") == {}
    assert not any(72001 in profiles for profiles in asked(desk, stopped_at).values())
    assert_rows_are(
        desk.table("montantes_medios"),
        "montantes_medios",
        desk.market.truth("montantes_medios", desk.market.all_contracts, *JANUARY_2024),
    )


def test_a_cycle_is_refused_with_nothing_sent(desk):
    ids = {"ativos": {"from": "parcelas_usina"}, "parcelas": {"from": "parcelas_ativo"}}
    with pytest.raises(JobError, match="cycle"):
        desk.run(desk.job("parcelas_ativo", "parcelas_usina", periods="2024", **ids))
    assert desk.sandbox.requests == []
