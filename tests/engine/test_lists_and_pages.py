"""Answers that do not say whether they are whole: no paging header, or ids left out."""

from datetime import date
from random import Random

import pytest

from harvester.sandbox import Behaviour
from tests.support.truth import assert_holds_truth

pytestmark = pytest.mark.usefixtures("clock")
MONTHLY = "montantes_mensais"
YEAR = date(2021, 1, 1), date(2022, 1, 1)
EMPTY = 90_000_001


def run(desk, contracts, settings=None, periods="2021", **switches):
    desk.sandbox.behaviour = Behaviour(quota=None, **switches)
    job = desk.job({MONTHLY: settings or {}}, contracts=list(contracts), periods=periods)
    return desk.run(job)


@pytest.mark.parametrize(("contracts", "requests"), [(2, 1), (10, 2), (25, 4), (30, 4)])
def test_a_full_page_with_no_header_is_followed_to_the_end(desk, contracts, requests):
    result = run(desk, range(1, contracts + 1), paging_header=False)

    assert (result.complete, result.requests) == (True, requests)
    assert_holds_truth(desk, range(1, contracts + 1), *YEAR, MONTHLY)
    before = desk.table(MONTHLY)
    assert desk.command("rebuild").exit_code == 0
    assert desk.table(MONTHLY) == before


@pytest.mark.parametrize("page_size", [100, "max"])
@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize(
    "switches",
    [
        {"max_page_size": 60, "oversize_page": "cut"},
        {"ignores_paging": True},
        {"ignores_paging": True, "max_page_size": 100},
        {"ignores_paging": True, "max_page_size": 100, "oversize_page": "cut"},
        {"unstable_order": "boundary", "unstable_passes": None},
    ],
    ids=str,
)
def test_the_rows_are_whole_with_or_without_a_header(desk, switches, header, page_size):
    result = run(desk, range(1, 26), {"page_size": page_size}, paging_header=header, **switches)

    assert result.complete
    assert_holds_truth(desk, range(1, 26), *YEAR, MONTHLY)


def test_a_full_page_that_can_be_neither_followed_enlarged_nor_divided_fails(desk):
    desk.sandbox.behaviour = Behaviour(
        quota=None, paging_header=False, ignores_paging=True, max_page_size=20
    )

    result = desk.run(desk.job({"participantes": {"page_size": 20}}, periods="2021-03"))

    assert {failure.code for failure in result.failures} == {"incomplete"}


def test_one_empty_id_that_fails_its_list_hides_no_other(desk):
    desk.market.withdraw(MONTHLY, 75)

    result = run(desk, range(1, 101), empty_id_fails_list=True)

    assert result.complete
    assert result.requests < 30
    assert len(desk.rows(MONTHLY)) == 99 * 12


def test_no_data_for_a_list_is_believed_once_a_list_has_borne_an_empty_id(desk):
    desk.market.withdraw(MONTHLY, 2)
    contracts = [*range(1, 21), *range(EMPTY, EMPTY + 40)]

    job = desk.job({MONTHLY: {"ids_per_request": 10}}, contracts=contracts, periods="2021")

    result = desk.run(job | {"concurrency": 1})

    assert result.complete
    assert not [r for r in desk.sandbox.requests if r.ids[0] >= EMPTY + 20 and len(r.ids) < 10]


def test_a_volunteered_record_proves_nothing_about_the_ids_before_it(desk):
    result = run(desk, range(1, 6), max_ids=2, excess_ids="ignore", unasked_contracts=[5])

    assert result.complete
    assert_holds_truth(desk, range(1, 6), *YEAR, MONTHLY)


@pytest.mark.parametrize("seed", range(36))
def test_no_mix_of_unread_empty_and_volunteered_ids_loses_a_row(desk, seed):
    chance = Random(seed)
    contracts = range(1, chance.randint(3, 25))
    empty = chance.sample(contracts[1:], chance.randrange(len(contracts) * 3 // 4))
    for contract in empty:
        desk.market.withdraw(MONTHLY, contract)

    result = run(
        desk,
        contracts,
        {"ids_per_request": chance.choice([5, 8, 50])},
        max_ids=chance.choice([None, 1, 2, 3, 6]),
        excess_ids=chance.choice(["ignore", "ignore", "refuse"]),
        unasked_contracts=chance.sample(contracts, chance.randrange(3)),
        empty_id_fails_list=chance.random() < 0.3,
    )

    assert result.complete
    assert_holds_truth(desk, contracts, *YEAR, MONTHLY)
