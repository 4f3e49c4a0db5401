"""`harvester demo`."""

from pathlib import Path

import click

from harvester.cli.common import Named, json_option, output_option, print_json
from harvester.text import printable


@click.command()
@output_option
@json_option
def command(output: Named | None, as_json: bool) -> None:
    """Harvest a synthetic market from the built-in sandbox."""
    from importlib.resources import as_file, files

    from harvester.cli.running import print_summary, run_watched
    from harvester.job.loader import load_job
    from harvester.plan.options import Options
    from harvester.settings.values import Settings

    with as_file(files("harvester.cli") / "demo.yaml") as path:
        job = load_job(path)
    # Blank settings: the demo must not reach the user's server or lake.
    result = run_watched([job], Options(Settings(), output, sandbox_faults=True))
    is_folder = isinstance(result.output, Path) and not result.interrupted
    page = _status_page(Path(result.output)) if is_folder else None
    if as_json:
        print_json(result.to_dict() | {"status_page": page})
    else:
        print_summary(result)
        if page:
            click.echo(printable(f"Status page: {page}", 2000))
    raise SystemExit(result.exit_status)


def _status_page(root: Path) -> Path:
    from harvester.status.page import write_page
    from harvester.status.survey import survey
    from harvester.store.opening import reading

    path = root / "status.html"
    with reading(root) as output:
        write_page(output, survey(output), path)
    return path
