"""A query as a SOAP envelope."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, field
from functools import lru_cache

from lxml import etree

from harvester.catalog.model import Edge, End, Filter, Ids, Service, Slot, Windows, Worded
from harvester.soap.query import Query
from harvester.timeline import ALWAYS, HOUR, Span, Unit, advance, is_ambiguous, wall_clock

_PREFIXES = ("mh", "bm", "bo")
_SOAP = "http://schemas.xmlsoap.org/soap/envelope/"
_SECURITY = "http://docs.oasis-open.org/wss/2004/01/oasis-200401-wss-wssecurity-secext-1.0.xsd"


@dataclass(frozen=True)
class Login:
    username: str
    password: str = field(repr=False)


def envelope(query: Query, login: Login, page: int, page_size: int | None) -> bytes:
    """The request for one page. It holds the password: never store or log it."""
    service, root = query.dataset.service, deepcopy(_with_empty_header(query))
    header, spaces = root[0], _spaces(service)
    message = _add(header, spaces["mh"], "messageHeader")
    _add(message, spaces["mh"], "codigoPerfilAgente", query.scope.profile)
    if service.version:
        _add(message, spaces["mh"], "versao", service.version)
    security = _add(header, _SECURITY, "Security")
    token = _add(security, _SECURITY, "UsernameToken")
    _add(token, _SECURITY, "Username", login.username)
    _add(token, _SECURITY, "Password", login.password)
    if page_size is not None:
        paging = _add(header, spaces["mh"], "paginacao")
        _add(paging, spaces["mh"], "numero", page)
        _add(paging, spaces["mh"], "quantidadeItens", page_size)
        if service.paging_before_security:
            security.addprevious(paging)
    return etree.tostring(root, xml_declaration=True, encoding="utf-8")


@lru_cache(maxsize=32)
def _with_empty_header(query: Query) -> etree._Element:
    """What all of a query's pages share."""
    service = query.dataset.service
    spaces = _spaces(service)
    root = etree.Element(f"{{{_SOAP}}}Envelope", nsmap={"soap": _SOAP, "sec": _SECURITY, **spaces})
    _add(root, _SOAP, "Header")
    request = _add(_add(root, _SOAP, "Body"), spaces["bm"], service.action + service.request_suffix)
    for slot in query.dataset.request:
        steps = _steps(slot[0], service, spaces)
        for value in _values(slot, query):
            _place(request, steps, value)
    return root


def _spaces(service: Service) -> dict[str, str]:
    return {p: f"http://xmlns.energia.org.br/{p.upper()}/{service.namespaces}" for p in _PREFIXES}


def _add(parent: etree._Element, space: str, name: str, text: object = None) -> etree._Element:
    element = etree.SubElement(parent, f"{{{space}}}{name}")
    element.text = None if text is None else str(text)
    return element


def _steps(path: str, service: Service, spaces: dict[str, str]) -> list[str]:
    return [
        f"{{{spaces['bm' if depth < service.message_depth else 'bo']}}}{name}"
        for depth, name in enumerate(path.split("/"))
    ]


def _place(parent: etree._Element, steps: list[str], value: object) -> None:
    """Append a value, inside the elements that the previous one opened where they are the same."""
    for step in steps:
        if len(parent) and parent[-1].tag == step:
            parent = parent[-1]
        else:
            parent = etree.SubElement(parent, step.removesuffix("*"))
    parent.text = str(value)


def _values(slot: Slot, query: Query) -> Sequence[object]:
    match slot[1]:
        case Ids(list=name, unless=unless):
            return query.ids if name == query.scope.by and unless not in query.scope.filters else ()
        case Filter(option=name, omit_false=omit_false):
            value = query.scope.filters.get(name, ())
            if isinstance(value, bool):
                return () if omit_false and not value else (str(value).lower(),)
            return value if isinstance(value, tuple) else (value,)
        case Worded(values=values):
            return values(query.scope.filters, query.ids, query.window)
        case Edge() as edge:
            windows = query.dataset.windows
            if windows is None or query.window == ALWAYS:
                return ()
            start, end = _stated(query.reach, windows)
            return (wall_clock(start if edge is Edge.START else end).strftime("%Y-%m-%dT%H:%M:%S"),)
        case constant:
            return (constant,)


def _stated(window: Span, windows: Windows) -> tuple[int, int]:
    """The two instants that a request names for this window."""
    start, after = window
    if days := windows.margin_days:
        start, after = advance(start, Unit.DAY, -days), advance(after, Unit.DAY, days)
    end = {
        End.NEXT_INSTANT: after,
        End.LAST_SECOND: after - 1,
        End.LAST_HOUR: after - HOUR,
        End.LAST_DAY: advance(after, Unit.DAY, -1),
    }[windows.end]
    # A time in the repeated hour could mean either; the next midnight is sure to hold both.
    return start, after if is_ambiguous(end) else end
