"""CCEE's example messages for the settlement services and for obterPontoMedicao."""

import json
import re
from collections import Counter
from datetime import datetime
from decimal import Decimal

import pytest
from lxml import etree

from tests.catalog.test_requests import elements
from tests.sandbox.examples import filled

AGENT = {"agentes": 510}
# For each example: a job that says the same. Report ids are the sandbox's own, and may differ.
REQUESTS = {
    "acronimos-a": {},
    "acronimos-b": {"acronimo": 3},
    "eventos_contabeis": {"periods": "2020-06"},
    "medidores": {"pontos": "ABCDEFGH1--01"},
    "relatorios": {"periods": "2020-05", "tipos_evento": 1},
    "resultados_acronimo-a": {"acronimos": [21, 30]},
    "resultados_acronimo-b": {"acronimos": [39, 60]},
    "resultados_acronimo-c": {"acronimos": 3, "contracts": 610001},
    "resultados_relatorio-a": {
        **AGENT,
        "periods": "2020-05",
        "tipos_evento": 98,
        "relatorios": "SUM001",
        "quadros": "Q3",
    },
    "resultados_relatorio-b": {
        **AGENT,
        "periods": "2021-01",
        "tipos_evento": 1,
        "relatorios": "SUM001",
        "quadros": "Q1",
    },
}
ACRONYM_EVENT = {**AGENT, "periods": "2019-03", "tipos_evento": 98}
REPLIES = {
    "acronimos-a": {},
    "eventos_contabeis": REQUESTS["eventos_contabeis"],
    "medidores": REQUESTS["medidores"],
    "relatorios": REQUESTS["relatorios"],
    "resultados_acronimo-a": REQUESTS["resultados_acronimo-a"],
    "resultados_acronimo-c": REQUESTS["resultados_acronimo-c"],
    "resultados_relatorio": REQUESTS["resultados_relatorio-a"],
}


def run(desk, name, settings):
    dataset = name.partition("-")[0]
    event = ACRONYM_EVENT if dataset == "resultados_acronimo" else {}
    result = desk.run(desk.job({dataset: {**event, **settings}}))
    assert result.failures == []
    return dataset


def test_no_example_is_left_out(ccee_samples):
    for folder, names in (("requests", REQUESTS), ("replies", REPLIES)):
        assert {path.stem for path in (ccee_samples / "dri" / folder).iterdir()} == set(names)


@pytest.mark.parametrize("name", REQUESTS)
def test_request_equals_its_example(desk, ccee_samples, name):
    dataset = run(desk, name, REQUESTS[name])
    example = (ccee_samples / "dri" / "requests" / f"{name}.xml").read_text(encoding="utf-8")
    free = ("quantidadeItens", *(["id"] if name == "resultados_relatorio-b" else []))
    ours = next(request for request in desk.sandbox.requests if request.dataset == dataset)
    assert elements(ours.body, free) == elements(filled(example, desk.sandbox).encode(), free)


def land(desk, samples, name):
    """The rows of an example reply, served as the only page."""
    reply = (samples / "dri" / "replies" / f"{name}.xml").read_bytes()
    reply = re.sub(rb"(?<=totalPaginas>)\d+", b"1", reply)
    for total, count in ((b"130", b"100"), (b"199", b"2")):
        reply = reply.replace(b"TotalItens>" + total, b"TotalItens>" + count)
    desk.behaviour.script = lambda request: reply if name.startswith(request.dataset) else None
    rows = desk.rows(run(desk, name, REPLIES[name]))
    assert {row["_extra"] for row in rows} == {None}
    return rows, etree.fromstring(reply).find("{*}Body")


def comparable(value):
    if isinstance(value, str) and re.fullmatch(r"\d{4}-\d\d(-\d\dT.*)?", value):
        value = datetime.fromisoformat(value if "T" in value else f"{value}-01T00:00-03:00")
    if isinstance(value, datetime):
        return value.timestamp()
    return Decimal(value) if re.fullmatch(r"[\d]+(\.\d+)?", str(value)) else value


def leaves(value):
    if isinstance(value, dict | list):
        members = value.values() if isinstance(value, dict) else value
        return [leaf for member in members for leaf in leaves(member)]
    return [] if value is None else [comparable(value)]


@pytest.mark.parametrize(
    ("name", "count"),
    [("acronimos-a", 100), ("eventos_contabeis", 44), ("medidores", 2), ("relatorios", 4)],
)
def test_a_list_lands_with_every_value_kept(desk, ccee_samples, name, count):
    rows, body = land(desk, ccee_samples, name)
    assert len(rows) == count
    sent = Counter(comparable(text.strip()) for text in body.itertext() if text.strip())
    assert sent - Counter(leaves(rows)) == Counter()


def cells_in(body, name):
    return [re.findall("'(.*?)'", element.text) for element in body.iterfind(f".//{{*}}{name}")]


def test_a_report_lands_with_every_cell_kept(desk, ccee_samples):
    rows, body = land(desk, ccee_samples, "resultados_relatorio")
    (headings,) = cells_in(body, "cabecalho")
    assert [(row["linha"], row["posicao"], row["coluna"], row["texto"]) for row in rows] == [
        (line, position, *cell)
        for line, cells in enumerate(cells_in(body, "valor"), 1)
        for position, cell in enumerate(zip(headings, cells, strict=True), 1)
    ]
    assert [row["valor"] for row in rows[:10]] == [None] * 7 + [
        Decimal(text) for text in ("-123.31", "0", "-123.31")
    ]
    assert {(r["evento_id"], r["relatorio"], r["quadro"], r["ano"], r["mes"]) for r in rows} == {
        (202005098000, "SUM001", "Q3", 2020, 5)
    }


@pytest.mark.parametrize(
    ("name", "picked"),
    [
        (
            "resultados_acronimo-a",
            [
                (21, None, None, None, 2, None),
                (21, 1, None, 999, 2, None),
                (30, None, None, None, 2, None),
                (30, None, None, 987, 2, None),
            ],
        ),
        (
            "resultados_acronimo-c",
            [
                (3, Decimal("7.1"), 662944, 208, 2, datetime.fromisoformat("2016-03-04T17:00-03")),
                (3, Decimal("7.12"), 662944, 208, 2, datetime.fromisoformat("2016-03-25T13:00-03")),
            ],
        ),
    ],
)
def test_acronyms_land_with_every_cell_kept(desk, ccee_samples, name, picked):
    rows, body = land(desk, ccee_samples, name)
    columns = ("acronimo_id", "valor", "contrato_id", "parcela_id", "submercado_id", "hora")
    assert [tuple(row[column] for column in columns) for row in rows] == picked
    assert [{row["coluna"]: row["texto"], **json.loads(row["dimensoes"])} for row in rows] == [
        dict(zip(cells_in(result.find("{*}nomes"), "nome")[0], cells, strict=True))
        for result in body.iterfind(".//{*}resultado")
        for cells in cells_in(result, "Item")
    ]
