import json
import re
from pathlib import Path

import pytest
from jsonschema import Draft7Validator
from ruamel.yaml import YAML

from harvester.cli.init import STARTER_JOB
from harvester.errors import JobError
from harvester.job.loader import KEYS, load_job
from harvester.job.schema import SCHEMA_PATH, job_schema

MANUAL = (Path(__file__).parents[2] / "docs" / "jobs.md").read_text(encoding="utf-8")
EXAMPLES = [STARTER_JOB, *re.findall(r"(?s)```yaml\n(.*?)```", MANUAL)]
VALIDATOR = Draft7Validator(job_schema())


def test_shipped_schema_is_current():
    shipped = json.loads(SCHEMA_PATH.read_text(encoding="utf-8"))
    assert shipped == job_schema(), "run: python -m harvester.job.schema"


def test_schema_is_valid_and_knows_every_key():
    Draft7Validator.check_schema(job_schema())
    assert set(KEYS) <= set(job_schema()["properties"])


@pytest.mark.parametrize("text", EXAMPLES, ids=range(len(EXAMPLES)))
def test_documented_job_suits_schema_and_loader(text, tmp_path):
    (tmp_path / "job.yaml").write_text(text, encoding="utf-8")
    (tmp_path / "carteira.csv").write_text("Contrato\n1\n")
    assert list(VALIDATOR.iter_errors(YAML(typ="safe").load(text))) == []
    assert load_job(tmp_path / "job.yaml").tasks


@pytest.mark.parametrize(
    "change",
    [
        {"password": "x"},
        {"contracts": []},
        {"contracts": {"from": "pld_horario"}},
        {"datasets": ["pld"]},
        {"datasets": [{"contratos": {"papeis": "OUTRO"}}]},
        {"datasets": [{"pld_horario": {"ativos": 1}}]},
        {"rate": {"requests": 0}},
    ],
)
def test_schema_and_loader_refuse_alike(change):
    job = {"periods": 2024, "datasets": ["pld_horario"], **change}
    assert not VALIDATOR.is_valid(job)
    with pytest.raises(JobError):
        load_job(job)
