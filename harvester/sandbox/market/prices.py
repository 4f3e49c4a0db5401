"""The PLD. A week's prices are the means of its hours'."""

import math
from collections.abc import Iterator
from datetime import date, timedelta
from functools import lru_cache
from statistics import fmean

from harvester.sandbox import clock
from harvester.sandbox.market.book import ALWAYS, Term
from harvester.sandbox.market.patterns import decimal, demand, noise
from harvester.sandbox.query import Query
from harvester.sandbox.records import Record, Run, present

SUBMARKETS = {1: "SUDESTE", 2: "SUL", 3: "NORDESTE", 4: "NORTE"}
_FLOOR_CENTS = 4000
_SATURDAY = 5
_PUBLISHED_HOURLY = Term(clock.month(2018, 4))
_SETTLED_HOURLY = Term(clock.month(2021))


def _wander(day: float, days_per_step: int, key: object) -> float:
    step, part = divmod(day / days_per_step, 1)
    return noise(key, int(step)) * (1 - part) + noise(key, int(step) + 1) * part


def _cents(at: int) -> tuple[int, ...]:
    """An hour's price in each submarket: dear in the dry season, cheaper in the north."""
    day = at / clock.DAY
    dry_season = math.cos((day % 365.25 - 260) * math.tau / 365.25)
    level = 0.45 * dry_season + 0.6 * _wander(day, 150, "rain") + 0.2 * _wander(day, 7, "week")
    price = 17000 * math.exp(level) * (0.7 + 0.3 * demand(at))
    surplus = max(0.0, _wander(day, 20, "surplus"))
    factors = (1, 1.01, 1 - 0.35 * surplus, 1 - 0.5 * surplus)
    return tuple(max(_FLOOR_CENTS, round(price * factor)) for factor in factors)


def _value(submarket: int, kind: str, cents: float, block: str | None = None) -> Record:
    return present(
        indicadorRedeEletrica="false",
        patamar=block,
        submercado={"codigo": str(submarket), "nome": SUBMARKETS[submarket]},
        tipo=kind,
        valor={"codigo": "BRL", "valor": decimal(round(cents), 2)},
    )


def _item(start: int, end: int, values: list[Record]) -> Record:
    term = {"inicio": clock.label(start), "fim": clock.label(end)}
    return {"vigencia": term, "valores": {"valor": values}}


def _hour(at: int) -> Record:
    values = [_value(number, "HORARIO", cents) for number, cents in enumerate(_cents(at), 1)]
    return _item(at, at + clock.HOUR, values)


def _block(at: int) -> str:
    load = demand(at)
    return "LEVE" if load < 0.85 else "MEDIO" if load < 1.3 else "PESADO"


@lru_cache(maxsize=1200)
def _week_means(saturday: date) -> dict[tuple[int, str | None], float]:
    hours = clock.hours_in(clock.instant(saturday), clock.instant(saturday + timedelta(days=7)))
    prices = [(_block(at), _cents(at)) for at in hours]
    return {
        (number, block): fmean([cents[number - 1] for of, cents in prices if block in (of, None)])
        for number in SUBMARKETS
        for block in ("LEVE", "MEDIO", "PESADO", None)
    }


def _week(ordinal: int) -> Record:
    saturday = date.fromordinal(ordinal)
    values = [
        _value(number, "SEMANAL" if block else "MEDIA_SEMANAL", cents, block)
        for (number, block), cents in _week_means(saturday).items()
    ]
    return _item(clock.instant(saturday), clock.instant(saturday + timedelta(days=6)), values)


def week_of(at: int) -> date:
    """The Saturday on which its week starts."""
    day = clock.local(at).date()
    return day - timedelta(days=(day.weekday() - _SATURDAY) % 7)


def _block_cents(at: int) -> tuple[int, ...]:
    means, block = _week_means(week_of(at)), _block(at)
    return tuple(round(means[number, block]) for number in SUBMARKETS)


@lru_cache(maxsize=64)
def settled(month: int) -> dict[int, tuple[int, ...]]:
    """By submarket, the cents at which each hour is settled: before 2021, its week's block's."""
    cents = map(_cents if _SETTLED_HOURLY.covers(month) else _block_cents, clock.month_hours(month))
    return dict(zip(SUBMARKETS, zip(*cents, strict=True), strict=True))


def hourly(query: Query) -> Iterator[Run]:
    yield Run(clock.hours_in(*query.window(*_PUBLISHED_HOURLY.span)), _hour)


def weekly(query: Query) -> Iterator[Run]:
    """Only the weeks, Saturday to Friday, that lie wholly inside the period."""
    first, after = (clock.local(at).date() for at in query.window(*ALWAYS.span))
    saturday = first.toordinal() + (_SATURDAY - first.weekday()) % 7
    yield Run(range(saturday, after.toordinal() - 6, 7), _week)
