"""What the manual says of messages, options, names and figures, compared with the product."""

import ast
import dataclasses
import inspect
import json
import re
import shutil
from datetime import date, datetime
from functools import cache
from pathlib import Path

import click
import pytest

import harvester
from harvester.catalog import DATASETS
from harvester.cli import cli
from harvester.job.periods import parse_period
from harvester.store.journal.database import OLDEST_SQLITE
from harvester.store.journal.tables import FORMAT_VERSION
from harvester.timeline import ZONE
from tests.support.desk import HOURLY, MONTHLY
from tests.test_docs import PAGES, name_of, text_of

# A symptom may also quote these, which come from other programs.
NOT_OUR_WORDS = {"1,23457E+13", "Activate.ps1"}


@cache
def strings_in_the_source():
    """Return the text of every string but the docstrings, with the sandbox left out."""
    found, package = [], Path(harvester.__file__).parent
    for path in package.rglob("*.py"):
        if path.relative_to(package).parts[0] != "sandbox":
            nodes = list(ast.walk(ast.parse(text_of(path))))
            docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
            constants = (n for n in nodes if isinstance(n, ast.Constant) and n not in docstrings)
            found += [node.value for node in constants if isinstance(node.value, str)]
    return "\n".join(found)


@pytest.mark.parametrize("page", ["docs/troubleshooting.md", "docs/pt-BR/erros.md"])
def test_each_quoted_message_is_in_the_source(page):
    symptoms = "".join(re.findall(r"(?m)^\| (.*?) \|", text_of(page)))
    quotes = set(re.findall(r"`(.*?)`", symptoms)) - NOT_OUR_WORDS
    parts = [part.strip() for quote in quotes for part in quote.split("...")]
    assert len(quotes) > 20
    assert [part for part in parts if part not in strings_in_the_source()] == []


@cache
def options_of(name):
    context = click.Context(cli)
    command = cli.get_command(context, name)
    assert command, f"harvester has no command {name}"
    return {flag for parameter in command.get_params(context) for flag in parameter.opts}


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_each_command_that_a_page_shows_exists_with_its_options(page):
    shown = r"(?m)(?:^|`|\$ |bin/|\\|run: )harvester ([a-z]+)\b([^`\n|]*)"
    for name, rest in re.findall(shown, re.sub(r"(?m)^\| `another .*", "", text_of(page))):
        assert set(re.findall(r"--[a-z-]+", rest)) <= options_of(name), f"{name}{rest}"


def test_the_python_page_gives_the_real_arguments_and_fields():
    text = text_of("docs/python.md")
    signatures = re.findall(r"`(\w+)\(((?:job|dataset|database)[^`]*)\)`", text)
    assert {"run", "fetch", "load", "read", "totals", "partitions"} <= dict(signatures).keys()
    for name, arguments in signatures:
        real = inspect.signature(getattr(harvester, name)).parameters
        assert re.findall(r"(?:^|,)\s*\**(\w+)", arguments) == list(real)
    for result in (harvester.Result, harvester.DatasetResult, harvester.Failure, harvester.Hole):
        assert [f.name for f in dataclasses.fields(result) if f"`{f.name}`" not in text] == []


@pytest.mark.parametrize("page", ["docs/jobs.md", "docs/pt-BR/jobs.md"])
def test_each_way_to_write_a_period_is_accepted(page):
    section = re.search(r"(?s)\n## Per[ií]od.*?\n## ", text_of(page))[0]
    rows = "".join(re.findall(r"(?m)^\|.*", section))
    periods = [each for each in re.findall(r"`(.*?)`", rows) if not re.search(r"^\.|\{|N", each)]
    assert len(periods) > 10
    for period in periods:
        parse_period(period)


def test_the_numbers_that_the_manual_repeats_are_current():
    assert re.search(rf"all {len(DATASETS)}\sdatasets", text_of("README.md"))
    assert f"os {len(DATASETS)} datasets" in text_of("README.pt-BR.md")
    assert f"in format {FORMAT_VERSION}." in text_of("docs/upgrading.md")
    assert "SQLite {}.{} or later".format(*OLDEST_SQLITE) in text_of("docs/upkeep.md")


def test_the_estimates_of_the_performance_page_agree_with_plan(desk):
    page = text_of("docs/performance.md")
    stated = re.search(r"100 contracts, for a year .* About ([\d,]+) \| About (\d+) min", page)
    job = {"datasets": [HOURLY], "contracts": list(range(1, 101)), "periods": "2023"}
    plan = json.loads(desk.command("plan", desk.write(job), "--json").stdout)
    assert round(plan["requests"], -2) == int(stated[1].replace(",", ""))
    assert round(plan["seconds"] / 60) == int(stated[2])


def test_a_restored_backup_is_noticed_only_at_its_own_path(desk):
    job = desk.job(MONTHLY, contracts=[1], periods="2023")
    desk.run(job)
    shutil.copytree(desk.output, "backup")
    desk.market.withdraw(MONTHLY, 1, date(2023, 5, 1))
    desk.run(job, refresh=True)
    after_the_withdrawal = datetime.now(ZONE)

    shutil.rmtree(desk.output)
    shutil.copytree("backup", desk.output)

    with pytest.raises(harvester.OutputError, match="its past is unknown at that moment"):
        harvester.read(MONTHLY, as_of=after_the_withdrawal)
    assert len(harvester.read(MONTHLY, "backup", as_of=after_the_withdrawal)) == 12
