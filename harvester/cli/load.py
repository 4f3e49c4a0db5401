"""`harvester load`."""

import click

from harvester.cli.common import (
    Named,
    chosen_output,
    comma_items,
    folder_options,
    json_option,
    print_json,
    print_table,
)
from harvester.database.result import IncompleteLoad, LoadResult
from harvester.errors import JobError
from harvester.text import counted


@click.command()
@folder_options
@click.option(
    "--database", metavar="URL", help="Such as sqlite:///ccee.db. Default: HARVESTER_DATABASE."
)
@click.option("--schema", metavar="NAME", help="The schema of the tables. It is created if needed.")
@click.option(
    "--dataset",
    "--datasets",
    "datasets",
    multiple=True,
    metavar="NAME,...",
    help="Only these datasets.",
)
@json_option
def command(
    folder: Named | None,
    output: Named | None,
    database: str | None,
    schema: str | None,
    datasets: tuple[str, ...],
    as_json: bool,
) -> None:
    """Copy the datasets into a database, writing only what changed."""
    from harvester.database.connection import Database
    from harvester.database.loading import load_output
    from harvester.settings.values import load_settings
    from harvester.store.parquet import SYNTHETIC_NOTICE
    from harvester.store.read.rows import is_synthetic

    if _is_database_url(folder):
        raise JobError("a database's URL is in the place of the output: put --database before it")
    url = load_settings().database if database is None else database
    if url is None:
        raise JobError("no database is named: give --database URL, or set HARVESTER_DATABASE")
    target, place = Database(url, schema), chosen_output(folder, output)
    result = load_output(target, place, comma_items(datasets))
    if as_json:
        print_json(result.to_dict())
    elif result.datasets:
        print_table(
            ("table", "partitions written", "rows written", "rows held"),
            ((t.dataset, t.partitions, t.rows, t.rows_held) for t in result.datasets),
        )
        click.echo(f"\n{summary_of(result)}")
        if is_synthetic(place):
            click.echo(SYNTHETIC_NOTICE)
    elif result.complete:
        click.echo("The output holds no dataset to load.")
    if not result.complete:
        raise IncompleteLoad(result)


def summary_of(result: LoadResult) -> str:
    if result.complete and not result.partitions:
        return f"{result.database} was already up to date."
    rows, partitions = counted(result.rows, "row"), counted(result.partitions, "partition")
    return f"Loaded {rows} of {partitions} into {result.database}."


def _is_database_url(folder: Named | None) -> bool:
    """Recognise this mistake early, as an error about the folder would repeat the password."""
    from harvester.database.dialects import DIALECTS

    scheme, colon, _ = str(folder).partition(":")
    return bool(colon) and scheme.partition("+")[0] in DIALECTS
