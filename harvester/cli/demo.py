"""`harvester demo`."""

from pathlib import Path

import click

from harvester.cli.common import json_option, output_option, print_json


@click.command()
@output_option
@json_option
def command(output: Path | None, as_json: bool) -> None:
    """Harvest a synthetic market from the built-in sandbox."""
    from importlib.resources import as_file, files

    from harvester.cli.running import print_summary, run_watched
    from harvester.engine.options import Options
    from harvester.job.loader import load_job
    from harvester.job.settings import Settings

    with as_file(files("harvester.cli") / "demo.yaml") as path:
        job = load_job(path)
    # Blank settings: the demo must not reach the user's server or lake.
    result = run_watched([job], Options(Settings(), output, sandbox_faults=True))
    if as_json:
        print_json(result.to_dict())
    else:
        print_summary(result)
    raise SystemExit(result.exit_status)
