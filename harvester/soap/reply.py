"""Parses a response body into a page of records or a SOAP fault.

A large page is first tried with a stencil, which is faster. Any other is parsed whole by lxml. If
that fails, wrong encodings and forbidden characters are repaired, and it is parsed again.
"""

import codecs
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from lxml import etree

from harvester.catalog.model import Service, TablePaths
from harvester.soap.cells import Table, elements_at, read_table
from harvester.soap.stencil import Stencilled, match_stencil

_FORBIDDEN = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
_REFERENCE = re.compile(r"&#(?:x([0-9a-fA-F]{1,8})|([0-9]{1,10}));")
_DECLARED = re.compile(rb"""\s*<\?xml[^>]*encoding\s*=\s*["']([\w.-]+)""")
_MIN_STENCIL_BYTES = 8192
_STRICT = {
    "resolve_entities": False,
    "load_dtd": False,
    "no_network": True,
    "remove_comments": True,
    "remove_pis": True,
    "remove_blank_text": True,
    "collect_ids": False,
}


class Unreadable(Exception):
    """The body is not a complete answer from the service. The request should be sent again."""


@dataclass(frozen=True)
class Fault:
    code: str
    message: str
    transaction_id: str | None
    document: etree._Element


@dataclass(frozen=True)
class Reply:
    """One page of an answer. The page number and the totals are None if it does not state them."""

    transaction_id: str | None
    number: int | None
    total_records: int | None
    total_pages: int | None
    records: Sequence[etree._Element]
    """The elements that the paging totals count."""
    unknown: tuple[str, ...]
    """The paths of unexpected elements outside the records."""
    repairs: tuple[str, ...]
    """A warning for each defect that was tolerated."""
    tables: Sequence[Table] = ()


def local_name(element: etree._Element) -> str:
    """Return an element's tag without its namespace."""
    return str(element.tag).rpartition("}")[2]


def parse_reply(body: bytes, service: Service) -> Reply | Fault:
    """Parse a response body, or raise `Unreadable` if it is neither a page nor a fault."""
    return _by_stencil(body, service) or parse_whole(body, service)


def _by_stencil(body: bytes, service: Service) -> Reply | None:
    """Read a page with a stencil. Return None if it must be parsed whole."""
    declared = _DECLARED.match(body.removeprefix(codecs.BOM_UTF8))
    is_utf8 = not declared or declared[1].lower() == b"utf-8"
    if len(body) < _MIN_STENCIL_BYTES or not is_utf8 or service.table:
        return None
    try:
        matched = match_stencil(body.decode(), service.records.rpartition("/")[2])
        reply = matched and parse_whole(matched.skeleton, service)
    except (UnicodeError, Unreadable):
        return None
    if not matched or not isinstance(reply, Reply) or reply.repairs:
        return None
    if not matched.is_confirmed_by(reply.records):
        return None
    records = Stencilled(matched, reply.records, lambda: _records(body, service))
    return replace(reply, records=records)


def _records(body: bytes, service: Service) -> Sequence[etree._Element]:
    """Parse a page into a full XML tree and return its records. The body must not be a fault."""
    reply = parse_whole(body, service)
    assert isinstance(reply, Reply)
    return reply.records


def parse_whole(body: bytes, service: Service) -> Reply | Fault:
    """Parse a response body into a page or a fault, through a full XML tree and with no stencil.

    Raise `Unreadable` if it is neither a fault nor a valid reply of this service.
    """
    root, repairs = _parse(body)
    if root.getroottree().docinfo.doctype and local_name(root) == "Envelope":
        raise Unreadable("the reply has a DTD, which is refused")
    content = root.find("{*}Body/*") if local_name(root) == "Envelope" else None
    if content is None:
        raise Unreadable("the reply is not a SOAP envelope with a body")
    if local_name(content) == "Fault":
        return _fault(root, content)
    if local_name(content) != f"{service.action}Response":
        raise Unreadable(f"the reply does not answer {service.action}")

    records: list[etree._Element] = []
    unknown = tuple(dict.fromkeys(_collect(content, service.records.split("/"), records, "")))
    if unknown and not records:
        raise Unreadable(f"the reply holds {unknown[0]} where {service.records} was expected")
    reply = Reply(
        _text(root, "{*}Header/{*}messageHeader/{*}transactionId"),
        _paging(root, "numero"),
        _paging(root, "quantidadeTotalItens"),
        _paging(root, "totalPaginas"),
        records,
        unknown,
        repairs,
    )
    return _with_tables(reply, service.table, root) if service.table else reply


def _with_tables(reply: Reply, paths: TablePaths, root: etree._Element) -> Reply:
    """Return the reply of a report service with its quoted tables read into `tables`.

    Its `records` become the lines or the whole tables, whichever agree with the paging totals. A
    warning is added to `repairs` if any line does not match its header.
    """
    tables = [read_table(record, paths) for record in reply.records]
    lines = [line for record in reply.records for line in elements_at(record, paths.lines)]
    size = _text(root, "{*}Header/{*}paginacao/{*}quantidadeItens")
    # Paging may count rows or whole tables: use the one that agrees with its totals.
    counted = max(lines, reply.records, key=lambda each: _count_fits_paging(reply, len(each), size))
    unfit = any(cells is None for table in tables for _, cells in table.lines)
    note = "a row's cells do not match its header: it is kept whole in _extra, with no value"
    return replace(reply, records=counted, tables=tables, repairs=reply.repairs + (note,) * unfit)


def _count_fits_paging(reply: Reply, count: int, stated_size: str | None) -> tuple[bool, bool]:
    """Return two flags about a page that has `count` records.

    The first is True if the count agrees with the reply's totals of records and pages. The second
    is True if, in an answer of several pages, it also agrees with `stated_size`, the page size in
    the header.
    """
    total, pages = reply.total_records, reply.total_pages or 1
    if total is None or not count or pages == 1:
        return count == total, False
    size, rest = divmod(total - count, pages - 1) if reply.number == pages else (count, 0)
    fits = not rest and size >= count and math.ceil(total / size) == pages
    return fits, fits and stated_size in (str(count), str(size))


def _collect(
    parent: etree._Element, path: list[str], records: list[etree._Element], above: str
) -> Iterator[str]:
    """Append the elements at `path` to `records`, and yield the paths of others that have text.

    `above` is the path of `parent`, and starts each yielded path. `records` is filled only as the
    result is consumed.
    """
    wanted = list(parent.iterchildren(f"{{*}}{path[0]}"))
    if len(wanted) < len(parent):
        for child in parent:
            if local_name(child) != path[0] and "".join(child.itertext()).strip():
                yield above + local_name(child)
    if len(path) == 1:
        records += wanted
        return
    for child in wanted:
        yield from _collect(child, path[1:], records, f"{above}{path[0]}/")


def _text(element: etree._Element, path: str) -> str | None:
    """Return the stripped text of the first element at a path, or None if it is absent or blank."""
    return (element.findtext(path) or "").strip() or None


def _paging(root: etree._Element, name: str) -> int | None:
    """Return a number from the paging header, or None if it is absent.

    Raise `Unreadable` if the text is not a count.
    """
    text = _text(root, f"{{*}}Header/{{*}}paginacao/{{*}}{name}")
    if text is not None and not re.fullmatch("[0-9]{1,18}", text):
        raise Unreadable(f"the reply's {name} is not a count")
    return None if text is None else int(text)


def _fault(root: etree._Element, fault: etree._Element) -> Fault:
    """Read a SOAP fault's code, message and transaction id.

    The code is CCEE's four digits, or "fault" if there are none.
    """
    code = _text(fault, ".//{*}errorCode") or _text(fault, "{*}faultcode") or ""
    digits = re.search(r"\b[0-9]{4}\b", code)
    parts = (_text(fault, "{*}faultstring"), _text(fault, ".//{*}message"))
    return Fault(
        digits[0] if digits else "fault",
        ": ".join(dict.fromkeys(filter(None, parts))),
        _text(root, ".//{*}transactionId"),
        root,
    )


def _parse(body: bytes) -> tuple[etree._Element, tuple[str, ...]]:
    """Parse XML, and return the root element and a description of each repair that it needed.

    Raise `Unreadable` if the body is empty, or is still not XML after its characters are repaired.
    """
    if not body or body.isspace():
        raise Unreadable("the reply is empty")
    try:
        return etree.fromstring(body, _parser(None)), ()
    except etree.XMLSyntaxError:
        text, repairs = _repair(body)
    try:
        return etree.fromstring(text.lstrip().encode(), _parser("utf-8")), repairs
    except etree.XMLSyntaxError as error:
        # The parser's own message may quote the reply, and the reply a password.
        raise Unreadable(f"the reply is cut off or is not XML (line {error.lineno})") from None


def _parser(encoding: str | None) -> etree.XMLParser:
    """Return an XML parser that loads no DTD or entity, and drops comments and blank text.

    An `encoding` overrides the one that the document declares.
    """
    return etree.XMLParser(encoding=encoding, **_STRICT)  # type: ignore[call-overload,no-any-return]


def _as_latin1(error: UnicodeError) -> tuple[str, int]:
    """Handle a decoding error: return the bad bytes as Latin-1, and the position to go on from."""
    assert isinstance(error, UnicodeDecodeError)
    return bytes(error.object[error.start : error.end]).decode("latin-1"), error.end


codecs.register_error("harvester-latin-1", _as_latin1)


def reply_text(body: bytes) -> str:
    """Decode a body for display, with the same repairs as for parsing."""
    return _repair(body)[0]


def _repair(body: bytes) -> tuple[str, tuple[str, ...]]:
    """Decode a body and replace forbidden characters. Return the text and the repairs made.

    The markup is never repaired, because an incomplete reply must stay unreadable.
    """
    repairs = []
    declared = _DECLARED.match(body)
    try:
        text = body.decode(declared[1].decode() if declared else "utf-8-sig")
    except (UnicodeError, LookupError):
        text = body.decode("utf-8-sig", "harvester-latin-1")
        repairs.append("a reply was in Latin-1 without saying so")
    mended = _FORBIDDEN.sub("\ufffd", _REFERENCE.sub(_legal_reference, text))
    if mended != text:
        repairs.append("a reply held a character that XML forbids, now U+FFFD")
    return mended, tuple(repairs)


def _legal_reference(match: re.Match[str]) -> str:
    """Keep a character reference such as `&#10;` if XML allows it, or else return U+FFFD."""
    code = int(match[1], 16) if match[1] else int(match[2])
    illegal = code > 0x10FFFF or 0xD800 <= code <= 0xDFFF or _FORBIDDEN.match(chr(code))
    return "\ufffd" if illegal else match[0]
