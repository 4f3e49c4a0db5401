"""`harvester check`."""

from typing import TYPE_CHECKING

import click

from harvester.text import printable

if TYPE_CHECKING:
    from harvester.check.steps import Step


@click.command()
@click.argument("job", required=False)
@click.option(
    "--probe",
    is_flag=True,
    help="Also test what CCEE's documents leave open, on the job's ids, in at most 100 requests.",
)
@click.option("--publish", metavar="URI", help="The lake to try, in place of HARVESTER_PUBLISH.")
@click.option("--output", metavar="URI", help="A lake or a folder to try as a run's output.")
def command(job: str | None, probe: bool, publish: str | None, output: str | None) -> None:
    """Test your access step by step, and say what to fix.

    Tries the settings, certificate, host, TLS, login and profile, then makes one call to each
    service of JOB, or with no job to the services that need no id. Then tries the lake, if there is
    one, by writing and reading the small object _harvester/check. Writes no rows.
    """
    from harvester.job.loader import load_job

    loaded = load_job(job) if job else None

    from harvester.check.checkup import check_access
    from harvester.check.report import Report

    report = Report()
    try:
        closing = check_access(loaded, _print_step, report, probe, publish, output)
        click.echo(f"\n{closing}")
    finally:
        for part in filter(None, (report.advice(), report.block())):
            click.echo(f"\n{part}")


def _print_step(step: "Step") -> None:
    colour = {"ok": "green", "warning": "yellow", "FAILED": "red"}[step.state]
    state = click.style(f"{step.state:8}", fg=colour)
    click.echo(f"{state} {step.name:26} {printable(step.detail)}".rstrip())
