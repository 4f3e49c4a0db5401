"""Outputs that several tests share, and that are therefore made before any test's own fixtures."""

from harvester.engine.run import run_jobs
from harvester.engine.stop import Stop
from harvester.job.loader import load_job
from harvester.plan.options import Options
from harvester.settings.values import Settings
from tests.support.desk import BRISK


def harvest_from_built_in_sandbox(job, output):
    """Run a job with blank settings, so that the developer's own are never used."""
    loaded = load_job(job | BRISK | {"environment": "sandbox"})
    result = run_jobs([loaded], Options(Settings(), output), Stop())
    assert result.complete, result.failures
    return output
