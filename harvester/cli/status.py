"""`harvester status`."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import click

from harvester.cli.common import (
    PATH,
    Named,
    chosen_output,
    console,
    folder_options,
    json_option,
    print_json,
    print_table,
)
from harvester.text import abridged, byte_size, minute, printable

if TYPE_CHECKING:
    from harvester.status.survey import DatasetStatus, Survey
    from harvester.status.troubles import Trouble

_CASES_SHOWN = 20


@click.command()
@folder_options
@click.option(
    "--html",
    type=PATH,
    metavar="FILE",
    help="Also write a page with coverage grids and charts.",
)
@json_option
def command(folder: Named | None, output: Named | None, html: Path | None, as_json: bool) -> None:
    """Show whether anything is wrong, and what is held, empty, failed or missing."""
    from harvester.status.survey import survey
    from harvester.status.troubles import troubles_of
    from harvester.store.opening import reading

    with reading(chosen_output(folder, output)) as opened:
        found = survey(opened)
        if html:
            from harvester.status.page import write_page

            write_page(opened, found, html)
    troubles = troubles_of(found)
    if as_json:
        print_json(found.to_dict() | {"troubles": list(map(vars, troubles))})
        return
    _print_survey(found, troubles)
    if html:
        click.echo(printable(f"Status page: {html}", 2000))


def _print_survey(survey: "Survey", troubles: "list[Trouble]") -> None:
    from harvester.status.troubles import CALM
    from harvester.store.parquet import SYNTHETIC_NOTICE

    headings = ("dataset", "rows", "ids", "periods", ">size", "last confirmed", "failures")
    print_table(headings, map(_row, survey.datasets))
    out = console()
    out.print()
    for status in survey.datasets:
        if unsettled := "; ".join(_not_simply_held(status)):
            out.print(f"{status.dataset.name}: {unsettled}")
    for trouble in troubles:
        colour = "red" if trouble.is_grave else "yellow"
        out.print(f"{trouble.headline}. {trouble.remedy}", style=f"bold {colour}")
        for case in trouble.cases[:_CASES_SHOWN]:
            out.print("  " + printable(case, 2000), style=colour)
        if (more := len(trouble.cases) - _CASES_SHOWN) > 0:
            out.print(f"  ... and {more:,} more: --json lists them all.")
    if not troubles:
        out.print(CALM, style="green")
    out.print(printable(f"Files: {survey.output}", 2000))
    if survey.synthetic:
        out.print(SYNTHETIC_NOTICE, style="yellow")


def _row(status: "DatasetStatus") -> tuple[object, ...]:
    return (
        *(status.dataset.name, status.rows, status.ids, abridged(status.periods)),
        *(byte_size(status.size), minute(status.last_harvest or "never"), len(status.failures)),
    )


def _not_simply_held(status: "DatasetStatus") -> Iterator[str]:
    from harvester.status.grid import State
    from harvester.status.months import range_names

    for state in (State.LOST, State.FAILED, State.MISSING, State.PROVISIONAL, State.EMPTY):
        found = {
            requested_id: [month for month, cell in cells.items() if cell.state is state]
            for requested_id, cells in status.grid.items()
        }
        if months := {month for own in found.values() for month in own}:
            ids = [
                requested_id.id for requested_id, own in found.items() if own and requested_id.list
            ]
            whose = f" [{abridged(ids)}]" if ids else ""
            yield printable(f"{state} in {abridged(range_names(months))}{whose}")
