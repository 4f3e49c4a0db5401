"""CCEE's examples and WSDL, made ready to be sent to the sandbox."""

import re
from urllib.parse import urlsplit

import requests
import zeep

SCANNING_ERRORS = {
    r"oasis-\s+": "oasis-",
    r"quantidadeltens": "quantidadeItens",
    r"paginação": "paginacao",
    r"oas>Password": "oas:Password",
    r"xmlns:ocas": "xmlns:oas",
    r"/0asis": "/oasis",
    r":1listar": ":listar",
    r"mhv2 :": "mhv2:",
    r"< /": "</",
    r"```": "",
}


def filled(example, sandbox):
    settings, market = sandbox.settings(), sandbox.market
    for element, name in [
        ("Username", "CCEE_USERNAME"),
        ("Password", "CCEE_PASSWORD"),
        ("codigoPerfilAgente", "CCEE_PERFIL"),
    ]:
        example = re.sub(rf"(<\w+:{element}>)[^<]*", rf"\g<1>{settings[name]}", example)
    ids = {
        "Agente": market.agent,
        "Ativo": market.usinas[0],
        "Parcela": market.parcelas[0],
        "Perfil": market.profile,
        "Contrato": market.contracts[0],
        "Medidor": market.medidores[0],
    }
    return re.sub(r"\{\{testeCodigo(\w+)\}\}", lambda match: str(ids[match[1]]), example)


def manual_text(documents, name="*"):
    paths = sorted((documents / "manuals").glob(f"{name}.txt"))
    text = "".join(path.read_text(encoding="utf-8") for path in paths)
    for error, correction in SCANNING_ERRORS.items():
        text = re.sub(error, correction, text)
    return text


def manual_requests(documents):
    pattern = r"<soapenv:Envelope xm.*?</soapenv:Envelope>"
    envelopes = re.findall(pattern, manual_text(documents), re.DOTALL)
    return [envelope for envelope in envelopes if re.search(r"listar\w+Request>", envelope)]


class LocalTransport(zeep.Transport):
    """The WSDL names CCEE's production host, which no test may ever address."""

    def load(self, url):
        assert urlsplit(url).scheme not in ("http", "https")
        return super().load(url)

    def post(self, address, message, headers):
        assert urlsplit(address).hostname == "127.0.0.1"
        return super().post(address, message, headers)


def ask_with_zeep(documents, sandbox, **request):
    settings = sandbox.settings()
    with requests.Session() as session:
        session.trust_env = False
        session.cert, session.verify = str(sandbox.certificates.pem), settings["CCEE_CA_BUNDLE"]
        client = zeep.Client(
            str(documents / "samples" / "wsdl" / "ListarMedidaBSv1.wsdl"),
            transport=LocalTransport(session=session),
            settings=zeep.Settings(strict=True),
        )
        service = client.create_service(
            "{http://xmlns.energia.org.br/BS/v1}ListarMedidaBSv1SOAPBinding",
            f"{sandbox.url}/ws/medc/ListarMedidaBSv1",
        )
        login = {"Username": settings["CCEE_USERNAME"], "Password": settings["CCEE_PASSWORD"]}
        headers = {
            "Security": {"UsernameToken": login},
            "MessageHeader": {"codigoPerfilAgente": settings["CCEE_PERFIL"]},
        }
        return service.listarMedida(**request, _soapheaders=headers)
