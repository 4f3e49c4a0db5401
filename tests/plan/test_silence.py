"""A run names what it asked for and did not get."""

import json
from datetime import date

import pytest

import harvester
from tests.support.desk import HOURLY, MONTHLY

NOBODY = 90_000_001


def silent(desk, job):
    (result,) = (
        each for each in desk.run(job).datasets if each.dataset in str(job["datasets"][-1])
    )
    return result


def test_an_empty_id_and_a_hole_are_named_also_when_all_is_held(desk):
    desk.market.withdraw(HOURLY, 1, date(2021, 3, 2))
    job = desk.write(desk.job(contracts=[1, NOBODY], periods="2021-03-01..2021-03-03"))

    for _ in range(2):
        done = desk.command("run", job, "--json")
        (dataset,) = json.loads(done.stdout)["datasets"]
        assert (done.exit_code, dataset["empty_ids"]) == (0, [NOBODY])
        assert dataset["holes"] == [
            {"id": 1, "start": "2021-03-02T00:00:00-03:00", "end": "2021-03-03T00:00:00-03:00"}
        ]

    strict = desk.command("run", job, "--strict")
    assert strict.exit_code == 1
    assert all(part in strict.stdout for part in (str(NOBODY), "profile 71001", "1 hole"))
    with pytest.raises(harvester.IncompleteRun):
        harvester.run(job, strict=True)


@pytest.mark.parametrize(
    ("dataset", "keys", "cause"),
    [
        (MONTHLY, {"contracts": [610001]}, "a free one"),
        (HOURLY, {"contracts": [610007]}, "modulation"),
        ("parcelas_usina", {"ativos": [3301]}, "profile 71001, as PROPRIETARIO"),
        ("ativos", {"agentes": [999]}, ""),
    ],
)
def test_the_likely_cause_is_given(desk, dataset, keys, cause):
    result = silent(desk, desk.job(dataset, periods="2021-03-01", **keys))

    assert ([result.empty_ids], cause in result.empty_cause) == (list(keys.values()), True)


def test_only_the_jobs_own_periods_count(desk):
    desk.market.withdraw(MONTHLY, 1, date(2021, 3, 1), date(2021, 5, 1))
    desk.run(desk.job(MONTHLY, contracts=[1], periods=["2020-01", "2021"]))

    def of(periods):
        result = silent(desk, desk.job(MONTHLY, contracts=[1], periods=periods))
        return result.empty_ids, [(hole.start[:10], hole.end[:10]) for hole in result.holes]

    assert of(["2020-01", "2021"]) == ([], [("2021-03-01", "2021-05-01")])
    assert of("2021-04") == ([1], [("2021-04-01", "2021-05-01")])
    assert of("2021-06..2021-12") == ([], [])


def test_what_is_naturally_empty_or_has_failed_is_not_named(desk):
    desk.behaviour.bad_ids = {2: "3006"}
    jobs = [
        desk.job(MONTHLY, contracts=[NOBODY], periods="2099"),
        desk.job(MONTHLY, contracts=[2], periods="2021"),
        desk.job("medidas_faltantes", medidores=["NOBODY-01P"], periods="2021-03"),
        desk.job("contratos", HOURLY, contracts={"from": "contratos"}, periods="2021-03-01"),
    ]

    assert [(each.empty_ids, each.holes) for each in desk.run(jobs).datasets] == [([], [])] * 5


def test_a_missing_price_is_a_hole_of_its_submarket(desk):
    desk.market.withdraw("pld_horario", None, date(2021, 3, 2))

    result = silent(desk, desk.job("pld_horario", periods="2021-03-01..2021-03-03"))

    assert [hole.id for hole in result.holes] == [1, 2, 3, 4]


@pytest.mark.slow
def test_many_empty_ids_take_one_line(desk):
    job = desk.job(MONTHLY, contracts=[1, *range(NOBODY, NOBODY + 300)], periods="2021-03")

    lines = desk.command("run", desk.write(job)).stdout.splitlines()

    assert len([line for line in lines if "300 ids" in line and len(line) < 400]) == 1
    assert len(lines) < 12


def test_the_log_says_of_a_dataset_what_the_summary_says(desk):
    done = desk.command("run", desk.write(desk.march([1, 90_000_001])), "--strict", "--json")

    (logged,) = (json.loads(x) for x in done.stderr.splitlines() if "dataset_finished" in x)
    (said,) = json.loads(done.stdout)["datasets"]
    assert logged | said == logged
    assert (said["rows_held"], said["empty_ids"], said["complete"]) == (744, [90_000_001], False)
