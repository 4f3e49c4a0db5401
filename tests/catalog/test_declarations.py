"""Slips in a declaration that would otherwise show only as a column of nulls."""

import pytest

from harvester.catalog import DATASETS
from harvester.catalog.columns import Computed, Shifted
from harvester.catalog.model import ID_LISTS
from harvester.soap.schema import row_columns, schema_of


@pytest.mark.parametrize("dataset", DATASETS.values(), ids=DATASETS)
def test_a_derived_column_comes_after_its_sources(dataset):
    earlier = set()
    for column in row_columns(dataset):
        if isinstance(column, Computed):
            assert earlier >= set(column.inputs), column.name
        elif isinstance(column, Shifted):
            assert column.source in earlier, column.name
        earlier.add(column.name)


@pytest.mark.parametrize("dataset", DATASETS.values(), ids=DATASETS)
def test_every_column_that_a_dataset_names_exists(dataset):
    named = {
        *dataset.key,
        *dataset.span,
        *(value for value, _ in dataset.measures),
        *(ID_LISTS[selector.list].column for selector in dataset.selectors),
        *filter(None, (dataset.discovery.owner, dataset.discovery.shared_within)),
    }
    assert named <= set(dataset.column_names)


def test_an_id_has_one_type_in_every_dataset():
    numbers = ("contrato_id", "ativo_id", "parcela_id", "agente_id", "perfil_id", "submercado_id")
    expected = dict.fromkeys(numbers, "int64")
    expected |= dict.fromkeys(("ponto_id", "medidor_id", "cnpj"), "string")
    columns = [column for dataset in DATASETS.values() for column in schema_of(dataset)]
    assert {(c.name, str(c.type)) for c in columns if c.name in expected} == set(expected.items())


def test_only_the_agents_of_ativos_are_an_id_list_that_no_request_carries():
    """The store withdraws what was asked by such a list."""
    unsent = {
        (dataset.name, selector.list)
        for dataset in DATASETS.values()
        for selector in dataset.selectors
        if not (dataset.sends(selector.list) or selector.as_profile or selector.as_condition)
    }
    assert unsent == {("ativos", "agentes")}
