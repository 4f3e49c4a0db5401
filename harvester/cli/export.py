"""`harvester export`."""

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
from harvester.errors import JobError
from harvester.text import counted, fold, printable


@click.command()
@click.argument("dataset", metavar="DATASET|REPORT")
@click.option(
    "--to",
    required=True,
    type=PATH,
    metavar="FILE",
    help="A .csv, .xlsx or .jsonl file. It is replaced if it exists.",
)
@output_option
@filter_options
@click.option("--columns", multiple=True, metavar="NAME,...", help="Only these columns.")
@click.option("--as-of", metavar="WHEN", help="The rows that were held then: 2024-05-17T06:00.")
@click.option("--quadro", metavar="NAME", help="Only this quadro of a report.")
@click.option(
    "--events",
    type=click.Choice(["latest", "all"]),
    help="Which of a month's runs a report shows. Default: the latest that has rows.",
)
@excel_br_option
def command(
    dataset: str,
    to: Path,
    output: Named | None,
    periods: tuple[str, ...],
    columns: tuple[str, ...],
    as_of: str | None,
    quadro: str | None,
    events: str | None,
    excel_br: bool,
    **ids: tuple[str, ...],
) -> None:
    """Write a dataset, or a report such as SUM001, to CSV, Excel or JSON Lines."""
    from harvester.catalog import DATASETS
    from harvester.export import export
    from harvester.export.report import export_report
    from harvester.store.parquet import SYNTHETIC_NOTICE
    from harvester.store.read.reports import CELLS, is_report_name, read_quadros
    from harvester.store.read.rows import Selection, is_synthetic

    is_report = is_report_name(dataset) or (quadro is not None and fold(dataset) not in DATASETS)
    if is_report and columns:
        raise JobError(f"--columns is for a dataset, and {dataset} is a report: leave it out")
    if not is_report and (quadro or events):
        raise JobError("--quadro and --events are for a report, such as SUM001: leave them out")
    lists = {name: values for name, values in ids.items() if values}
    name = CELLS if is_report else dataset
    selection = Selection.of(name, lists, comma_items(periods), comma_items(columns), as_of)
    root = chosen_output(None, output)
    notice = SYNTHETIC_NOTICE if is_synthetic(root) else None
    if is_report:
        quadros = read_quadros(root, selection, dataset, quadro, events or "latest")
        count = export_report(root, quadros, to, excel_br, notice)
        for warning in filter(None, (each.warning for each in quadros)):
            click.echo(printable(warning), err=True)
    else:
        count = export(root, selection, to, excel_br, notice)
    click.echo(printable(f"Wrote {counted(count, 'row')} to {to}", 2000))
    if not count:
        click.echo("No row that is held matches: `harvester status` shows what is.", err=True)
    if notice:
        click.echo(notice)
