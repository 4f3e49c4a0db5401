"""Compares stored rows with CCEE's records, value by value, without the product's catalog."""

import re
from collections import Counter
from datetime import datetime
from decimal import Decimal

import pyarrow as pa
from lxml import etree

from tests.sandbox.client import flat

SETTLEMENT = (
    *("eventos_contabeis", "relatorios", "resultados_relatorio"),
    *("acronimos", "resultados_acronimo"),
)
ROW_GROUPS = {
    "pld_horario": "valores/valor",
    "pld_semanal": "valores/valor",
    "parcelas_contrato": "contratosAssociado/contratoAssociado",
    "parcelas_proinfa": "contratosAssociado/contratoAssociado",
    "topologias": "ativoMedicao/pontos/pontoMedicao",
}
# The columns that are not named after their path. First for any dataset, then for some.
_NAMES = {
    "ativoMedicao/numero": "ativo_id",
    "parcelaAtivo/ativoMedicao/numero": "ativo_id",
    "numeroSequencial": "parcela_id",
    "parcelaAtivo/numeroSequencial": "parcela_id",
    "participanteMercado/codigo": "agente_id",
    "representado/id": "agente_id",
    "participanteMercado/perfis/perfil/codigo": "perfil_id",
    "submercado/codigo": "submercado_id",
    "pontoMedicao/codigo": "ponto_id",
    "medidor/codigo": "medidor_id",
    "valor/valor": "valor",
}
_PARCELA = {"codigo": "parcela_id", "id": "contrato_id", "ativoMedicao/codigo": "ativo_id"}
_OWN_NAMES = {
    "parcelas_ativo": _PARCELA | {"identificacao/numero": "cnpj"},
    "parcelas_contrato": _PARCELA,
    "parcelas_proinfa": _PARCELA,
    "parcelas_usina": {"codigo": "parcela_id"},
    "modelagens": {"ativoMedicao/codigo": "ativo_id"},
    "contratos": {"id": "contrato_id"},
    "participantes": {"codigo": "agente_id"},
    "perfis": {"codigo": "perfil_id"},
    "ativos": {"codigo": "ativo_id"},
    "topologias": {"codigo": "ponto_id"},
    "pontos_medicao": {"codigo": "ponto_id"},
}
_ADDED = re.compile(
    r"_transaction_id|_harvested_at|ano|mes|mes_referencia|intervalo_\w+|\w+_id|cnpj|codigo_mae"
    r"|perfil_(proprietario|representado|distribuidor|concessionario\w*)"
    r"|ambiente|nao_validados|tipo_medicao|data_finalizada"
)
_IN_A_LIST = "in a list"


def set_switches(desk, switches):
    for name, value in switches.items():
        setattr(desk.behaviour, name, value)


def record_of(element):
    """An element as the nested dicts of the sandbox's market."""
    if not len(element):
        return element.text.strip() if element.text and element.text.strip() else {}
    record = {}
    for child in element:
        record.setdefault(etree.QName(child).localname, []).append(record_of(child))
    return record


def assert_rows_are(table, dataset, records):
    assert records
    held, expected = fingerprints(table, dataset, records)
    missing, surplus = list(expected - held), list(held - expected)
    assert held == expected, f"{dataset} lacks {missing[:1]} and should not have {surplus[:1]}"


def fingerprints(table, dataset, records):
    """The table's rows and the records' rows, each as a multiset that can be compared."""
    types = dict(zip(table.schema.names, table.schema.types, strict=True))
    expected = [
        [_cell(_column(dataset, path), text, types) for path, text in leaves]
        for record in records
        for leaves in _rows(dataset, record)
    ]
    stated = {name for cells in expected for name, _ in cells}
    names = [name for name in types if name in stated or not _ADDED.fullmatch(name)]
    held = [_cells(row) for row in table.select(names).to_pylist()]
    return tuple(
        Counter(tuple(sorted(cells, key=repr)) for cells in rows) for rows in (held, expected)
    )


def _rows(dataset, record):
    """The (path, text) pairs of each row that a record makes."""
    leaves = [(path[1:], text) for path, text in flat(record)]
    if (group := ROW_GROUPS.get(dataset)) is None:
        return [leaves]
    shared = [leaf for leaf in leaves if not leaf[0].startswith(f"{group}/")]
    members = [record]
    for name in group.split("/"):
        found = [member[name] for member in members]
        members = [one for each in found for one in (each if isinstance(each, list) else [each])]
    return [shared + [(path[1:], text) for path, text in flat(member)] for member in members]


def _column(dataset, path):
    named = _OWN_NAMES.get(dataset, {}).get(path) or _NAMES.get(path)
    return named or re.sub(r"(?<=[a-z])(?=[A-Z\d])|/", "_", path).lower()


def _cell(name, text, types):
    kind = types.get(name)
    if re.match(r"\d{4}-\d\d-\d\dT", text) and (kind is None or pa.types.is_timestamp(kind)):
        return name if kind else _IN_A_LIST, datetime.fromisoformat(text).timestamp()
    if kind is None:
        return _IN_A_LIST, text
    if pa.types.is_decimal(kind):
        return name, Decimal(text).normalize()
    return name, float(text) if pa.types.is_floating(kind) else text


def _cells(row):
    return [
        (_IN_A_LIST if isinstance(value, list) else name, _plain(leaf))
        for name, value in row.items()
        for _, leaf in flat(value)
        if leaf is not None
    ]


def _plain(value):
    if isinstance(value, datetime):
        return value.timestamp()
    if isinstance(value, Decimal):
        return value.normalize()
    return str(value).lower() if isinstance(value, int) else value
