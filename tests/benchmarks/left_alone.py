"""Whether a feed is still right after two years with nobody looking after it."""

import logging
import os

import pytest

from tests.benchmarks.taper import virtual_feed
from tests.support.long_feed import LongFeed

DAYS = int(os.environ.get("DAYS", 730))


def left_alone(bench):
    with virtual_feed(bench) as feed, pytest.MonkeyPatch.context() as patch:
        patch.setattr(logging.getLogger("harvester"), "disabled", True)
        life = LongFeed(feed, patch, lookback=3, interval=7)
        life.live(DAYS)
        rows, different = life.differences()
        troubles = life.troubles()
    counts = ", ".join(f"{name} {count:,}" for name, count in life.counts.items() if name)
    yield f"{DAYS} days: {counts}"
    yield f"{rows:,} settled rows; datasets that differ from a fresh download: {different}"
    yield f"troubles: {troubles}"
    assert not different and not troubles
