"""Datasets that are asked a second way when the first is refused, or may have missed rows."""

import json
from datetime import date, timedelta

import pytest

import harvester
from tests.catalog.records import assert_rows_are
from tests.store.world import element, month_of, page, time_of


def contracts(desk):
    return {row["contrato_id"] for row in desk.rows("contratos")}


def test_contracts_fall_back_to_the_examples_types_and_stay_there(desk):
    desk.behaviour.contratos_need_tipos = True
    job = desk.job(
        "contratos", "montantes_medios", periods="2024-01", contracts={"from": "contratos"}
    )
    result = desk.run(job)
    assert result.complete
    assert ["other types may be missing" in warning for warning in result.warnings] == [True]
    # 610008 is of a type that the examples do not have.
    assert contracts(desk) == set(desk.market.contracts) - {610005, 610008}
    assert {row["contrato_id"] for row in desk.rows("montantes_medios")} == contracts(desk)
    answered = [r for r in desk.sandbox.requests if r.dataset == "contratos" and r.outcome == "ok"]
    assert {(b"REGULADO" in r.body, *r.filters["tipos"]) for r in answered} == {
        (False, "10185"),
        (True, "10186"),
    }

    assert json.loads(desk.command("status", "--json").stdout)["failures"] == []
    assert json.loads(desk.command("plan", desk.write(job), "--json").stdout)["requests"] == 0
    again = desk.run(job)
    assert (again.complete, again.requests, again.warnings) == (True, 0, result.warnings)
    assert desk.run({**job, "periods": "2023-06"}).complete
    assert set(desk.outcomes()) == {"ok"}

    desk.behaviour.contratos_need_tipos = False
    assert desk.run(job, refresh=True).warnings == []
    assert 610008 in contracts(desk)


def test_a_job_that_named_types_is_not_taken_for_a_refusal(desk):
    assert desk.run(desk.job({"contratos": {"tipos": [10185, 10186]}}, periods="2024-01")).complete
    assert desk.run(desk.job("contratos", periods="2024-01")).warnings == []
    assert 610008 in contracts(desk)


def test_a_refusal_of_both_ways_is_a_failure(desk):
    desk.behaviour.script = lambda request: 3006
    result = desk.run(desk.job("contratos", periods="2024-01"))
    assert (result.exit_status, result.warnings) == (1, [])


@pytest.mark.parametrize("at_inicio", [False, True])
@pytest.mark.parametrize("dataset", ["parcelas_ativo", "parcelas_proinfa"])
def test_parcelas_that_came_and_went_are_found_whichever_way_ccee_answers(desk, dataset, at_inicio):
    """Parcela 43041 lasts from 2021-06 to 2021-09, and 43031 begins in 2022-05."""
    desk.behaviour.parcelas_at_inicio = at_inicio
    job = desk.job(dataset, periods="2021-04..2022-06", perfis=73001)
    result = desk.run(job)
    assert result.complete
    assert at_inicio or result.requests == 1
    truth = desk.market.truth(dataset, None, date(2021, 4, 1), date(2022, 7, 1), perfis=[73001])
    rows = harvester.read(dataset, desk.output, periods=job["periods"])
    assert_rows_are(rows, dataset, truth)
    assert {43031, 43041} <= set(rows["parcela_id"].to_pylist())
    assert desk.run(job).requests == 0
    assert desk.run(job, refresh=True).restatements == 0


def test_one_probe_shows_that_periods_are_honoured_where_nothing_changed(desk):
    result = desk.run(desk.job("parcelas_ativo", periods="2020..2023", ativos=[3101, 3103]))
    assert (result.complete, result.requests) == (True, 2 + 1)


def serve_parcelas(desk, spans, at_inicio):
    """One parcela, with a row for each of the spans of months."""

    def script(request):
        first = month_of(request.start)
        last = first if at_inicio else month_of(request.end - timedelta(seconds=1))
        records = [
            element("codigo", 1)
            + element("vigencia", element("inicio", time_of(a)) + element("fim", time_of(b)))
            for a, b in spans
            if a <= last and first < b
        ]
        path, transaction = "parcelasAtivo/parcelaAtivo", request.transaction_id
        return page("listarParcelaAtivo", path, records, transaction) if records else "3001"

    desk.behaviour.script = script


def parcela_spans(desk):
    rows = desk.rows("parcelas_ativo")
    return [(month_of(row["vigencia_inicio"]), month_of(row["vigencia_fim"])) for row in rows]


@pytest.mark.parametrize("at_inicio", [False, True])
@pytest.mark.parametrize("again", ["2020", "2023"])
@pytest.mark.parametrize("now", [[], [(2016 * 12, 2030 * 12)]], ids=["withdrawn", "corrected"])
def test_neither_a_probe_nor_a_sample_keeps_a_row_that_ccee_took(desk, at_inicio, again, now):
    serve_parcelas(desk, [(2010 * 12, 2030 * 12)], at_inicio)
    desk.run(desk.job("parcelas_ativo", periods="2020", parcelas=1))
    serve_parcelas(desk, now, at_inicio)

    result = desk.run(desk.job("parcelas_ativo", periods=again, parcelas=1), refresh=True)

    assert (result.complete, parcela_spans(desk)) == (True, now)
    assert "unfinished" not in desk.command("verify").stdout


def test_a_probe_stores_no_row_of_another_period(desk):
    spans = [(2010 * 12, 2019 * 12), (2019 * 12, 2030 * 12)]
    serve_parcelas(desk, spans, at_inicio=False)
    job = desk.job("parcelas_ativo", periods="2021", parcelas=1)

    assert (desk.run(job).requests, parcela_spans(desk)) == (2, spans[1:])
    assert desk.run(job).requests == 0
    assert "2018" not in desk.command("status").stdout


def test_status_shows_a_probe_that_failed(desk):
    serve_parcelas(desk, [(2019 * 12, 2030 * 12)], at_inicio=False)
    answer = desk.behaviour.script
    desk.behaviour.script = lambda request: answer(request) if request.start.year == 2021 else 9999

    assert desk.run(desk.job("parcelas_ativo", periods="2021", parcelas=1)).exit_status == 1

    (dataset,) = json.loads(desk.command("status", "--json").stdout)["datasets"]
    assert [failure["code"] for failure in dataset["failures"]] == ["9999"]


def test_a_refresh_owes_no_samples_once_periods_turn_out_honoured(desk):
    job = desk.job("parcelas_ativo", periods="2021", parcelas=1)
    serve_parcelas(desk, [], at_inicio=False)
    desk.run(job)
    serve_parcelas(desk, [(2021 * 12 + 5, 2030 * 12)], at_inicio=False)

    assert desk.run(job, refresh=True).complete
    assert "unfinished" not in desk.command("verify").stdout


def test_a_sampled_feed_asks_for_no_more_as_the_days_pass(desk, on_day):
    serve_parcelas(desk, [(2021 * 12 + 4, 2030 * 12)], at_inicio=True)
    feed, requests = desk.job("parcelas_ativo", periods="last 2 months..today", parcelas=1), []

    for day in range(10, 15):
        on_day(2021, 5, day)
        requests.append(desk.run(feed).requests)

    assert len(set(requests[1:])) == len(parcela_spans(desk)) == 1


def test_contracts_that_the_fallback_brought_go_once_ccee_needs_none(desk):
    desk.behaviour.contratos_vigencia, desk.behaviour.contratos_need_tipos = "periodoVigencia", True
    job = desk.job("contratos", periods="2023", perfis=71001)
    desk.run(job)
    assert len(harvester.read("contratos", desk.output, contracts=610002)) == 1
    desk.behaviour.contratos_need_tipos = False
    desk.market.withdraw("contratos", 610002)

    assert desk.run(job, refresh=True).complete
    assert len(harvester.read("contratos", desk.output, contracts=610002)) == 0


def test_a_refresh_owes_nothing_for_an_id_that_is_no_longer_discovered(desk):
    amounts = {"montantes_modularizados": {"contracts": {"from": "contratos"}}}
    job = desk.job("contratos", amounts, periods="2021-03-01")
    desk.run(job)
    desk.market.withdraw("contratos", 610001)

    assert desk.run(job, refresh=True).complete
    assert "unfinished" not in desk.command("verify").stdout


def test_samples_of_neighbouring_days_are_asked_for_apart(desk):
    february = [(2021 * 12 + 1, 2021 * 12 + 2)]
    serve_parcelas(desk, february, at_inicio=True)

    desk.run(desk.job("parcelas_ativo", periods="2021-01-31..2021-04-30", parcelas=1))

    assert parcela_spans(desk) == february


def test_a_failed_id_is_not_asked_month_by_month(desk):
    desk.behaviour.bad_ids = {3101: "4001"}
    job = desk.job("parcelas_ativo", periods="2020", ativos=3101)
    result = desk.run({**job, "retry": {"attempts": 1}})
    assert result.exit_status == 1
    assert {request.end.year for request in desk.sandbox.requests} == {2021}


def test_a_contractual_year_holds_over_its_supply_period_but_is_filed_under_its_ano(desk):
    dataset = "montantes_ano_contratual"
    assert desk.run(desk.job(dataset, periods="2020", contracts=610008)).complete
    assert [(row["ano"], row["periodo_referencia_ano"]) for row in desk.rows(dataset)] == [
        (2018, 2018)
    ]
    counts = [len(harvester.read(dataset, desk.output, periods=y)) for y in (2017, 2020, 2022)]
    assert counts == [0, 1, 0]
