"""`harvester verify`."""

import click

from harvester.cli.common import (
    Named,
    chosen_output,
    console,
    folder_options,
    json_option,
    print_json,
)


@click.command()
@folder_options
@json_option
def command(folder: Named | None, output: Named | None, as_json: bool) -> None:
    """Check the files against the journal, the calendar and each other, offline."""
    from harvester.store.opening import reading
    from harvester.store.read.verify import verify
    from harvester.text import counted, printable

    with reading(chosen_output(folder, output)) as opened:
        verdict = verify(opened)
    if as_json:
        print_json(verdict.to_dict())
    else:
        out = console()
        for note in verdict.notes:
            out.print(printable(f"Note: {note}"), style="yellow")
        for fault in verdict.faults:
            out.print(printable(f"Fault: {fault}", 2000), style="red")
        if verdict.compared:
            out.print(f"Compared {counted(verdict.compared, 'value')} with another dataset's.")
        found = f"{len(verdict.faults)} fault(s)" if verdict.faults else "no fault"
        out.print(
            f"Checked {verdict.rows:,} rows in {verdict.files:,} files: {found}.", style="bold"
        )
    raise SystemExit(1 if verdict.faults else 0)
