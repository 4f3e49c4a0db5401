"""`harvester rebuild`."""

from pathlib import Path

import click

from harvester.cli.common import chosen_output, console, folder_options
from harvester.errors import OutputError


@click.command()
@folder_options
def command(folder: Path | None, output: Path | None) -> None:
    """Write the Parquet files again from the archived replies, offline."""
    from harvester.store.layout import Layout
    from harvester.store.output import writing
    from harvester.store.repair import rebuild
    from harvester.text import printable

    root, out = chosen_output(folder, output), console()
    if not Layout(root).journal.exists():
        raise OutputError(
            f"{root}: no journal to rebuild from: run the job again. Its rows are kept"
        )
    with writing(root) as opened:
        repairs = rebuild(opened)
        rows = sum(map(opened.files.row_count, opened.datasets()))
    for note in repairs.notes:
        out.print(printable(f"Note: {note}"), style="yellow")
    out.print(f"Rebuilt {len(repairs.written):,} partitions; {root} holds {rows:,} rows.")
    if repairs.unrestored:
        raise OutputError(
            f"{len(repairs.unrestored)} partition(s) are incomplete: run the job again"
        )
