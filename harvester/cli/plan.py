"""`harvester plan`."""

from typing import TYPE_CHECKING

import click

from harvester.cli.common import Named, console, job_options, print_json, print_table
from harvester.text import counted, duration, printable

if TYPE_CHECKING:
    from harvester.plan.forecast import DatasetPlan, Plan


@click.command()
@job_options
def command(
    jobs: tuple[str, ...],
    output: Named | None,
    refresh: bool,
    refresh_since: str | None,
    as_json: bool,
) -> None:
    """Show what a run would ask for, sending nothing."""
    from harvester.job.loader import load_jobs
    from harvester.plan.forecast import forecast
    from harvester.plan.options import Options
    from harvester.settings.values import load_settings

    plan = forecast(load_jobs(jobs), Options(load_settings(), output, refresh, refresh_since))
    if as_json:
        print_json(plan.to_dict())
    else:
        _print_plan(plan)


def _print_plan(plan: "Plan") -> None:
    headings = ("dataset", "asked by", ">held", "missing", ">requests", ">time")
    print_table(headings, map(_row, plan.datasets))
    out = console()
    out.print()
    for dataset in plan.datasets:
        if dataset.unknown:
            out.print(f"+ {dataset.dataset}: {dataset.unknown}")
    for note in plan.notes:
        out.print(printable(f"Note: {note}", 2000), style="yellow")
    bound = "About" if plan.exact else "At least"
    requests = counted(plan.requests, "request")
    total = f"{bound} {requests} and {duration(plan.seconds)} under the quota."
    out.print(total if plan.requests else "Nothing to ask for: all is held.", style="bold")


def _row(plan: "DatasetPlan") -> tuple[str, ...]:
    periods = plan.missing_periods
    shown = [*periods[:3], "..."] if len(periods) > 4 else periods
    ids = [counted(plan.missing_ids, "id")] if plan.missing_ids else []
    fallback = "all" if plan.requests else "unknown" if plan.unknown else "nothing"
    more = "+" if plan.unknown else ""
    return (
        plan.dataset,
        ", ".join(plan.lists) or "no list",
        f"{int(plan.held_share * 100)}%",
        ", ".join([*ids, *shown]) or fallback,
        f"{plan.requests:,}{more}",
        duration(plan.seconds) + more,
    )
