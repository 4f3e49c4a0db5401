"""`harvester export`."""

from pathlib import Path

import click

from harvester.catalog.model import ID_LISTS
from harvester.cli.common import F, chosen_output, output_option
from harvester.text import counted, printable

_ALSO = {"contracts": ("--contract", "--contratos"), "perfis": ("--perfil",)}


def _id_options(command: F) -> F:
    for name, kind in reversed(ID_LISTS.items()):
        flags = (f"--{name.replace('_', '-')}", *_ALSO.get(name, ()))
        about = f"Only rows with one of these in {kind.column}."
        command = click.option(name, *flags, multiple=True, metavar="ID,...", help=about)(command)
    return command


@click.command()
@click.argument("dataset")
@click.option(
    "--to",
    required=True,
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="A .csv, .xlsx or .jsonl file. It is replaced if it exists.",
)
@output_option
@click.option(
    "periods",
    "--periods",
    "--period",
    multiple=True,
    metavar="PERIOD,...",
    help="Only rows that overlap these, as in 2023 or 2023-01..2023-06.",
)
@_id_options
@click.option("--columns", multiple=True, metavar="NAME,...", help="Only these columns.")
@click.option("--excel-br", is_flag=True, help="CSV with semicolons, decimal commas and a BOM.")
def command(
    dataset: str,
    to: Path,
    output: Path | None,
    periods: tuple[str, ...],
    columns: tuple[str, ...],
    excel_br: bool,
    **ids: tuple[str, ...],
) -> None:
    """Write a dataset to CSV, Excel or JSON Lines."""
    from harvester.export import export
    from harvester.store.read import Selection, is_synthetic
    from harvester.store.writer import SYNTHETIC_NOTICE

    lists = {name: values for name, values in ids.items() if values}
    selection = Selection.of(dataset, lists, _items(periods), _items(columns))
    root = chosen_output(None, output)
    notice = SYNTHETIC_NOTICE if is_synthetic(root) else None
    count = export(root, selection, to, excel_br, notice)
    click.echo(printable(f"Wrote {counted(count, 'row')} to {to}", 2000))
    if not count:
        click.echo("No row that is held matches: `harvester status` shows what is.", err=True)
    if notice:
        click.echo(notice)


def _items(values: tuple[str, ...]) -> list[str] | None:
    return [item.strip() for value in values for item in value.split(",")] or None
