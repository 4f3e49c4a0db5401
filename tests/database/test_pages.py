"""The pages of the manual that use a database, followed as they are written."""

import re

import openpyxl
import pytest

from harvester.catalog import DATASETS
from tests.test_docs import ROOT, blocks, run_python

PAGE = "docs/monthly-table.md"


@pytest.mark.parametrize("database", ["postgresql"], indirect=True)
def test_excel_a_notebook_and_postgresql_get_the_same_monthly_table(desk, database):
    for line in "".join(blocks(PAGE, "console")).splitlines():
        words = line.replace("postgresql://localhost/ccee", database.url).split()
        done = desk.command(*words[2:])
        assert done.exit_code == 0, done.output
    notebook = run_python(desk, PAGE)["table"]
    database.run(*blocks(PAGE, "sql"))

    headings, *rows = openpyxl.load_workbook("months.xlsx").active.values
    in_excel = [row[headings.index("mwh")] for row in rows]
    view = database.rows("SELECT * FROM montantes_por_mes ORDER BY ano, mes, contrato_id")
    assert notebook.shape == (3, 2)
    assert in_excel == list(notebook.to_numpy().flat) == [float(row["energia"]) for row in view]


def test_the_page_lists_every_name_that_is_cut():
    cut = {(d.name, n[:63]) for d in DATASETS.values() for n in d.column_names if len(n) > 63}
    text = (ROOT / "docs" / "databases.md").read_text(encoding="utf-8")
    assert set(re.findall(r"\| `(\w+)` \| `(\w{63})` \|", text)) == cut
