"""`harvester datasets` and docs/datasets.md."""

import json
from pathlib import Path

import pytest

from harvester.catalog import DATASETS
from harvester.catalog.reference import with_current_reference
from harvester.soap.schema import schema_of

PAGE = Path(__file__).parents[2] / "docs" / "datasets.md"
ON_A_REPORT = {
    *("contratos", "representados"),
    *("medidas_finais", "medidas_consolidadas", "medidas_faltantes"),
}
OF_THE_MANUALS = ("montantes_", "parcelas_", "participantes", "modelagens")


def evidence_of(name):
    if name in ON_A_REPORT:
        return "third-party report"
    in_a_manual = name.startswith(OF_THE_MANUALS) and name != "parcelas_carga"
    return "manual" if in_a_manual else "official example"


def test_the_page_is_up_to_date():
    page = PAGE.read_text(encoding="utf-8")
    remedy = "run: python -m harvester.catalog.reference docs/datasets.md"
    assert with_current_reference(page) == page, remedy


def test_list_and_page_say_what_each_dataset_rests_on(desk):
    listed = desk.command("datasets").stdout.splitlines()
    page = PAGE.read_text(encoding="utf-8").splitlines()
    assert len(DATASETS) == 32
    for name in DATASETS:
        (line,) = (line for line in listed if line.startswith(f"{name} "))
        assert line.rstrip().endswith(evidence_of(name))
        (row,) = (row for row in page if row.startswith(f"| [{name}]"))
        assert row.endswith(f"| {evidence_of(name)} |")


def test_thin_evidence_comes_with_a_caveat(desk):
    every = json.loads(desk.command("datasets", "--json").stdout)
    assert {facts["name"] for facts in every if facts["caveat"]} >= ON_A_REPORT
    assert "single report" in desk.command("datasets", "medidas_finais").stdout


def test_one_dataset_shows_its_options_and_exactly_the_stored_columns(desk):
    for name, dataset in DATASETS.items():
        stored = [column for column in schema_of(dataset).names if not column.startswith("_")]
        facts = json.loads(desk.command("datasets", name, "--json").stdout)
        assert [c["name"] for c in facts["columns"] if "[]" not in c["name"]] == stored
        lines = desk.command("datasets", name.upper()).stdout.splitlines()
        shown = {line.split()[0] for line in lines if line.strip()}
        assert shown >= {*stored, *(option.name for option in dataset.options)}, name


@pytest.mark.parametrize(
    ("typed", "remedy"),
    [
        ("montantes_mensal", "did you mean montantes_mensais?"),
        ("pld", "did you mean pld_horario or pld_semanal?"),
        ("listarParcelaUsina", "did you mean parcelas_usina?"),
        ("xyz", "`harvester datasets` lists them"),
        ("", "`harvester datasets` lists them"),
    ],
)
def test_an_unknown_name_gets_a_remedy(desk, typed, remedy):
    outcome = desk.command("datasets", typed)
    assert (outcome.exit_code, outcome.stdout) == (2, "")
    assert f"{typed!r} is not a dataset: {remedy}" in outcome.stderr
