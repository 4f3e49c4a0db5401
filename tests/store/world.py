"""A tiny CCEE of one dataset, which the state machine can revise at will. Months are numbers."""

from dataclasses import dataclass, field
from datetime import datetime
from typing import NamedTuple

from harvester.timeline import ZONE

IDS = (1, 2, 3)
PROFILES = (71001, 72001)
FIRST, LAST = 2020 * 12 + 3, 2021 * 12 + 8
NAMESPACES = " ".join(
    f'xmlns:{prefix}="http://xmlns.energia.org.br/{prefix.upper()}/v2"' for prefix in ("mh", "bo")
)


class Row(NamedTuple):
    """Its key is its id and its start."""

    id: int
    start: int
    end: int
    value: int

    @property
    def key(self):
        return self.id, self.start

    @property
    def months(self):
        return set(range(self.start, self.end))


class Heard(NamedTuple):
    """One answer."""

    profile: int
    ids: tuple
    months: set
    rows: list


def month_of(moment):
    return moment.year * 12 + moment.month - 1


def name_of(month):
    return f"{month // 12}-{month % 12 + 1:02}"


def element(path, text):
    for name in reversed(path.split("/")):
        text = f"<bo:{name}>{text}</bo:{name}>"
    return text


def time_of(month):
    return datetime(month // 12, month % 12 + 1, 1, tzinfo=ZONE).isoformat()


def page(action, path, records, transaction):
    group, name = path.split("/")
    body = element(f"{action}Response/{group}", "".join(element(name, each) for each in records))
    return (
        f'<s:Envelope xmlns:s="http://schemas.xmlsoap.org/soap/envelope/" {NAMESPACES}>'
        f"<s:Header><mh:messageHeader><mh:transactionId>{transaction}</mh:transactionId>"
        f"</mh:messageHeader><mh:paginacao><mh:quantidadeTotalItens>{len(records)}"
        f"</mh:quantidadeTotalItens></mh:paginacao></s:Header><s:Body>{body}</s:Body></s:Envelope>"
    ).encode()


class Series:
    dataset, by = "montantes_mensais", "contracts"
    action, records = "listarMontanteEnergia", "montantes/montanteEnergia"
    columns = ("contrato_id", "periodo_referencia_inicio", "quantidade_valor")

    def rows(self):
        return [Row(id, month, month + 1, 1) for id in IDS for month in range(FIRST, LAST)]

    def xml(self, row):
        when = element("periodoReferencia/inicio", time_of(row.start))
        return element("contrato/id", row.id) + when + element("quantidade/valor", row.value)

    def read(self, id, start, value):
        return Row(id, month_of(start), month_of(start) + 1, int(value))

    def partition(self, row):
        return f"ano={row.start // 12}"

    def wanted(self, months, today):
        return set(months)


class Register(Series):
    dataset = "montantes_medios"
    columns = ("contrato_id", "periodo_vigencia_inicio", "quantidade_valor", "periodo_vigencia_fim")

    def rows(self):
        spans = (FIRST, FIRST + 8), (FIRST + 8, LAST)
        return [Row(id, *span, 1) for id in IDS for span in spans]

    def xml(self, row):
        dates = element("inicio", time_of(row.start)) + element("fim", time_of(row.end))
        value = element("quantidade/valor", row.value)
        return element("contrato/id", row.id) + element("periodoVigencia", dates) + value

    def read(self, id, start, value, end):
        return Row(id, month_of(start), month_of(end), int(value))

    def partition(self, row):
        return ""


class Snapshot(Series):
    dataset, by = "participantes", "agentes"
    action, records = "listarParticipanteMercado", "participantesMercado/participanteMercado"
    columns = ("agente_id", "mes_referencia", "sigla")

    def xml(self, row):
        return element("codigo", row.id) + element("sigla", row.value)

    def partition(self, row):
        return f"ano={row.start // 12}/mes={row.start % 12 + 1}"

    def wanted(self, months, today):
        return {min(max(months), today)}


@dataclass
class World:
    kind: Series
    rows: dict
    hidden: set = field(default_factory=set)
    """The profiles and ids for which CCEE has nothing."""
    lies: int = 0
    """How many of the next requests get a false "no data"."""
    heard: list = field(default_factory=list)

    def answer(self, request):
        first = month_of(request.start)
        months = set(range(first, month_of(request.end) if request.end else first + 1))
        rows = [
            row
            for row in self.rows.values()
            if row.id in request.ids and (request.profile, row.id) not in self.hidden
            if row.months & months and self.lies <= 0
        ]
        self.lies -= 1
        self.heard.append(Heard(request.profile, request.ids, months, rows))
        records = list(map(self.kind.xml, rows))
        reply = page(self.kind.action, self.kind.records, records, request.transaction_id)
        return reply if rows else "3001"
