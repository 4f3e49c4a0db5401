"""Two outputs that harvest apart, and share one lake. HISTORIES=100 makes it a long search."""

import os
import random
import shutil
import time
from datetime import datetime

import pyarrow.parquet as pq
import pytest

from harvester.timeline import ZONE
from tests.store.world import FIRST, IDS, PROFILES, Register, Series, Snapshot, World, name_of
from tests.support.desk import HOURLY
from tests.support.virtual import VirtualTime

HISTORIES = int(os.environ.get("HISTORIES", 2))
KINDS = pytest.mark.parametrize(
    "kind", [Series(), Register(), Snapshot()], ids=lambda kind: type(kind).__name__
)
MONTH = FIRST + 10


class Outputs:
    def __init__(self, desk, monkeypatch, kind):
        monkeypatch.setenv("CCEE_URL", "http://127.0.0.1:1")
        self.desk, self.kind, self.clock = desk, kind, VirtualTime(desk.sandbox, monkeypatch)
        self.clock.skip(datetime(2023, 5, 1, 3, tzinfo=ZONE).timestamp() - time.time())
        self.world = World(kind, {row.key: row for row in kind.rows()})
        desk.behaviour.script = self.world.answer

    def run(
        self, name, publish=False, ids=IDS, months=(MONTH, MONTH), perfil=PROFILES[0], **options
    ):
        self.clock.skip(10)
        periods = "{}..{}".format(*map(name_of, months))
        job = self.desk.job(
            self.kind.dataset, periods=periods, perfil=perfil, **{self.kind.by: list(ids)}
        )
        lake = "lake" if publish else None
        result = self.desk.run(job, output=self.desk.folder / name, publish=lake, **options)
        assert result.complete, result.failures
        return result

    def held(self, name):
        files = (self.desk.folder / name / self.kind.dataset).rglob("*.parquet")
        rows = (row for f in files for row in pq.ParquetFile(f).read(self.kind.columns).to_pylist())
        return sorted(self.kind.read(*row.values()) for row in rows)

    def truth(self):
        return sorted(row for row in self.world.rows.values() if MONTH in row.months)

    def revise(self, how, id=2, value=2):
        rows = self.world.rows
        for row in [row for row in rows.values() if row.id == id and MONTH in row.months]:
            del rows[row.key]
            if how == "move" and isinstance(self.kind, Register):
                row = row._replace(start=FIRST + 8 + value % 3)
            if how != "withdraw":
                rows[row.key] = row._replace(value=value)


@pytest.fixture
def outputs(desk, monkeypatch, kind):
    return Outputs(desk, monkeypatch, kind)


@KINDS
@pytest.mark.parametrize("how", ["withdraw", "move"])
@pytest.mark.parametrize("first", ["stale", "current"])
def test_an_older_harvest_brings_nothing_back(outputs, how, first):
    outputs.run("stale")
    outputs.run("current")
    outputs.revise(how)
    outputs.run("current", refresh=True)

    outputs.run(first, publish=True)
    second = "stale" if first == "current" else "current"
    outputs.run(second, publish=True, ids=[1], months=(FIRST + 9, FIRST + 9))

    assert [row for row in outputs.held("lake") if MONTH in row.months] == outputs.truth()


@KINDS
@pytest.mark.parametrize("perfil", PROFILES)
def test_a_value_that_came_back_outlasts_the_one_between(outputs, perfil):
    outputs.run("a", publish=True)
    outputs.revise("restate", value=2)
    outputs.run("b", perfil=perfil)
    outputs.revise("restate", value=1)
    outputs.run("a", publish=True, refresh=True)

    outputs.run("b", publish=True, perfil=perfil)

    assert outputs.held("lake") == outputs.held("b") == outputs.truth()


@KINDS
def test_an_emptied_file_still_knows_what_went_once_the_journal_is_lost(outputs, desk):
    outputs.run("a", publish=True)
    outputs.world.rows.clear()
    outputs.run("a", refresh=True)
    shutil.rmtree(desk.folder / "a" / "_harvester")

    outputs.run("a", publish=True, ids=[3])

    assert outputs.held("lake") == outputs.held("a") == []


@KINDS
def test_a_row_that_came_back_outlasts_its_withdrawal(outputs):
    outputs.run("a", publish=True)
    outputs.run("b", publish=True)
    outputs.revise("withdraw")
    outputs.run("a", publish=True, refresh=True)
    outputs.world.rows = {row.key: row for row in outputs.kind.rows()}
    outputs.run("b", refresh=True)

    outputs.run("b", publish=True, ids=[3])

    assert outputs.held("lake") == outputs.held("b") == outputs.truth()


@pytest.mark.parametrize("kind", [Register()])
@pytest.mark.parametrize("order", ["ab", "ba"])
def test_a_corrected_vigencia_of_another_period_does_not_double(outputs, order):
    months = {"a": (MONTH, MONTH), "b": (MONTH + 3, MONTH + 3)}
    outputs.run("a", months=months["a"])
    outputs.revise("move")
    outputs.run("b", months=months["b"])

    for name in order:
        outputs.run(name, publish=True, months=months[name])

    assert outputs.held("lake") == outputs.truth()


@pytest.mark.parametrize("order", [1, -1])
def test_a_corrected_vigencia_of_another_id_list_does_not_double(desk, order):
    lists = {"a": {"ativos": 3103}, "b": {"parcelas": 41031}}

    def run(name, **options):
        job = desk.job("parcelas_usina", periods="2020", **lists[name])
        assert desk.run(job, output=desk.folder / name, **options).complete

    run("a")
    later = {"vigencia/inicio": "2016-07-01T00:00:00-03:00"}
    desk.market.restate("parcelas_usina", 3103, changes=later)
    run("b")

    for name in "ab"[::order]:
        run(name, publish="lake")

    starts = pq.read_table("lake/parcelas_usina")["vigencia_inicio"].to_pylist()
    assert [start.year for start in starts] == [2016]


def test_a_deletion_that_ccee_refuses_to_confirm_fails_one_run_and_keeps_the_rows(desk):
    client = desk.job(contracts=620002, periods="2021-03-01", perfil=72001)
    own = desk.job(contracts=610001, periods="2021-03-01")
    desk.run([client, own], publish="lake")
    desk.market.withdraw(HOURLY, 620002, datetime(2021, 3, 1, 5, tzinfo=ZONE))
    desk.run(client, output=desk.folder / "other")
    desk.market.profiles = tuple(each for each in desk.market.profiles if each != 72001)

    runs = [desk.run(own, output=desk.folder / "other", publish="lake") for _ in range(2)]

    assert [each.exit_status for each in runs] == [1, 0]
    assert len(pq.read_table(f"lake/{HOURLY}")) == 48
    assert "620002" in desk.command("status", "other").stdout


@KINDS
def test_outputs_that_agree_ask_for_nothing_more(outputs):
    outputs.run("b", ids=[1, 2])
    outputs.run("a", publish=True, ids=[2, 3])

    assert outputs.run("b", publish=True, ids=[1, 2]).requests == 0
    assert outputs.held("lake") == outputs.truth()


@KINDS
def test_a_confirmed_withdrawal_is_applied_with_no_request(outputs):
    outputs.run("b")
    outputs.run("a", publish=True)
    outputs.revise("withdraw")
    outputs.run("a", publish=True, refresh=True)

    assert outputs.run("b", publish=True).requests == 0
    assert outputs.held("lake") == outputs.held("b") == outputs.truth()


@KINDS
@pytest.mark.parametrize("first", ["right", "misled"])
def test_a_false_no_data_to_a_new_output_empties_nothing(outputs, first):
    outputs.run("right")
    outputs.world.lies = 99
    outputs.run("misled")
    outputs.world.lies = 0

    outputs.run(first, publish=True)
    second = outputs.run("misled" if first == "right" else "right", publish=True, ids=[1])

    assert (second.requests > 0, second.restatements) == (True, 0)
    assert outputs.held("lake") == outputs.truth() != []


@pytest.mark.parametrize("kind", [Register()])
def test_a_register_in_doubt_waits_for_a_job_of_its_dataset(outputs, desk):
    outputs.run("b")
    outputs.revise("move")
    outputs.run("a", publish=True)

    other = desk.job("montantes_mensais", contracts=[99], periods="2021")
    desk.behaviour.script = None
    (failure,) = desk.run(other, output=desk.folder / "b", publish="lake").failures
    desk.behaviour.script = outputs.world.answer

    assert "run any job for montantes_medios" in failure.message
    assert "disagree on rows of 1 id(s)" in desk.command("verify", "b").stdout
    assert outputs.held("lake") == outputs.truth()
    outputs.run("b", publish=True)
    assert outputs.held("lake") == outputs.held("b") == outputs.truth()


@KINDS
@pytest.mark.parametrize("seed", range(HISTORIES))
def test_after_any_history_the_latest_answers_stand_everywhere(outputs, seed):
    draw = random.Random(seed)
    for _ in range(draw.randint(2, 6)):
        if draw.random() < 0.15:
            outputs.world.rows = {row.key: row for row in outputs.kind.rows()}
        how = draw.choice(["restate", "withdraw", "move"])
        outputs.revise(how, draw.choice(IDS), draw.randint(1, 3))
        publish, refresh = draw.random() < 0.4, draw.random() < 0.7
        outputs.run(draw.choice("ab"), publish, draw.choice([IDS, IDS[:2]]), refresh=refresh)
    outputs.run(draw.choice("ab"), draw.random() < 0.5, refresh=True)

    for name in draw.choice(["abab", "baba"]):
        outputs.run(name, publish=True, ids=[3])

    assert outputs.held("lake") == outputs.held("a") == outputs.held("b") == outputs.truth()
