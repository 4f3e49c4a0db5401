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
def command(job: str | None, probe: bool) -> None:
    """Test your access step by step, and say what to fix.

    Tries the settings, certificate, host, TLS, login and profile, then makes one call to each
    service of JOB, or with no job to the services that need no id. Writes no output.
    """
    from harvester.job.loader import load_job

    loaded = load_job(job) if job else None

    from harvester.check.checkup import check_access
    from harvester.check.report import Report

    report = Report()
    try:
        click.echo(f"\n{check_access(loaded, _print_step, report, probe)}")
    finally:
        for part in filter(None, (report.advice(), report.block())):
            click.echo(f"\n{part}")


def _print_step(step: "Step") -> None:
    colour = {"ok": "green", "warning": "yellow", "FAILED": "red"}[step.state]
    state = click.style(f"{step.state:8}", fg=colour)
    click.echo(f"{state} {step.name:26} {printable(step.detail)}".rstrip())
