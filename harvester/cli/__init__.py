"""The `harvester` command. Each subcommand is a module that imports its machinery when it runs."""

from importlib import import_module
from typing import Any

import click

from harvester.cli.process import set_up_process
from harvester.errors import HarvesterError
from harvester.text import printable

_GROUPS = {
    "Get started": ("demo", "init", "check", "datasets", "sandbox"),
    "Download": ("fetch", "plan", "run"),
    "Use the data": ("export", "totals", "load"),
    "Watch a feed": ("status", "changes", "trace"),
    "Maintain an output": ("verify", "rebuild", "prune", "drop"),
}
_COMMANDS = [name for names in _GROUPS.values() for name in names]


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        command: click.Command = import_module(f"harvester.cli.{cmd_name}").command
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        width = max(map(len, _COMMANDS))
        for title, names in _GROUPS.items():
            commands = {name: self.get_command(ctx, name) for name in names}
            with formatter.section(title):
                formatter.write_dl(
                    [(n.ljust(width), c.get_short_help_str(200)) for n, c in commands.items() if c]
                )

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except HarvesterError as error:
            for line in str(error).splitlines():
                click.echo(printable(line, 2000), err=True)
            ctx.exit(error.exit_status)
        except KeyboardInterrupt:
            ctx.exit(130)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="ccee-harvester")
def cli() -> None:
    """Harvest CCEE's services into complete, partitioned Parquet.

    Exit status: 0 complete; 1 incomplete; 2 bad job, option or setting; 3 access refused or
    host unreachable; 130 interrupted.
    """


def main() -> None:
    set_up_process()
    cli(prog_name="harvester")
