"""The parser of quoted cells: exact, or else it says that it cannot tell."""

import random
import re

import pytest

from harvester.catalog.quoted import distinct_names, number_in
from harvester.soap.cells import split_cells

PIECES = ("'", "'", ",", ", ", " ", "\xa0", "a", "D'OESTE", "Ã", "-1.5", "0012", '"', "\\")


def rows(seed, count=4000):
    chance = random.Random(seed)
    for _ in range(count):
        yield tuple(
            "".join(chance.choices(PIECES, k=chance.randint(0, 4)))
            for _ in range(chance.randint(1, 5))
        )


def doubled(cells, separator=","):
    return separator.join("'" + cell.replace("'", "''") + "'" for cell in cells)


def raw(cells):
    return ",".join(f"'{cell}'" for cell in cells)


def test_any_row_or_header_with_doubled_apostrophes_reads_back_exactly():
    for cells in rows(1):
        assert split_cells(doubled(cells), len(cells)) == split_cells(doubled(cells)) == cells
        assert split_cells(doubled(cells, ", ")) == cells


def test_raw_apostrophes_are_read_or_refused_and_never_shifted():
    read = 0
    for cells in rows(2):
        line = raw(cells)
        got = split_cells(line, len(cells))
        if len(re.findall("(?=',')", line[1:-1])) < len(cells):
            # No cell holds a separator. The one other right reading is that they were doubled.
            assert got == cells or doubled(got) == line, line
        else:
            assert got is None or doubled(got).replace(" ", "") == line.replace(" ", ""), line
        read += got == cells
    assert read > 3500


def test_a_row_with_a_cell_too_many_or_too_few_is_refused():
    for cells in rows(3):
        # An apostrophe next to a comma could be the edge of a cell.
        cells = tuple(re.sub(r"^[', ]+|[', ]+$|'+(?= *,)", "", cell) for cell in cells)
        for line in (raw(cells), doubled(cells)):
            assert split_cells(line, len(cells) + 1) is None, line
            assert split_cells(line, len(cells) - 1) is None, line


@pytest.mark.parametrize(
    ("line", "cells"),
    [
        ("'SANTA BÁRBARA D'OESTE','1,5',''", ("SANTA BÁRBARA D'OESTE", "1,5", "")),
        ("'SANTA BÁRBARA D''OESTE','1,5',''", ("SANTA BÁRBARA D'OESTE", "1,5", "")),
        ("'Estorno 'integral', lote 2','a',' b '", ("Estorno 'integral', lote 2", "a", " b ")),
        ("'a',,'c'", None),
        ("a,b,c", None),
        ("'a','b','c", None),
        ("", None),
    ],
)
def test_lines_as_ccee_might_send_them(line, cells):
    assert split_cells(line, 3) == cells


def test_a_huge_line_of_apostrophes_is_refused():
    assert split_cells("'" * 200_001 + ",x", 2) is None


@pytest.mark.parametrize(
    ("cell", "heading", "is_number"),
    [
        ("-123.31", "TOTAL (R$)", True),
        ("12345678000199", "TOTAL (R$)", True),
        ("0", "RESULTADO DO AGENTE", True),
        ("744", "HORAS", True),
        ("0.000000000001", "CONTRATO FATOR", True),
        ("12345678000199", "DOCUMENTO", False),
        ("0123", "LOTE", False),
        ("72001", "CÓDIGO DO PERFIL", False),
        ("72001", "CD_PERF_AGEN", False),
        ("202005", "MÊS/ANO", False),
        ("\xa0", "TOTAL (R$)", False),
        ("1,5", "TOTAL (R$)", False),
    ],
)
def test_codes_that_look_like_numbers_are_not(cell, heading, is_number):
    assert number_in(cell, heading) == (cell if is_number else None)


def test_repeated_headings_get_names_of_their_own():
    assert distinct_names(("A", "A", "A (2)", "A")) == ("A", "A (3)", "A (2)", "A (4)")
