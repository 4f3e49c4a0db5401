from datetime import date
from pathlib import Path

import pytest

from tests.support.desk import HOURLY
from tests.support.truth import assert_holds_truth

FEED = Path(__file__).parents[2] / "jobs" / "daily_feed.yaml"


@pytest.mark.slow
def test_the_next_day_it_asks_only_for_what_is_new_or_provisional(desk, on_day):
    on_day(2021, 6, 14)
    assert desk.run(FEED).complete
    desk.run(FEED)
    assert {request.dataset for request in desk.sandbox.requests} == {"pontos_medicao"}
    desk.market.restate(HOURLY, 1024568, date(2021, 5, 3), value="9.5")

    on_day(2021, 6, 15)
    result = desk.run(FEED)

    assert (result.complete, result.restatements) == (True, 24)
    assert min(r.start.date() for r in desk.sandbox.requests if r.start) == date(2021, 3, 1)
    assert_holds_truth(desk, [1024568, 1025763], date(2021, 2, 1), date(2021, 6, 16))
