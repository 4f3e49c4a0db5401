"""The six kinds of contracted amount. All derive from one number a month, so all agree."""

from collections.abc import Callable, Iterator
from functools import partial

from harvester.sandbox import clock
from harvester.sandbox.market.book import Contract, Term, asked_contracts
from harvester.sandbox.market.patterns import decimal, hourly_weights, noise, season
from harvester.sandbox.query import Query
from harvester.sandbox.records import Record, Run, element, quantity

_GAP = "\0"


def average_kilowatts(contract: Contract, month: int, validated: bool = True) -> int:
    rhythm = 0.08 * season(month, peak=2) + 0.03 * noise("amount", contract.id, month)
    trend = 0.05 * noise("year", contract.id, month // 12)
    return round(contract.kilowatts * (1 + rhythm + trend) * (1 if validated else 1.04))


def watt_hours(contract: Contract, month: int) -> list[int]:
    """Each hour as it is settled, which for a flat contract is the month's average."""
    kilowatts = average_kilowatts(contract, month)
    return [kilowatts * weight for weight in hourly_weights(month, contract.level or contract.flat)]


def _kilowatt_hours(contract: Contract, month: int, validated: bool) -> int:
    return average_kilowatts(contract, month, validated) * len(clock.month_hours(month))


def _months_in_force(contract: Contract, year: int, years: int = 1) -> list[int]:
    return list(filter(contract.term.covers, range(clock.month(year), clock.month(year + years))))


def _power(contract: Contract) -> Record:
    return quantity("MW", decimal(contract.kilowatts * 2, 3))


def _status(validated: bool) -> Record:
    if validated:
        return {"id": "10784", "nome": "Ajustado Validado"}
    return {"id": "10786", "nome": "Ajustado Não Validado"}


def _hour(contract: Contract, validated: bool, month: int, label: str, value: str) -> Record:
    return {
        "contrato": {"id": str(contract.id)},
        "montanteMaximoModulacao": _power(contract)["valor"],
        "periodoCertificado": {"inicio": clock.month_label(month)},
        "periodoReferencia": {"inicio": label},
        "periodoVigencia": contract.term.record(),
        "quantidade": quantity("MWh", value),
        "situacao": _status(validated),
    }


def _hour_record(contract: Contract, validated: bool, at: int) -> Record:
    month = clock.month_of(at)
    index = (at - clock.month_start(month)) // clock.HOUR
    weight = hourly_weights(month, contract.level)[index]
    value = decimal(average_kilowatts(contract, month, validated) * weight, 6)
    return _hour(contract, validated, month, clock.hour_labels(month)[index], value)


def _hours_xml(contract: Contract, validated: bool, tag: str, hours: range) -> str:
    """Within a month only the label and the value change, so the rest is rendered once."""
    parts: list[str] = []
    for month in clock.months_touching(hours[0], hours[-1] + 1):
        head, middle, tail = element(tag, _hour(contract, validated, month, _GAP, _GAP)).split(_GAP)
        kilowatts = average_kilowatts(contract, month, validated)
        first, last = (
            (at - clock.month_start(month)) // clock.HOUR for at in (hours[0], hours[-1])
        )
        wanted = slice(max(first, 0), last + 1)
        labels, weights = clock.hour_labels(month), hourly_weights(month, contract.level)
        parts += [
            f"{head}{label}{middle}{kilowatts * weight / 1e6:.6f}{tail}"
            for label, weight in zip(labels[wanted], weights[wanted], strict=True)
        ]
    return "".join(parts)


def _average(contract: Contract, validated: bool, month: int) -> Record:
    modulation = ("10240", "FLAT") if contract.flat else ("10242", "DECLARADA")
    audit = {
        "autorModificacao": "sistema.sintetico",
        "dataModificacao": clock.label(clock.month_start(month) - 5 * clock.DAY + 14 * clock.HOUR),
    }
    return {
        "contrato": {"id": str(contract.id)},
        "montanteMaximoModulacao": {"valor": _power(contract)["valor"]},
        "montanteMinimoModulacao": {"valor": decimal(contract.kilowatts // 4, 3)},
        "periodoCertificado": {"inicio": clock.month_label(month)},
        "periodoVigencia": Term(month, month + 1).record(),
        "quantidade": quantity("MWm", decimal(average_kilowatts(contract, month, validated), 3)),
        "situacao": _status(validated),
        "tipo": {"id": modulation[0], "nome": modulation[1]},
        "versoes": {"auditoria": audit},
    }


def _regulated(contract: Contract, kind: str, reference: Record, **elements: Record) -> Record:
    return {
        "contrato": {"id": str(contract.id)},
        "periodoReferencia": reference,
        "periodoVigencia": contract.term.record(),
        **elements,
        "tipo": {"nome": kind},
    }


def _monthly(contract: Contract, validated: bool, month: int) -> Record:
    return _regulated(
        contract,
        "Montante de Energia Mensal",
        {"inicio": clock.month_label(month)},
        potenciaAssociada=_power(contract),
        quantidade=quantity("MWh", decimal(_kilowatt_hours(contract, month, validated), 3)),
        situacao={"nome": "Calculado pelo Sistema"},
    )


def _obligation(contract: Contract, validated: bool, month: int) -> Record:
    return _regulated(
        contract,
        "Obrigação de Entrega",
        {"inicio": clock.month_label(month)},
        quantidade=quantity("MWm", decimal(average_kilowatts(contract, month, validated), 3)),
    )


def _totals(contract: Contract, validated: bool, months: list[int]) -> tuple[str, str]:
    """Those months' MWh and their average MW."""
    energy = sum(_kilowatt_hours(contract, month, validated) for month in months)
    hours = sum(len(clock.month_hours(month)) for month in months)
    return decimal(energy, 3), decimal(round(energy * 1000 / hours), 6)


def _yearly(contract: Contract, validated: bool, year: int) -> Record:
    energy, average = _totals(contract, validated, _months_in_force(contract, year))
    quota = {"fatorRateio": quantity("MWm", "0.0125"), "montanteAnual": quantity("MWm", average)}
    return _regulated(
        contract,
        "Montante de Energia Anual",
        {"ano": str(year)},
        quantidade=quantity("MWh", energy),
        montanteEnergiaAnual={"cotaGarantiaFisica": quota, "potenciaMaxima": _power(contract)},
    )


def _contract_year(contract: Contract, validated: bool, year: int) -> Record:
    months = _months_in_force(contract, year, contract.supply_years)
    average = quantity("MWm", _totals(contract, validated, months)[1])
    supply = {"inicio": clock.month_label(months[0]), "fim": clock.hour_labels(months[-1])[-1]}
    return _regulated(
        contract,
        "Montante de Energia do Ano Contratual",
        {"ano": str(year)},
        montanteAnoContratual={"montanteMedioComercializado": average, "periodoSuprimento": supply},
        potenciaAssociada=_power(contract),
    )


def _versions(query: Query) -> Iterator[tuple[Contract, bool]]:
    """Each contract that answers, and whether with its validated amounts."""
    wants_unvalidated = query.is_set("nao_validados")
    for contract in asked_contracts(query):
        if not wants_unvalidated or query.is_set("also_validated"):
            yield contract, True
        if wants_unvalidated and contract.has_unvalidated:
            yield contract, False


def _months(contract: Contract, query: Query) -> range:
    return contract.term.months(query)


def _years(contract: Contract, query: Query) -> range:
    """The years that the period touches, if the contract is in force in any part of them."""
    asked = Term().months(query)
    if not asked:
        return asked
    first, last = max(asked[0], contract.term.since), min(asked[-1], contract.term.until - 1)
    return range(first // 12, last // 12 + 1)


def _supplies(contract: Contract, query: Query) -> range:
    """The first year of each supply period that the period asked touches."""
    months = _months(contract, query)
    if not months:
        return months
    year, length = months[0] // 12, contract.supply_years
    first = year - (year - contract.term.since // 12) % length
    return range(first, months[-1] // 12 + 1, length)


def _runs(
    record: Callable[[Contract, bool, int], Record],
    positions: Callable[[Contract, Query], range],
    regulated_only: bool,
    query: Query,
) -> Iterator[Run]:
    for contract, validated in _versions(query):
        if contract.regulated or not regulated_only:
            make = partial(record, contract, validated)
            yield Run(positions(contract, query), make, str(contract.id))


def hourly(query: Query) -> Iterator[Run]:
    for contract, validated in _versions(query):
        if not contract.flat:
            yield Run(
                clock.hours_in(*query.window(*contract.term.span)),
                partial(_hour_record, contract, validated),
                str(contract.id),
                partial(_hours_xml, contract, validated),
            )


averages = partial(_runs, _average, _months, False)
monthly = partial(_runs, _monthly, _months, True)
obligations = partial(_runs, _obligation, _months, True)
yearly = partial(_runs, _yearly, _years, True)
contract_years = partial(_runs, _contract_year, _supplies, True)
