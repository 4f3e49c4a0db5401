"""Finds out whether the time of an hourly reading marks the start or the end of its hour.

It sums the same meter's five-minute readings by hour, and compares the sums with the hourly
readings under each of the two meanings. If that is not conclusive, a day whose times run from 01:00
to 24:00 shows that they mark the end.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime
from itertools import islice, product

from harvester.catalog import DATASETS
from harvester.catalog.values import Row
from harvester.check.probe.sampler import (
    Finding,
    Page,
    Sampler,
    Unsettled,
    has_option,
    with_filters,
)
from harvester.check.report import Setting
from harvester.job.model import Task
from harvester.soap.query import Query, QueryTemplate
from harvester.timeline import HOUR, Span, Unit, advance, floor, wall_clock

_FIVE_MINUTES = DATASETS["medidas_cinco_minutos"]
_SHIFTS = {"start": 0, "end": HOUR}
_MOST_DAYS = 4
_MOST_PAGES = 15
_READINGS_IN_A_DAY = 288
_FEWEST_HOURS = 12
_CLOSE = 0.05
"""CCEE adjusts hourly readings, so they need not be the exact sums."""
_CLEARLY_FARTHER = 3

_Energy = dict[int, float]
"""The energy of each hour, by the hour's start."""


async def hour_label(sampler: Sampler, task: Task) -> Finding:
    """Find out which end of the hour a reading's time marks, and suggest `hour_label`.

    It compares hourly readings with five-minute readings, in up to four one-day queries. Raise
    `Unsettled` if none of them shows the answer.
    """
    sample = await sampler.sample(task)
    # The job's own `hour_label` is removed, so that the times stay as CCEE sent them.
    query = with_filters(sample.query, hour_label=None, status_medida=None)
    reason = Unsettled("no day that was tried has both kinds of reading, with enough variation")
    for each in islice(_days(sampler, task, sample, query), _MOST_DAYS):
        hourly = await sampler.page(each, None)
        if not hourly.count:
            continue
        try:
            verdict = _label_from_sums(hourly, await _five_minute_rows(sampler, each))
        except Unsettled as cause:
            verdict, reason = None, Unsettled(f"it needs five-minute readings, and {cause}")
        if verdict := verdict or _label_from_times(hourly):
            label, evidence = verdict
            text = f"periodo/fim marks the {label} of the hour, {evidence}"
            return Finding(text, tuple(_settings(sampler, label)))
    raise reason


def _days(sampler: Sampler, task: Task, sample: Page, query: Query) -> Iterator[Query]:
    """Yield one-day queries: two days of the sample's point, and then other points."""
    starts = sorted(sample.starts) or [query.window.start]
    days = dict.fromkeys(floor(starts[len(starts) * part // 4], Unit.DAY) for part in (2, 1))
    own = [query.during(Span(day, advance(day, Unit.DAY))) for day in days]
    yield from own
    yield from (own[0].about((point,)) for point in sampler.ids_beside(task, query))


async def _five_minute_rows(sampler: Sampler, hourly: Query) -> list[Row]:
    """Fetch the five-minute readings of the point's main meter for the same window."""
    template = QueryTemplate.of(_FIVE_MINUTES, "medidores", {}, hourly.template.profile)
    query = replace(hourly, template=template, ids=(f"{hourly.ids[0]}P",))
    pages = [await sampler.page_or_smaller(query, _FIVE_MINUTES.page_size)]
    first = pages[0]
    needed = math.ceil((first.total or _READINGS_IN_A_DAY) / first.count) if first.count else 1
    for number in range(2, min(needed, _MOST_PAGES) + 1):
        pages.append(await sampler.page(query, first.size, number))
    return [row for page in pages for row in page.rows]


def _label_from_sums(hourly: Page, five_minutes: list[Row]) -> tuple[str, str] | None:
    """Decide which end of its hour a reading's time marks, from the five-minute readings' sums.

    Return "start" or "end" with a phrase that gives the evidence, or None unless one of the two
    fits clearly better.
    """
    hours = _by_hour(hourly.rows, "sub_tipo", ("consumo_ativo", "geracao_ativa"), 1)
    flows = ("energia_ativa_consumo_valor", "energia_ativa_geracao_valor")
    pairs = list(product(hours, _by_hour(five_minutes, "tipo_energia_codigo", flows, 12)))
    if not pairs:
        return None
    fits = sorted(
        (min(_fit(*pair, shift) for pair in pairs), label) for label, shift in _SHIFTS.items()
    )
    ((gap, scale), label), ((other_gap, _), _) = fits
    if gap > _CLOSE or other_gap <= _CLEARLY_FARTHER * gap + 1e-6:
        return None
    evidence = "as the five-minute readings show"
    if not 0.5 < scale < 2:
        evidence += f". Hourly readings are {scale:.1g} times their sums: the UNITS DIFFER"
    return label, evidence


def _by_hour(rows: list[Row], kind: str, flows: tuple[str, str], parts: int) -> list[_Energy]:
    """Sum the two `flows` columns by hour, in one series for each value of the column `kind`.

    Only hours that have exactly `parts` readings are kept.
    """
    values: dict[object, dict[int, dict[int, float]]] = defaultdict(lambda: defaultdict(dict))
    for row in rows:
        if row["intervalo_inicio"]:
            start = int(datetime.fromisoformat(row["intervalo_inicio"]).timestamp())
            energy = sum(float(row[flow] or 0) for flow in flows)
            values[row[kind]][start - start % HOUR][start] = energy
    return [
        {hour: sum(own.values()) for hour, own in series.items() if len(own) == parts}
        for series in values.values()
    ]


def _fit(hourly: _Energy, summed: _Energy, shift: int) -> tuple[float, float]:
    """Compare each hourly value with the sum that is `shift` seconds earlier.

    Return their total difference after both series are scaled to a total of 1, and the ratio of the
    hourly total to the other. The difference is infinite if they share fewer than 12 hours, or if
    either is all zeros.
    """
    pairs = [(value, summed[at - shift]) for at, value in hourly.items() if at - shift in summed]
    own, other = (sum(abs(pair[side]) for pair in pairs) for side in (0, 1))
    if len(pairs) < _FEWEST_HOURS or not (own and other):
        return math.inf, 1
    return sum(abs(a / own - b / other) for a, b in pairs), own / other


def _label_from_times(hourly: Page) -> tuple[str, str] | None:
    """Return "end" with the evidence if a day's times run from 01:00 to 24:00, or else None.

    Times from 00:00 prove nothing, because the service may select the hours by those times.
    """
    day = hourly.query.window
    labels = set(range(day.start + HOUR, day.end + HOUR, HOUR))
    if set(hourly.starts) == labels and not wall_clock(day.start).dst():
        return "end", "as a day's labels run from 01:00 to 24:00"
    return None


def _settings(sampler: Sampler, label: str) -> Iterator[Setting]:
    """Yield a `hour_label` setting for each task that does not have this label yet."""
    for task in sampler.job.tasks:
        if has_option(task, "hour_label") and task.options.get("hour_label", "start") != label:
            yield Setting(task, "hour_label", label, "NEEDED: without it, rows are an hour off")
