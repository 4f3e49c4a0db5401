"""`harvester run`."""

import click

from harvester.cli.common import Named, job_options, print_json, wait_option
from harvester.cli.load import summary_of
from harvester.errors import AccessError


@click.command()
@job_options
@click.option("--publish", metavar="URI", help="Mirror the datasets to a folder or s3:// URI.")
@click.option(
    "--strict", is_flag=True, help="Exit with 1 if an id has no rows, or a series a hole."
)
@click.option(
    "--accept-withdrawals",
    is_flag=True,
    help="Let rows go although CCEE no longer returns most of them.",
)
@wait_option
@click.option("--quiet", "-q", is_flag=True, help="Print only the summary: no log and no bars.")
def command(
    jobs: tuple[str, ...],
    output: Named | None,
    refresh: bool,
    refresh_since: str | None,
    as_json: bool,
    publish: str | None,
    strict: bool,
    accept_withdrawals: bool,
    wait: float,
    quiet: bool,
) -> None:
    """Download what a job asks for and the output lacks."""
    from harvester.job.loader import load_jobs
    from harvester.settings.values import load_settings

    loaded, settings = load_jobs(jobs), load_settings()

    from harvester.cli.running import print_summary, run_watched
    from harvester.database.after_run import FinalLoad
    from harvester.plan.options import Options

    options = Options(
        settings,
        output,
        refresh,
        refresh_since,
        publish,
        accept_withdrawals=accept_withdrawals,
        strict=strict,
        wait=wait,
    )
    final_load = FinalLoad(loaded, options)
    result = run_watched(loaded, options, bars=not quiet, log_lines=not quiet)
    load = final_load.after(result)
    if as_json:
        print_json(result.to_dict() | ({"load": load.to_dict()} if load else {}))
    else:
        print_summary(result)
        if load and load.datasets:
            click.echo(summary_of(load))
    if result.access_error:
        raise AccessError(result.access_error)
    raise SystemExit(result.exit_status)
