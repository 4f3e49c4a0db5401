"""`harvester sandbox`: serve the stand-in for CCEE until interrupted."""

import json
import re
import signal
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    from harvester.sandbox import Behaviour

_LOGGED_ARRIVALS = 100_000


class CannotServe(click.ClickException):
    exit_code = 2


@click.command("sandbox")
@click.option("--port", type=click.IntRange(0, 65535), default=0, help="Default: any free port.")
@click.option(
    "--rate", default="600/60", metavar="N/SECONDS|none", show_default=True, help="Per service."
)
@click.option("--latency", default="0", metavar="SECONDS", help="Delay before each reply.")
@click.option(
    "--dir",
    "directory",
    type=click.Path(file_okay=False, path_type=Path),
    help="Folder for the certificates. Default: a temporary one.",
)
@click.option(
    "--env-file",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Also write the settings to this new file.",
)
@click.option("--json", "as_json", is_flag=True, help="Print the settings as one line of JSON.")
@click.option(
    "--switch",
    "switches",
    multiple=True,
    metavar="NAME=VALUE",
    help="Misbehave, as in mishap_rate=0.1 or max_page_size=99. May be repeated.",
)
def command(
    port: int,
    rate: str,
    latency: str,
    directory: Path | None,
    env_file: Path | None,
    as_json: bool,
    switches: tuple[str, ...],
) -> None:
    """Serve a synthetic CCEE on loopback, and print the settings that reach it."""
    from harvester.sandbox import Sandbox

    behaviour = _behaviour(rate, latency, switches)
    if env_file and env_file.exists():  # before a running sandbox's certificates are replaced
        raise CannotServe(f"{env_file} exists and is never overwritten: name another file")
    sandbox = Sandbox(
        behaviour, port=port, directory=directory, log_limit=_LOGGED_ARRIVALS, keep_bodies=False
    )
    with suppress(KeyboardInterrupt), ExitStack() as stack:
        previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
        stack.callback(signal.signal, signal.SIGTERM, previous)
        try:
            stack.enter_context(sandbox)
        except OSError as error:
            raise CannotServe(_why_not(error, port)) from None
        _announce(sandbox.settings(), env_file, as_json)
        while True:
            time.sleep(1)  # unlike a wait on a lock, Ctrl-C interrupts this on Windows too


def _behaviour(rate: str, latency: str, switches: tuple[str, ...]) -> "Behaviour":
    from harvester.sandbox import Behaviour
    from harvester.sandbox.switches import BadSwitch, set_switch

    behaviour = Behaviour()
    given = [("--rate", f"quota={rate}"), ("--latency", f"latency={latency}")]
    for option, switch in [*given, *(("--switch", switch) for switch in switches)]:
        try:
            set_switch(behaviour, switch)
        except BadSwitch as error:
            raise click.BadParameter(str(error), param_hint=option) from None
    return behaviour


def _why_not(error: OSError, port: int) -> str:
    if error.filename:
        return f"cannot write {error.filename}: {error.strerror}. Choose another --dir"
    return f"cannot listen on port {port}: {error.strerror}. Choose another --port, or leave it out"


def _env_line(name: str, value: str) -> str:
    if not re.fullmatch(r"[\w./:@+-]*", value):
        value = "'" + re.sub(r"(['\\])", r"\\\1", value) + "'"
    return f"{name}={value}\n"


def _announce(settings: dict[str, str], env_file: Path | None, as_json: bool) -> None:
    lines = "".join(_env_line(name, value) for name, value in settings.items())
    if env_file:
        try:
            with env_file.open("x", encoding="utf-8") as file:
                file.write(lines)
        except OSError as error:
            raise CannotServe(f"cannot write {env_file}: {error.strerror}") from None
    click.echo(json.dumps(settings) if as_json else lines.rstrip("\n"))
    click.echo(
        f"Serving on {settings['CCEE_URL']}. All of its data is synthetic: none comes from CCEE. "
        "Ctrl-C stops it.",
        err=True,
    )
