"""`harvester datasets`."""

from dataclasses import asdict

import click

from harvester.cli.common import json_option, print_json, print_table


@click.command()
@click.argument("name", required=False)
@json_option
def command(name: str | None, as_json: bool) -> None:
    """List the datasets, or one's options and columns."""
    from harvester.catalog import DATASETS, find
    from harvester.catalog.reference import facts_of

    if as_json and name is None:
        print_json([asdict(facts_of(dataset)) for dataset in DATASETS.values()])
    elif name is None:
        _print_all()
    elif as_json:
        print_json(asdict(facts_of(find(name))))
    else:
        _print_one(name)


def _print_all() -> None:
    from harvester.catalog import DATASETS
    from harvester.catalog.reference import SUMMARY_HEADINGS, facts_of, summary_row

    print_table(SUMMARY_HEADINGS, (summary_row(facts_of(each)) for each in DATASETS.values()))
    click.echo("\n`harvester datasets NAME` shows one's options, key, columns and caveats.")


def _print_one(name: str) -> None:
    from harvester.catalog import find, reference

    facts = reference.facts_of(find(name))
    click.echo(f"{facts.name}: {facts.summary}\n")
    summary = zip(reference.SUMMARY_HEADINGS[1:], reference.summary_row(facts)[1:], strict=True)
    for label, text in (*summary, *reference.details(facts).items()):
        if text:
            click.echo(f"{label.capitalize() + ':':12}{text}")
    if facts.options:
        click.echo()
        print_table(reference.OPTION_HEADINGS, map(reference.option_row, facts.options))
    click.echo()
    print_table(reference.COLUMN_HEADINGS, map(reference.column_row, facts.columns))
    click.echo("\nEvery row also has _transaction_id, _harvested_at and _extra.")
