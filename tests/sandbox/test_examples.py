"""The sandbox against CCEE's own examples and WSDL."""

import re
from datetime import date, datetime
from urllib.parse import urlsplit

import pytest
import requests
import zeep
from lxml import etree

from harvester.sandbox import Market
from tests.sandbox.client import SECURITY, flat, leaves

ACCEPTED = ("ok", "3001")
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
        "Medidor": market.medidores[0],
    }
    return re.sub(r"\{\{testeCodigo(\w+)\}\}", lambda match: str(ids[match[1]]), example)


def test_every_example_request_is_accepted_as_its_dataset(documents, sandbox, client):
    examples = sorted((documents / "samples" / "requests").glob("*.xml"))
    assert examples
    for path in examples:
        reply = client.post(filled(path.read_text(encoding="utf-8"), sandbox))
        assert reply.outcome in ACCEPTED, (path.name, reply.text("message"))
        assert path.stem.startswith(sandbox.requests[-1].dataset)


def test_every_request_in_the_manuals_is_accepted(documents, sandbox, client):
    text = "".join(path.read_text(encoding="utf-8") for path in (documents / "manuals").iterdir())
    for error, correction in SCANNING_ERRORS.items():
        text = re.sub(error, correction, text)
    envelopes = re.findall(r"<soapenv:Envelope xm.*?</soapenv:Envelope>", text, re.DOTALL)
    examples = [envelope for envelope in envelopes if re.search(r"listar\w+Request>", envelope)]
    assert len(examples) == 12
    for example in examples:
        reply = client.post(filled(example, sandbox))
        assert reply.outcome in ACCEPTED, (reply.text("message"), example)


def test_records_have_every_element_of_the_example_replies(documents):
    market = Market()
    ids = {"montantes": [1], "medidas_finais": market.pontos, "medidas_cinco": market.medidores}
    examples = sorted((documents / "samples" / "replies").glob("*.xml"))
    assert examples
    for path in examples:
        asked = next((ids[start] for start in ids if path.stem.startswith(start)), None)
        records = market.truth(path.stem, asked, date(2024, 6, 30), date(2024, 7, 1))
        root = etree.parse(path, etree.XMLParser(remove_comments=True))
        theirs = {name for record in root.find("{*}Body")[0][0] for name, _ in leaves(record)}
        assert theirs <= {name for name, _ in flat(records)}, path.name


class LocalTransport(zeep.Transport):
    """The WSDL names CCEE's production host, which no test may ever address."""

    def load(self, url):
        assert urlsplit(url).scheme not in ("http", "https")
        return super().load(url)

    def post(self, address, message, headers):
        assert urlsplit(address).hostname == "127.0.0.1"
        return super().post(address, message, headers)


@pytest.mark.parametrize(
    ("kind", "dataset"),
    [
        ("FINAL", "medidas_finais"),
        ("CONSOLIDADA", "medidas_consolidadas"),
        ("FALTANTES", "medidas_faltantes"),
    ],
)
def test_zeep_reads_measurements_in_strict_mode(documents, sandbox, kind, dataset):
    settings, market = sandbox.settings(), sandbox.market
    element, code = (
        ("medidor", market.medidores[0])
        if kind == "FALTANTES"
        else ("pontoMedicao", market.pontos[0])
    )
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
        reply = service.listarMedida(
            **{element: {"codigo": code}},
            tipoMedida=kind,
            periodo={"inicio": "2019-02-01T00:00:00", "fim": "2019-02-28T23:59:59"},
            _soapheaders={
                "Security": {"UsernameToken": login},
                "MessageHeader": {"codigoPerfilAgente": settings["CCEE_PERFIL"]},
            },
        )
    assert SECURITY.encode() in sandbox.requests[0].body
    truth = market.truth(dataset, code, date(2019, 2, 1), date(2019, 3, 1))
    assert len(truth) == (2 if kind == "FALTANTES" else 673)
    assert [(m.periodo.fim, m.status, m.geracaoAtiva) for m in reply.body.medidas.medida] == [
        (
            datetime.fromisoformat(record["periodo"]["fim"]),
            record["status"],
            float(record["geracaoAtiva"]) if "geracaoAtiva" in record else None,
        )
        for record in truth
    ]
