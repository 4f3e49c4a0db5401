"""Writes release-0.1.zip: an output and a lake, with what that release's commands said of them.

Run it in an empty folder, with a Python in which commit 9a79ee7 is installed.
"""

import json
import os
import shutil
import subprocess
import sys
from datetime import date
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


def harvester(*arguments):
    command = [sys.executable, "-m", "harvester", *arguments, "--output", "output/sandbox"]
    return subprocess.run(command, capture_output=True, text=True).stdout


def main():
    Path("kept").mkdir()
    os.chdir("kept")
    for name, job in JOBS.items():
        Path(f"{name}.yaml").write_text(json.dumps(job | BRISK))
    with Sandbox() as sandbox:
        os.environ.update(sandbox.settings(), HARVESTER_STATE_DIR="../state")
        sandbox.behaviour.bad_ids = {3: "4001", 530: "4001"}
        sandbox.behaviour.contratos_vigencia = "periodo"
        harvester("run", "amounts.yaml", "others.yaml", "ativos.yaml")
        sandbox.market.restate(MONTHLY, 1, date(2021, 3, 1), value="9.5")
        sandbox.market.withdraw(MONTHLY, 2, date(2021, 4, 1))
        harvester("run", "amounts.yaml", "--refresh-since", "2021")
        harvester("run", "failing.yaml", "--publish", "lake")
    for command in ("changes", "status"):
        Path(f"{command}.json").write_text(harvester(command, "--json"))
    shutil.rmtree("output/sandbox/_harvester/logs")
    shutil.make_archive("../release-0.1", "zip")


if __name__ == "__main__":
    main()
