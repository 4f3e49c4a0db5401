"""Which edge of its hour a reading's label marks, told from the same meter's five minutes."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime
from itertools import islice, product

from harvester.catalog import DATASETS
from harvester.catalog.model import Row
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
from harvester.soap.query import Query, Scope
from harvester.timeline import HOUR, Span, Unit, advance, floor, wall_clock

_FIVE_MINUTES = DATASETS["medidas_cinco_minutos"]
_SHIFTS = {"start": 0, "end": HOUR}
_MOST_DAYS = 4
_MOST_PAGES = 15
_STAMPS_IN_A_DAY = 288
_FEWEST_HOURS = 12
_CLOSE = 0.05
"""CCEE adjusts hourly readings, so they need not be the exact sums."""
_CLEARLY_FARTHER = 3

_Energy = dict[int, float]
"""By the start of the hour."""


async def hour_label(sampler: Sampler, task: Task) -> Finding:
    sample = await sampler.sample(task)
    # The labels as they come, whatever the job says of them.
    query = with_filters(sample.query, hour_label=None, status_medida=None)
    reason = Unsettled("no day that was tried has both readings, and a shape that tells")
    for each in islice(_days(sampler, task, sample, query), _MOST_DAYS):
        hourly = await sampler.page(each, None)
        if not hourly.count:
            continue
        try:
            verdict = _by_shape(hourly, await _five_minute_rows(sampler, each))
        except Unsettled as cause:
            verdict, reason = None, Unsettled(f"it takes five-minute readings, and {cause}")
        if verdict := verdict or _by_edges(hourly):
            label, evidence = verdict
            text = f"periodo/fim marks the {label} of the hour, {evidence}"
            return Finding(text, tuple(_settings(sampler, label)))
    raise reason


def _days(sampler: Sampler, task: Task, sample: Page, query: Query) -> Iterator[Query]:
    """Two days of this point, in case its meter missed one, and then other points."""
    starts = sorted(sample.starts) or [query.window.start]
    days = dict.fromkeys(floor(starts[len(starts) * part // 4], Unit.DAY) for part in (2, 1))
    own = [query.during(Span(day, advance(day, Unit.DAY))) for day in days]
    yield from own
    yield from (own[0].about((point,)) for point in sampler.ids_beside(task, query))


async def _five_minute_rows(sampler: Sampler, hourly: Query) -> list[Row]:
    scope = Scope.of(_FIVE_MINUTES, "medidores", {}, hourly.scope.profile)
    query = replace(hourly, scope=scope, ids=(f"{hourly.ids[0]}P",))
    pages = [await sampler.modest_page(query, _FIVE_MINUTES.page_size)]
    first = pages[0]
    needed = math.ceil((first.total or _STAMPS_IN_A_DAY) / first.count) if first.count else 1
    for number in range(2, min(needed, _MOST_PAGES) + 1):
        pages.append(await sampler.page(query, first.size, number))
    return [row for page in pages for row in page.rows]


def _by_shape(hourly: Page, five_minutes: list[Row]) -> tuple[str, str] | None:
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
    """One series for each kind of energy, of the hours that have all their parts."""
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
    """How far apart the two shapes are, as a share of the energy, and the ratio of their sizes."""
    pairs = [(value, summed[at - shift]) for at, value in hourly.items() if at - shift in summed]
    own, other = (sum(abs(pair[side]) for pair in pairs) for side in (0, 1))
    if len(pairs) < _FEWEST_HOURS or not (own and other):
        return math.inf, 1
    return sum(abs(a / own - b / other) for a, b in pairs), own / other


def _by_edges(hourly: Page) -> tuple[str, str] | None:
    """Labels from 00:00 prove nothing: the service may choose hours by their labels."""
    day = hourly.query.window
    labels = set(range(day.start + HOUR, day.end + HOUR, HOUR))
    if set(hourly.starts) == labels and not wall_clock(day.start).dst():
        return "end", "as a day's labels run from 01:00 to 24:00"
    return None


def _settings(sampler: Sampler, label: str) -> Iterator[Setting]:
    for task in sampler.job.tasks:
        if has_option(task, "hour_label") and task.options.get("hour_label", "start") != label:
            yield Setting(task, "hour_label", label, "NEEDED: without it, rows are an hour off")
