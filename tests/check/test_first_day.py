"""A newcomer's first day, where the service has each unknown the other way from our defaults."""

import shutil
from datetime import date, datetime

import pytest
from ruamel.yaml import YAML

from tests.support.desk import HOURLY
from tests.support.truth import assert_holds_truth

POINT = "SINTET3102-01"
DAYS = date(2021, 2, 28), date(2021, 3, 2)
OTHER_WAY = {
    "hour_label": "end",
    "nao_validados": "also",
    "fim_inclusive": True,
    "parcelas_at_inicio": True,
    "contratos_need_tipos": True,
    "max_page_size": 50,
    "max_ids": 2,
    "excess_ids": "ignore",
}


def test_the_probes_settings_lead_to_right_data(desk):
    truth = desk.market.truth("medidas_finais", [POINT], *DAYS)
    for name, value in OTHER_WAY.items():
        setattr(desk.behaviour, name, value)
    entries = {HOURLY: {}, "medidas_finais": {}, "contratos": {}}
    keys = {"contracts": [1, 2, 3], "pontos": POINT, "periods": "2021-02-28..2021-03-01"}

    said = desk.command("check", desk.write(desk.job(*entries, **keys)), "--probe").stdout
    for entry in YAML(typ="safe").load(said.partition("`datasets:`.")[2].partition("\n\n")[0]):
        entries |= entry
    desk.write(desk.job(*({name: own} for name, own in entries.items()), **keys))

    assert [desk.command(*step).exit_code for step in (("run", "job.yaml"), ("verify",))] == [0, 0]
    assert entries[HOURLY] == {"page_size": 50, "ids_per_request": 2}
    assert_holds_truth(desk, [1, 2, 3], *DAYS)
    assert [(r["intervalo_inicio"], r["consumo_ativo"]) for r in desk.rows("medidas_finais")] == [
        (datetime.fromisoformat(r["periodo"]["fim"]), float(r["consumoAtivo"])) for r in truth
    ]


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("~/ccee", "home/ccee"),
        ("~ninguem", "~ninguem"),
        pytest.param("a:b ?#%", "a:b ?#%", marks=pytest.mark.posix),
    ],
)
def test_paths_in_a_job_and_in_settings_may_have_a_tilde_or_a_colon(
    desk, monkeypatch, typed, meant
):
    folder = desk.folder / meant
    folder.mkdir(parents=True)
    shutil.copy(desk.sandbox.certificates.pfx, folder / "a.pfx")
    (folder / "ids.txt").write_text("1\n")
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(desk.folder / "home"))
    monkeypatch.setenv("CCEE_CERTIFICATE", f"{typed}/a.pfx")
    monkeypatch.setenv("HARVESTER_STATE_DIR", f"{typed}/state")
    monkeypatch.setenv("HARVESTER_PUBLISH", f"{typed}/lake")
    keys = {"contracts": {"file": f"{typed}/ids.txt"}, "output": f"{typed}/out", "periods": "2021"}

    done = desk.command("run", desk.write(desk.job("montantes_anuais", **keys)))

    assert (done.exit_code, desk.command("init", typed).exit_code) == (0, 0), done.output
    assert {"state", "job.yaml"} <= {path.name for path in folder.iterdir()}
    assert {path.relative_to(folder).parts[0] for path in folder.glob("*/montantes*")} == {
        "lake",
        "out",
    }
