"""CCEE's own example replies and field tables, against the catalog."""

import re

import pytest
from lxml import etree

from harvester.catalog import DATASETS
from harvester.catalog.reference import facts_of
from tests.catalog.records import assert_rows_are, record_of
from tests.sandbox.examples import manual_text

JANUARY = {"periods": "2019-01", "contracts": [700410, 1024568]}
SAMPLES = {
    "ativos": {"periods": "2019-11", "perfis": 1},
    "expressoes_contabeis": {"periods": "2019-11", "ativos": 5150},
    "medidas_cinco_minutos": {"periods": "2018-02-16", "medidores": "ABCDEFGH01-01P"},
    "medidas_finais": {"periods": "2023-03", "pontos": "ABSCDEFGH101"},
    "montantes_ano_contratual": JANUARY,
    "montantes_anuais": JANUARY,
    "montantes_medios": JANUARY,
    "montantes_mensais": JANUARY,
    "montantes_obrigacao_entrega": JANUARY,
    "parcelas_carga": {"periods": "2016", "parcelas": 99999},
    "parcelas_usina": {"periods": "2017-03", "parcelas": 999},
    "perfis": {"periods": "2020-06", "agentes": 71055},
    "pld_horario": {"periods": "2020-04"},
    "pontos_medicao": {},
    "topologias": {"periods": "2012-06", "ativos": 999},
}
PARSER = etree.XMLParser(remove_comments=True)


def records_in(reply):
    return list(etree.fromstring(reply, PARSER).find("{*}Body")[0][0])


def as_only_page(reply):
    """Most examples are the first of many pages. Only their totals are changed."""
    count = str(len(records_in(reply))).encode()
    reply = re.sub(rb"(?<=totalPaginas>)\d+", b"1", reply)
    return re.sub(rb"(?<=quantidadeTotalItens>)\d+", count, reply)


def assert_lands_whole(desk, dataset, reply, keys):
    page = as_only_page(reply)
    desk.behaviour.script = lambda arrival: page
    outcome = desk.command("run", desk.write(desk.job(dataset, **keys)))
    assert outcome.exit_code == 0, outcome.output
    table = desk.table(dataset)
    assert table["_extra"].null_count == len(table)
    assert_rows_are(table, dataset, [record_of(record) for record in records_in(reply)])
    return table


def test_no_example_reply_is_left_out(ccee_samples):
    assert {path.stem for path in (ccee_samples / "replies").iterdir()} == set(SAMPLES)


@pytest.mark.parametrize("dataset", SAMPLES)
def test_example_reply_lands_with_every_value_in_its_column(desk, ccee_samples, dataset):
    reply = (ccee_samples / "replies" / f"{dataset}.xml").read_bytes()
    table = assert_lands_whole(desk, dataset, reply, SAMPLES[dataset])
    transaction = etree.fromstring(reply).findtext(".//{*}transactionId")
    assert set(table["_transaction_id"].to_pylist()) == {transaction}


@pytest.mark.parametrize(
    ("manual", "position", "dataset", "keys"),
    [
        ("ParcelaAtivo", 0, "parcelas_contrato", {"contracts": 456789}),
        ("ParcelaAtivo", 1, "parcelas_ativo", {"ativos": 123}),
        ("ParcelaAtivo", 2, "parcelas_proinfa", {"perfis": 12345}),
        ("ParticipanteMercado", 0, "participantes", {}),
        ("ModelagemAtivo", 0, "modelagens", {}),
    ],
)
def test_reply_printed_only_in_a_manual_lands_whole(
    desk, ccee_samples, manual, position, dataset, keys
):
    text = manual_text(ccee_samples.parent, f"listar{manual}")
    printed = re.findall(r"<\w+:(listar\w+Response)\b[^>]*>(.*?)</\w+:\1>", text, re.DOTALL)
    name, content = printed[position]
    content = re.sub(r"(?<=-)\s+(?=\d\d:)", "", re.sub(r"(</?)\w+:", r"\1", content))
    content = re.sub(r" ?PessoaJuridica", "pessoaJuridica", content.partition("</Body>")[0])
    # The scan has lost some closing tags.
    response = etree.fromstring(f"<{name}>{content}</{name}>", etree.XMLParser(recover=True))
    reply = b"<Envelope><Body>%s</Body></Envelope>" % etree.tostring(response)
    assert_lands_whole(desk, dataset, reply, {"periods": "2019-08", **keys})


def test_the_comparison_notices_a_value_in_the_wrong_column(desk, ccee_samples):
    reply = (ccee_samples / "replies" / "parcelas_usina.xml").read_bytes()
    table = assert_lands_whole(desk, "parcelas_usina", reply, SAMPLES["parcelas_usina"])
    swapped = table.rename_columns({"ppi": "ppim", "ppim": "ppi"})
    with pytest.raises(AssertionError):
        assert_rows_are(swapped, "parcelas_usina", [record_of(r) for r in records_in(reply)])


def table_paths(text, record):
    """What follows the record's name in each XPath, which the print breaks anywhere."""
    text = re.sub(r"\[[^\]]*\]|(?i:bov2|bo|out2|v22):", "", re.sub(r"\s", "", text))
    for error, correction in {
        "lnstalada": "Instalada",
        "lnterno": "Interno",
        "pees": "pes",
    }.items():
        text = text.replace(error, correction)
    return re.findall(rf"Response/[\w:]+/{record}/(?=([\w/]+))", text.replace("//", "/"))


@pytest.mark.parametrize(
    ("service", "record", "at_least"),
    [
        ("MontanteEnergia", "montanteEnergia", 50),
        ("ParcelaAtivo", "parcelaAtivo", 19),
        ("ParcelaUsina", "parcelaUsina", 50),
        ("ParticipanteMercado", "participanteMercado", 10),
        ("ModelagemAtivo", "modelagemAtivo", 20),
    ],
)
def test_every_field_in_a_manuals_tables_has_a_column(ccee_samples, service, record, at_least):
    listed = table_paths(manual_text(ccee_samples.parent, f"listar{service}"), record)
    declared = tuple(
        path
        for dataset in DATASETS.values()
        if dataset.service.name == service
        for column in facts_of(dataset).columns
        if column.type != "list"
        for path in column.paths
    )
    assert len(listed) >= at_least
    assert [path for path in listed if not path.startswith(declared)] == []


def test_every_field_of_the_wsdls_medida_has_a_column(ccee_samples):
    schemas = (etree.parse(path) for path in (ccee_samples / "wsdl").glob("*.xsd"))
    listed = {
        element.get("name")
        for schema in schemas
        for element in schema.iterfind("{*}complexType[@name='Medida']//{*}element")
    }
    columns = facts_of(DATASETS["medidas_finais"]).columns
    assert listed == {path.split("/")[0] for column in columns for path in column.paths}
