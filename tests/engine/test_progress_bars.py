import pytest
from rich.console import Console

from harvester.cli.progress import Bars
from harvester.client.rate_limiter import Wait
from harvester.engine.progress import Progress


@pytest.mark.parametrize(
    ("wait", "left", "shown"),
    [
        (None, 3725, "53.0 req/s 1:02:05 left"),
        (Wait("quota", 51.2), 55, "waiting 0:52 for the quota 0:55 left"),
        (Wait("another run", 9), 70, "waiting 0:09 for another run 1:10 left"),
        (Wait("outage", 600), None, "outage for 10:00, still trying"),
    ],
)
def test_a_bar_shows_what_it_waits_for_in_place_of_a_speed(wait, left, shown):
    bars, terminal = Bars(), Console(width=80, force_terminal=False)

    bars.progressed([Progress("montantes_modularizados", 600, 750, 53, wait, left)])

    with terminal.capture() as capture:
        terminal.print(bars.display.get_renderable())
    assert capture.get().rstrip().endswith(f"600/750 {shown}")
