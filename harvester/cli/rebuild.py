"""`harvester rebuild`."""

import click

from harvester.cli.common import Named, chosen_output, console, folder_options
from harvester.errors import OutputError


@click.command()
@folder_options
def command(folder: Named | None, output: Named | None) -> None:
    """Write the Parquet files again from the archived replies, offline.

    A file whose checksum holds, and whose rows this release read, would come out the same, and
    is left alone.
    """
    from harvester.lake.locate import require_archive
    from harvester.store.journal.archive import DAMAGED_REPLY_REMEDY
    from harvester.store.layout import Layout
    from harvester.store.lost import losses
    from harvester.store.opening import writing
    from harvester.store.write.repair import repair
    from harvester.text import printable

    root, out = require_archive(chosen_output(folder, output), "rebuild"), console()
    if not Layout(root).journal.exists():
        raise OutputError(
            f"{root}: no journal to rebuild from: run the job again. Its rows are kept"
        )
    with writing(root) as opened:
        datasets = opened.datasets()
        repairs = repair(opened, datasets, rebuild=True)
        files = sum(len(opened.files.present(dataset)) for dataset in datasets)
        rows = sum(map(opened.files.row_count, datasets))
        troubles = [
            *repairs.blocked.values(),
            *(str(each) for d in datasets for each in losses(opened, d)),
        ]
        if damaged := opened.journal.damaged_replies():
            troubles.append(f"{len(damaged)} archived replies are damaged: {DAMAGED_REPLY_REMEDY}")
    for note in repairs.notes:
        out.print(printable(f"Note: {note}"), style="yellow")
    out.print(
        printable(
            f"Rebuilt {len(repairs.mended):,} of {files:,} partitions, and found the rest sound; "
            f"{root} holds {rows:,} rows."
        )
    )
    if troubles:
        raise OutputError("\n".join(troubles))
