"""`harvester prune`."""

import math

import click

from harvester.cli.common import Named, chosen_output, folder_options


@click.command()
@folder_options
@click.option("--before", metavar="PERIOD", help="Also drop replies fetched before this period.")
@click.option("--all", "everything", is_flag=True, help="Drop every archived reply.")
def command(
    folder: Named | None, output: Named | None, before: str | None, everything: bool
) -> None:
    """Drop archived replies to free space. Rows stay.

    By default only replies that nothing rests on, most of which go by themselves. Once its replies
    are gone, a deleted partition has to be asked for again, and `trace` shows the query alone.
    """
    from harvester.job.periods import parse_period
    from harvester.lake.locate import require_archive
    from harvester.store.opening import writing
    from harvester.store.write.prune import prune

    cutoff = math.inf if everything else None if before is None else parse_period(before).start
    with writing(require_archive(chosen_output(folder, output), "prune")) as opened:
        count, freed = prune(opened, cutoff)
    click.echo(f"Dropped {count:,} archived replies and freed {freed / 1e6:,.1f} MB.")
