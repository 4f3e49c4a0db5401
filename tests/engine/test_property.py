"""Random jobs, faults, interruptions and revisions into one output."""

import random
import shutil
from datetime import date, timedelta

import pytest

from harvester.engine.stop import Stop
from harvester.sandbox import Behaviour
from tests.support.desk import HOURLY
from tests.support.truth import held_amounts, true_amounts

MONTHLY = "montantes_mensais"
CONTRACTS = [1, 2, 3, 610002, 90_000_001]
FIRST_DAY = date(2018, 12, 15)
QUIRKS = [
    {"max_page_size": 99},
    {"max_page_size": 150, "oversize_page": "cut"},
    {"max_ids": 2},
    {"max_ids": 1, "excess_ids": "ignore"},
    {"max_period_days": 31},
    {"unstable_order": "boundary"},
    {"unstable_order": "shuffled", "unstable_passes": None},
    {"changing_total_passes": 1},
    {"later_page_3001_passes": 1},
    {"repeat_every": 9},
    {"single_page_header": False, "quantidade_itens": "size"},
    {"bad_ids": {2: "3006"}},
    {"bad_ids": {3: "4001"}},
]


def random_days(chance):
    start = FIRST_DAY + timedelta(chance.randrange(80))
    end = start + timedelta(chance.randint(1, 25))
    # A period that ends in the repeated hour brings the next hour with it.
    return start, end + timedelta(end == date(2019, 2, 17))


def expected(desk, asked):
    rows = {HOURLY: set(), MONTHLY: set()}
    for contracts, start, end in asked:
        rows[HOURLY].update(true_amounts(desk, contracts, start, end))
        last = end - timedelta(1)
        months = start.replace(day=1), (last.replace(day=28) + timedelta(4)).replace(day=1)
        rows[MONTHLY].update(true_amounts(desk, contracts, *months, MONTHLY))
    return {dataset: sorted(own) for dataset, own in rows.items()}


def held(desk):
    return {dataset: held_amounts(desk, dataset) for dataset in (HOURLY, MONTHLY)}


def run_roughly(desk, chance, job, **options):
    switches = {**chance.choice(QUIRKS), **chance.choice(QUIRKS)}
    stop, last = Stop(), chance.choice([3, 8, 20, 10_000])
    desk.sandbox.behaviour = Behaviour(
        quota=None,
        mishap_rate=chance.choice([0, 0.1, 0.4]),
        seed=chance.randrange(1000),
        script=lambda request: stop.request() if len(desk.sandbox.requests) >= last else None,
        **switches,
    )
    result = desk.run(job, stop, **options)
    desk.sandbox.behaviour = Behaviour(quota=None)
    return result


def finish(desk, chance, job, **options):
    """A rough run; then, unless it says that it is complete, a calm one."""
    if not run_roughly(desk, chance, job, **options).complete:
        assert desk.run(job, **options).complete


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_any_history_ends_equal_to_the_truth(desk, seed):
    chance, asked, jobs = random.Random(seed), [], []
    for _ in range(3):
        contracts, (start, end) = (
            chance.sample(CONTRACTS, chance.randint(1, 4)),
            random_days(chance),
        )
        sizes = {"page_size": chance.choice([120, 500]), "ids_per_request": chance.randint(1, 4)}
        period = f"{start}..{end - timedelta(1)}"
        jobs.append(desk.job({HOURLY: sizes}, MONTHLY, contracts=contracts, periods=period))
        asked.append((contracts, start, end))
        finish(desk, chance, jobs[-1])
        assert held(desk) == expected(desk, asked)
        if files := sorted(desk.output.rglob("*.parquet")):
            accident = chance.choice(["none", "file", "prune", "journal"])
            if accident == "file" and chance.random() < 0.8:
                chance.choice(files).unlink()
                assert all(desk.run(job).complete for job in jobs)
            elif accident == "prune":
                desk.command("prune", *["--all"] * chance.randint(0, 1))
            elif accident == "journal":
                shutil.rmtree(desk.output / "_harvester")

    for dataset in (HOURLY, MONTHLY):
        desk.market.restate(dataset, chance.choice(CONTRACTS), *random_days(chance), value="7.25")
        desk.market.withdraw(dataset, chance.choice(CONTRACTS), *random_days(chance))
    for job in jobs:
        finish(desk, chance, job, refresh=True, accept_withdrawals=True)

    assert held(desk) == expected(desk, asked)
    assert sum(desk.run(job).requests for job in jobs) == 0
    assert desk.command("rebuild").exit_code == desk.command("verify").exit_code == 0
    assert held(desk) == expected(desk, asked)
