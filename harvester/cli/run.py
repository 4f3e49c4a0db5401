"""`harvester run`."""

from pathlib import Path

import click

from harvester.cli.common import job_options, print_json
from harvester.errors import AccessError


@click.command()
@job_options
@click.option("--publish", metavar="URI", help="Mirror the datasets to a folder or s3:// URI.")
def command(
    jobs: tuple[str, ...],
    output: Path | None,
    refresh: bool,
    refresh_since: str | None,
    as_json: bool,
    publish: str | None,
) -> None:
    """Harvest what the output lacks."""
    from harvester.job.loader import load_jobs
    from harvester.settings.values import load_settings

    loaded, settings = load_jobs(jobs), load_settings()

    from harvester.cli.running import print_summary, run_watched
    from harvester.plan.options import Options

    result = run_watched(loaded, Options(settings, output, refresh, refresh_since, publish))
    if as_json:
        print_json(result.to_dict())
    else:
        print_summary(result)
    if result.access_error:
        raise AccessError(result.access_error)
    raise SystemExit(result.exit_status)
