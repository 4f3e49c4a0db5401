"""Meter readings. Loads follow their owners' modulated purchases; plants follow the weather."""

import math
from collections.abc import Iterator
from decimal import Decimal
from functools import lru_cache, partial

from harvester.sandbox import clock
from harvester.sandbox.market.amounts import average_kilowatts
from harvester.sandbox.market.book import ASSET_AT, CONTRACTS, Asset, point_agents
from harvester.sandbox.market.patterns import decimal, demand, noise, pick, season, split
from harvester.sandbox.query import Query
from harvester.sandbox.records import Record, Run, present, quantity

_FIVE_MINUTES = 300
_POINT_OF = {meter: point for point, asset in ASSET_AT.items() for meter in asset.meters(point)}


@lru_cache(maxsize=1024)
def _bought_kilowatts(profile: int, month: int) -> int:
    bought = (c for c in CONTRACTS if c.buyer == profile and not c.flat and c.term.covers(month))
    return sum(average_kilowatts(contract, month) for contract in bought)


def _capacity_factor(asset: Asset, at: int) -> float:
    month, hour = clock.month_of(at), clock.local(at).hour
    weather = noise("weather", asset.number, at // clock.DAY)
    if asset.source == "Solar":
        return max(0.0, math.sin((hour - 5.5) * math.pi / 12)) * (0.75 + 0.15 * weather)
    if asset.source == "Eólica":
        night = math.cos(hour * math.tau / 24)
        return 0.42 + 0.15 * season(month, peak=9) + 0.12 * weather + 0.08 * night
    return 0.56 + 0.15 * season(month, peak=2) + 0.04 * weather


def _watt_hours(point: str, at: int) -> int:
    asset = ASSET_AT[point]
    if asset.source:
        kilowatts = asset.megawatts * 1000 * _capacity_factor(asset, at)
    else:
        kilowatts = _bought_kilowatts(asset.owner, clock.month_of(at)) * demand(at)
    return round(kilowatts * 1000 / asset.point_count * (1 + 0.05 * noise(point, at)))


@lru_cache(maxsize=256)
def month_watt_hours(point: str, month: int) -> tuple[int, ...]:
    return tuple(_watt_hours(point, at) for at in clock.month_hours(month))


def _flows(point: str, active: int, reactive: int) -> tuple[str, ...]:
    """Generation and then consumption, each active and then reactive, in kWh and kVArh."""
    flows = (active, reactive, 0, 0) if ASSET_AT[point].source else (0, 0, active, reactive)
    return tuple(decimal(flow, 3) for flow in flows)


def _reactive(active: int) -> int:
    return active * 3 // 10


@lru_cache(maxsize=4096)
def _missed_hours(point: str, month: int) -> tuple[int, ...]:
    """Two hours a month in which the meter's data did not arrive on time."""
    hours = clock.month_hours(month)
    first = pick(len(hours) - 1, "missed", point, month)
    return tuple(hours[first : first + 2])


def _status(point: str, at: int, query: Query) -> str:
    if at not in _missed_hours(point, clock.month_of(at)):
        return "HCC"
    return "HE" if query.allows("missed_hours", "estimated") else "HIF"


def _metered(point: str, query: Query) -> tuple[int, int]:
    """The time for which a point has readings: its asset's life, or until it stalled."""
    since, until = ASSET_AT[point].term.span
    return since, min(until, int(query.first(f"stalled {point}", str(until))))


def _label_shift(query: Query) -> int:
    """An hour's label is named `fim`, yet is reported to be its start."""
    return clock.HOUR if query.first("hour_label") == "end" else 0


def _period(at: int, query: Query) -> Record:
    label = clock.standard_label if query.is_set("hourly_standard_time") else clock.label
    return {"fim": label(at + _label_shift(query))}


def _hour(point: str, measurement: str | None, query: Query, at: int) -> Record:
    status = _status(point, at, query)
    active = 0 if status == "HIF" else _watt_hours(point, at)
    if measurement == "INSPECAO":
        active += active // 500
    names = ("geracaoAtiva", "geracaoReativo", "consumoAtivo", "consumoReativo")
    flows = _flows(point, active, _reactive(active))
    if (scale := query.first("readings_scale", "1")) != "1":
        flows = tuple(f"{Decimal(flow) * Decimal(scale):f}" for flow in flows)
    return present(
        periodo=_period(at, query),
        pontoMedicao={"codigo": point},
        tipoMedicao=measurement,
        subTipo="L",
        status=status,
        **dict(zip(names, flows, strict=True)),
    )


def _may_read(point: str, query: Query) -> bool:
    if point not in ASSET_AT:
        return False
    return any(
        query.is_under(profile) and query.allows("relacionamento", role.removeprefix("AGENTE_"))
        for role, profile in point_agents(ASSET_AT[point]).items()
    )


def _hours(point: str, query: Query) -> range:
    """The start of each hour that is asked for."""
    shift = _label_shift(query) if query.allows("readings_chosen_by", "label") else 0
    since, until = _metered(point, query)
    start, end = query.window(since + shift, until + shift)
    if query.is_set("hourly_standard_time"):
        start, end = clock.as_standard(start), clock.as_standard(end)
    return clock.hours_in(start - shift, end - shift)


def _readings(default_measurement: str | None, query: Query) -> Iterator[Run]:
    measurement = query.first("tipo_medicao") or default_measurement
    for point in query.all("pontos"):
        if _may_read(point, query):
            run = Run(_hours(point, query), partial(_hour, point, measurement, query), point)
            if query.all("status"):
                run = Run.of(record for record in run if query.allows("status", record["status"]))
            yield run


final = partial(_readings, None)
consolidated = partial(_readings, "COLETA")


def missing(query: Query) -> Iterator[Record]:
    for meter in query.all("medidores"):
        point = _POINT_OF.get(meter, "")
        if not _may_read(point, query) or not query.allows("status", "HIF"):
            continue
        hours = _hours(point, query)
        for month in clock.months_touching(hours.start, hours.stop):
            for at in filter(hours.__contains__, _missed_hours(point, month)):
                yield {
                    "periodo": _period(at, query),
                    "medidor": {"codigo": meter},
                    "tipoMedicao": query.first("tipo_medicao", "COLETA"),
                    "subTipo": "L",
                    "status": "HIF",
                }


@lru_cache(maxsize=64)
def _twelfths(meter: str, hour: int) -> list[tuple[int, int]]:
    point = _POINT_OF[meter]
    active = _watt_hours(point, hour)
    if meter.endswith("R"):  # no two meters quite agree
        active += active // 1000
    shares = [1 + 0.04 * noise(point, hour, step) for step in range(12)]
    return list(zip(split(active, shares), split(_reactive(active), shares), strict=True))


def _five_minutes(meter: str, start: int) -> Record:
    point, into_hour = _POINT_OF[meter], start % clock.HOUR
    energy = _twelfths(meter, start - into_hour)[into_hour // _FIVE_MINUTES]
    generated, generated_reactive, used, used_reactive = _flows(point, *energy)
    return {
        "coletaMedicao": {"tipo": {"nome": "Coleta Diária"}},
        "data": clock.standard_label(start + _FIVE_MINUTES),
        "energiaAtiva": {"consumo": quantity("kWh", used), "geracao": quantity("kWh", generated)},
        "energiaReativa": {
            "consumo": quantity("kVArh", used_reactive),
            "geracao": quantity("kVArh", generated_reactive),
        },
        "medidor": {"codigo": meter},
        "tipoEnergia": {"codigo": "L"},
    }


def five_minutes(query: Query) -> Iterator[Run]:
    """A metering day keeps standard time all year, and so always has 288 intervals."""
    for meter in query.all("medidores"):
        asset = ASSET_AT.get(_POINT_OF.get(meter, ""))
        if asset and query.is_under(*point_agents(asset).values()):
            start, end = map(clock.as_standard, query.window(*_metered(_POINT_OF[meter], query)))
            starts = range(start, end, _FIVE_MINUTES)
            yield Run(starts, partial(_five_minutes, meter), meter)
