"""Writes the status page, which is one HTML file that uses no script and no network."""

import time
from importlib.resources import files
from pathlib import Path

from jinja2 import Environment, StrictUndefined

from harvester.status.charts import Chart, rate_chart, totals_chart
from harvester.status.drawing import Drawing, drawing_of
from harvester.status.grid import State
from harvester.status.survey import DatasetStatus, Survey, batches_of
from harvester.status.totals import needed_columns, totals_of
from harvester.status.troubles import CALM, troubles_of
from harvester.store.output import Output
from harvester.store.parquet import SYNTHETIC_NOTICE
from harvester.store.read.changes import Changes
from harvester.store.read.rows import Selection
from harvester.store.saving import saved_as
from harvester.text import abridged, byte_size, counted, duration, minute, printable
from harvester.timeline import iso_time

_ROWS_LISTED = 200
_CHARTS_EACH = 12
_CASES_AT_FIRST = 8
"""How many cases show before a list is expanded, in total, so that all kinds fit one screen."""
_LEGEND = (State.HELD, State.PROVISIONAL, State.EMPTY, State.MISSING, State.FAILED, State.LOST)


def write_page(output: Output, survey: Survey, path: Path) -> None:
    """Write the survey to `path` as one HTML page, with the output's charts and latest changes.

    An existing file is replaced. Raise `JobError` if `path` is among the output's datasets.
    """
    environment = Environment(
        autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    filters = (abridged, byte_size, counted, duration, minute, printable, figure)
    environment.filters.update({each.__name__: each for each in filters})
    template = environment.from_string((files(__package__) / "page.html").read_text("utf-8"))
    changes = Changes(output, [Selection(dataset, (), {}) for dataset in output.datasets()])
    troubles = troubles_of(survey)
    page = template.generate(
        survey=survey,
        notice=SYNTHETIC_NOTICE if survey.synthetic else None,
        now=iso_time(time.time()),
        troubles=troubles,
        calm=CALM,
        at_first=max(1, _CASES_AT_FIRST // max(2, len(troubles))),
        states=_LEGEND,
        pictures_of=lambda status: _pictures(output, status),
        rate_chart=rate_chart,
        tallies=changes.tallies(),
        changes=changes.latest(_ROWS_LISTED),
        listed=_ROWS_LISTED,
        charts_each=_CHARTS_EACH,
    )
    with saved_as(path, survey.output) as file:
        file.writelines(piece.encode(errors="replace") for piece in page)


def figure(number: float) -> str:
    """Format a number with commas between thousands, and at most three decimal places."""
    return f"{number:,.3f}".rstrip("0").rstrip(".")


def _pictures(output: Output, status: DatasetStatus) -> tuple[Drawing, list[Chart]]:
    """Return a dataset's coverage drawing and its charts of totals, which share the same months.

    It reads the dataset's files to compute the totals.
    """
    dataset = status.dataset
    batches = batches_of(output, status.readable, needed_columns(dataset))
    totals = totals_of(dataset, batches) if dataset.measures else []
    charted = (month for each in totals for months in each.by_months for month in months)
    drawing = drawing_of(status.grid, charted)
    return drawing, [totals_chart(dataset, each, drawing.months) for each in totals]
