"""Opens a request's SOAP envelope and reads its headers."""

from dataclasses import dataclass, field
from functools import cache

from lxml import etree

from harvester.sandbox import namespaces
from harvester.sandbox.faults import Fault
from harvester.sandbox.namespaces import SECURITY, SOAP
from harvester.sandbox.schema import Element, Leaf, Schema, integer
from harvester.sandbox.services import Service

DEFAULT_PAGE_SIZE = 50
VERSAO = "2.1"
_ACCEPTED_VERSAO: dict[str, list[str | None]] = {
    "required": [VERSAO],
    "optional": [VERSAO, None],
    "refused": [None],
}


@dataclass(frozen=True)
class Envelope:
    username: str
    password: str = field(repr=False)
    profile: str
    versao: str | None
    page: int
    page_size: int
    has_paging: bool
    request: Element


@cache
def _header_schemas(version: int) -> dict[str, Schema]:
    own = namespaces.headers(version)
    message = [Leaf(name, name) for name in ("codigoPerfilAgente", "transactionId", "versao")]
    paging = [Leaf(name, name, integer) for name in ("numero", "quantidadeItens")]
    token = [Leaf(f"UsernameToken/{name}", name) for name in ("Username", "Password")]
    return {
        f"{{{own}}}messageHeader": Schema(message, own, own),
        f"{{{own}}}paginacao": Schema(paging, own, own),
        f"{{{SECURITY}}}Security": Schema(token, SECURITY, SECURITY),
    }


def _parse(body: bytes) -> Element:
    parser = etree.XMLParser(
        resolve_entities=False, no_network=True, remove_comments=True, remove_pis=True
    )
    try:
        root = etree.fromstring(body, parser)
    except etree.XMLSyntaxError as error:
        raise Fault(2002, f"XML mal formado na linha {error.lineno}") from None
    if root.getroottree().docinfo.doctype:
        raise Fault(2002, "Uma mensagem SOAP não admite DTD")
    return root


def _headers(header: Element, version: int) -> dict[str, str]:
    """The headers may come in any order, each once."""
    unseen = dict(_header_schemas(version))
    values: dict[str, str] = {}
    for child in header:
        schema = unseen.pop(str(child.tag), None)
        if schema is None:
            raise Fault(2002, f"Cabeçalho inesperado: {child.tag!s}")
        values |= {name: texts[0] for name, texts in schema.read(child).items()}
    return values


def open_envelope(body: bytes, service: Service) -> Envelope:
    root = _parse(body)
    expected = [f"{{{SOAP}}}{name}" for name in ("Envelope", "Header", "Body")]
    if [root.tag, *(child.tag for child in root)] != expected:
        raise Fault(2002, "Esperado um Envelope SOAP 1.1 com Header e Body")
    if [child.tag for child in root[1]] != [service.request_tag]:
        raise Fault(2002, f"Esperado o elemento {service.request_tag}")
    headers = _headers(root[0], service.version)
    return Envelope(
        username=headers.get("Username", ""),
        # Read again, because spaces at its ends are part of a password.
        password=root[0].findtext(f".//{{{SECURITY}}}Password", ""),
        profile=headers.get("codigoPerfilAgente", ""),
        versao=headers.get("versao"),
        page=int(headers.get("numero", 1)),
        page_size=int(headers.get("quantidadeItens", DEFAULT_PAGE_SIZE)),
        has_paging="numero" in headers and "quantidadeItens" in headers,
        request=root[1][0],
    )


def check_headers(envelope: Envelope, service: Service) -> None:
    if envelope.versao not in _ACCEPTED_VERSAO[service.versao]:
        raise Fault(2002, f"versao não aceita por {service.name}: {envelope.versao or 'ausente'}")
    if service.needs_paging and not envelope.has_paging:
        raise Fault(3006, "Campo obrigatório não informado: paginacao")
    if envelope.page < 1 or envelope.page_size < 1:
        raise Fault(3006, "numero e quantidadeItens devem ser positivos")
