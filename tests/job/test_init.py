import json

from click.testing import CliRunner

from harvester.cli.init import command
from harvester.job.loader import load_job
from harvester.job.schema import job_schema
from harvester.settings.values import Settings, load_settings


def test_starter_files_work_as_written(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = CliRunner().invoke(command)
    assert result.exit_code == 0
    assert "harvester run job.yaml" in result.output
    assert load_job("job.yaml").environment == "sandbox"
    schema = (tmp_path / "job.yaml").read_text().splitlines()[0].split("$schema=")[1]
    assert json.loads((tmp_path / schema).read_text()) == job_schema()
    (tmp_path / ".env.example").rename(".env")
    assert load_settings({}) == Settings()


def test_nothing_is_overwritten(tmp_path):
    (tmp_path / "job.yaml").write_text("mine")
    result = CliRunner().invoke(command, [str(tmp_path)])
    assert (tmp_path / "job.yaml").read_text() == "mine"
    assert (tmp_path / ".env.example").exists()
    assert f"Kept {tmp_path / 'job.yaml'}" in result.output
