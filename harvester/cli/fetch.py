"""`harvester fetch`."""

from pathlib import Path

import click

from harvester import catalog
from harvester.catalog.model import Dataset
from harvester.cli.common import (
    PATH,
    Named,
    comma_items,
    excel_br_option,
    filter_options,
    output_option,
)
from harvester.errors import JobError


@click.command()
@click.argument("dataset")
@filter_options
@click.option(
    "--set",
    "settings",
    multiple=True,
    metavar="OPTION=VALUE",
    help="An option of the dataset. `harvester datasets NAME` lists them.",
)
@click.option("--to", type=PATH, metavar="FILE", help="Write a .csv, .xlsx or .jsonl file.")
@output_option
@click.option("--environment", metavar="NAME", help="production (default), pilot or sandbox.")
@click.option("--refresh", is_flag=True, help="Ask CCEE again for the rows that are held.")
@excel_br_option
def command(
    dataset: str,
    settings: tuple[str, ...],
    to: Path | None,
    output: Named | None,
    environment: str | None,
    refresh: bool,
    excel_br: bool,
    **lists: tuple[str, ...],
) -> None:
    """Get a dataset's rows with no job file, downloading only what is missing.

    Without --to, it prints a table on a terminal and CSV anywhere else.
    """
    from harvester.cli.answers import deliver
    from harvester.export.formats import format_of
    from harvester.fetching.answer import Fetch

    flags = {"environment": environment, **{name: comma_items(v) for name, v in lists.items()}}
    options = _options(catalog.find(dataset), settings)
    if twice := [name for name in options if flags.get(name)]:
        raise JobError(f"{twice[0]} is given by its own flag and by --set: keep one")
    fetch = Fetch(dataset, flags | options, output, refresh)
    if to:
        format_of(to, excel_br)
    fetch.harvest()
    deliver(fetch.place, fetch.dataset, fetch.schema, fetch.batches(), to, excel_br)


def _options(dataset: Dataset, settings: tuple[str, ...]) -> dict[str, object]:
    """Read each `--set`. An option takes several values by commas, or by being set again."""
    from harvester.job.problems import name_of, shown

    # A comma is part of the value in an option that takes one text, such as a company's name.
    single = {option.name for option in dataset.options if not option.many}
    values: dict[str, list[str]] = {}
    for setting in settings:
        name, equals, value = setting.partition("=")
        if not equals:
            raise JobError(f"--set {shown(setting)} has no value: write --set OPTION=VALUE")
        items = [value] if name_of(name) in single else value.strip("[]").split(",")
        values.setdefault(name_of(name), []).extend(items)
    return {name: items[0] if len(items) == 1 else items for name, items in values.items()}
