"""`harvester changes`."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

import click

from harvester.cli.common import (
    PATH,
    Named,
    chosen_output,
    comma_items,
    excel_br_option,
    filter_options,
    folder_options,
    json_option,
    print_table,
)
from harvester.text import counted, minute, printable

if TYPE_CHECKING:
    from harvester.store.read.changes import Change, Changes

_ROWS_SHOWN = 20


@click.command()
@folder_options
@click.option(
    "--since",
    metavar="WHEN",
    help="Only what runs have found since then: 2024-05-17, 2024-05-17T06:00, last 7 days.",
)
@click.option("--dataset", metavar="NAME", help="Only this dataset.")
@filter_options
@click.option("--to", type=PATH, metavar="FILE", help="Write them to a .xlsx, .csv or .jsonl file.")
@excel_br_option
@json_option
def command(
    folder: Named | None,
    output: Named | None,
    since: str | None,
    dataset: str | None,
    periods: tuple[str, ...],
    to: Path | None,
    excel_br: bool,
    as_json: bool,
    **ids: tuple[str, ...],
) -> None:
    """Show what CCEE has restated: old and new value."""
    from harvester.job.periods import parse_moment
    from harvester.store.opening import reading
    from harvester.store.parquet import SYNTHETIC_NOTICE
    from harvester.store.read.changes import Changes, selections_of
    from harvester.timeline import ALWAYS

    if to and as_json:
        raise click.UsageError("--to and --json both say where the changes go: give one")
    start = ALWAYS.start if since is None else parse_moment(since)
    selections = selections_of(dataset, {n: v for n, v in ids.items() if v}, comma_items(periods))
    with reading(root := chosen_output(folder, output)) as opened:
        changes = Changes(opened, selections, start)
        for warning in changes.warnings():
            click.echo(printable(f"Warning: {warning}", 2000), err=True)
        notice = SYNTHETIC_NOTICE if opened.is_synthetic else None
        if to:
            from harvester.export.changes import export_changes

            count = export_changes(root, changes, to, excel_br, notice)
            click.echo(printable(f"Wrote {counted(count, 'row')} to {to}", 2000))
        elif as_json:
            _print_list(changes)
        elif _print_summary(changes) and notice:
            click.echo(notice)


def _print_list(changes: "Iterable[Change]") -> None:
    """A row to a line, as they come: a recontabilização can have millions."""
    import json
    import sys

    sys.stdout.write("[")
    for place, change in enumerate(changes):
        sys.stdout.write((",\n" if place else "") + json.dumps(vars(change)))
    sys.stdout.write("]\n")


def _print_summary(changes: "Changes") -> bool:
    if not (tallies := changes.tallies()):
        click.echo("No changes.")
        return False
    print_table(
        ("found", "dataset", "changed", "added", "withdrawn", "ids", "rows of"),
        (
            (minute(t.seen_at), t.dataset, t.changed, t.added, t.withdrawn, t.ids, t.days)
            for t in tallies
        ),
    )
    click.echo()
    for change in changes.latest(_ROWS_SHOWN):
        row = " ".join(str(part) for part in (change.dataset, change.id, change.time) if part)
        click.echo(printable(f"{row} {change.kind}: {change.difference}"))
        before, after = change.old_transaction_id or "none", change.new_transaction_id or "none"
        click.echo("  " + printable(f"transaction {before} -> {after}"))
    if (more := sum(tally.rows for tally in tallies) - _ROWS_SHOWN) > 0:
        click.echo(f"... and {counted(more, 'more row')}: --json lists them all.")
    return True
