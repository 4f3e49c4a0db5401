"""The requests that a run sends, against CCEE's examples and against zeep."""

import re
from collections import defaultdict
from contextlib import closing

import pytest
from lxml import etree

from harvester.catalog import DATASETS
from tests.catalog.records import SETTLEMENT
from tests.sandbox.client import Client
from tests.sandbox.examples import ask_with_zeep, filled, manual_requests

TWO = {"contracts": [123, 456], "periods": "2019-01"}
POINT = {"pontos": "CODIGO_PONTO", "periods": "2019-07-03"}
PARCELA = {"parcelas": 41011, "periods": "2017-03"}
CONTRACTS = {"perfis": 123, "perfil": 71001, "periods": "2019-01"}
# For each example: the settings that say the same, and the elements whose text may differ.
EXAMPLES = {
    # The example's placeholder says agent, and the field table says profile.
    "ativos": ({"perfis": 510, "tipos": "CARGA"}, ()),
    "contratos_livres": (
        {**CONTRACTS, "ambientes": "LIVRE", "papeis": "VENDEDOR", "tipos": 10185, "subtipo": 10777},
        (),
    ),
    "contratos_regulados": ({**CONTRACTS, "ambientes": "REGULADO", "tipos": 10186}, ()),
    "expressoes_contabeis": ({"ativos": 3101, "tipos": "EXPRESSAO"}, ()),
    "medidas_cinco_minutos": ({"medidores": "SINTET3101-01P", "periods": "2018-02-16"}, ()),
    "medidas_consolidadas": (POINT, ("inicio", "fim")),
    "medidas_faltantes": ({"medidores": "CODIGO_MEDIDOR"}, ("inicio", "fim")),
    "medidas_finais": (POINT, ("fim",)),
    "modelagens": ({"ativos": 3101, "situacoes": "FINALIZADAS"}, ()),
    "montantes_ano_contratual": (TWO, ("fim",)),
    "montantes_anuais": (TWO, ("fim",)),
    "montantes_medios": ({**TWO, "contracts": 123}, ()),
    "montantes_mensais": (TWO, ()),
    "montantes_modularizados": ({**TWO, "periods": "2020-01", "nao_validados": True}, ()),
    "montantes_obrigacao_entrega": (TWO, ()),
    "parcelas_ativo": ({"perfis": 71001}, ()),
    "parcelas_carga": (PARCELA, ()),
    "parcelas_usina": (PARCELA, ()),
    "participantes": ({"sigla": "CORINTHIANS"}, ()),
    "perfis": ({"agentes": 510}, ()),
    "pld_horario": ({"periods": "2020-04"}, ()),
    "pld_semanal": ({"periods": "2020-04"}, ("inicio", "fim")),
    "pontos_medicao": ({}, ()),
    "topologias": ({"ativos": 3101, "periods": "2012-06"}, ("fim",)),
}
# These examples have their period commented out, and a job always has one.
UNDATED = ("ativos", "expressoes_contabeis", "parcelas_ativo", "participantes", "perfis")

ONE_OF_EACH = {
    **dict.fromkeys(("contracts", "ativos", "parcelas", "agentes"), 1),
    "perfis": 71001,
    "cnpjs": "00999510000100",
    **dict.fromkeys(("codigos_mae", "pontos", "medidores"), "A"),
}
EVERY_FILTER = [
    {"montantes_medios": {"nao_validados": True}},
    {"contratos": {"ambientes": "LIVRE", "tipos": 1, "subtipo": 2}},
    {"contratos": {"ambientes": "REGULADO", "tipos": 1, "nao_validados": True}},
    {"participantes": {"classe": 12, "sigla": "A", "nome_empresarial": "B"}},
    {"perfis": {"classe": 4, "codigo": 1, "fonte_energia": 3, "sigla": "A"}},
    {"ativos": {"nome": "A"}},
    {"ativos": {"nome_reduzido": "A"}},
    {"parcelas_contrato": {"tipo_contrato": "PROINFA"}},
    {"medidas_finais": {"tipo_medicao": "INSPECAO"}},
    {
        "modelagens": {
            "concessionario": 1,
            "indicadores": ["ADESAO", "DHC"],
            "tipo_ativo": "USINA",
            "tipo_data": "DATA_APTA",
            "tipos": ["INCLUSAO", "ALTERACAO"],
        }
    },
]
# In the manuals' tables of request fields, but not in that dataset's examples.
ONLY_IN_TABLES = {
    "contratos": ("listarMontantesNaoValidados",),
    "montantes_medios": ("listarMontantesNaoValidados",),
    "parcelas_ativo": ("periodoReferencia/fim",),
    "parcelas_proinfa": ("periodoReferencia/fim",),
    "parcelas_contrato": ("contrato/tipo", "contrato/tipo/codigo"),
}


def elements(xml, free=()):
    """Each element that holds any text, in order, as its path of qualified names and its text."""
    root = etree.fromstring(xml, etree.XMLParser(remove_comments=True))
    return [
        (
            (*(above.tag for above in reversed(list(element.iterancestors()))), element.tag),
            "" if etree.QName(element).localname in free else (element.text or "").strip(),
        )
        for element in root.iter()
        if "".join(element.itertext()).strip()
    ]


def ends_with(path, *endings):
    return re.sub(r"\{.*?\}", "", "/".join(path)).endswith(endings)


def test_no_example_request_is_left_out(ccee_samples):
    assert {path.stem for path in (ccee_samples / "requests").iterdir()} == set(EXAMPLES)


@pytest.mark.parametrize("name", EXAMPLES)
def test_request_equals_its_example(desk, ccee_samples, name):
    settings, free = EXAMPLES[name]
    dataset = "contratos" if name.startswith("contratos") else name
    assert desk.run(desk.job({dataset: settings}, periods="2019-11", concurrency=1)).complete
    example = (ccee_samples / "requests" / f"{name}.xml").read_text(encoding="utf-8")
    free = (*free, "quantidadeItens")
    theirs = elements(filled(example, desk.sandbox).encode(), free)
    # In summer time the metering day before is asked for first.
    ours = elements(desk.sandbox.requests[name == "medidas_cinco_minutos"].body, free)
    if name in UNDATED:
        period = ("inicio", "fim", "igencia", "periodoReferencia")
        ours = [each for each in ours if not ends_with(each[0], *period)]
    assert ours == theirs


def paths(xml):
    return list(dict.fromkeys(path for path, _ in elements(xml)))


def examples_by_dataset(samples, sandbox):
    """The paths of every example request, with what it has commented out put back."""
    texts = [path.read_text(encoding="utf-8") for path in (samples / "requests").iterdir()]
    examples = defaultdict(list)
    client = Client(sandbox)
    with closing(client.connection):
        for text in (*texts, *manual_requests(samples.parent)):
            client.post(filled(text, sandbox))
            whole = re.sub(r"<!--\s*(<.*?>)\s*-->", r"\1", filled(text, sandbox))
            examples[sandbox.requests[-1].dataset].append(paths(whole.encode()))
    return examples


def test_every_filter_can_be_sent_and_stands_where_the_examples_have_it(desk, ccee_samples):
    examples = examples_by_dataset(ccee_samples, desk.sandbox)
    assert set(DATASETS) - set(examples) == {"representados", *SETTLEMENT, "medidores"}
    job = desk.job(*examples, *EVERY_FILTER, periods="2019-11-01", **ONE_OF_EACH)
    assert desk.run(job).complete
    sent = defaultdict(set)
    for request in desk.sandbox.requests:
        sent[request.dataset].update(ours := paths(request.body))
        ours = [p for p in ours if not ends_with(p, *ONLY_IN_TABLES.get(request.dataset, ()))]
        alike = ([p for p in example if p in ours] for example in examples[request.dataset])
        assert ours in alike, request.body
    for dataset, shown in examples.items():
        assert {path for example in shown for path in example} <= sent[dataset], dataset
    for dataset, endings in ONLY_IN_TABLES.items():
        assert all(any(ends_with(path, end) for path in sent[dataset]) for end in endings)


@pytest.mark.parametrize(
    ("dataset", "kind", "measurement"),
    [
        ("medidas_finais", "FINAL", None),
        ("medidas_finais", "FINAL", "INSPECAO"),
        ("medidas_consolidadas", "CONSOLIDADA", "COLETA"),
        ("medidas_faltantes", "FALTANTES", None),
    ],
)
def test_zeep_builds_the_same_body_and_reads_the_same_values(
    desk, ccee_samples, dataset, kind, measurement
):
    by, element, code = ("pontos", "pontoMedicao", desk.market.pontos[1])
    if kind == "FALTANTES":
        by, element, code = ("medidores", "medidor", desk.market.medidores[1])
    settings, filters = {by: code}, {}
    if measurement:
        settings |= {"tipo_medicao": measurement, "status": "HCC", "relacionamento": "CONECTANTE"}
        filters = {"statusMedida": "HCC", "relacionamentoAgentePonto": "CONECTANTE"}
    assert desk.run(desk.job({dataset: settings}, periods="2019-04")).complete
    reply = ask_with_zeep(
        ccee_samples.parent,
        desk.sandbox,
        **{element: {"codigo": code}},
        **filters,
        tipoMedida=kind,
        tipoMedicao=measurement,
        periodo={"inicio": "2019-04-01T00:00:00", "fim": "2019-04-30T23:59:59"},
    )
    ours, zeeps = (
        [each for each in elements(request.body) if "Body" in "".join(each[0])]
        for request in desk.sandbox.requests
    )
    assert ours == zeeps
    assert [
        (row["periodo_fim"].timestamp(), row["status"], row["consumo_ativo"])
        for row in desk.rows(dataset)
    ] == [(m.periodo.fim.timestamp(), m.status, m.consumoAtivo) for m in reply.body.medidas.medida]


def test_markup_in_a_filter_stays_text(desk):
    name = "Fictícia 007 & Cia."
    job = desk.job(
        {"participantes": {"nome_empresarial": name}},
        {"participantes": {"sigla": "</sigla><a>"}},
        periods="2024-01",
    )
    assert desk.run(job).complete
    assert [row["agente_id"] for row in desk.rows("participantes")] == [1007]
    assert ("</sigla><a>",) in [request.filters.get("sigla") for request in desk.sandbox.requests]
