"""Tells what an HTTP response amounts to, with any echoed secret removed."""

from dataclasses import dataclass, replace

from harvester.catalog.model import Service
from harvester.client import faults
from harvester.client.problems import Problem, Setback, TryAgain
from harvester.client.transport import Response
from harvester.soap.redaction import Redactor
from harvester.soap.reply import Fault, Reply, Unreadable, parse_reply
from harvester.text import printable


@dataclass(frozen=True)
class Outcome:
    content: Reply | Problem | Setback
    """A page of records, the "no data" fault, or neither."""
    body: bytes | None = None
    """Safe to keep."""


def interpret(response: Response | Setback, service: Service, redactor: Redactor) -> Outcome:
    if isinstance(response, Setback):
        message = printable(redactor.text(response.problem.message))
        return Outcome(type(response)(replace(response.problem, message=message)))
    try:
        body = redactor.reply(response.body())
        parsed = parse_reply(body, service)
    except Unreadable as error:
        if response.status != 200:
            return _by_status(response)
        return Outcome(TryAgain(Problem("unreadable", printable(redactor.text(str(error))))))
    except Setback as setback:
        return Outcome(setback)
    if isinstance(parsed, Fault):
        return _by_fault(parsed, response, redactor)
    return Outcome(parsed, body) if response.status == 200 else _by_status(response)


def _by_status(response: Response) -> Outcome:
    setback, message = faults.for_status(response.status)
    return Outcome(setback(Problem(f"HTTP {response.status}", message), response.retry_after))


def _by_fault(fault: Fault, response: Response, redactor: Redactor) -> Outcome:
    transaction_id = fault.transaction_id and printable(fault.transaction_id, 255)
    problem = Problem(fault.code, printable(redactor.text(fault.message)), transaction_id)
    body = redactor.fault(fault.document)
    if response.status == 429:
        return Outcome(faults.for_status(429)[0](problem, response.retry_after), body)
    if fault.code == faults.NO_DATA:
        return Outcome(problem, body)
    return Outcome(faults.for_fault(fault.code, fault.message)(problem, response.retry_after), body)
