"""A bare SOAP client, so that the sandbox's tests owe nothing to the harvester's own."""

import http.client
import re
from dataclasses import dataclass
from xml.sax.saxutils import escape

from lxml import etree

from harvester.sandbox import Sandbox

V1_PATHS = {"listarMedida": "/ws/medc/ListarMedidaBSv1", "listarPLD": "/ws/prec/PLDBSv1"}
WITH_VERSAO = (
    "MontanteEnergia Contrato ParticipanteMercado PerfilParticipanteMercado AtivoMedicao"
    " DivulgacaoEventoContabil"
)
SECURITY = "http://docs.oasis-open.org/wss/2004/01/oasis-200401-wss-wssecurity-secext-1.0.xsd"


def xml(elements, prefix="m"):
    """Nested dicts as request elements. A list repeats its element."""
    if not isinstance(elements, dict):
        return escape(str(elements))
    parts = []
    for name, value in elements.items():
        tag = name if ":" in name else f"{prefix}:{name}"
        for member in value if isinstance(value, list) else [value]:
            parts.append(f"<{tag}>{xml(member, 'o')}</{tag}>")
    return "".join(parts)


def period(start="2019-01-01", end="2019-02-01"):
    return {"inicio": _moment(start), "fim": _moment(end)}


def _moment(text):
    return text if "T" in text else f"{text}T00:00:00"


def amounts(ids=(1,), start="2019-01-01", end="2019-01-01T23:00:00", kind="MODULARIZADO"):
    body = {
        "contratos": {"contrato": [{"id": id} for id in ids]},
        "periodoReferencia": period(start, end),
        "tipos": {"tipoMontanteEnergia": {"nome": f"MONTANTE_{kind}"}},
    }
    if kind not in ("MODULARIZADO", "MEDIO"):
        body["ambienteContratacao"] = {"nome": "REGULADO"}
    return "listarMontanteEnergia", body


def readings(kind, code, start="2019-07-01", end="2019-07-31T23:59:59", role=None, status=None):
    body = {
        "relacionamentoAgentePonto": role or "",
        "medidor" if kind == "FALTANTES" else "pontoMedicao": {"codigo": code},
        "tipoMedida": kind,
        "statusMedida": status or "",
        "periodo": period(start, end),
    }
    return "listarMedida", body


def flat(record, path=""):
    """A record of the market as (path, text) pairs, in order."""
    if isinstance(record, list):
        return [pair for member in record for pair in flat(member, path)]
    if isinstance(record, dict):
        return [pair for name, child in record.items() for pair in flat(child, f"{path}/{name}")]
    return [] if record == "" else [(path, record)]


def leaves(element, path=""):
    """An element as `flat` would give it."""
    if len(element) == 0:
        return [(path, element.text)] if element.text else []
    named = ((child, etree.QName(child).localname) for child in element)
    return [pair for child, name in named for pair in leaves(child, f"{path}/{name}")]


def records_in(envelope):
    response = envelope.find("{*}Body")[0]
    return response if "obter" in response.tag else response[0]


@dataclass
class Reply:
    status: int
    headers: http.client.HTTPMessage
    body: bytes

    @property
    def root(self):
        return etree.fromstring(self.body, etree.XMLParser(remove_comments=True))

    def text(self, name):
        return self.root.findtext(f".//{{*}}{name}")

    @property
    def outcome(self):
        return self.text("errorCode") or "ok"

    @property
    def records(self):
        if self.outcome != "ok":
            return []
        return [leaves(record) for record in records_in(self.root)]


class Client:
    def __init__(self, sandbox: Sandbox, context=None):
        self.settings = sandbox.settings()
        context = context or sandbox.certificates.client_context()
        self.connection = http.client.HTTPSConnection(
            "127.0.0.1", sandbox.port, context=context, timeout=5
        )

    def envelope(self, action, body, page=1, size=50, profile=None):
        version = 1 if action in V1_PATHS else 2
        header = {"codigoPerfilAgente": profile or self.settings["CCEE_PERFIL"]}
        if action.removeprefix("listar") in WITH_VERSAO.split():
            header["h:versao"] = "2.1"
        token = {
            "w:Username": self.settings["CCEE_USERNAME"],
            "w:Password": self.settings["CCEE_PASSWORD"],
        }
        request = action if action == "listarMedida" else f"{action}Request"
        spaces = " ".join(
            f'xmlns:{prefix}="http://xmlns.energia.org.br/{name}/v{version}"'
            for prefix, name in (("h", "MH"), ("m", "BM"), ("o", "BO"))
        )
        return (
            f'<s:Envelope xmlns:s="http://schemas.xmlsoap.org/soap/envelope/" {spaces}'
            f' xmlns:w="{SECURITY}"><s:Header><h:messageHeader>{xml(header, "h")}</h:messageHeader>'
            f"{xml({'w:Security': {'w:UsernameToken': token}})}"
            f"{xml({'h:paginacao': {'h:numero': page, 'h:quantidadeItens': size}})}"
            f"</s:Header><s:Body><m:{request}>{xml(body)}</m:{request}></s:Body></s:Envelope>"
        )

    def post(self, envelope, action=None):
        operation = re.search(r":((?:listar|obter)\w+?)(Request)?/?>", envelope)[1]
        path = V1_PATHS.get(operation, f"/ws/v2/{re.sub('^listar|^obter', '', operation)}BSv2")
        headers = {"SOAPAction": action or operation, "Content-Type": "text/xml; charset=utf-8"}
        return self.send("POST", path, envelope.encode(), headers)

    def send(self, method, path, body=None, headers=None):
        self.connection.request(method, path, body, headers or {})
        response = self.connection.getresponse()
        return Reply(response.status, response.headers, response.read())

    def ask(self, action, body, **header):
        return self.post(self.envelope(action, body, **header))

    def harvest(self, action, body, **header):
        """One pass over every page."""
        first = self.ask(action, body, **header)
        later = range(2, int(first.text("totalPaginas") or 1) + 1)
        replies = [first, *(self.ask(action, body, page=page, **header) for page in later)]
        return [record for reply in replies for record in reply.records]
