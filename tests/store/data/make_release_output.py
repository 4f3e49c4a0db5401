"""Writes release-VERSION.zip: outputs and a lake, with what that release's commands said of them.

Run it in an empty folder, with a Python in which that release is installed:

    python make_release_output.py 0.1    # commit 9a79ee7
    python make_release_output.py 0.2    # commit 06abfac
"""

import json
import os
import shutil
import sqlite3
import subprocess
import sys
import time
import zipfile
from contextlib import closing
from datetime import UTC, date, datetime
from pathlib import Path

from harvester.sandbox import Sandbox

MONTHLY = "montantes_mensais"
BRISK = {"rate": {"requests": 100_000, "seconds": 1}, "retry": {"attempts": 2, "first_wait": 0.01}}
JOBS = {
    "amounts": {"datasets": [MONTHLY], "contracts": [1, 2], "periods": "2020..2021"},
    "others": {
        "periods": "2021-03-01..2021-03-02",
        "datasets": [
            {"montantes_modularizados": {"contracts": [1]}},
            {"contratos": {"perfis": [72001, 73001]}},
            {"parcelas_usina": {"ativos": [3103]}},
            {"parcelas_ativo": {"ativos": [3101], "codigos_mae": ["SINTUSINA3101"]}},
            {"medidas_finais": {"pontos": ["SINTET3101-01"]}},
        ],
    },
    "ativos": {"datasets": ["ativos"], "agentes": [510], "periods": "2021-03"},
    "failing": {
        "datasets": [MONTHLY, "ativos"],
        "contracts": [3],
        "agentes": [530],
        "periods": "2019",
    },
}
LATER_JOBS = {
    "reports": {
        "datasets": [{"resultados_relatorio": {"relatorios": ["SUM001"]}}],
        "agentes": [510],
        "periods": "2024-02",
    },
    "paged": {"datasets": [{MONTHLY: {"page_size": 5}}], "contracts": [4], "periods": "2018"},
    "more": {"datasets": [MONTHLY], "contracts": [2, 5], "periods": "2021"},
}


def harvester(*arguments, output="output/sandbox"):
    command = [sys.executable, "-m", "harvester", *arguments, "--output", output]
    return subprocess.run(command, capture_output=True, text=True).stdout


def moment():
    """Return a time that is over a second away from every commit."""
    time.sleep(1.1)
    now = datetime.now(UTC).isoformat()
    time.sleep(1.1)
    return now


def fill(sandbox, is_second_release):
    sandbox.behaviour.bad_ids = {3: "4001", 530: "4001"}
    sandbox.behaviour.contratos_vigencia = "periodo"
    harvester("run", "amounts.yaml", "others.yaml", "ativos.yaml")
    moments = [moment()]
    sandbox.market.restate(MONTHLY, 1, date(2021, 3, 1), value="9.5")
    sandbox.market.withdraw(MONTHLY, 2, date(2021, 4, 1))
    harvester("run", "amounts.yaml", "--refresh-since", "2021")
    if is_second_release:
        harvester("run", "reports.yaml")
        past = {}
        for each in (*moments, moment()):
            harvester("export", MONTHLY, "--as-of", each, "--to", "../past.csv")
            past[each] = Path("../past.csv").read_text(encoding="utf-8")
        Path("past.json").write_text(json.dumps(past))
        sandbox.behaviour.script = lambda arrival: "4001" if arrival.page == 3 else None
        harvester("run", "paged.yaml")
        sandbox.behaviour.script = None
    harvester("run", "failing.yaml", "--publish", "lake")


def publish_from_another_output(sandbox):
    """Keep what the release sends to a copy of the lake, once CCEE has restated another row."""
    shutil.copytree("lake", "../lake")
    sandbox.market.restate(MONTHLY, 2, date(2021, 7, 1), value="7.5")
    harvester("run", "more.yaml", "--publish", "../lake", output="../other")
    Path("sent later").mkdir()
    for name in (f"{MONTHLY}/ano=2021/part-0.parquet", "_harvester_lake.json"):
        shutil.copy(Path("../lake", name), "sent later")


def upgrade_the_first_releases_output():
    with zipfile.ZipFile(Path(__file__).with_name("release-0.1.zip")) as archive:
        archive.extractall("../first")
    shutil.move("../first/output/sandbox", "upgraded")
    harvester("run", "amounts.yaml", output="upgraded")
    for command in ("changes", "status"):
        Path(f"upgraded-{command}.json").write_text(harvester(command, "--json", output="upgraded"))


def tidy(private):
    """Remove the logs, and put a made-up folder in the place of this one."""
    shutil.rmtree(private / "logs")
    with closing(sqlite3.connect(private / "journal.sqlite", isolation_level=None)) as journal:
        names = journal.execute("SELECT name FROM sqlite_master WHERE type = 'table'").fetchall()
        for (table,) in names:
            for _, column, *_ in journal.execute(f"PRAGMA table_info({table})").fetchall():
                update = f'UPDATE {table} SET "{column}" = replace("{column}", ?1, ?2)'
                where = f'typeof("{column}") = \'text\' AND instr("{column}", ?1)'
                journal.execute(f"{update} WHERE {where}", (str(Path.cwd()), "/data"))
        journal.execute("VACUUM")


def main(release):
    is_second_release = release == "0.2"
    Path("kept").mkdir()
    os.chdir("kept")
    for name, job in (JOBS | LATER_JOBS if is_second_release else JOBS).items():
        Path(f"{name}.yaml").write_text(json.dumps(job | BRISK))
    with Sandbox() as sandbox:
        os.environ.update(sandbox.settings(), HARVESTER_STATE_DIR="../state")
        fill(sandbox, is_second_release)
        if is_second_release:
            upgrade_the_first_releases_output()
            publish_from_another_output(sandbox)
    for command in ("changes", "status"):
        Path(f"{command}.json").write_text(harvester(command, "--json"))
    for journal in list(Path().rglob("journal.sqlite")):
        tidy(journal.parent)
    shutil.make_archive(f"../release-{release}", "zip")


if __name__ == "__main__":
    main(sys.argv[1])
