"""`harvester check`."""

from typing import TYPE_CHECKING

import click

from harvester.text import printable

if TYPE_CHECKING:
    from harvester.check.steps import Step


@click.command()
@click.argument("job", required=False)
def command(job: str | None) -> None:
    """Test your access step by step, and say what to fix.

    Tries the settings, certificate, host, TLS, login and profile, then makes one call to each
    service of JOB, or with no job to the services that need no id. Writes no output.
    """
    from harvester.job.loader import load_job

    loaded = load_job(job) if job else None

    from harvester.check.checkup import check_access
    from harvester.check.differences import Differences

    differences = Differences()
    try:
        verdict = check_access(loaded, _print_step, differences)
    finally:
        if block := differences.block():
            click.echo(f"\n{block}")
    click.echo(f"\n{verdict}")


def _print_step(step: "Step") -> None:
    colour = {"ok": "green", "warning": "yellow", "FAILED": "red"}[step.state]
    state = click.style(f"{step.state:8}", fg=colour)
    click.echo(f"{state} {step.name:26} {printable(step.detail)}".rstrip())
