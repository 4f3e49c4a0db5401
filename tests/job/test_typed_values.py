"""Ids and paths that could be read in more than one way."""

from pathlib import Path

import pytest

from harvester.errors import JobError
from harvester.job.ids import parse_ids
from harvester.job.loader import load_job


@pytest.fixture
def load(tmp_path, monkeypatch):
    def load(text, dataset="perfis"):
        Path("job.yaml").write_text(f"periods: 2024\ndatasets: [{dataset}]\n{text}\n")
        return load_job("job.yaml")

    monkeypatch.chdir(tmp_path)
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path / "home"))
    return load


@pytest.mark.parametrize(
    ("typed", "ids"),
    [
        ("\n  71\n  820\n\n  930", (71, 820, 930)),
        ("\n  - 71\n    820\n  - 930", (71, 820, 930)),
        ("\n  - 71\n    - 820", (71, 820)),
        ("[71\n  820,\n  930]", (71, 820, 930)),
        ("&mine\n  71,\n  820", (71, 820)),
        ("|\n  71\n  820", (71, 820)),
        (">- # mine\n  71\n  820", (71, 820)),
        ('"71\n  820"', (71, 820)),
        (r'"71\n820"', (71, 820)),
        ("[710,820,930]", (710, 820, 930)),
        ("[1,2,3,100,200]", (1, 2, 3, 100, 200)),
        ("[1, 024, 568]", (1, 24, 568)),
        ("2 345 678", (2345678,)),
        ("2,345,678", (2345678,)),
        ("['2,045,678', 820.930]", (2045678, 820930)),
        ("|\n  820 930", (820930,)),
    ],
)
def test_ids_with_one_meaning_are_read(load, typed, ids):
    assert load(f"agentes: {typed}").tasks[0].lists == {"agentes": ids}


def test_a_column_of_codes_is_not_joined_into_one(load):
    job = load("pontos:\n  AB-01\n  CD-02", "medidas_finais")
    assert job.tasks[0].lists["pontos"] == ("AB-01", "CD-02")


@pytest.mark.parametrize(
    ("typed", "said"),
    [
        ("710,820,930", ":3: '710,820,930' .* list several as"),
        ("[710 820 930 140]", ":3: .* list several as"),
        ("710.820.930", ":3: .* digits only"),
        ("[2,045,678]", ":3: .* write 2045678 for one"),
        ("[7,\n  2,345,678]", ":4: .* write 2345678 for one"),
        ("[2,045,678,2,045,679]", ":3: '2,045,678' could be one id"),
        ("[2,045]", ":3: '2,045' could be one id"),
        ("\n  2 345\n  678", ":4: .* several lines"),
        ("\n  71\n  8x0", ":5: '8x0'"),
    ],
)
def test_ids_with_two_meanings_are_refused_with_their_line(load, typed, said):
    with pytest.raises(JobError, match=rf"job\.yaml{said}"):
        load(f"agentes: {typed}")


def test_a_filter_follows_the_same_rules():
    assert parse_ids("agentes", "710,820,930") == parse_ids("agentes", "710\n820\n930\n")
    with pytest.raises(JobError, match="write 2045678 for one"):
        parse_ids("contracts", "2,045,678")


@pytest.mark.parametrize("cell", ["710 820 930", '"710\n820"', '"710\t820"'])
def test_a_cell_with_several_ids_is_refused_with_its_row(load, cell):
    Path("ids.csv").write_text(f"Nome;Agente\nA;7\nB;{cell}\n")
    with pytest.raises(JobError, match=r"ids\.csv, row [34]: .*several"):
        load("agentes: {file: ids.csv, column: Agente}")


@pytest.mark.parametrize("home", ["~", "$HOME", "${HOME}", "%UserProfile%", "$env:USERPROFILE"])
def test_the_home_folder_is_known_by_any_of_its_names(load, tmp_path, home):
    assert load(f"agentes: 7\noutput: '{home}\\dados'").output == tmp_path / "home" / "dados"


@pytest.mark.parametrize(
    "path", ["${DATA}/a", "$DATA/a", "a/$(date)", "%APPDATA%/a", "a_{{ ds }}", "a/${HOME}"]
)
def test_another_variable_in_a_path_is_refused(load, path):
    with pytest.raises(JobError, match=r"job\.yaml:4: .* variables are not expanded"):
        load(f"agentes: 7\noutput: '{path}'")


@pytest.mark.parametrize("path", ["R$/a", "c$/a", "100%/a%20b%20c", "$EXISTS"])
def test_a_name_that_only_looks_like_a_variable_is_kept(load, path):
    Path("$EXISTS").mkdir()
    assert load(f"agentes: 7\noutput: '{path}'").output == Path(path)
