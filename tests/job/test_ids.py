import numpy as np
import pandas as pd
import pytest

from harvester.errors import JobError
from harvester.job.ids import MAX_IDS, parse_ids


@pytest.mark.parametrize(
    "written",
    [
        1024568,
        1024568.0,
        np.int64(1024568),
        "1024568.0",
        "1.024.568",
        "1\u00a0024\u00a0568",
        " 01024568\u200b",
        "'1024568",
        '="1024568"',
    ],
)
def test_number_is_read_however_written(written):
    assert parse_ids("contracts", written) == (1024568,)


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("01.234.567/0001-95", "01234567000195"),
        ("1234567000195", "01234567000195"),
        ("1234567000195.0", "01234567000195"),
        (1234567000195, "01234567000195"),
        ("191", "00000000000191"),
        ("12.abc.345/01de-35", "12ABC34501DE35"),
        ("11111111111111", "11111111111111"),
        ("12345678E00195", "12345678E00195"),
    ],
)
def test_cnpj_has_its_fourteen_characters(written, meant):
    assert parse_ids("cnpjs", written) == (meant,)


def test_code_keeps_its_zeros_and_case():
    assert parse_ids("pontos", [" 0123 ", "RSpal-ENTR101"]) == ("0123", "RSpal-ENTR101")


@pytest.mark.parametrize("name", ["pontos", "medidores"])
def test_metering_code_loses_the_exports_mark_and_typeset_dashes(name):
    assert parse_ids(name, ["RSPAL-ENTR101 (L)", "RSPAL\u2013ENTR101"]) == ("RSPAL-ENTR101",)


@pytest.mark.parametrize(
    "values", ["3,1, 2", ("3,1", 2, 3), np.array([3, 1, 2]), pd.Series([3.0, 1.0, 2.0, 1.0])]
)
def test_ids_keep_their_order_and_count_once(values):
    assert parse_ids("contratos", values) == (3, 1, 2)


@pytest.mark.parametrize(
    ("name", "written", "said"),
    [
        ("contracts", "12a", "'12a' is not a valid contract"),
        ("contracts", "1.000", "could be 1 or 1000"),
        ("contracts", 1.024, "whole number"),
        ("contracts", "-5", "whole number"),
        ("contracts", True, "whole number"),
        ("contracts", 0, "from 1 to"),
        ("contracts", 2**63, "from 1 to"),
        ("contracts", 1e17, "scientific notation"),
        ("contracts", [1, float("nan")], "no value"),
        ("contracts", [], "empty"),
        ("contracts", range(1, MAX_IDS + 2), "more than 100,000 ids"),
        ("cnpjs", "1,23457E+13", "scientific notation"),
        ("cnpjs", "123.456.789-09", "CPF"),
        ("cnpjs", "12345678", "too short"),
        ("cnpjs", "123456780001950", "14 characters"),
        ("pontos", "#N/D", "shows an error"),
        ("pontos", "A\x01B", "control character"),
        ("pontos", "Ponto 1 da sede", "the code alone"),
        ("medidores", "RSPAL-ENTR101P (principal)", "the code alone"),
        ("pontos", "-", "no letter or digit"),
        ("ativo", 1, "did you mean ativos"),
    ],
)
def test_bad_id_is_refused_with_its_cause(name, written, said):
    with pytest.raises(JobError, match=said):
        parse_ids(name, written)
