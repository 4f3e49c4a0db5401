"""The `harvester` command. Each subcommand is a module that imports its machinery when it runs."""

import gc
import io
import sys
from importlib import import_module
from typing import Any

import click

from harvester.errors import HarvesterError
from harvester.text import printable

_COMMANDS = (
    *("demo", "init", "check", "datasets", "plan", "run"),
    *("status", "changes", "export", "verify", "rebuild", "trace", "prune", "sandbox"),
)


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        command: click.Command = import_module(f"harvester.cli.{cmd_name}").command
        return command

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


class _WithoutPandas:
    """No command uses pandas, but pyarrow loads it wherever it is installed."""

    @staticmethod
    def find_spec(name: str, path: object = None, target: object = None) -> None:
        if name == "pandas":
            raise ModuleNotFoundError("the harvester command does not load pandas", name=name)


def main() -> None:
    sys.meta_path.insert(0, _WithoutPandas())
    # A console's code page may lack a character that CCEE sent.
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        cli(prog_name="harvester")
    finally:
        gc.freeze()  # Or the exit walks every object, which costs a small job a tenth of its time.
