"""Acronyms: the variables of the market's rules, and their values in an event."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache, partial
from statistics import fmean

from harvester.sandbox import clock
from harvester.sandbox.market import book, events, prices
from harvester.sandbox.market.book import Contract, Parcela
from harvester.sandbox.market.events import Event
from harvester.sandbox.market.patterns import decimal, pick
from harvester.sandbox.market.settlement import Account, Hourly, account, megawatt_hours
from harvester.sandbox.query import Query
from harvester.sandbox.records import NO_BREAK_SPACE, Record, Run, present

MONTHLY, WEEKLY, HOURLY = GRAINS = ("MENSAL", "SEMANAL", "HORARIO")
CONDITION_FILTERS = {
    "CD_CNTR": "contracts",
    "NU_SEQL_PARC_ATIV": "parcelas",
    "NM_SMER": "submercado",
}
_KINDS_WITH_VALUES = (events.ACCOUNTING, events.GUARANTEE)
_SUBMARKET_CODES = {1: "2", 2: "1", 3: "3", 4: "4"}  # as at CCEE, not those of the PLD
_NOT_APPLICABLE = "-98"

Dimensions = dict[str, str]
"""Heading to cell."""
Value = str | Callable[[int], str]
"""For an hourly acronym, a function of the hour's position in the month."""
Values = Iterator[tuple[Value, Dimensions]]


@dataclass(frozen=True)
class Acronym:
    id: int
    name: str
    description: str
    grain: str
    heading: str
    values: Callable[[Account, Query], Values]
    condition: str | None = None


def _energy(hours: Hourly) -> Value:
    return lambda index: megawatt_hours(hours[index])


def _price(hours: Hourly) -> Value:
    return lambda index: decimal(hours[index], 2)


def _party(profile: int, suffix: str = "") -> Dimensions:
    agent = book.AGENT_OF[profile]
    return {
        f"CODIGO_AGENTE{suffix}": str(agent.code),
        f"CODIGO_CNPJ{suffix}": agent.cnpj or "",
        f"SIGLA_AGENTE{suffix}": agent.acronym,
        f"CODIGO_PERFIL_AGENTE{suffix}": str(profile),
        f"SIGLA_PERFIL_AGENTE{suffix}": agent.acronym_of(profile),
    }


def _submarket(number: int, heading: str = "SUBMERCADO") -> Dimensions:
    return {"CODIGO_SUBMERCADO": _SUBMARKET_CODES[number], heading: prices.SUBMARKETS[number]}


def _plant(parcela: Parcela) -> Dimensions:
    return {
        "CODIGO_CEG": parcela.asset.ceg or "",
        "SIGLA_ATIVO": f"OLHO D'ÁGUA, {parcela.asset.short_name}",
        "CODIGO_ATIVO": str(parcela.asset.number),
        "CODIGO_PARCELA_ATIVO": str(parcela.code),
        **_party(parcela.owner),
        **_submarket(parcela.asset.submarket, "SUBMERCADO_DESTINO"),
    }


def _contract(contract: Contract, submarket: int) -> Dimensions:
    return {
        **_party(contract.seller, "_VENDEDOR"),
        **_party(contract.buyer, "_COMPRADOR"),
        "CODIGO_CONTRATO": str(contract.id),
        "DATA_INICIO_VIGENCIA_CNTR": f"{clock.local(contract.term.span[0]):%d/%m/%Y %H:%M:%S}",
        "TIPO_CONTRATO": "CCEAR-Q" if contract.regulated else "CCEAL",
        "CODIGO_PARCELA_ATIVO": _NOT_APPLICABLE,
        "CODIGO_SUBMERCADO_DESTINO": _SUBMARKET_CODES[submarket],
        "CODIGO_SUBMERCADO_ORIGEM": "-12",
        "SUBMERCADO_ORIGEM": prices.SUBMARKETS[submarket],
        "SUBMERCADO": NO_BREAK_SPACE,
    }


def _weeks(month: int) -> Iterator[tuple[slice, Dimensions]]:
    """The month's hours, cut at each Saturday."""
    hours = clock.month_hours(month)
    saturdays = {prices.week_of(at) for at in hours[::12]}
    starts = [max(clock.instant(day) - hours[0], 0) // clock.HOUR for day in sorted(saturdays)]
    for number, edges in enumerate(zip(starts, [*starts[1:], None], strict=True), 1):
        code = f"{clock.local(hours[0]):%Y%m}{number}"
        yield slice(*edges), {"CODIGO_SEMANA": code, "SEMANA": f"{number}ª Semana"}


def _contracted(held: Account, query: Query) -> Values:
    for contract, hours in held.contracts.items():
        if query.allows("contracts", contract.id):
            yield _energy(hours), _contract(contract, held.submarket)


def _generated(held: Account, query: Query) -> Values:
    for parcela, hours in held.plants.items():
        if query.allows("parcelas", parcela.code):
            yield _energy(hours), _plant(parcela)


def _consumed(held: Account, query: Query) -> Values:
    for parcela, hours in held.loads.items():  # no profile has two in one submarket
        yield _energy(hours), _party(held.profile) | _submarket(parcela.asset.submarket)


def _hourly_prices(held: Account, query: Query) -> Values:
    for submarket, hours in prices.settled(held.month).items():
        if query.allows("submercado", prices.SUBMARKETS[submarket]):
            yield _price(hours), _submarket(submarket)


def _weekly_prices(held: Account, query: Query) -> Values:
    for week, labels in _weeks(held.month):
        mean = fmean(prices.settled(held.month)[held.submarket][week]) / 100
        yield f"{mean:.12f}", labels | _submarket(held.submarket) | _party(held.profile)


def _net(held: Account, query: Query) -> Values:
    for week, labels in _weeks(held.month):
        for submarket, hours in held.net.items():
            dimensions = _submarket(submarket) | _party(held.profile) | labels
            yield megawatt_hours(sum(hours[week])), dimensions


def _balance(held: Account, query: Query) -> Values:
    yield decimal(held.cents, 2), _party(held.profile)


def _of_plants(value: Callable[[Parcela], float], held: Account, query: Query) -> Values:
    """As in CCEE's example, the plants follow a row that has no value and is of no plant."""
    for position, parcela in enumerate(held.plants):
        if position == 0:
            codes = dict.fromkeys(("CODIGO_ATIVO", "CODIGO_PARCELA_ATIVO"), _NOT_APPLICABLE)
            yield "", _plant(parcela) | codes | {"CODIGO_CEG": "", "SIGLA_ATIVO": ""}
        yield f"{value(parcela):.12f}", _plant(parcela)


def _made_up(id: int, grain: str) -> Acronym:
    """One of many that mean nothing, so that a request can pass the limit for their grain."""

    def values(held: Account, query: Query) -> Values:
        for labels in [{}] if grain == MONTHLY else [week for _, week in _weeks(held.month)]:
            number = pick(10**6, id, held.profile, held.month, labels)
            yield decimal(number, 3), _party(held.profile) | labels

    return Acronym(
        id, f"SINT_{id} a, m", f"Variável sintética {id}", grain, f"QT_SINT_{id}", values
    )


_AVAILABILITY = partial(_of_plants, lambda parcela: 1 - parcela.code % 7 / 97)
_GUARANTEE = partial(_of_plants, lambda parcela: parcela.megawatts * 0.55)
ACRONYMS = {
    str(acronym.id): acronym
    for acronym in (
        Acronym(3, "CQ e,j", "Energia do contrato", HOURLY, "QT_CQ", _contracted, "CD_CNTR"),
        Acronym(26, "G p,j", "Geração da usina", HOURLY, "QT_G", _generated, "NU_SEQL_PARC_ATIV"),
        Acronym(96, "TRC_H a, s,j", "Consumo do perfil", HOURLY, "QT_TRC_H", _consumed),
        Acronym(140, "PLD s,j", "Preço da hora", HOURLY, "VL_PLD", _hourly_prices, "NM_SMER"),
        # CCEE's example of weekly acronyms asks for these two.
        Acronym(39, "NET a, s,r,w", "Balanço de energia", WEEKLY, "QT_NET", _net),
        Acronym(60, "PLD_MS_S s,w", "Preço da semana", WEEKLY, "VL_PLD_MS_S", _weekly_prices),
        Acronym(99, "V_TOT_LIQUI \u03b1, m", "Total a liquidar", MONTHLY, "VL_TOT_LIQUI", _balance),
        Acronym(21, "F_DISP p, m", "Disponibilidade", MONTHLY, "FT_F_DISP", _AVAILABILITY),
        Acronym(30, "GFIS_MOT p,n", "Garantia física", MONTHLY, "QT_GFIS_MOT", _GUARANTEE),
        *(_made_up(id, MONTHLY) for id in range(201, 221)),
        *(_made_up(id, WEEKLY) for id in range(231, 236)),
    )
}


def _asked(query: Query) -> list[Acronym]:
    ids = dict.fromkeys(query.all("acronimos") or ACRONYMS)
    return [ACRONYMS[id] for id in ids if id in ACRONYMS]


def listed(query: Query) -> Iterator[Record]:
    for acronym in _asked(query):
        search = {"condicoes": {"codicao": [{"nome": acronym.condition}]}}
        yield present(
            descricao=acronym.description,
            id=str(acronym.id),
            nome=acronym.name,
            tipo={"id": str(GRAINS.index(acronym.grain) + 1), "descricao": acronym.grain},
            parametroPesquisa=search if acronym.condition else None,
        )


@lru_cache(maxsize=48)
def _hour_cells(month: int, at_end: bool) -> tuple[str, ...]:
    moments = (clock.local(at + at_end * clock.HOUR) for at in clock.month_hours(month))
    return tuple(f"{moment:%d/%m/%Y %H:%M:%S} {moment.isoformat()[-6:]}" for moment in moments)


def _runs(acronym: Acronym, event: Event, held: Account, query: Query) -> Iterator[Run]:
    labels = event.row_labels(book.AGENT_OF[held.profile]) | {
        "perfil": str(held.profile),
        "acronimo_id": str(acronym.id),
        "acronimo": acronym.name,
    }
    of_event = {
        "CODIGO_EVENTO": event.code,
        "MES_ANO_EVENTO": event.month_text(),
        "NOME_EVENTO": event.name,
    }

    def row(value: str, dimensions: Dimensions) -> Record:
        cells = {acronym.heading: value, **dimensions, **of_event}
        return labels | {"cabecalho": list(cells), "celulas": list(cells.values())}

    def hour_row(value: Callable[[int], str], dimensions: Dimensions, index: int) -> Record:
        hours = _hour_cells(event.month, query.first("acronym_hour") == "end")
        return row(value(index), dimensions | {"HORA": hours[index]})

    for value, dimensions in acronym.values(held, query):
        if isinstance(value, str):
            yield Run.of([row(value, dimensions)])
        else:
            positions = range(len(clock.month_hours(event.month)))
            yield Run(positions, partial(hour_row, value, dimensions), labels["agente"])


def results(query: Query) -> Iterator[Run]:
    for event in events.asked_events(query):
        profiles = [
            profile
            for agent in events.asked_agents(query)
            for profile in agent.profiles
            if event.concerns(agent) and query.allows("perfis", profile)
        ]
        for acronym in _asked(query) if event.kind in _KINDS_WITH_VALUES else ():
            for profile in profiles:
                yield from _runs(acronym, event, account(profile, event), query)
