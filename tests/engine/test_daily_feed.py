from datetime import date
from pathlib import Path

import pytest

from tests.support.desk import HOURLY
from tests.support.truth import assert_holds_truth

FEED = Path(__file__).parents[2] / "jobs" / "daily_feed.yaml"


@pytest.mark.slow
def test_on_the_16th_it_asks_only_for_this_month_and_the_last(desk, on_day):
    on_day(2021, 6, 15)
    assert desk.run(FEED).complete
    desk.run(FEED)
    assert {request.dataset for request in desk.sandbox.requests} == {"pontos_medicao"}
    desk.market.restate(HOURLY, 1024568, date(2021, 5, 3), value="9.5")

    on_day(2021, 6, 16)
    result = desk.run(FEED)

    assert (result.complete, result.restatements) == (True, 24)
    assert min(r.start.date() for r in desk.sandbox.requests if r.start) == date(2021, 5, 1)
    assert_holds_truth(desk, [1024568, 1025763], date(2021, 2, 1), date(2021, 6, 17))
