"""Holds the product to the model, through any history. HISTORIES=2000 makes it a long search."""

import json
import os
import shutil
import time
from contextlib import suppress
from datetime import datetime
from uuid import uuid4

import pyarrow.parquet as pq
import pytest
from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

import harvester
from harvester.engine.stop import Stop
from harvester.store import batches, files
from harvester.timeline import DAY, ZONE, day_of
from tests.store.model import Model
from tests.store.world import FIRST, IDS, LAST, PROFILES, Register, Series, Snapshot, World, name_of
from tests.support.virtual import VirtualTime

HISTORIES = int(os.environ.get("HISTORIES", 6))
SEED = int(os.environ.get("SEED", 0))
START = datetime(2021, 5, 29, 12, tzinfo=ZONE).timestamp()
STEPS_OF_A_COMMIT = (
    "write.writer.PartitionWriter.stage",
    "write.commit.PendingCommit.commit",
    "write.events.EventLog.blocks",
    "files._replace",
)

some_ids = st.sampled_from([IDS, IDS, IDS[:2], IDS[:1], IDS[1:2], IDS[2:]])
months = st.integers(FIRST, LAST - 1)
jobs = st.fixed_dictionaries(
    {
        "profile": st.sampled_from([*PROFILES, PROFILES[0]]),
        "ids": some_ids,
        "period": st.sampled_from(["all", "all", "rolling"]) | st.tuples(months, months),
        "batch": st.integers(1, 3),
    }
)
revisions = st.tuples(
    st.sampled_from(["restate", "restate", "withdraw", "restore", "move", "hide", "empty"]),
    st.sampled_from(IDS),
    months,
    st.integers(2, 4),
)


class Killed(BaseException):
    pass


def die(*arguments):
    raise Killed


class Output(RuleBasedStateMachine):
    def __init__(self, desk, clock, kind):
        super().__init__()
        self.desk, self.clock, self.kind = desk, clock, kind
        self.home = desk.folder / uuid4().hex
        self.root, self.lake = self.home / "output", self.home / "lake"
        self.world = World(kind, {row.key: row for row in kind.rows()})
        self.model = Model(kind.partition)
        self.history, self.backup, self.published = [], None, None
        self.files_are_hurt = self.journal_is_hurt = False
        self.past_is_whole = True
        self.patch = pytest.MonkeyPatch()
        clock.skip(START - time.time())

    def teardown(self):
        self.patch.undo()
        shutil.rmtree(self.home, ignore_errors=True)

    # What a user sees.

    def held(self, root=None):
        return {key: row for key, (row, _) in self.stamped(root).items()}

    def stamped(self, root=None):
        found = [
            (self.kind.read(*list(row.values())[:-1]), row["_transaction_id"])
            for file in self.files(root)
            for row in pq.ParquetFile(file)
            .read([*self.kind.columns, "_transaction_id"])
            .to_pylist()
        ]
        assert len({row.key for row, _ in found}) == len(found), "a row is doubled"
        return {row.key: (row, transaction) for row, transaction in found}

    def files(self, root=None):
        return sorted(((root or self.root) / self.kind.dataset).rglob("*.parquet"))

    def contents(self):
        return {file: file.read_bytes() for file in self.files()}

    def read(self, **filters):
        table = harvester.read(self.kind.dataset, self.root, columns=self.kind.columns, **filters)
        return sorted(self.kind.read(*row.values()) for row in table.to_pylist())

    def command(self, *arguments):
        self.clock.skip(10)
        return self.desk.command(*arguments, "--output", self.root)

    def present(self):
        return {key: row for key, row in self.model.rows.items() if key not in self.model.lost}

    # Runs.

    def months_of(self, job):
        today = day_of(time.time())
        now = today.year * 12 + today.month - 1
        named = {"all": (FIRST, LAST - 1), "rolling": (now - 4, now)}
        first, last = sorted(named.get(job["period"], job["period"]))
        return first, last, self.kind.wanted(range(first, last + 1), now)

    def harvest(self, jobs, stop=None, stop_after=0, **options):
        def answer(request):
            if stop and len(self.world.heard) + 1 >= stop_after:
                stop.request()
            return self.world.answer(request)

        written = [
            self.desk.job(
                {self.kind.dataset: {"ids_per_request": job["batch"]}},
                periods="{}..{}".format(*map(name_of, self.months_of(job)[:2])),
                perfil=job["profile"],
                **{self.kind.by: list(job["ids"])},
            )
            for job in jobs
        ]
        self.desk.behaviour.script = answer
        self.clock.skip(10)
        return self.desk.run(written, stop, output=self.root, **options)

    def needs(self, jobs, refresh):
        today = day_of(time.time())
        return {
            cell
            for job in jobs
            for cell in self.model.needs(
                job["profile"], job["ids"], self.months_of(job)[2], today, refresh
            )
        }

    def judge(self, needs, result, accepted, in_one_go=True):
        """Holds what was asked and what is now held to the rules, and moves the model on."""
        model, heard, today = self.model, self.world.heard, day_of(time.time())
        asked = {(a.profile, id, month) for a in heard for id in a.ids for month in a.months}
        was_hurt = self.files_are_hurt or self.journal_is_hurt
        is_exact = model.is_exact and not was_hurt and in_one_go
        assert needs <= asked, "it did not ask for what was missing or owed"
        assert needs or not heard or not is_exact, "it asked for what it held"
        assert not model.unconfirmed(heard), "an empty answer was believed at once"
        after = model.after(heard, today)
        assert not model.not_followed_up(after, heard), "a contradiction was not followed up"

        doubted = any(failure.code == "withdrawal" for failure in result.failures)
        if model.is_exact:
            assert doubted == (model.is_too_much(after, heard) and not accepted)
        assert all(failure.code in ("withdrawal", "publish") for failure in result.failures)
        held = self.held()
        if doubted:
            going = [row for key, row in model.rows.items() if key not in after.rows]
            void = {(heard[0].profile, row.id, model.partition_of(row)) for row in going}
            named = {id for failure in result.failures for id in failure.ids}
            assert {row.id for row in going} <= named
            if not model.is_exact:
                # Rows of doubtful claims may have been about to go too.
                return self.start_afresh(going)
            after = model.after(heard, today, void)
            for profile, id, partition in void:
                for answer in (a for a in heard if id in a.ids and self.bears_on(a, partition)):
                    for cell in ((profile, id, month) for month in answer.months):
                        after.owed.add(cell)
                        after.fetched[cell] = model.fetched.get(cell)
        else:
            for place, id, emptied in model.emptied(heard):
                later = [a for a in heard[place:] if id in a.ids and a.months & emptied]
                if not any(row.id == id for answer in later for row in answer.rows):
                    after.recheck |= {(heard[place].profile, id, m): today for m in emptied}
        if is_exact:
            assert result.restatements == model.restatements(after, heard) or doubted
        self.move_on(after, held)
        self.world.heard, self.world.lies = [], 0
        return None

    def bears_on(self, answer, partition):
        rows = (row for row in self.kind.rows() if row.months & answer.months)
        return partition in map(self.kind.partition, rows)

    def start_afresh(self, kept):
        absent = {row.key for row in kept} - self.held().keys()
        assert absent <= self.model.lost | self.may_be_lost(self.model)
        assert not absent or "has lost" in self.command("verify").stdout
        shutil.rmtree(self.home)
        self.world.heard, self.world.lies = [], 0
        self.model, self.history = Model(self.kind.partition), []
        self.backup = self.published = None
        self.files_are_hurt = self.journal_is_hurt = False

    def may_be_lost(self, model):
        """Rows may be lost only to a hurt file, and only where their replies are gone."""
        return model.rows.keys() - model.archived if self.files_are_hurt else model.lost

    def move_on(self, after, held):
        absent, may_be_lost = after.rows.keys() - held.keys(), self.may_be_lost(after)
        after.drop({key for key in absent - may_be_lost if not after.sure[key]})
        absent = after.rows.keys() - held.keys()
        assert absent <= may_be_lost, "a row went that CCEE did not take away"
        assert held == {key: row for key, row in after.rows.items() if key not in absent}
        before = self.present()
        after.lost = set(absent)
        changed = {row for rows in (before, held) for row in rows.values()}
        changed -= set(before.values()) & set(held.values())
        if self.files_are_hurt:
            # A file that was restored was written anew, and which ones were is not known.
            for key, (sure, possible) in after.filed.items():
                if key in after.rows:
                    after.filed[key] = sure & after.sure[key], possible | after.possible[key]
            self.past_is_whole &= after.rows.keys() <= self.model.archived
        after.file({after.partition_of(row) for row in changed})
        self.model, self.files_are_hurt, self.journal_is_hurt = after, False, False
        self.clock.skip(1)
        if not absent:
            self.history.append((datetime.fromtimestamp(time.time(), ZONE), sorted(held.values())))

    @initialize(job=jobs, chunk_rows=st.sampled_from([1, batches.CHUNK_ROWS]))
    def first_run(self, job, chunk_rows):
        self.patch.setattr(batches, "CHUNK_ROWS", chunk_rows)
        self.run(job | {"period": "all"}, [], False, False, 0, False, 0)

    @rule(
        job=jobs,
        revised=st.lists(revisions, max_size=3),
        refresh=st.booleans(),
        accept=st.sampled_from([False, False, True]),
        lies=st.sampled_from([0, 0, 0, 1, 99]),
        publish=st.booleans(),
        days=st.sampled_from([0, 0, 1, 31]),
    )
    def run(self, job, revised, refresh, accept, lies, publish, days):
        self.revise(revised)
        self.clock.skip(days * DAY)
        hurt = self.files_are_hurt or self.journal_is_hurt
        before, contents = ({}, {}) if hurt else (self.stamped(), self.contents())
        # The lake, or an older file, may bring back what is lost, and then CCEE need not.
        lost, self.model.lost = self.model.lost, set() if publish or hurt else self.model.lost
        needs, self.model.lost, self.world.lies = self.needs([job], refresh), lost, lies
        lake = self.held(self.lake)

        result = self.harvest(
            [job],
            refresh=refresh,
            accept_withdrawals=accept,
            publish=str(self.lake) if publish else None,
        )

        after = self.stamped()
        assert all(
            after[k] == before[k] for k in after if k in before and after[k][0] == before[k][0]
        )
        if before and after == before:
            assert self.contents() == contents, "a run that changed no row rewrote a file"
        was_exact, self.model.is_exact = self.model.is_exact, self.model.is_exact and not lost
        self.judge(needs, result, accept)
        self.model.is_exact |= was_exact
        if result.complete and not lies:
            assert not self.needs([job], refresh=False), "the job is complete, and lacks rows"
        if publish and self.root.exists():
            self.check_lake(lake, result)

    @rule(job=jobs, revised=st.lists(revisions, min_size=1, max_size=3))
    def refresh(self, job, revised):
        self.run(job, revised, True, False, 0, False, 0)

    def check_lake(self, before, result):
        """Rules 5 and 9: a partition with lost rows stays as it was, and holds up no other."""
        stuck = {self.kind.partition(self.model.rows[key]) for key in self.model.lost}
        expected = {k: row for k, row in before.items() if self.kind.partition(row) in stuck}
        expected |= {
            k: row for k, row in self.held().items() if self.kind.partition(row) not in stuck
        }
        assert self.held(self.lake) == expected
        assert not stuck or result.exit_status == 1
        self.published = None if stuck else self.model.copy()

    def revise(self, revised):
        rows = self.world.rows
        for how, id, month, number in revised:
            own = [row for row in rows.values() if row.id == id and month in row.months]
            if how == "hide":
                self.world.hidden ^= {(PROFILES[number % 2], id)}
            elif how == "empty":
                rows.clear()
            elif how == "restore":
                self.world.hidden.clear()
                rows |= {row.key: row for row in self.kind.rows() if row.key not in rows}
            for row in own if how in ("restate", "withdraw", "move") else ():
                del rows[row.key]
                if how == "move" and isinstance(self.kind, Register):
                    row = row._replace(start=month)
                if how != "withdraw":
                    rows[row.key] = row._replace(value=number)

    @precondition(lambda self: self.is_sound())
    @rule(
        both=st.lists(jobs, min_size=1, max_size=2),
        revised=st.lists(revisions, max_size=2),
        how=st.integers(1, 3) | st.sampled_from(STEPS_OF_A_COMMIT),
        between=st.sampled_from([(), (), ("rebuild",), ("prune", "--all")]),
    )
    def interrupted_refresh(self, both, revised, how, between):
        """Rule 6."""
        self.revise(revised)
        needs, old = self.needs(both, refresh=True), self.held()
        options = {"refresh": True, "accept_withdrawals": True}
        with pytest.MonkeyPatch.context() as patch, suppress(Killed, BaseExceptionGroup):
            if isinstance(how, str):
                patch.setattr(f"harvester.store.{how}", die)
            self.harvest(both, Stop(), 99 if isinstance(how, str) else how, **options)
        assert all(row in (old.get(k), self.world.rows.get(k)) for k, row in self.held().items())
        if between:
            assert self.command(*between).exit_code == 0
        result = self.harvest(both, accept_withdrawals=True)
        was_exact, self.model.is_exact = self.model.is_exact, False
        self.judge(needs, result, accepted=True, in_one_go=False)
        # Its partitions may have been written at several moments, and its doubts at none.
        self.model.recheck.clear()
        self.model.filed |= {k: (set(), self.all_claims()) for k in self.model.rows}
        self.model.is_exact = was_exact and old.keys() <= self.model.rows.keys()
        if "prune" in between:
            self.model.archived.clear()

    def all_claims(self):
        return {(profile, month) for profile in PROFILES for month in range(FIRST - 9, LAST + 99)}

    @precondition(
        lambda self: isinstance(self.kind, Series) and not isinstance(self.kind, Register)
    )
    @precondition(lambda self: self.is_sound())
    @rule(job=jobs, value=st.integers(5, 7), year=st.integers(FIRST // 12, LAST // 12))
    def locked_file(self, job, value, year):
        """Rule 9."""
        job, replace = job | {"period": "all"}, files._replace
        self.world.rows |= {k: row._replace(value=value) for k, row in self.world.rows.items()}
        needs, locked = self.needs([job], refresh=True), f"ano={year}"

        def refuse(source, target):
            if locked in target.parts:
                raise PermissionError(13, "it is open")
            replace(source, target)

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(files, "_replace", refuse)
            self.harvest([job], refresh=True, accept_withdrawals=True)
        free = [r for a in self.world.heard for r in a.rows if r.start // 12 != year]
        assert set(free) <= set(self.held().values())
        self.judge(needs, self.harvest([job], accept_withdrawals=True), True, in_one_go=False)

    # Upkeep and accidents.

    @precondition(lambda self: (self.root / "_harvester").exists())
    @rule(arguments=st.sampled_from([("prune",), ("prune", "--all"), ("rebuild",)]))
    def upkeep(self, arguments):
        """Rule 7."""
        is_sound = not (self.files_are_hurt or self.journal_is_hurt)
        before = is_sound and (self.stamped(), self.command("changes", "--json").stdout)

        done = self.command(*arguments)

        self.move_on(self.model.copy(), self.held())
        assert done.exit_code == (arguments == ("rebuild",) and bool(self.model.lost))
        assert not before or before == (self.stamped(), self.command("changes", "--json").stdout)
        if "--all" in arguments:
            self.model.archived.clear()

    @precondition(lambda self: self.files() and not self.journal_is_hurt)
    @rule(which=st.integers(0, 5), older=st.booleans())
    def hurt_a_file(self, which, older):
        file = self.files()[which % len(self.files())]
        copy = self.home / "backup" / file.relative_to(self.root)
        if older and copy.exists():
            shutil.copy(copy, file)
        else:
            file.unlink()
        self.files_are_hurt = True

    @precondition(lambda self: self.root.exists())
    @precondition(lambda self: self.is_sound())
    @rule(how=st.sampled_from(["back up", "back up", "restore", "lose"]))
    def journal(self, how):
        backup = self.home / "backup"
        if how == "back up" or (how == "restore" and not self.backup):
            shutil.rmtree(backup, ignore_errors=True)
            shutil.copytree(self.root, backup)
            self.backup = self.model.copy()
            return
        shutil.rmtree(self.root / "_harvester")
        if how == "restore":
            shutil.copytree(backup / "_harvester", self.root / "_harvester")
        self.model.trust_files(self.backup if how == "restore" else None)
        self.journal_is_hurt, self.past_is_whole = True, False

    @precondition(lambda self: self.published)
    @rule(job=jobs)
    def new_machine(self, job):
        for folder in (self.root, self.home / "backup"):
            shutil.rmtree(folder, ignore_errors=True)
        self.model, self.history, self.backup = self.published, [], None
        self.model.archived = set()
        self.files_are_hurt, self.journal_is_hurt = False, True
        self.run(job, [], False, False, 0, True, 0)

    # Sequences that single steps would seldom make.

    @precondition(lambda self: self.is_sound() and self.files())
    @rule(job=jobs, revised=st.lists(revisions, min_size=1, max_size=3), files=st.booleans())
    def restore_a_backup(self, job, revised, files):
        job = job | {"period": "all", "ids": IDS}
        self.run(job, [], False, True, 0, False, 0)
        self.journal("back up")
        self.run(job, [*revised, ("withdraw", 1, FIRST, 2)], True, True, 0, False, 0)
        if files:
            self.hurt_a_file(0, older=True)
        else:
            self.journal("restore")
        self.upkeep(("rebuild",))

    @precondition(lambda self: self.is_sound() and self.files())
    @rule(job=jobs, which=st.integers(0, 5), publish=st.booleans())
    def lose_rows(self, job, which, publish):
        self.upkeep(("prune", "--all"))
        self.hurt_a_file(which, older=False)
        self.upkeep(("rebuild",))
        self.run(job, [], False, False, 0, publish, 0)

    @precondition(lambda self: self.is_sound())
    @rule(job=jobs, accept=st.booleans())
    def bad_day(self, job, accept):
        job = job | {"period": "all"}
        self.run(job, [("restore", 1, FIRST, 2)], True, True, 0, False, 0)
        self.run(job, [], True, accept, 99, False, 0)
        self.run(job, [], False, False, 0, False, 1)

    def is_sound(self):
        return not (self.files_are_hurt or self.journal_is_hurt or self.model.lost)

    @invariant()
    def readers_get_the_truth_or_an_error(self):
        if not self.root.exists():
            return
        is_sound = not (self.files_are_hurt or self.model.lost)
        try:
            assert self.read() == sorted(self.model.rows.values())
        except harvester.OutputError:
            assert not is_sound
        if self.model.lost and not self.files_are_hurt:
            assert "has lost" in self.command("verify").stdout
            assert json.loads(self.command("status", "--json").stdout)["datasets"][0]["lost_rows"]

    @invariant()
    def the_past_is_as_it_was(self):
        for moment, rows in self.history[-3:-1] + self.history[:1]:
            try:
                assert self.read(as_of=moment) == rows
            except harvester.OutputError:
                assert not self.past_is_whole or self.files_are_hurt or self.model.lost


@pytest.mark.parametrize("kind", [Series(), Register(), Snapshot()], ids=lambda k: type(k).__name__)
def test_any_history_keeps_the_rules(desk, monkeypatch, kind):
    monkeypatch.setenv("CCEE_URL", "http://127.0.0.1:1")
    clock = VirtualTime(desk.sandbox, monkeypatch)
    search = settings(
        max_examples=HISTORIES,
        stateful_step_count=8,
        deadline=None,
        database=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    run_state_machine_as_test(seed(SEED)(lambda: Output(desk, clock, kind)), settings=search)
