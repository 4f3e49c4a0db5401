"""`harvester demo`."""

import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import click

from harvester.cli.common import Named, json_option, output_option, print_json, print_table
from harvester.result import Result
from harvester.text import counted, duration, printable_lines


@click.command()
@output_option
@json_option
def command(output: Named | None, as_json: bool) -> None:
    """Harvest a synthetic market from the built-in sandbox."""
    from importlib.resources import as_file, files

    from harvester.cli.running import print_summary, run_watched
    from harvester.job.loader import load_job
    from harvester.plan.options import Options
    from harvester.settings.values import Settings

    with as_file(files("harvester.cli") / "demo.yaml") as path:
        job = load_job(path)
    # Blank settings: the demo must not reach the user's server or lake.
    result = run_watched([job], Options(Settings(), output, sandbox_faults=True), log_lines=False)
    is_folder = isinstance(result.output, Path) and not result.interrupted
    page = _status_page(Path(result.output)) if is_folder else None
    if as_json:
        print_json(result.to_dict() | {"status_page": page})
    elif result.complete:
        _print_short_summary(result, page)
    else:
        print_summary(result)
    raise SystemExit(result.exit_status)


def _print_short_summary(result: Result, page: Path | None) -> None:
    from harvester.store.parquet import SYNTHETIC_NOTICE

    print_table(("dataset", "rows"), ((each.dataset, each.rows_held) for each in result.datasets))
    rows = counted(sum(each.rows_held for each in result.datasets), "row")
    datasets = counted(len(result.datasets), "dataset")
    program, output = _program(), f"--output {_quoted(str(result.output))}"
    lines = [
        "",
        f"Complete: {rows} in {datasets}, in {duration(result.seconds)}.",
        SYNTHETIC_NOTICE,
        f"Files: {result.output}",
        *([f"Status page: {page}"] if page else []),
        "",
        "Next, see what is held, add up energy by month, or start a job of your own:",
        f"  {program} status {output}",
        f"  {program} totals montantes_modularizados --by month {output}",
        f"  {program} init",
    ]
    click.echo(printable_lines("\n".join(lines)))


def _program() -> str:
    """Return the command as the user can type it, also if its venv is not active."""
    is_off_path = Path(sys.argv[0]).stem == "harvester" and not shutil.which("harvester")
    return _quoted(sys.argv[0]) if is_off_path else "harvester"


def _quoted(text: str) -> str:
    if sys.platform == "win32":
        return subprocess.list2cmdline([text])
    return shlex.quote(text)


def _status_page(root: Path) -> Path:
    from harvester.status.page import write_page
    from harvester.status.survey import survey
    from harvester.store.opening import reading

    path = root / "status.html"
    with reading(root) as output:
        write_page(output, survey(output), path)
    return path
