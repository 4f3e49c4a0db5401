"""Settlement reports: which an event has, under which ids, and the rows of their quadros."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from statistics import fmean

from harvester.sandbox import clock
from harvester.sandbox.market import events, prices
from harvester.sandbox.market.book import Agent, Term
from harvester.sandbox.market.events import Event
from harvester.sandbox.market.patterns import decimal, pick
from harvester.sandbox.market.settlement import account, cents_for, megawatt_hours
from harvester.sandbox.query import Query
from harvester.sandbox.records import NO_BREAK_SPACE, Record, Run

EVENT_PARAMETER, AGENT_PARAMETER = "CODIGO_EVENTO_CONTABIL", "CODIGO_AGENTE"
_RESERVE_CENTS_PER_MWH = 512
_WHOSE = ("EVENTO", "AGENTE", "CNPJ DO AGENTE")

Cells = list[str]


@dataclass(frozen=True)
class Quadro:
    headings: tuple[str, ...]
    rows: Callable[[Event, Agent], Iterator[Cells]]
    parameters: tuple[str, ...] = (EVENT_PARAMETER, AGENT_PARAMETER)
    columns: Sequence[int] | None = None
    """Those of the above that this version has, in its order. By default all."""

    def arranged(self, cells: Sequence[str]) -> Cells:
        return [cells[column] for column in self.columns or range(len(cells))]


@dataclass(frozen=True)
class Report:
    """One version of it."""

    name: str
    kinds: tuple[int, ...]
    term: Term
    id: int
    first_quadro_id: int
    quadros: tuple[Quadro, ...]

    def numbered(self) -> Iterator[tuple[str, str, Quadro]]:
        """Each quadro after its id and name."""
        for index, quadro in enumerate(self.quadros):
            yield str(self.first_quadro_id + index), f"Q{index + 1}", quadro


def _whose(event: Event, agent: Agent) -> Cells:
    return [event.name, agent.acronym, agent.cnpj or ""]


def _summary(event: Event, agent: Agent) -> Iterator[Cells]:
    for profile in agent.profiles:
        held = account(profile, event)
        net = held.generated + held.bought - held.consumed - held.sold
        energy = map(megawatt_hours, (held.generated, held.consumed, held.bought, held.sold, net))
        identity = (agent.acronym_of(profile), str(profile))
        yield [*_whose(event, agent), *identity, *energy, "", decimal(held.cents, 2)]


def _mean_prices(event: Event, agent: Agent) -> Iterator[Cells]:
    for submarket, cents in prices.settled(event.month).items():
        yield [event.name, prices.SUBMARKETS[submarket], f"{fmean(cents) / 100:.12f}"]


def _adjustments(event: Event, agent: Agent) -> Iterator[Cells]:
    """Two equal charges, and the refund that cancels them."""
    for profile in agent.profiles:
        cents = 1000 + pick(90_000, "adjustment", profile, event.month)
        charge = ("Multa, SANTA BÁRBARA D'OESTE", -cents)
        for name, value in (charge, charge, ("Estorno 'integral', lote 2", 2 * cents)):
            identity = (agent.acronym_of(profile), name, event.month_text("/"))
            yield [*_whose(event, agent), *identity, "", decimal(value, 2)]


def _due(event: Event, agent: Agent) -> Iterator[Cells]:
    balances = [account(profile, event).cents for profile in agent.profiles]
    credit = sum(cents for cents in balances if cents > 0)
    money = (decimal(cents, 2) for cents in (credit, sum(balances) - credit, sum(balances)))
    yield [*_whose(event, agent), event.month_text(), *money]


def _guarantee(event: Event, agent: Agent) -> Iterator[Cells]:
    debt = max(0, -sum(account(profile, event).cents for profile in agent.profiles))
    deadline = clock.local(clock.month_start(event.month + 1)).strftime("20/%m/%Y")
    yield [*_whose(event, agent), deadline, decimal(debt, 2), decimal(debt * 105 // 100, 2)]


def _reserve_charge(event: Event, agent: Agent) -> Iterator[Cells]:
    for profile in agent.profiles:
        if consumed := account(profile, event).consumed:
            charge = decimal(cents_for(consumed * _RESERVE_CENTS_PER_MWH), 2)
            cells = (str(profile), NO_BREAK_SPACE, megawatt_hours(consumed), charge)
            yield [*_whose(event, agent), *cells]


_SUMMARY = Quadro(
    (
        *(*_WHOSE, "PERFIL DE AGENTE", "CÓDIGO DO PERFIL"),
        *("GERAÇÃO (MWh)", "CONSUMO (MWh)", "COMPRAS (MWh)", "VENDAS (MWh)", "BALANÇO (MWh)"),
        *("ENCARGOS (R$)", "RESULTADO (R$)"),
    ),
    _summary,
)
_OLD_SUMMARY = replace(_SUMMARY, columns=(0, 1, 2, 3, 4, 6, 5, 7, 8, 9, 11))
_PRICES = Quadro(("EVENTO", "SUBMERCADO", "PLD MÉDIO (R$/MWh)"), _mean_prices, (EVENT_PARAMETER,))
_ADJUSTMENTS = Quadro(
    (*_WHOSE, "PERFIL DE AGENTE", "NOME DO AJUSTE", "MÊS/ANO", "JUROS, MULTA (R$)", "TOTAL (R$)"),
    _adjustments,
    (AGENT_PARAMETER, EVENT_PARAMETER),
)
_DUE = Quadro((*_WHOSE, "MÊS/ANO", "VALOR (R$)", "VALOR (R$)", "TOTAL A LIQUIDAR (R$)"), _due)
_GUARANTEE = Quadro((*_WHOSE, "DATA DO APORTE", "DÉBITO (R$)", "GARANTIA (R$)"), _guarantee)
_BY_AUCTION = Quadro(
    ("EVENTO", "LEILÃO", "GARANTIA (R$)"),
    lambda event, agent: iter(()),
    (EVENT_PARAMETER, AGENT_PARAMETER, "CODIGO_LEILAO"),
)
_RESERVE = Quadro(
    (*_WHOSE, "CÓDIGO DO PERFIL", "OBSERVAÇÃO", "CONSUMO (MWh)", "ENCARGO (R$)"), _reserve_charge
)

_OLD, _NEW = Term(until=clock.month(2024)), Term(clock.month(2024))
_SUMMARISED = (events.ACCOUNTING, events.GUARANTEE)  # CCEE's example asks a guarantee event for it
REPORTS = (
    Report("SUM001", _SUMMARISED, _OLD, 8, 29, (_OLD_SUMMARY, _PRICES, _ADJUSTMENTS)),
    Report("SUM001", _SUMMARISED, _NEW, 51, 249, (_SUMMARY, _PRICES, _ADJUSTMENTS)),
    Report("LFN001", (events.SETTLEMENT,), _OLD, 11, 41, (_DUE,)),
    Report("LFN001", (events.SETTLEMENT,), _NEW, 54, 261, (_DUE,)),
    Report("GFN001", (events.GUARANTEE,), _OLD, 12, 44, (_GUARANTEE, _BY_AUCTION)),
    Report("GFN001", (events.GUARANTEE,), _NEW, 55, 264, (_GUARANTEE, _BY_AUCTION)),
    Report("LFRES001", (events.RESERVE,), _OLD, 13, 47, (_RESERVE,)),
    Report("LFRES001", (events.RESERVE,), _NEW, 56, 267, (_RESERVE,)),
)


def _record(report: Report) -> Record:
    quadros = [
        {
            "descricao": f"Quadro {name[1:]} do {report.name}",
            "id": id,
            "nome": name,
            "parametros": {"parametro": [{"nome": parameter} for parameter in quadro.parameters]},
        }
        for id, name, quadro in report.numbered()
    ]
    return {
        "descricao": f"Relatório sintético {report.name}",
        "id": str(report.id),
        "nome": report.name,
        "periodo": report.term.record(),
        "quadros": {"quadro": quadros},
    }


def listed(query: Query) -> Iterator[Record]:
    lists_all = query.first("report_versions") == "all"
    for event in events.asked_events(query):
        for report in REPORTS:
            if event.kind in report.kinds and (lists_all or report.term.covers(event.month)):
                yield _record(report)


def _takes_parameters(quadro: Quadro, query: Query) -> bool:
    """The event has an element of its own, and as a parameter it is wrong."""
    wanted = sorted(set(quadro.parameters) - {EVENT_PARAMETER})
    if "parametros" not in query.filters:  # the truth is asked for, not a request answered
        return wanted in ([], [AGENT_PARAMETER])
    sent = sorted(query.all("parametros"))
    if wanted:
        return sent == wanted
    way = "agent" if sent else "bare"
    return sent in ([], [AGENT_PARAMETER]) and query.allows("event_only_quadro", way, "either")


def _tables(event: Event, report: Report, query: Query) -> Iterator[Run]:
    for id, name, quadro in report.numbered():
        if not (query.allows("quadros", id, name) and _takes_parameters(quadro, query)):
            continue
        agents = list(events.asked_agents(query))
        # Asked for no agent, a table is served once.
        for agent in agents[:1] if query.filters.get("parametros") == () else agents:
            heading = event.row_labels(agent) | {
                "relatorio": report.name,
                "relatorio_id": str(report.id),
                "quadro": name,
                "quadro_id": id,
                "cabecalho": quadro.arranged(quadro.headings),
            }
            rows = quadro.rows(event, agent) if event.concerns(agent) else ()
            run = Run.of(heading | {"celulas": quadro.arranged(cells)} for cells in rows)
            yield replace(run, heading=heading)


def results(query: Query) -> Iterator[Run]:
    for event in events.asked_events(query):
        for report in REPORTS:
            is_current = event.kind in report.kinds and report.term.covers(event.month)
            if is_current and query.allows("relatorios", report.id, report.name):
                yield from _tables(event, report, query)
