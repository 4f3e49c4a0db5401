"""Decides what each request gets. No I/O: `wire` delivers the verdict."""

import uuid
from dataclasses import dataclass, replace
from datetime import datetime
from random import Random

from harvester.sandbox import limits, styles, tables
from harvester.sandbox.arrivals import Arrival, Log
from harvester.sandbox.behaviour import Behaviour, Mishap, MishapName
from harvester.sandbox.envelope import check_headers, open_envelope
from harvester.sandbox.faults import CODES, Fault
from harvester.sandbox.market import Market
from harvester.sandbox.paging import Page, Pager
from harvester.sandbox.query import Query, Values
from harvester.sandbox.quota import Quota
from harvester.sandbox.replies import reply_xml
from harvester.sandbox.services import NAME_AT, OPERATIONS, Service

_HEALTHY = Behaviour()


@dataclass(frozen=True)
class Call:
    path: str
    action: str
    content_type: str
    body: bytes


@dataclass(frozen=True)
class Verdict:
    outcome: str
    status: int
    body: bytes
    mishap: Mishap | None = None
    """What is to go wrong on the way, with that body in hand."""
    seconds: float = 0
    """How long the body took to make."""


class Desk:
    def __init__(self, behaviour: Behaviour, market: Market, log: Log) -> None:
        self.behaviour = behaviour
        self.market = market
        self.log = log
        self._quota = Quota()
        self._pager = Pager()
        self._dice: dict[int, Random] = {}

    def receive(self, call: Call) -> Verdict:
        name = NAME_AT.get(call.path, call.path)
        arrival = Arrival(self.behaviour.clock(), name, str(uuid.uuid4()), call.body)
        verdict = self._decide(call, arrival)
        arrival.outcome = verdict.outcome
        self.log.add(arrival)
        return verdict

    def _decide(self, call: Call, arrival: Arrival) -> Verdict:
        try:
            asked: Query | Fault = self._understand(call, arrival)
        except Fault as fault:
            asked = fault
        behaviour = self.behaviour.toward(arrival)
        chosen: MishapName | bytes | None = self._obstacle(arrival, behaviour)
        if chosen is None and isinstance(asked, Query):
            chosen = self._misfortune(arrival, behaviour)
        if isinstance(chosen, bytes):
            return Verdict("scripted", 500 if b"Fault>" in chosen else 200, chosen)
        if chosen is None:
            return self._answer(asked, call, arrival, behaviour)
        mishap = Mishap(str(chosen))
        verdict = self._answer(self._as_fault(mishap) or asked, call, arrival, behaviour)
        arrival.rows = 0
        return replace(verdict, outcome=mishap.value, mishap=mishap)

    def _understand(self, call: Call, arrival: Arrival) -> Query:
        """Runs the platform's checks, and notes in the log whatever they get to read."""
        service = _addressed_service(call)
        envelope = open_envelope(call.body, service)
        arrival.page = envelope.page
        arrival.page_size = envelope.page_size if service.paged else None
        login = (self.behaviour.username, self.behaviour.password)
        if (envelope.username, envelope.password) != login:
            explicit = self.behaviour.login_refusal == "explicit"
            raise Fault(2001, "Usuario ou senha invalidos" if explicit else "")
        arrival.profile = _number(envelope.profile)
        values = service.schema.read(envelope.request)
        _note_values(arrival, values)
        check_headers(envelope, service)
        # The dataset comes first, since `only` may confine the rule's switches to it.
        meant = service.rule(values, _HEALTHY)
        arrival.dataset, arrival.ids = meant.dataset, meant.ids
        self._check_access(service, arrival)
        query = service.rule(values, self.behaviour.toward(arrival))
        return replace(query, profile=arrival.profile)

    def _check_access(self, service: Service, arrival: Arrival) -> None:
        if {service.name, service.action, arrival.dataset} & set(self.behaviour.not_granted):
            raise Fault(2001, f"Operação {service.action} não autorizada")
        if arrival.profile not in self.market.profiles:
            raise self._not_represented(arrival.profile or "(ausente)")
        is_public = arrival.filters.get("ambiente") == ("REGULADO",)
        is_private = arrival.dataset == "contratos" and not is_public
        if is_private and self.market.unrepresented_profile in arrival.ids:
            raise self._not_represented(self.market.unrepresented_profile)

    def _not_represented(self, profile: object) -> Fault:
        message = f"O usuário não representa o codigoPerfilAgente {profile}"
        return Fault(self.behaviour.profile_refusal_code, message)

    def _obstacle(self, arrival: Arrival, behaviour: Behaviour) -> MishapName | None:
        """What stops a request before anyone looks at it."""
        if behaviour.outage and behaviour.outage.strikes(arrival.time):
            return behaviour.outage.how
        if not self._quota.admits(arrival.service, arrival.time, self.behaviour):
            return self.behaviour.quota_refusal
        return None

    def _misfortune(self, arrival: Arrival, behaviour: Behaviour) -> MishapName | bytes | None:
        if behaviour.script and (scripted := behaviour.script(arrival)) is not None:
            return scripted
        if behaviour.mishaps:
            queued = behaviour.mishaps[0]
            del behaviour.mishaps[0]
            if queued is not None:
                return queued
        for bad_id, mishap in behaviour.bad_ids.items():
            if str(bad_id) in map(str, arrival.ids):
                return mishap
        if behaviour.mishap_rate:
            dice = self._dice.setdefault(behaviour.seed, Random(behaviour.seed))
            if dice.random() < behaviour.mishap_rate:
                return dice.choice(sorted(map(str, behaviour.random_mishaps)))
        return None

    def _as_fault(self, mishap: Mishap) -> Fault | None:
        if mishap is Mishap.ECHO_PASSWORD:
            return Fault(2002, f"Valor inválido em Password: {self.behaviour.password}")
        return Fault(int(mishap)) if mishap.isdecimal() and int(mishap) in CODES else None

    def _answer(
        self, asked: Query | Fault, call: Call, arrival: Arrival, behaviour: Behaviour
    ) -> Verdict:
        try:
            if isinstance(asked, Fault):
                raise asked
            xml = self._page(asked, _addressed_service(call), arrival, behaviour)
        except Fault as fault:
            xml = fault.xml(call.path, arrival.transaction_id)
            return Verdict(str(fault.code or "Client"), 500, styles.encoded(xml, behaviour))
        seconds = arrival.rows * behaviour.seconds_per_record
        return Verdict("ok", 200, styles.encoded(xml, behaviour), seconds=seconds)

    def _page(self, query: Query, service: Service, arrival: Arrival, behaviour: Behaviour) -> str:
        rows = self.market.answer(limits.as_answered(query, self.market, behaviour))
        rows = tables.paged_items(query.dataset, rows, behaviour)
        if arrival.page_size is None:
            number, size = 1, 2 * len(rows) + 1  # room for every record, even if each repeats
        else:
            number = 1 if behaviour.ignores_paging else arrival.page
            size = limits.granted_page_size(arrival.page_size, service, behaviour)
        if rows.heading and not rows and number == 1:
            page = Page(number, size, 0, range(0))
        else:
            page = self._pager.page(query, len(rows), number, size, behaviour)
        arrival.rows = len(page.indexes)
        if query.dataset in tables.TABLES:
            records = tables.page_xml(query.dataset, service.record_tag, rows, page, behaviour)
        else:
            records = page.xml(rows, service.record_tag)
        records = styles.styled_records(records, query.dataset, service.record_tag, behaviour)
        return reply_xml(service, arrival, page, records, behaviour)


def _addressed_service(call: Call) -> Service:
    if call.path not in NAME_AT:
        raise Fault(2001, "Endereço desconhecido")
    service = OPERATIONS.get((call.path, call.action.strip('"')))
    if service is None:
        expected = " ou ".join(action for path, action in OPERATIONS if path == call.path)
        raise Fault(2001, f"SOAPAction inválida: esperada {expected}")
    if call.content_type != "text/xml":
        raise Fault(2002, "Content-Type deve ser text/xml")
    return service


def _number(text: str) -> int | None:
    return int(text) if text.isdecimal() and len(text) <= 18 else None


def _note_values(arrival: Arrival, values: Values) -> None:
    arrival.filters = values
    arrival.ids = Query("", values).ids
    arrival.start, arrival.end = (
        datetime.fromisoformat(values[name][0]) if name in values else None
        for name in ("inicio", "fim")
    )
