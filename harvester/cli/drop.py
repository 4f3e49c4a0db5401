"""`harvester drop`."""

import sys
from typing import TYPE_CHECKING

import click

from harvester.cli.common import (
    Named,
    chosen_output,
    comma_items,
    filter_options,
    folder_options,
    print_table,
    wait_option,
)
from harvester.errors import JobError
from harvester.text import counted, printable

if TYPE_CHECKING:
    from harvester.engine.drop import Removal


@click.command()
@click.argument("dataset")
@folder_options
@filter_options
@click.option(
    "--set",
    "settings",
    multiple=True,
    metavar="OPTION=VALUE",
    help="Only what was asked for with this option, or under this `perfil`.",
)
@click.option("--yes", "-y", is_flag=True, help="Do not ask first.")
@wait_option
def command(
    dataset: str,
    folder: Named | None,
    output: Named | None,
    periods: tuple[str, ...],
    settings: tuple[str, ...],
    yes: bool,
    wait: float,
    **ids: tuple[str, ...],
) -> None:
    """Remove a dataset, or some of its ids, periods or versions.

    It shows what it will remove, and asks first. The rows stay in the history, so `--as-of` still
    gives them. A job that asks for them fetches them again.
    """
    from harvester.engine.drop import prepared_removal
    from harvester.settings.values import load_settings

    lists = {name: comma_items(values) for name, values in ids.items()}
    place, publish = chosen_output(folder, output), load_settings().publish
    arguments = lists, comma_items(periods), settings, publish, wait
    with prepared_removal(dataset, place, *arguments) as removal:
        what = _describe(removal)
        click.echo(printable(f"This removes {what} from {dataset} in {place}.", 2000))
        if not yes and not sys.stdin.isatty():
            raise JobError("there is no terminal to ask on, so nothing was dropped: add --yes")
        if not yes and not click.confirm("Go on?", err=True):
            click.echo("Nothing was dropped.")
            raise SystemExit(1)
        removal.carry_out()
    click.echo(f"Dropped {what}.")


def _describe(removal: "Removal") -> str:
    """Print the rows that each partition would lose, and return the totals in words."""
    if removal.rows:
        print_table(("file", "rows to remove"), list(removal.rows.items()))
    rows, ids = counted(sum(removal.rows.values()), "row"), {q.ids for q in removal.pending}
    return f"{rows} and the pending work of {counted(len(ids), 'id')}" if ids else rows
