"""Accounting events: those of each past month, and their re-runs."""

import time
from collections.abc import Iterator
from dataclasses import dataclass

from harvester.sandbox import clock
from harvester.sandbox.market import book
from harvester.sandbox.market.book import Agent, Term
from harvester.sandbox.query import Query
from harvester.sandbox.records import Record

ACCOUNTING, SETTLEMENT, RESERVE, GUARANTEE = 1, 10, 29, 98
# CCEE types the names by hand, so they follow no one pattern.
_NAMES = {
    SETTLEMENT: "{year}_{month:02} - LIQUIDAÇÃO MCP",
    ACCOUNTING: "{year}_{month:02} - CONTABILIZAÇÃO",
    9: "{year}_{month:02} - CONTABILIZAÇÃO (AJUSTES)",
    RESERVE: "ENERGIA DE RESERVA, LIQUIDAÇÃO - {month:02}/{year}",
    GUARANTEE: "{year}{month:02}_CÁLCULO DA GARANTIA FINANCEIRA",
}
_MARCH, _AUGUST = 3, 8
_SPARED_IN_AUGUST = 540


@dataclass(frozen=True)
class Event:
    month: int
    kind: int
    run: int = 0

    @property
    def year_and_month(self) -> tuple[int, int]:
        return self.month // 12, self.month % 12 + 1

    def month_text(self, separator: str = "") -> str:
        year, month = self.year_and_month
        return f"{year}{separator}{month:02}"

    @property
    def code(self) -> str:
        return f"{self.month_text()}{self.kind:03}{self.run:03}"

    @property
    def name(self) -> str:
        year, month = self.year_and_month
        name = _NAMES[self.kind].format(year=year, month=month)
        return f"{name} - {self.run}º REPROCESSAMENTO" if self.run else name

    @property
    def known_reruns(self) -> int:
        """How many its month and kind have in a fresh market."""
        return int(self.kind == ACCOUNTING and self.year_and_month[1] in (_MARCH, _AUGUST))

    def concerns(self, agent: Agent) -> bool:
        return not (self._spares(agent) and self.run == 1)

    def metering_error(self, agent: Agent) -> int:
        """The percent by which its readings are off. A fresh market's last run has them right."""
        return self.run - (0 if self._spares(agent) else self.known_reruns)

    def _spares(self, agent: Agent) -> bool:
        in_august = self.kind == ACCOUNTING and self.year_and_month[1] == _AUGUST
        return in_august and agent.code == _SPARED_IN_AUGUST

    def row_labels(self, agent: Agent) -> Record:
        """What says, of a row of its results, whose it is."""
        return {
            "evento": self.code,
            "mes": clock.month_label(self.month),
            "agente": str(agent.code),
        }


def _months(query: Query) -> list[int]:
    published = Term(until=clock.month_of(int(time.time())))
    if codes := query.all("eventos"):
        named = {clock.month(*divmod(int(code) // 10**6, 100)) for code in codes}
        return sorted(filter(published.covers, named))
    return list(published.months(query))


def asked_events(query: Query) -> Iterator[Event]:
    """The filter `reruns` holds the codes of those that the market has published since."""
    for month in _months(query):
        for kind in _NAMES:
            event = Event(month, kind)
            while event.run <= event.known_reruns or event.code in query.all("reruns"):
                if query.allows("eventos", event.code) and query.allows("tipos_evento", kind):
                    yield event
                event = Event(month, kind, event.run + 1)


def asked_agents(query: Query) -> Iterator[Agent]:
    """Results are shown to their own agent, and to the user who represents it."""
    for agent in (book.USER, *book.REPRESENTED):
        if query.allows("agentes", agent.code) and query.is_under(book.OWN, *agent.profiles):
            yield agent


def listed(query: Query) -> Iterator[Record]:
    for event in asked_events(query):
        reference = {"mesAno": event.month_text("-")}
        record = {"codigo": event.code, "nome": event.name, "periodoReferencia": reference}
        is_listed_twice = event.kind == ACCOUNTING and event.year_and_month[1] % 6 == 0
        yield from [{"eventoContabil": record}] * (1 + is_listed_twice)
