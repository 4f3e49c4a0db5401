"""Options and output that several commands share."""

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

from harvester.catalog.model import ID_LISTS

if TYPE_CHECKING:
    from rich.console import Console

    from harvester.store.opening import Place

F = TypeVar("F", bound=Callable[..., Any])


class _UserPath(click.Path):
    """No shell expands the `~` of `--output=~/data`, and a scheduler may use no shell at all."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        from harvester.job.files import argument_path

        return super().convert(argument_path(value, param.opts[0] if param else "path"), param, ctx)


class _PathOrUri(_UserPath):
    """A lake's URI stays text, since a path would lose one of its slashes."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        from harvester.objects.address import is_uri

        return (
            value
            if isinstance(value, str) and is_uri(value)
            else super().convert(value, param, ctx)
        )


Named = Path | str
"""An output as the user named it: a folder, or a lake's URI."""
PATH, _OUTPUT = _UserPath(path_type=Path), _PathOrUri(path_type=Path)
_ALSO = {"contracts": ("--contract", "--contratos"), "perfis": ("--perfil",)}

output_option = click.option(
    "--output", "-o", type=_OUTPUT, metavar="DIR", help="The output folder, or a lake's URI."
)
wait_option = click.option(
    "--wait",
    type=click.FloatRange(0, 10**7),
    default=0,
    metavar="SECONDS",
    help="If another run is using the output folder, wait this long for it.",
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
excel_br_option = click.option(
    "--excel-br", is_flag=True, help="CSV with semicolons, decimal commas and a BOM."
)


def job_options(command: F) -> F:
    """What `run` and `plan` both take."""
    for decorate in (
        json_option,
        click.option("--refresh-since", metavar="PERIOD", help="Ask again from this period on."),
        click.option("--refresh", is_flag=True, help="Ask for everything again."),
        output_option,
        click.argument("jobs", nargs=-1, required=True, metavar="JOB..."),
    ):
        command = decorate(command)
    return command


def folder_options(command: F) -> F:
    """`[DIR]` and `--output DIR`, which mean the same."""
    return click.argument("folder", required=False, type=_OUTPUT, metavar="[DIR]")(
        output_option(command)
    )


def filter_options(command: F) -> F:
    """`--periods` and the id lists, which `export` and `changes` both take."""
    for name, kind in reversed(ID_LISTS.items()):
        flags = (f"--{name.replace('_', '-')}", *_ALSO.get(name, ()))
        about = f"Only rows with one of these in {kind.column}."
        command = click.option(name, *flags, multiple=True, metavar="ID,...", help=about)(command)
    about = "Only rows that overlap these, as in 2023 or 2023-01..2023-06."
    flags = ("periods", "--periods", "--period")
    return click.option(*flags, multiple=True, metavar="PERIOD,...", help=about)(command)


def comma_items(values: tuple[str, ...]) -> list[str] | None:
    return [item.strip() for value in values for item in value.split(",")] or None


def chosen_output(folder: Named | None, output: Named | None) -> "Place":
    from harvester.lake.locate import existing_output

    if folder and output and folder != output:
        raise click.UsageError("DIR and --output name two different outputs: give one")
    return existing_output(folder or output)


def print_json(value: object) -> None:
    import json

    # ASCII only, so that no console or pipe can misread it.
    click.echo(json.dumps(value, default=str))


def console(stderr: bool = False) -> "Console":
    """One that prints text as it is, with no markup, and leaves wrapping lines to the terminal."""
    from rich.console import Console

    made = Console(stderr=stderr, markup=False, emoji=False, highlight=False, soft_wrap=True)
    if not made.is_terminal:
        made.width = 200
    return made


def print_table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Whole numbers are grouped and set to the right, as is any heading that starts with `>`."""
    from rich import box
    from rich.table import Table

    from harvester.text import printable

    body = list(rows)
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for place, heading in enumerate(headings):
        numeric = heading.startswith(">") or any(type(row[place]) is int for row in body)
        table.add_column(
            heading.lstrip(">"), justify="right" if numeric else "left", overflow="fold"
        )
    for row in body:
        table.add_row(*(f"{c:,}" if type(c) is int else printable(str(c), 2000) for c in row))
    out = console()
    with out.capture() as drawn:
        out.print(table, soft_wrap=False)
    click.echo("\n".join(line.rstrip() for line in drawn.get().splitlines()))
