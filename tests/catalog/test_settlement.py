"""Events, reports, acronyms and meters, against the sandbox's truth."""

import json
import shutil
from collections import Counter, defaultdict
from datetime import date
from decimal import Decimal

import pytest

from harvester.errors import JobError
from tests.catalog.records import set_switches

REPORTS, ACRONYMS = "resultados_relatorio", "resultados_acronimo"
MAY = date(2024, 5, 1), date(2024, 6, 1)
SUMMARY = {"relatorios": "SUM001", "tipos_evento": 1}


def harvest(desk, dataset, periods="2024-05", agentes=520, **settings):
    return desk.run(desk.job({dataset: settings}, periods=periods, agentes=agentes))


def sent(desk, dataset):
    return [request for request in desk.sandbox.requests if request.dataset == dataset]


def held_tables(desk):
    tables = defaultdict(lambda: defaultdict(list))
    for row in desk.rows(REPORTS):
        cells = tables[row["evento_id"], row["agente_id"], row["relatorio"], row["quadro"]]
        cells[row["linha"]].append((row["posicao"], row["coluna"], row["texto"]))
    assert all(list(lines) == list(range(1, len(lines) + 1)) for lines in tables.values())
    return {table: list(lines.values()) for table, lines in tables.items()}


def true_tables(desk, agents, *days, **filters):
    tables = defaultdict(list)
    for row in desk.market.truth(REPORTS, agents, *days, **filters):
        cells = enumerate(zip(row["cabecalho"], row["celulas"], strict=True), 1)
        table = int(row["evento"]), int(row["agente"]), row["relatorio"], row["quadro"]
        tables[table].append([(position, *cell) for position, cell in cells])
    assert tables
    return tables


def held_values(desk):
    return Counter(
        (row["evento_id"], row["acronimo_id"], row["texto"], *json.loads(row["dimensoes"]).values())
        for row in desk.rows(ACRONYMS)
    )


def true_values(desk, agents, **filters):
    rows = desk.market.truth(ACRONYMS, agents, *MAY, tipos_evento=1, **filters)
    assert rows
    return Counter((int(r["evento"]), int(r["acronimo_id"]), *r["celulas"]) for r in rows)


@pytest.mark.parametrize(
    "switches",
    [
        {},
        {"apostrophes": "doubled", "report_versions": "all", "event_only_quadro": "bare"},
        {"event_only_quadro": "agent", "max_page_size": 2, "oversize_page": "cut", "pretty": True},
    ],
)
@pytest.mark.slow
def test_reports_are_found_by_name_across_a_change_of_ids(desk, switches):
    set_switches(desk, switches)
    settings = {"relatorios": ["sum001", "LFN001"], "tipos_evento": [1, 10]}
    result = harvest(desk, REPORTS, "2023-12..2024-01", **settings)
    assert result.complete
    assert [warning for warning in result.warnings if "limit lowered" not in warning] == []
    settings["relatorios"][0] = "SUM001"
    assert held_tables(desk) == true_tables(
        desk, [520], date(2023, 12, 1), date(2024, 2, 1), **settings
    )
    assert not any(b"CODIGO_EVENTO_CONTABIL" in request.body for request in desk.sandbox.requests)
    assert {request.profile for request in desk.sandbox.requests} == {71001}

    assert harvest(desk, REPORTS, "2023-12..2024-01", **settings).complete
    assert {request.dataset for request in desk.sandbox.requests} == {"eventos_contabeis"}


@pytest.mark.parametrize(
    "switches",
    [
        dict.fromkeys(("other_prefixes", "comments", "nil_elements", "character_references"), True),
        {"latin1": True, "quantidade_itens": "size", "single_page_header": False},
        {"unknown_element": True, "max_page_size": 50},
    ],
)
def test_results_are_the_same_however_the_replies_are_written(desk, switches):
    set_switches(desk, switches)
    entries = {REPORTS: SUMMARY}, {ACRONYMS: {"acronimos": [99, 39]}}
    assert desk.run(desk.job(*entries, periods="2024-05", agentes=520)).complete
    assert held_tables(desk) == true_tables(desk, [520], *MAY, **SUMMARY)
    assert held_values(desk) == true_values(desk, [520], acronimos=[99, 39])
    extras = {row["_extra"] for dataset in (REPORTS, ACRONYMS) for row in desk.rows(dataset)}
    assert extras == {'{"campoNovo":"novidade"}' if "unknown_element" in switches else None}


def test_a_name_ids_and_a_period_are_a_whole_job(desk):
    result = harvest(desk, REPORTS)
    assert result.complete
    assert {table[2] for table in held_tables(desk)} == {"SUM001", "LFN001", "GFN001", "LFRES001"}
    assert result.warnings == [
        "GFN001 Q2 was not asked for: it takes CODIGO_LEILAO, which the harvester cannot fill in"
    ]
    events = [
        (e["evento_id"], e["tipo_evento"], e["sequencia"]) for e in desk.rows("eventos_contabeis")
    ]
    assert events == [(202405_000_000 + kind * 1000, kind, 0) for kind in (1, 9, 10, 29, 98)]


@pytest.mark.parametrize("order", ["boundary", "shuffled"])
def test_rows_that_move_between_pages_are_neither_lost_nor_doubled(desk, order):
    desk.behaviour.unstable_order, desk.behaviour.only = order, [REPORTS]
    assert harvest(desk, REPORTS, quadros="Q3", page_size=4, **SUMMARY).complete
    (held,), (true,) = (
        tables.values()
        for tables in (held_tables(desk), true_tables(desk, [520], *MAY, quadros="Q3", **SUMMARY))
    )
    assert sorted(held) == sorted(true)


def test_an_order_that_never_settles_still_gives_each_row_once(desk):
    desk.behaviour.unstable_order, desk.behaviour.unstable_passes = "shuffled", None
    desk.behaviour.only = [REPORTS]
    assert harvest(desk, REPORTS, quadros="Q2", page_size=3, **SUMMARY).complete
    (held,) = held_tables(desk).values()
    (true,) = true_tables(desk, [520], *MAY, quadros="Q2", **SUMMARY).values()
    assert sorted(held) == sorted(true)


def test_a_rerun_is_asked_for_alone_and_named(desk):
    entries = {REPORTS: {"quadros": "Q1", **SUMMARY}}, {ACRONYMS: {"acronimos": 99}}
    job = desk.job(*entries, periods="2024-04..2024-05", agentes=520)
    assert desk.run(job).warnings == []
    before = held_tables(desk)
    event = int(desk.market.rerun(2024, 4))
    result = desk.run(job)
    asked = [r for r in desk.sandbox.requests if r.dataset != "eventos_contabeis"]
    assert sorted(r.dataset for r in asked) == ["relatorios", ACRONYMS, REPORTS]
    assert all(str(event).encode() in request.body for request in asked)
    assert [f"re-run {event} of 2024-04" in warning for warning in result.warnings] == [True] * 2
    after = held_tables(desk)
    assert after.pop((event, 520, "SUM001", "Q1"))
    assert after == before
    assert desk.run(job).warnings == []


def late_rerun(desk, on_day, silent):
    """A job that has seen a new re-run of an old month, while these datasets had nothing of it."""
    entries = {REPORTS: {"quadros": "Q1", **SUMMARY}}, {ACRONYMS: {"acronimos": 99}}
    job = desk.job(*entries, periods="2024-05", agentes=520)
    on_day(2025, 6, 1)
    desk.run(job)
    event = int(desk.market.rerun(2024, 5))
    desk.behaviour.script = lambda request: "3001" if request.dataset in silent else None
    assert desk.run(job).complete
    return job, event


def results_asked(desk, job):
    assert desk.run(job).complete
    return [
        r.dataset for r in desk.sandbox.requests if r.dataset in ("relatorios", REPORTS, ACRONYMS)
    ]


@pytest.mark.parametrize("silent", [["relatorios"], [REPORTS, ACRONYMS]])
@pytest.mark.slow
def test_a_rerun_that_is_listed_before_its_results_is_picked_up_later(desk, on_day, silent):
    job, event = late_rerun(desk, on_day, silent)
    assert results_asked(desk, job) == []
    on_day(2025, 6, 2)
    assert sorted(results_asked(desk, job)) == sorted(silent)

    desk.behaviour.script = None
    on_day(2025, 6, 20)
    assert any(f"re-run {event}" in warning for warning in desk.run(job).warnings)

    for dataset in (REPORTS, ACRONYMS):
        assert event in desk.table(dataset)["evento_id"].to_pylist()
    on_day(2025, 6, 21)
    assert results_asked(desk, job) == []


def test_a_rerun_that_stays_empty_settles_after_the_lookback(desk, on_day):
    job, _ = late_rerun(desk, on_day, [REPORTS])

    for day, asked in ((2, [REPORTS]), (3, [])):
        on_day(2025, 9, day)
        assert results_asked(desk, job) == asked


def test_an_empty_rerun_of_a_first_download_is_settled(desk, on_day):
    job = desk.job({REPORTS: {"quadros": "Q1", **SUMMARY}}, periods="2024-08", agentes=540)
    on_day(2025, 6, 1)
    assert desk.run(job).complete
    assert (len(sent(desk, REPORTS)), len(held_tables(desk))) == (2, 1)

    on_day(2025, 6, 2)
    assert desk.run(job).requests == 1


def test_tables_of_several_pages_survive_a_rebuild_and_a_refresh(desk):
    entries = {REPORTS: {"page_size": 4, **SUMMARY}}, {ACRONYMS: {"acronimos": [99, 39]}}
    job = desk.job(*entries, periods="2024-05", agentes=520)
    assert desk.run(job).complete
    before = desk.rows(REPORTS), desk.rows(ACRONYMS)
    for dataset in (REPORTS, ACRONYMS):
        shutil.rmtree(desk.output / dataset)
    assert [desk.command(name).exit_code for name in ("rebuild", "verify")] == [0, 0]
    assert desk.run(job, refresh=True).restatements == 0
    assert (desk.rows(REPORTS), desk.rows(ACRONYMS)) == before
    assert held_tables(desk) == true_tables(desk, [520], *MAY, **SUMMARY)


def test_a_table_that_lost_a_row_is_replaced_whole(desk):
    job = desk.job({REPORTS: {"quadros": "Q3", **SUMMARY}}, periods="2024-05", agentes=520)
    assert desk.run(job).complete
    first = next(iter(held_tables(desk).values()))[0]
    desk.market.withdraw(REPORTS, 520, MAY[0], where={"celulas/3": first[3][2]})
    assert desk.run(job, refresh=True).complete
    assert held_tables(desk) == true_tables(desk, [520], *MAY, quadros="Q3", **SUMMARY)
    assert [len(lines) for lines in held_tables(desk).values()] == [3]


@pytest.mark.parametrize(
    ("dataset", "settings", "message"),
    [
        (REPORTS, {"relatorios": ["SUM01", "LFN001"]}, "SUM01: those found are GFN001, LFN001,"),
        (REPORTS, {"quadros": ["Q1", "Q9"], **SUMMARY}, "quadro Q9: those found are Q1, Q2, Q3"),
        (ACRONYMS, {"acronimos": [99, 9999]}, "no acronym 9999: those found"),
        (ACRONYMS, {"acronimos": [99, "CQ"]}, "acronym 3 (CQ) needs contracts"),
    ],
)
def test_a_wrong_name_is_an_error_and_the_right_ones_still_come(desk, dataset, settings, message):
    result = harvest(desk, dataset, **settings)
    assert result.exit_status == 1
    assert [message in failure.message for failure in result.failures] == [True]
    assert desk.rows(dataset)
    assert "Correct the job" in desk.command("status").stdout


def test_a_month_with_no_events_yet_is_a_warning(desk):
    result = desk.run(desk.job(REPORTS, ACRONYMS, periods="this month", agentes=520), strict=True)
    assert result.complete
    for dataset in (REPORTS, ACRONYMS):
        assert f"eventos_contabeis found nothing for {dataset} to ask for" in result.warnings


def test_mistyped_agents_and_conditions_are_empty_ids(desk):
    ids = {"agentes": [530, 5300], "contracts": [630003, 96300030], "parcelas": 99999}

    def empty_ids(*acronyms):
        entry = {ACRONYMS: {"acronimos": list(acronyms), "page_size": 1000}}
        return sorted(desk.run(desk.job(entry, periods="2024-05", **ids)).datasets[0].empty_ids)

    assert empty_ids(99) == [5300]
    assert empty_ids("CQ") == [5300, 96300030]
    assert empty_ids("CQ", "G") == [5300, 99999, 96300030]


def test_plan_says_what_it_cannot_know_yet(desk):
    job = desk.write(desk.job(REPORTS, periods="2024", agentes=520))
    plan = json.loads(desk.command("plan", job, "--json").stdout)
    by_name = {each["dataset"]: each for each in plan["datasets"]}
    assert (plan["exact"], by_name["eventos_contabeis"]["requests"]) == (False, 12)
    assert {each["held_share"] for each in plan["datasets"]} == {0}
    assert "relatorios" in by_name[REPORTS]["unknown"]
    assert desk.sandbox.requests == []


@pytest.mark.parametrize("ragged", ["short", "long"])
@pytest.mark.parametrize(
    ("dataset", "settings", "path"),
    [
        (REPORTS, {"quadros": "Q1", **SUMMARY}, "valores/valor"),
        (ACRONYMS, {"acronimos": 99}, "valores/valor/Item"),
    ],
)
def test_a_row_that_does_not_match_its_header_is_kept_whole(desk, ragged, dataset, settings, path):
    desk.behaviour.ragged_row = ragged
    result = harvest(desk, dataset, **settings)
    assert result.complete
    assert any("do not match its header" in warning for warning in result.warnings)
    (unfit,) = (row for row in desk.rows(dataset) if row["_extra"])
    assert (unfit["coluna"], unfit["texto"], unfit["valor"]) == (None, None, None)
    served = json.loads(unfit["_extra"])[path]
    assert served.startswith("'") and served.endswith("'") and "72001" in served
    assert len(desk.rows(dataset)) > 1


@pytest.mark.parametrize(
    ("paging", "page_size"), [("acronyms", 100), ("acronyms", 3), ("rows", 100), ("rows", 7)]
)
def test_acronyms_are_packed_to_the_limits_of_each_grain(desk, paging, page_size):
    desk.behaviour.acronym_paging = paging
    monthly, weekly = [99, 21, 30, *range(201, 221)], [39, *range(231, 236)]
    result = harvest(desk, ACRONYMS, acronimos=[*weekly, *monthly], page_size=page_size)
    assert (result.failures, result.warnings) == ([], [])
    packs = {request.filters["acronimos"] for request in sent(desk, ACRONYMS)}
    assert sorted(map(len, packs)) == [1, 3, 5, 20]
    assert page_size < 100 or paging == "rows" or len(sent(desk, ACRONYMS)) == 4
    assert held_values(desk) == true_values(desk, [520], acronimos=[*weekly, *monthly])


def test_adding_an_acronym_doubles_nothing(desk):
    assert harvest(desk, ACRONYMS, acronimos="V_TOT_LIQUI").complete
    assert harvest(desk, ACRONYMS, acronimos=[99, 201]).complete
    assert held_values(desk) == true_values(desk, [520], acronimos=[99, 201])
    assert {(row["agente_id"], row["perfil_id"]) for row in desk.rows(ACRONYMS)} == {
        (520, 72001),
        (520, 72002),
    }


def test_a_condition_takes_the_jobs_contracts_and_parcelas(desk):
    entry = {ACRONYMS: {"acronimos": ["CQ", "G"], "page_size": 1000}}
    ids = {"agentes": 530, "contracts": [630003, 620002], "parcelas": 43011}
    assert desk.run(desk.job(entry, periods="2024-05", **ids)).complete
    rows = desk.rows(ACRONYMS)
    tables = Counter((r["acronimo_id"], r["contrato_id"] or r["parcela_id"]) for r in rows)
    assert tables == {(3, 630003): 744, (3, 620002): 744, (26, 43011): 744}
    assert {row["perfil_id"] for row in rows} == {73001}
    hours = sorted(row["hora"].isoformat() for row in rows if row["acronimo_id"] == 26)
    assert (hours[0], hours[-1]) == ("2024-05-01T00:00:00-03:00", "2024-05-31T23:00:00-03:00")
    assert all(row["valor"] == Decimal(row["texto"]) for row in rows)


def test_a_discovered_contract_is_asked_only_for_the_profile_that_has_it(desk):
    desk.behaviour.script = lambda request: 3001 if request.dataset == ACRONYMS else None
    entries = {"contratos": {"perfis": [72001, 72002]}}, {ACRONYMS: {"acronimos": 3}}
    job = desk.job(*entries, periods="2024-05", agentes=520, contracts={"from": "contratos"})
    assert desk.run(job).complete
    assert sorted((*r.filters["perfis"], *r.filters["valores"]) for r in sent(desk, ACRONYMS)) == [
        *(("72001", contract) for contract in ("620001", "620002", "620004")),
        ("72002", "620003"),
    ]


def test_a_condition_of_its_own_leaves_the_jobs_agents_in_use(desk):
    desk.behaviour.script = lambda request: 3001 if request.dataset == ACRONYMS else None
    entry = {ACRONYMS: {"acronimos": 3, "contracts": 640002}}
    assert desk.run(desk.job(entry, periods="2024-05", agentes=540, contracts=1)).complete
    assert [request.filters["valores"] for request in sent(desk, ACRONYMS)] == [("640002",)]
    with pytest.raises(JobError, match="needs ids: add agentes"):
        desk.run(desk.job(entry, periods="2024-05"))


def test_meters_are_found_with_their_backups(desk):
    datasets = "pontos_medicao", "medidores", "medidas_cinco_minutos"
    ids = {"pontos": {"from": "pontos_medicao"}, "medidores": {"from": "medidores"}}
    assert desk.run(desk.job(*datasets, periods="2024-05-01", perfil=73001, **ids)).complete
    meters = [(row["medidor_id"], row["funcao_nome"]) for row in desk.rows("medidores")]
    assert meters[:2] == [("SINTET3301-01P", "PRINCIPAL"), ("SINTET3301-01R", "RETAGUARDA")]
    assert desk.table("medidores")["_extra"].null_count == len(meters) == 5
    readings = Counter(row["medidor_id"] for row in desk.rows("medidas_cinco_minutos"))
    assert readings == {meter: 288 for meter, _ in meters}


@pytest.mark.parametrize(("page_size", "every"), [(3, 3), (4, 4), (2, 1), (3, 1), (5, 2)])
def test_equal_lines_across_a_page_end_keep_their_order(desk, page_size, every):
    desk.behaviour.repeat_every, desk.behaviour.only = every, [REPORTS]
    assert harvest(desk, REPORTS, quadros="Q3", page_size=page_size, **SUMMARY).complete

    (held,) = held_tables(desk).values()
    (true,) = true_tables(desk, [520], *MAY, quadros="Q3", **SUMMARY).values()
    assert held == [line for n, line in enumerate(true, 1) for _ in range(1 + (n % every == 0))]


def test_one_pair_of_equal_lines_costs_one_more_request(desk):
    (true,) = true_tables(desk, [520], *MAY, quadros="Q3", **SUMMARY).values()
    page_size = len(true) // 2 + 1
    desk.behaviour.repeat_every, desk.behaviour.only = page_size, [REPORTS]

    assert harvest(desk, REPORTS, quadros="Q3", page_size=page_size, **SUMMARY).complete
    assert len(sent(desk, REPORTS)) == 3


@pytest.mark.parametrize("page_size", [2, 3, 4])
def test_a_line_that_every_pass_repeats_at_a_page_end_is_not_believed(desk, page_size):
    desk.behaviour.unstable_order, desk.behaviour.unstable_passes = "boundary", None
    desk.behaviour.only = [REPORTS]
    result = harvest(desk, REPORTS, quadros="Q3", page_size=page_size, **SUMMARY)

    (true,) = true_tables(desk, [520], *MAY, quadros="Q3", **SUMMARY).values()
    assert list(map(sorted, held_tables(desk).values())) == [sorted(true)] * result.complete
