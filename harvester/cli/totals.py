"""`harvester totals`."""

from pathlib import Path

import click

from harvester.cli.common import (
    PATH,
    Named,
    chosen_output,
    comma_items,
    excel_br_option,
    filter_options,
    output_option,
)


@click.command()
@click.argument("dataset")
@click.option("--by", default="month", metavar="INTERVAL", help="hour, day, month (default), year.")
@click.option("--to", type=PATH, metavar="FILE", help="Write a .csv, .xlsx or .jsonl file.")
@output_option
@filter_options
@click.option("--as-of", metavar="WHEN", help="Use the rows that were held then: 2024-05-17T06:00.")
@click.option("--unit", metavar="UNIT", help="The unit of readings that name none. Default: kWh.")
@excel_br_option
def command(
    dataset: str,
    by: str,
    to: Path | None,
    output: Named | None,
    periods: tuple[str, ...],
    as_of: str | None,
    unit: str | None,
    excel_br: bool,
    **ids: tuple[str, ...],
) -> None:
    """Add up energy, or average prices, by hour, day, month or year.

    Without --to, it prints a table on a terminal and CSV anywhere else.
    """
    from harvester.aggregation.request import TotalsRequest
    from harvester.cli.answers import deliver
    from harvester.export.formats import format_of

    lists = {name: values for name, values in ids.items() if values}
    request = TotalsRequest.of(dataset, lists, comma_items(periods), as_of, by, unit)
    if to:
        format_of(to, excel_br)
    place, series = chosen_output(None, output), request.series
    if not deliver(place, series.dataset, series.schema, request.batches(place), to, excel_br):
        click.echo("No row that is held matches: `harvester status` shows what is.", err=True)
