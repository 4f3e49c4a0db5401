import json
import random
from datetime import date, timedelta

import pytest

import harvester
from harvester.catalog import DATASETS
from harvester.errors import JobError
from harvester.job.loader import load_job
from harvester.plan.freshness import Freshness
from harvester.timeline import ALWAYS, DAY, HOUR, Span, start_of, subtract
from tests.support.desk import HOURLY, MONTHLY
from tests.support.feed import OTHER_POINT, POINT, READINGS, days

FIVE_MINUTES = "medidas_cinco_minutos"


def requests_for(dataset, day, first_run, count):
    """The days on which a daily run asks for one day's data."""
    span, asked = Span.of_days(day, day), []
    for today in days(first_run, count):
        freshness = Freshness(start_of(today) + 6 * HOUR, lookback=3)
        at = start_of(asked[-1]) + 6 * HOUR if asked else 0
        if subtract([span], freshness.trusted_on_taper(DATASETS[dataset], span, at, ALWAYS.end)):
            asked.append(today)
    return asked


def test_the_wait_doubles_and_the_closing_and_settling_days_are_asked_for():
    day = date(2023, 3, 10)
    ages = [(each - day).days for each in requests_for(HOURLY, day, day, 400)]

    closing, settling = ((each - day).days for each in (date(2023, 4, 16), date(2023, 7, 1)))
    assert ages == [0, 1, 2, 4, 8, 16, 32, closing, 2 * closing, settling]


def test_a_day_of_five_minute_readings_settles_by_itself():
    day = date(2023, 3, 10)
    assert requests_for(FIVE_MINUTES, day, day, 400)[-1] == date(2023, 6, 11)


def test_the_future_is_asked_for_weekly_until_it_comes():
    asked = requests_for(HOURLY, date(2023, 3, 18), date(2023, 3, 1), 20)
    assert [each.day for each in asked] == [1, 8, 15, 18, 19, 20]


@pytest.mark.parametrize("ahead", [2 * HOUR, DAY, 365 * DAY, None])
def test_a_time_in_the_future_or_unrecorded_is_asked_for_again(ahead):
    now, old = start_of(date(2023, 3, 10)), Span.of_days(date(2019, 1, 1), date(2019, 1, 31))
    freshness, dataset = Freshness(now, 3), DATASETS[HOURLY]
    at = now + ahead if ahead else 0

    assert subtract([old], [freshness.trusted(dataset, old, at)]) == [old]
    assert freshness.trusted_on_taper(dataset, old, at, old.end) == []
    assert freshness.trusted(dataset, old, now + HOUR // 2) == old


def test_an_answer_under_a_wrong_clock_does_not_count_as_todays():
    today = date(2023, 3, 10)
    span, freshness = Span.of_days(today, today), Freshness(start_of(today) + 6 * HOUR, 3)

    def standing(is_skewed):
        at = freshness.time_of(freshness.now, is_skewed)
        return freshness.trusted_on_taper(DATASETS[HOURLY], span, at, span.end)

    assert (standing(is_skewed=False), standing(is_skewed=True)) == ([span], [])


def test_the_keys_are_checked():
    job = {"datasets": ["pld_horario"], "periods": 2023}
    assert (load_job(job).recheck, load_job(job).follow_reruns) == ("daily", False)
    with pytest.raises(JobError, match=r"(?s)recheck is .*tapper.*taper.*follow_reruns is .*true"):
        load_job(job | {"recheck": "tapper", "follow_reruns": "often"})


def test_a_month_is_asked_for_where_it_costs_no_more_than_a_day(feed):
    feed.write(READINGS, pontos=POINT, periods="last 2 months..today", recheck="taper")
    feed.run(date(2023, 5, 20))

    assert feed.run(date(2023, 5, 21)).requests == 1
    assert feed.asked_days() == set(days(date(2023, 5, 1), 21))
    assert feed.run(date(2023, 5, 21)).requests == 0


def test_plan_counts_what_the_taper_asks_for(feed, desk):
    keys = {"medidores": f"{POINT}P", "periods": "last 9 days", "recheck": "taper"}
    feed.write(FIVE_MINUTES, **keys)
    feed.run(date(2023, 5, 20))
    feed.go_to(date(2023, 5, 22))

    planned = json.loads(desk.command("plan", "feed.yaml", "--json").stdout)["requests"]

    assert planned == desk.run("feed.yaml").requests == 4
    assert feed.asked_days() == set(days(date(2023, 5, 18), 4))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_settled_rows_are_the_same_under_daily_and_taper(feed, desk, seed):
    chance = random.Random(seed)
    periods = ["last 1 month..today", "last 5 days", "this month", "2023-01-20..2023-02-11"][seed]
    datasets = HOURLY, MONTHLY, READINGS
    keys = {"contracts": [1, 2], "pontos": [POINT, OTHER_POINT], "periods": periods, "lookback": 1}
    for recheck in ("daily", "taper"):
        feed.write(*datasets, name=f"{recheck}.yaml", recheck=recheck, output=recheck, **keys)
    today, requests = date(2023, 1, 25), {"daily": 0, "taper": 0}
    while today < date(2023, 4, 5):
        today += timedelta(chance.choice([1, 2, 5, 9]))
        # Some of these come after their day has settled, and then both must miss them.
        for dataset in datasets:
            day = today - timedelta(chance.randint(1, 70))
            id = POINT if dataset == READINGS else chance.choice([1, 2])
            at = day.replace(day=1) if dataset == MONTHLY else day
            desk.market.restate(dataset, id, at, value=str(chance.randint(1, 999)))
        for recheck in requests:
            result = feed.run(today, f"{recheck}.yaml")
            assert result.complete
            requests[recheck] += result.requests

    for dataset in datasets:
        daily, taper = (
            harvester.read(dataset, output, periods="2022..2023-02").drop_columns(
                ["_transaction_id", "_harvested_at"]
            )
            for output in requests
        )
        assert len(daily) and daily == taper
    assert requests["taper"] <= requests["daily"]
