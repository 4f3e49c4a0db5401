"""`harvester sandbox`."""

import http.client
import json
import ssl
import subprocess
import sys
from contextlib import closing
from datetime import date
from pathlib import Path
from urllib.parse import urlsplit

import pytest
from click.testing import CliRunner
from dotenv import dotenv_values

from harvester.cli.sandbox import command
from harvester.sandbox import Behaviour, Outage
from harvester.sandbox.switches import READERS, set_switch


def test_serves_with_the_settings_that_it_prints_until_terminated(tmp_path):
    env_file, folder = tmp_path / ".env", tmp_path / "it's a #folder"
    program = [sys.executable, "-c", "from harvester.cli.sandbox import command; command()"]
    options = ["--json", "--env-file", env_file, "--dir", folder]
    with subprocess.Popen(
        [*program, *options], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            settings = json.loads(process.stdout.readline())
            assert "synthetic" in process.stderr.readline()
            context = ssl.create_default_context(cafile=settings["CCEE_CA_BUNDLE"])
            context.load_cert_chain(folder / "sandbox-client.pem")
            address = urlsplit(settings["CCEE_URL"]).netloc
            with closing(http.client.HTTPSConnection(address, context=context)) as connection:
                connection.request("GET", "/_sandbox/arrivals")
                assert json.load(connection.getresponse())["requests"] == 0
        finally:
            process.terminate()
    assert dotenv_values(env_file) == settings
    assert process.returncode == (1 if sys.platform == "win32" else 0)


@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        (["--rate", "fast"], "such as 600/60"),
        (["--rate", "600/0"], "such as 600/60"),
        (["--latency", "nan"], "0 or more"),
        (["--switch", "max_id=1"], "did you mean max_ids?"),
        (["--switch", "outage=503:0:longs"], "0 or more"),
        (["--switch", "latin1"], "latin1=VALUE"),
        (["--switch", "max_page_size=0"], "1 or more"),
        (["--switch", "mishaps=3002,boom"], "cut_off"),
    ],
)
def test_bad_option_is_refused_with_a_remedy(options, remedy):
    result = CliRunner().invoke(command, options)
    assert result.exit_code == 2
    assert remedy in result.output


def test_env_file_is_never_overwritten(tmp_path):
    (tmp_path / ".env").write_text("MINE=1")
    result = CliRunner().invoke(command, ["--env-file", str(tmp_path / ".env")])
    assert (result.exit_code, (tmp_path / ".env").read_text()) == (2, "MINE=1")


def test_port_in_use_is_named(sandbox):
    result = CliRunner().invoke(command, ["--port", str(sandbox.port)])
    assert result.exit_code == 2
    assert f"port {sandbox.port}" in result.output


def test_switches_are_read_by_their_types():
    behaviour = Behaviour()
    for switch in [
        "quota=none",
        "outage=503:5:2",
        "bad_ids=7:4001",
        "stalled_points=SINTET3101-01:2024-03-01",
        "latin1=true",
        "excess-ids=ignore",
    ]:
        set_switch(behaviour, switch)
    assert behaviour == Behaviour(
        quota=None,
        outage=Outage("503", 5, 2),
        bad_ids={"7": "4001"},
        stalled_points={"SINTET3101-01": date(2024, 3, 1)},
        latin1=True,
        excess_ids="ignore",
    )


def test_outage_can_be_typed_in_seconds():
    behaviour = Behaviour()
    set_switch(behaviour, "outage=reset::1.5s")
    assert behaviour.outage == Outage("reset", seconds=1.5)


def test_every_switch_is_documented():
    page = (Path(__file__).parents[2] / "docs" / "sandbox.md").read_text(encoding="utf-8")
    assert [name for name in READERS if f"`{name}`" not in page] == []
