"""The sandbox against CCEE's own examples and WSDL."""

from collections import defaultdict
from datetime import date, datetime

import pytest
from lxml import etree

from harvester.sandbox import Market
from tests.sandbox.client import SECURITY, flat, leaves, records_in
from tests.sandbox.examples import ask_with_zeep, filled, manual_requests

ACCEPTED = ("ok", "3001")


def test_every_example_request_is_accepted_as_its_dataset(documents, sandbox, client):
    examples = sorted((documents / "samples" / "requests").glob("*.xml"))
    assert examples
    for path in examples:
        reply = client.post(filled(path.read_text(encoding="utf-8"), sandbox))
        assert reply.outcome in ACCEPTED, (path.name, reply.text("message"))
        assert path.stem.startswith(sandbox.requests[-1].dataset)


def test_settlement_examples_are_accepted_and_answered_in_their_shape(documents, sandbox, client):
    folder, served = documents / "samples" / "dri", defaultdict(set)
    for path in sorted((folder / "requests").glob("*.xml")):
        request = filled(path.read_text(encoding="utf-8"), sandbox)
        reply = client.post(request.replace("ABCDEFGH1--01", sandbox.market.pontos[0]))
        assert reply.outcome in ACCEPTED, (path.name, reply.text("message"))
        assert path.stem.split("-")[0] == sandbox.requests[-1].dataset
        served[sandbox.requests[-1].dataset] |= {name for r in reply.records for name, _ in r}
    assert len(served) == 6
    for path in (folder / "replies").glob("*.xml"):
        root = etree.parse(path, etree.XMLParser(remove_comments=True))
        theirs = {name for record in records_in(root) for name, _ in leaves(record)}
        assert theirs == served[path.stem.split("-")[0]] - {"/periodo/fim"}, path.name


def test_every_request_in_the_manuals_is_accepted(documents, sandbox, client):
    examples = manual_requests(documents)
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


@pytest.mark.parametrize(
    ("kind", "dataset"),
    [
        ("FINAL", "medidas_finais"),
        ("CONSOLIDADA", "medidas_consolidadas"),
        ("FALTANTES", "medidas_faltantes"),
    ],
)
def test_zeep_reads_measurements_in_strict_mode(documents, sandbox, kind, dataset):
    market = sandbox.market
    element, code = (
        ("medidor", market.medidores[0])
        if kind == "FALTANTES"
        else ("pontoMedicao", market.pontos[0])
    )
    reply = ask_with_zeep(
        documents,
        sandbox,
        **{element: {"codigo": code}},
        tipoMedida=kind,
        periodo={"inicio": "2019-02-01T00:00:00", "fim": "2019-02-28T23:59:59"},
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
