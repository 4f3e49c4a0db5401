import pytest

from tests.support.long_feed import LongFeed


@pytest.mark.slow
def test_a_feed_that_was_left_alone_equals_a_fresh_download(feed, monkeypatch):
    life = LongFeed(feed, monkeypatch, lookback=1, interval=2)

    life.live(130, step=4)

    rows, different = life.differences()
    assert (different, life.troubles()) == ([], {})
    assert rows > 5000
    assert min(life.counts[each] for each in ("rerun", "outage", "wrong clock", "restatements")) > 1
