import re
from datetime import date

import pytest

from harvester.sandbox import Behaviour
from tests.support.desk import HOURLY
from tests.support.truth import MARCH, assert_holds_truth, held_amounts

pytestmark = pytest.mark.usefixtures("clock")
CONTRACTS = list(range(1, 6))
EMPTY = 90_000_001


def lifted(**switches):
    return Behaviour(quota=None, **switches)


@pytest.mark.parametrize(
    "switches",
    [
        {"max_page_size": 120, "oversize_page": "cut"},
        {"max_page_size": 120, "oversize_page": "cut", "quantidade_itens": "size"},
        {"max_page_size": 99},
        {"max_page_size": 60, "refusal_code": 2002},
        {"max_ids": 2},
        {"max_ids": 1, "excess_ids": "ignore"},
        {"max_ids": 3, "excess_ids": "ignore"},
        {"max_period_days": 10, "refusal_code": 3007},
        {"max_period_days": 10, "max_ids": 2, "max_page_size": 99},
        {"changing_total_passes": 2},
        {"later_page_3001_passes": 2},
        {"unstable_order": "boundary"},
        {"unstable_order": "shuffled"},
        {"unstable_order": "boundary", "unstable_passes": None},
        {"unstable_order": "shuffled", "unstable_passes": None},
        {"repeat_every": 1},
        {"repeat_every": 7},
        {"repeat_every": 7, "unstable_order": "shuffled", "unstable_passes": None},
        {"single_page_header": False},
    ],
    ids=str,
)
def test_the_rows_are_whole_however_the_service_pages(desk, switches):
    desk.sandbox.behaviour = lifted(**switches)

    result = desk.run(desk.march(CONTRACTS))

    assert result.complete
    assert result.requests < 150
    assert_holds_truth(desk, CONTRACTS, *MARCH)


@pytest.mark.parametrize("switch", ["changing_total_passes", "later_page_3001_passes"])
def test_pages_that_never_add_up_publish_nothing(desk, switch):
    desk.sandbox.behaviour = lifted(**{switch: 1000})

    result = desk.run(desk.march([1]))

    assert [failure.code for failure in result.failures] == ["incomplete"]
    assert result.requests <= 2 * (6 + 2)
    assert held_amounts(desk) == []


def test_a_page_that_drops_a_record_is_not_believed(desk):
    desk.run(desk.march([1]), output=desk.folder / "clean")
    second = desk.sandbox.requests[1].transaction_id
    page = desk.command("trace", second, "--raw", "-o", "clean").stdout_bytes
    short = re.sub(rb"<(\w+):montanteEnergia>.*?</\1:montanteEnergia>", b"", page, count=1)
    desk.behaviour.script = lambda request: short if request.page == 2 else None

    result = desk.run(desk.march([1]))

    assert "page 2 of 2 has 243 records" in result.failures[0].message
    assert held_amounts(desk) == []


@pytest.mark.parametrize(
    "switches",
    [
        {"unstable_order": "boundary", "unstable_passes": None},
        {"unstable_order": "shuffled", "unstable_passes": 3},
        {"repeat_every": 1},
    ],
    ids=str,
)
def test_a_query_that_cannot_be_split_is_still_whole(desk, switches):
    desk.sandbox.behaviour = lifted(**switches)

    assert desk.run(desk.job("participantes", periods="2021-03")).complete

    truth = desk.market.truth("participantes", None, *MARCH)
    held = sorted(row["agente_id"] for row in desk.rows("participantes"))
    assert held == sorted(int(record["codigo"]) for record in truth)
    before = desk.table("participantes")
    assert desk.command("rebuild").exit_code == 0
    assert desk.table("participantes") == before


def test_a_3001_for_the_first_id_does_not_empty_the_others(desk):
    desk.sandbox.behaviour = lifted(max_ids=1, excess_ids="ignore")
    desk.market.withdraw(HOURLY, 1)

    assert desk.run(desk.march([1, 2, 3])).complete

    assert_holds_truth(desk, [2, 3], *MARCH)


def test_an_absent_id_is_asked_for_again_until_the_service_is_known_to_read_so_far(desk):
    desk.market.withdraw("montantes_mensais", 2)

    result = desk.run(desk.job("montantes_mensais", contracts=[1, 2, 3], periods="2021"))

    assert result.complete
    assert [request.ids for request in desk.sandbox.requests] == [(1, 2, 3), (2,)]


def test_an_absent_last_id_is_asked_for_again_and_then_held_as_empty(desk):
    job = desk.job("montantes_mensais", contracts=[1, EMPTY], periods="2021")

    desk.run(job)

    assert [request.ids for request in desk.sandbox.requests] == [(1, EMPTY), (EMPTY,)]
    assert desk.run(job).requests == 0


def test_one_chance_refusal_does_not_shrink_the_pages_for_good(desk):
    desk.behaviour.mishaps = ["3007"]

    desk.run(desk.job({HOURLY: {"ids_per_request": 1}}, contracts=[1, 2, 3, 4], periods="2021-03"))

    assert {r.page_size for r in desk.sandbox.requests if r.ids != (1,)} == {500}


def test_records_that_nobody_asked_for_are_kept_once_until_no_query_returns_them(desk):
    desk.sandbox.behaviour = lifted(unasked_contracts=[77], unasked_years=True, fim_inclusive=True)
    jobs = [desk.job("montantes_anuais", contracts=[id], periods="2021") for id in (1, 2)]

    def held():
        rows = desk.rows("montantes_anuais")
        return sorted((row["contrato_id"], row["ano"]) for row in rows)

    for job in jobs:
        desk.run(job)
    assert len(held()) == len(set(held()))
    assert {(77, 2021), (1, 2020), (1, 2022)} <= set(held())

    desk.sandbox.behaviour = lifted()
    desk.run(jobs[0], refresh=True)
    assert (2,) in {request.ids for request in desk.sandbox.requests}
    assert held() == [(1, 2021), (2, 2021)]


def test_records_that_share_a_key_but_differ_are_all_kept_with_a_warning(desk):
    desk.market.add(HOURLY, 1, date(2021, 3, 21), value="1.5")

    result = desk.run(desk.march([1]))

    assert "share a key" in result.warnings[0]
    assert_holds_truth(desk, [1], *MARCH)
    assert len(desk.rows()) > 744
    assert desk.command("verify").exit_code == 0


def test_rows_whose_time_does_not_fit_are_not_taken_for_one_another(desk):
    for first, last, text in ((1, 10, "soon"), (11, 31, "later")):
        desk.market.restore()
        changes = {"periodoReferencia/inicio": text}
        desk.market.restate(HOURLY, 1, date(2021, 3, first), changes=changes)
        result = desk.run(desk.job(contracts=[1], periods=f"2021-03-{first:02}..2021-03-{last}"))

    extras = {row["_extra"] for row in desk.rows() if row["intervalo_inicio"] is None}
    assert extras == {f'{{"periodoReferencia/inicio":"{text}"}}' for text in ("soon", "later")}
    assert result.datasets[0].extra_paths == ["periodoReferencia/inicio"]
