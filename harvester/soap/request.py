"""Writes the SOAP envelope that asks for one page of a query."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from uuid import uuid4

from lxml import etree

from harvester.catalog.model import ComputedValues, Edge, End, Filter, Ids, Service, Slot, Windows
from harvester.soap.query import Query
from harvester.timeline import ALWAYS, HOUR, Span, Unit, advance, is_ambiguous, wall_clock

_PREFIXES = ("mh", "bm", "bo")
_SOAP = "http://schemas.xmlsoap.org/soap/envelope/"
_SECURITY = "http://docs.oasis-open.org/wss/2004/01/oasis-200401-wss-wssecurity-secext-1.0.xsd"
_PAGE_MARK = uuid4().hex


@dataclass(frozen=True)
class Login:
    username: str
    password: str = field(repr=False)


def envelope(query: Query, login: Login, page: int, page_size: int | None) -> bytes:
    """Return the request for one page. It holds the password, so never store or log it."""
    return _for_any_page(query, login, page_size).replace(_PAGE_MARK.encode(), b"%d" % page)


@lru_cache(maxsize=32)
def _for_any_page(query: Query, login: Login, page_size: int | None) -> bytes:
    """Return the envelope that a query's pages share, with `_PAGE_MARK` for the page's number."""
    service = query.dataset.service
    spaces = _namespaces(service)
    root = etree.Element(f"{{{_SOAP}}}Envelope", nsmap={"soap": _SOAP, "sec": _SECURITY, **spaces})
    _fill_header(_add(root, _SOAP, "Header"), query, login, page_size)
    request = _add(_add(root, _SOAP, "Body"), spaces["bm"], service.action + service.request_suffix)
    for slot in query.dataset.request:
        steps = _steps(slot[0], service, spaces)
        for value in _values(slot, query):
            _place(request, steps, value)
    return etree.tostring(root, xml_declaration=True, encoding="utf-8")


def _fill_header(header: etree._Element, query: Query, login: Login, page_size: int | None) -> None:
    """Add the profile, the login and any paging to a SOAP header, in the service's order."""
    service = query.dataset.service
    space = _namespaces(service)["mh"]
    message = _add(header, space, "messageHeader")
    _add(message, space, "codigoPerfilAgente", query.template.profile)
    if service.version:
        _add(message, space, "versao", service.version)
    security = _add(header, _SECURITY, "Security")
    token = _add(security, _SECURITY, "UsernameToken")
    _add(token, _SECURITY, "Username", login.username)
    _add(token, _SECURITY, "Password", login.password)
    if page_size is not None:
        paging = _add(header, space, "paginacao")
        _add(paging, space, "numero", _PAGE_MARK)
        _add(paging, space, "quantidadeItens", page_size)
        if service.paging_before_security:
            security.addprevious(paging)


def _namespaces(service: Service) -> dict[str, str]:
    """Return the URI of each of the service's XML namespaces, by prefix."""
    return {p: f"http://xmlns.energia.org.br/{p.upper()}/{service.namespaces}" for p in _PREFIXES}


def _add(parent: etree._Element, space: str, name: str, text: object = None) -> etree._Element:
    """Append a child called `name` in the namespace `space`, with any text, and return it."""
    element = etree.SubElement(parent, f"{{{space}}}{name}")
    element.text = None if text is None else str(text)
    return element


def _steps(path: str, service: Service, spaces: dict[str, str]) -> list[str]:
    """Return the qualified tag of each element of a path such as `a/b`."""
    return [
        f"{{{spaces['bm' if depth < service.message_depth else 'bo']}}}{name}"
        for depth, name in enumerate(path.split("/"))
    ]


def _place(parent: etree._Element, steps: list[str], value: object) -> None:
    """Add a value at a path of tags, reusing the last child at each level if its tag matches.

    A tag that ends in `*` never matches, so it makes a new element for each value.
    """
    for step in steps:
        if len(parent) and parent[-1].tag == step:
            parent = parent[-1]
        else:
            parent = etree.SubElement(parent, step.removesuffix("*"))
    parent.text = str(value)


def _values(slot: Slot, query: Query) -> Sequence[object]:
    """Return the values that this query puts at one path of the request. There may be none."""
    match slot[1]:
        case Ids(list=name, unless=unless):
            return (
                query.ids
                if name == query.template.by and unless not in query.template.filters
                else ()
            )
        case Filter(option=name, omit_false=omit_false):
            value = query.template.filters.get(name, ())
            if isinstance(value, bool):
                return () if omit_false and not value else (str(value).lower(),)
            return value if isinstance(value, tuple) else (value,)
        case ComputedValues(values=values):
            return values(query.template.filters, query.ids, query.window)
        case Edge() as edge:
            windows = query.dataset.windows
            if windows is None or query.window == ALWAYS:
                return ()
            start, end = _requested_instants(query.reach, windows)
            return (wall_clock(start if edge is Edge.START else end).strftime("%Y-%m-%dT%H:%M:%S"),)
        case constant:
            return (constant,)


def _requested_instants(window: Span, windows: Windows) -> tuple[int, int]:
    """Return the start and the end to write in a request, in the service's own convention."""
    start, after = window
    if days := windows.margin_days:
        start, after = advance(start, Unit.DAY, -days), advance(after, Unit.DAY, days)
    end = {
        End.NEXT_INSTANT: after,
        End.LAST_SECOND: after - 1,
        End.LAST_HOUR: after - HOUR,
        End.LAST_DAY: advance(after, Unit.DAY, -1),
    }[windows.end]
    # When summer time ends, one hour occurs twice. The next midnight includes both.
    return start, after if is_ambiguous(end) else end
