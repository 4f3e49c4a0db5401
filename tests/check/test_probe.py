"""`check --probe` against each answer that the sandbox can give to an open question."""

import os
import re
from copy import deepcopy
from pathlib import Path

import pytest

from tests.support.desk import HOURLY
from tests.support.traffic import busiest_window

POINT = "SINTET3102-01"
MONTHLY = "montantes_mensais"
DAYS = "2021-03-01..2021-03-02"
JOBS = {
    "readings": ("medidas_finais", {"pontos": [POINT], "periods": DAYS}),
    "hours": (HOURLY, {"contracts": [1], "periods": "2021-03-01"}),
    "months": (MONTHLY, {"contracts": list(range(1, 13)), "periods": "2021"}),
    "an empty id": (MONTHLY, {"contracts": [1, 95000000], "periods": "2021"}),
    "an empty id first": (MONTHLY, {"contracts": [610001, 610003], "periods": "2021"}),
    "averages": ("montantes_medios", {"contracts": [1], "periods": "2021-01..2021-03"}),
    "parcelas": ("parcelas_ativo", {"ativos": [3303], "perfil": 73001, "periods": "2023"}),
    "contracts": ("contratos", {"periods": "2019..2024"}),
}
DATED = {"contratos_vigencia": "periodoVigencia"}
CASES = [
    ("readings", {}, "marks the start of the hour"),
    ("readings", {"hour_label": "end"}, "marks the end of the hour"),
    ("readings", {"hour_label": "end", "readings_chosen_by": "hour"}, "marks the end of the hour"),
    ("readings", {"hour_label": "end", "max_page_size": 99}, "marks the end of the hour"),
    ("readings", {"readings_scale": 0.001}, "0.001 times their sums"),
    (
        "readings",
        {"hour_label": "end", "not_granted": ["medidas_cinco_minutos"]},
        "hour label: not settled: it needs five-minute readings",
    ),
    (
        "readings",
        {
            "hour_label": "end",
            "readings_chosen_by": "hour",
            "not_granted": ["medidas_cinco_minutos"],
        },
        "end of the hour, as a day's labels run from 01:00",
    ),
    ("hours", {}, "fim: inclusive"),
    ("hours", {}, "nao_validados: true brings only"),
    ("hours", {"nao_validados": "also"}, "nao_validados: true also brings"),
    ("averages", {"nao_validados": "also"}, "nao_validados: true also brings"),
    ("averages", {}, "fim: exclusive"),
    ("averages", {"fim_inclusive": True}, "fim: inclusive"),
    ("months", {}, "fim: exclusive"),
    ("months", {"fim_inclusive": True}, "fim: inclusive"),
    ("months", {"unasked_years": True, "unasked_contracts": [77]}, "fim: exclusive"),
    ("months", {}, "page_size: max"),
    ("months", {"max_page_size": 100}, "a page of 100 is accepted, and a larger one refused"),
    ("months", {"max_page_size": 37}, "page_size: 37"),
    ("months", {"max_page_size": 50, "refusal_code": 2002}, "page_size: 50"),
    ("months", {"max_page_size": 40, "oversize_page": "cut"}, "page_size: 40"),
    (
        "months",
        {"max_page_size": 40, "oversize_page": "cut", "paging_header": False},
        "page_size: 40",
    ),
    ("months", {}, "a list of 12 is read to its end"),
    ("months", {"max_ids": 7}, "a list of 7 is read, and a longer one is refused"),
    ("months", {"max_ids": 1, "excess_ids": "ignore"}, "1 is read, and further ids are ignored"),
    (
        "months",
        {"max_ids": 8, "excess_ids": "ignore", "max_page_size": 5, "oversize_page": "cut"},
        "ids_per_request: 8",
    ),
    ("an empty id", {}, "a list of 2 is read to its end"),
    ("an empty id first", {}, "fim: exclusive"),
    ("an empty id", {"empty_id_fails_list": True}, "makes the whole list answer 3001"),
    ("months", {}, "365 days, the longest that the job needs, is accepted"),
    ("months", {"max_period_days": 92}, "92 days is accepted, and more is refused"),
    ("months", {}, "page order: holds"),
    ("months", {"unstable_order": "shuffled", "unstable_passes": None}, "page order: changes"),
    ("months", {"unstable_order": "boundary", "unstable_passes": None}, "page order: changes"),
    ("months", {"unfit_value": True}, "page order: holds"),
    ("months", {"changing_total_passes": 9}, "the total changes between pages"),
    ("months", {"later_page_3001_passes": 9}, "a second page that should exist has no data"),
    ("months", {"max_page_size": 5}, "page_size: 5 "),
    ("months", {"paging_header": False}, "replies do not state their total"),
    ("months", {"ignores_paging": True}, "the page number is ignored"),
    ("months", {"mishaps": [None, None, "reset", "3002"]}, "page_size: max"),
    ("parcelas", {}, "fim: exclusive"),
    ("parcelas", {"fim_inclusive": True}, "fim: inclusive"),
    ("parcelas", {"parcelas_at_inicio": True}, "the answer is for inicio alone"),
    ("contracts", {}, "tipos: may be left out"),
    ("contracts", {"contratos_need_tipos": True}, "tipos: required"),
    ("contracts", {}, "no vigência date is found"),
    *(
        ("contracts", {"contratos_vigencia": place}, "vigência dates are read")
        for place in ("periodoVigencia", "vigencia", "periodo", "bare", "contract")
    ),
    ("contracts", {"contratos_vigencia": "unknown"}, "unknown field vigencias/vigenciaContrato/"),
    ("contracts", DATED, "    vigencias/vigenciaContrato/periodoVigencia/inicio\n"),
    ("contracts", DATED, "vigências: all come"),
    ("contracts", {**DATED, "contratos_vigencias": "asked"}, "only those of the period come"),
]


def probe(desk, job, **switches):
    for name, value in switches.items():
        setattr(desk.behaviour, name, value)
    done = desk.command("check", job if isinstance(job, Path) else desk.write(job), "--probe")
    assert len(desk.sandbox.requests) <= 100
    assert done.stdout.endswith("----- end report -----\n"), done.output
    return done


def job_for(desk, name):
    dataset, keys = JOBS[name]
    return desk.job(dataset, **keys)


SETUPS = {f"{job}, {switches}": (job, switches) for job, switches, _ in CASES}


@pytest.mark.parametrize("setup", SETUPS)
def test_each_switch_is_found(desk, setup):
    job, switches = SETUPS[setup]
    expected = [case[2] for case in CASES if case[:2] == (job, switches)]

    done = probe(desk, job_for(desk, job), **deepcopy(switches))

    missing = [said for said in expected if said not in done.stdout]
    assert (done.exit_code, missing) == (0, []), done.output


@pytest.mark.parametrize("label", ["start", "end"])
def test_standard_time_in_an_old_summer_is_not_taken_for_a_label(desk, label):
    job = desk.job("medidas_finais", pontos=[POINT], periods="2019-01-10")

    said = probe(desk, job, hour_label=label, hourly_standard_time=True).stdout

    assert f"marks the {label} of the hour" in said


@pytest.mark.parametrize(
    ("ours", "theirs", "advice"),
    [("end", "end", "No job setting"), ("end", "start", "hour_label: start")],
)
def test_the_jobs_own_hour_label_is_judged(desk, ours, theirs, advice):
    job = desk.job({"medidas_finais": {"hour_label": ours}}, **JOBS["readings"][1])

    assert advice in probe(desk, job, hour_label=theirs).stdout


def test_readings_with_no_shape_settle_nothing(desk):
    desk.market.restate("medidas_finais", POINT, changes={"consumoAtivo": "5"})

    said = probe(desk, job_for(desk, "readings")).stdout

    assert ("may be an hour off" in said, "hour_label:" in said) == (True, False)


def test_ids_with_no_data_settle_nothing(desk):
    said = probe(desk, desk.job(MONTHLY, contracts=[95000000], periods="2021")).stdout

    (finding,) = re.findall(r"^  (\w.*)", said, re.MULTILINE)
    assert finding.startswith("page limit, list limit, period limit, fim, page order: not settled")


def test_a_whole_portfolio_stays_within_the_budget_and_its_report_is_safe(desk):
    portfolio = Path(__file__).parents[2] / "jobs" / "portfolio.yaml"

    done = probe(desk, portfolio, hour_label="end", max_page_size=50, unknown_element=True)

    report = done.stdout.partition("begin report")[2]
    assert (done.exit_code, "hour_label: end" in done.stdout) == (0, True)
    assert "skipped: probe fewer datasets" in report
    ids = {str(id) for id in desk.asked() if len(str(id)) > 2}
    private = (*ids, "127.0.0.1", "2024", os.environ["CCEE_PASSWORD"])
    assert [value for value in private if re.search(rf"\b{value}\b", report)] == []
    assert not (desk.folder / "output").exists()


def test_it_asks_only_for_the_jobs_ids_and_keeps_to_the_rate(desk):
    job = job_for(desk, "months") | {"rate": {"requests": 4, "seconds": 0.1}}

    probe(desk, job)

    assert desk.asked() <= set(job["contracts"])
    assert busiest_window([request.time for request in desk.sandbox.requests], 0.1) <= 4


def test_a_service_that_is_not_granted_is_asked_once_and_the_others_are_probed(desk):
    job = desk.job(MONTHLY, "medidas_finais", contracts=[1], **JOBS["readings"][1])

    done = probe(desk, job, not_granted=[MONTHLY])

    assert (done.exit_code, desk.outcomes()["2001"]) == (3, 1)
    assert "marks the start of the hour" in done.stdout


def test_a_spent_quota_ends_the_probing_of_that_service(desk):
    done = probe(desk, job_for(desk, "months"), quota=(2, 60))

    assert ("fails (2003)" in done.stdout, desk.outcomes()["2003"]) == (True, 3)
