"""Every dataset against the sandbox's truth, whatever the platform's unknowns turn out to be."""

from collections import Counter
from datetime import date, datetime, timedelta

import duckdb
import pandas as pd
import polars as pl
import pytest

from harvester.catalog import DATASETS
from harvester.sandbox import Market
from tests.catalog.records import SETTLEMENT, assert_rows_are, fingerprints, set_switches

# Both clock changes and a new year lie inside.
WHOLE = date(2018, 11, 1), date(2019, 3, 1)
YEARS = date(2018, 1, 1), date(2020, 1, 1)
LAST_MONTH = date(2019, 2, 1), date(2019, 3, 1)
LONG_DAY = date(2019, 2, 16), date(2019, 2, 17)
NEW_YEAR = date(2018, 12, 31), date(2019, 1, 2)
EVER = None, None

CONTRACTS = {"contracts": [610001, 610003, 610005]}
ATIVOS = {"ativos": list(Market.ativos)}
AGENTS = {"agentes": [510, 520, 530]}
POINT = {"pontos": [Market.pontos[1]]}
METER = {"medidores": [Market.medidores[1]]}
# For each dataset: its ids, the period asked for, and the period that this comes to.
ASKED = {
    "montantes_modularizados": (CONTRACTS, NEW_YEAR, NEW_YEAR),
    "montantes_medios": (CONTRACTS, WHOLE, WHOLE),
    "montantes_mensais": (CONTRACTS, WHOLE, WHOLE),
    "montantes_obrigacao_entrega": (CONTRACTS, WHOLE, WHOLE),
    "montantes_anuais": (CONTRACTS, WHOLE, YEARS),
    "montantes_ano_contratual": (CONTRACTS, WHOLE, YEARS),
    "contratos": ({}, WHOLE, WHOLE),
    "parcelas_ativo": (ATIVOS, YEARS, YEARS),
    "parcelas_contrato": (CONTRACTS, WHOLE, WHOLE),
    "parcelas_proinfa": ({"parcelas": [41031]}, WHOLE, WHOLE),
    "parcelas_usina": (ATIVOS, YEARS, YEARS),
    "parcelas_carga": (ATIVOS, WHOLE, WHOLE),
    "participantes": ({}, WHOLE, LAST_MONTH),
    "perfis": (AGENTS, WHOLE, LAST_MONTH),
    "ativos": (AGENTS, WHOLE, LAST_MONTH),
    "representados": ({}, WHOLE, EVER),
    "modelagens": (ATIVOS, WHOLE, EVER),
    "topologias": (ATIVOS, WHOLE, WHOLE),
    "expressoes_contabeis": (ATIVOS, WHOLE, WHOLE),
    "pontos_medicao": ({}, WHOLE, EVER),
    "medidas_finais": (POINT, NEW_YEAR, NEW_YEAR),
    "medidas_consolidadas": (POINT, LONG_DAY, LONG_DAY),
    "medidas_faltantes": (METER, WHOLE, WHOLE),
    "medidas_cinco_minutos": (METER, LONG_DAY, (date(2019, 2, 15), LONG_DAY[1])),
    "pld_horario": ({}, NEW_YEAR, NEW_YEAR),
    # The weeks, Saturday to Friday, that touch the period.
    "pld_semanal": ({}, WHOLE, (date(2018, 10, 27), date(2019, 3, 2))),
}
ENDS_AT_NEXT_INSTANT = ("montantes_", "parcelas_", "contratos", "topologias", "expressoes_")

PLATFORMS = {
    "written otherwise": dict.fromkeys(
        (
            *("other_prefixes", "comments", "nil_elements", "character_references", "pretty"),
            *("utc_times", "alternative_spellings"),
        ),
        True,
    )
    | {"quantidade_itens": "size", "single_page_header": False},
    "cuts down silently": {
        "max_page_size": 40,
        "oversize_page": "cut",
        "max_ids": 1,
        "excess_ids": "ignore",
        "latin1": True,
    },
    "refuses much": {"max_page_size": 50, "max_ids": 2, "max_period_days": 366, "repeat_every": 7},
    "pages unsteadily": {"unstable_order": "boundary", "fim_inclusive": True},
}


def harvest_all(desk, **switches):
    set_switches(desk, switches)
    entries = (
        {name: {**ids, "periods": f"{start}..{end - timedelta(days=1)}"}}
        for name, (ids, (start, end), _) in ASKED.items()
    )
    result = desk.run(desk.job(*entries))
    assert result.failures == []
    return result


def truth(desk, dataset):
    ids, _, (start, end) = ASKED[dataset]
    is_open = dataset.startswith(ENDS_AT_NEXT_INSTANT) and dataset != "montantes_modularizados"
    if is_open and desk.behaviour.fim_inclusive:
        # What begins at `fim` then comes unasked, and is kept.
        end = datetime.fromisoformat(f"{end}T00:00:01")
    return desk.market.truth(dataset, None, start, end, desk.market.profile, **ids)


@pytest.mark.parametrize("platform", PLATFORMS)
@pytest.mark.slow
def test_every_dataset_equals_the_truth(desk, platform):
    assert {*ASKED, *SETTLEMENT, "medidores"} == set(DATASETS)
    harvest_all(desk, **PLATFORMS[platform])
    for dataset in ASKED:
        table = desk.table(dataset)
        assert table["_extra"].null_count == len(table), dataset
        assert_rows_are(table, dataset, truth(desk, dataset))


@pytest.mark.slow
def test_an_unknown_element_is_kept_in_every_dataset(desk):
    result = harvest_all(desk, unknown_element=True)
    assert {tuple(each.extra_paths) for each in result.datasets} == {("campoNovo",)}
    for dataset in ASKED:
        table = desk.table(dataset)
        assert set(table["_extra"].to_pylist()) == {'{"campoNovo":"novidade"}'}
        held, expected = fingerprints(table.drop_columns("_extra"), dataset, truth(desk, dataset))
        assert held == expected, dataset


def comparable(value):
    """One spelling of a value, whichever reader gave it."""
    if isinstance(value, dict):
        return tuple((name, comparable(member)) for name, member in sorted(value.items()))
    if not isinstance(value, str) and hasattr(value, "__len__"):
        return tuple(map(comparable, value))
    if pd.isna(value):
        return None
    return value.timestamp() if isinstance(value, datetime) else value


@pytest.mark.slow
def test_every_folder_reads_alike_in_pandas_polars_duckdb_and_pyarrow(desk):
    harvest_all(desk)
    for dataset in ASKED:
        folder = desk.output / dataset
        assert_rows_are(desk.table(dataset), dataset, truth(desk, dataset))
        expected = Counter(map(comparable, desk.rows(dataset)))
        assert set(expected.values()) == {1}
        files = f"{folder.as_posix()}/**/*.parquet"
        for reader, rows in {
            "pandas": pd.read_parquet(folder).to_dict("records"),
            "polars": pl.read_parquet(folder).to_arrow().to_pylist(),
            "duckdb": duckdb.sql(f"FROM '{files}'").to_arrow_table().to_pylist(),
        }.items():
            assert Counter(map(comparable, rows)) == expected, (dataset, reader)


@pytest.mark.slow
def test_ids_and_picked_fields_are_added_where_the_reply_lacks_them(desk):
    harvest_all(desk)

    def pairs(dataset, *columns):
        return {tuple(row[name] for name in columns) for row in desk.rows(dataset)}

    assert pairs("parcelas_usina", "ativo_id", "submercado_id", "perfil_proprietario", "cnpj") == {
        (3101, 1, 71001, desk.market.parcela_cnpjs[0]),
        (3103, 3, 71001, desk.market.parcela_cnpjs[2]),
    }
    roles = ("perfil_proprietario", "perfil_distribuidor", "perfil_concessionario")
    assert pairs("parcelas_carga", *roles) == {(71001, None, 79001)}
    roles = ("perfil_proprietario", "perfil_concessionario", "perfil_concessionario_influenciado")
    assert pairs("modelagens", *roles) == {(71001, 79001, 80011), (71001, 79001, None)}
    owners = pairs("ativos", "ativo_id", "agente_id", "perfil_id")
    assert {(3101, 510, 71001), (3202, 520, 72002), (3302, 530, 73001)} < owners
    assert pairs("contratos", "contrato_id", "ambiente", "perfil_id") == {
        (610001, "LIVRE", 71001),
        (610003, "REGULADO", 71001),
        (610004, "LIVRE", 71001),
        (610005, "REGULADO", 71001),
        (610007, "LIVRE", 71001),
        (610008, "REGULADO", 71001),
    }
    cnpjs = dict(pairs("participantes", "agente_id", "cnpj"))
    assert (cnpjs[510][:8], cnpjs[1010][:4], cnpjs[1013]) == ("00999510", "SINT", None)


def test_an_amount_with_too_many_places_is_rounded_and_its_text_kept(desk):
    dataset = "montantes_mensais"
    desk.market.restate(dataset, 610003, date(2023, 3, 1), value="1234.567890123456")
    assert desk.run(desk.job(dataset, periods="2023-03", contracts=610003)).complete
    assert [(str(row["quantidade_valor"]), row["_extra"]) for row in desk.rows(dataset)] == [
        ("1234.5678901235", '{"quantidade/valor":"1234.567890123456"}')
    ]
