"""Holds the product to the model, through any history. HISTORIES=700 makes it a long search.

Beside the kept output runs a stateless twin. It starts each run from an empty folder and a lake,
and must agree with the kept output in its rows, its requests, its changes and its past.
"""

import json
import os
import shutil
import time
from contextlib import suppress
from copy import deepcopy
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
from harvester.lake.publishing import Lakes
from harvester.objects.address import address_of
from harvester.store import batches, files
from harvester.store.opening import writing
from harvester.timeline import DAY, ZONE, day_of
from tests.store.model import Model
from tests.store.world import FIRST, IDS, LAST, PROFILES, Register, Series, Snapshot, World, name_of
from tests.support.virtual import VirtualTime

HISTORIES = int(os.environ.get("HISTORIES", 3))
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


def cells_in(heard):
    return {(a.profile, id, month) for a in heard for id in a.ids for month in a.months}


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
        self.past_is_whole, self.may_ask_more = True, False
        self.twin, self.twin_is_level, self.twin_uses_uri = self.home / "twin", True, True
        self.fetched_in_lake = {}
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

    def read(self, root=None, **filters):
        table = harvester.read(
            self.kind.dataset, root or self.root, columns=self.kind.columns, **filters
        )
        return sorted(self.kind.read(*row.values()) for row in table.to_pylist())

    def command(self, *arguments):
        self.clock.skip(10)
        return self.desk.command(*arguments, "--output", self.root)

    def changes(self, root):
        listed = json.loads(self.desk.command("changes", "--json", "--output", root).stdout)
        return [[each[name] for name in ("kind", "key", "old", "new")] for each in listed]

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
        return self.desk.run(written, stop, **{"output": self.root, **options})

    def harvest_with_twin(self, job, publish=None, **options):
        """Rule 10: the twin hears the same CCEE, and must do just the same."""
        if self.is_sound() and not self.twin_is_level:
            shutil.rmtree(self.twin, ignore_errors=True)
            with writing(self.root) as output:
                assert not Lakes(output, address_of(str(self.twin))).publish()
            self.twin_is_level = True
        # Once the kept output has had an accident, its own lake can tell it things too.
        self.twin_is_level &= self.is_sound() and not (publish and not self.model.is_exact)
        world = deepcopy(self.world)
        result = self.harvest([job], publish=publish, **options)
        if not self.twin_is_level:
            return result
        self.world, world = world, self.world
        fresh = {"output": self.home / uuid4().hex, "publish": str(self.twin)}
        place = {"output": self.twin.as_uri()} if self.twin_uses_uri else fresh
        twins = self.harvest([job], **place, **options)
        self.world, world = world, self.world
        assert cells_in(world.heard) == cells_in(self.world.heard), (
            "the twin asked for other things"
        )
        assert (twins.exit_status, twins.restatements) == (result.exit_status, result.restatements)
        assert self.held(self.twin) == self.held(), "the twin has other rows"
        return result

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
        asked = cells_in(heard)
        was_hurt = self.files_are_hurt or self.journal_is_hurt
        is_exact = model.is_exact and not was_hurt and in_one_go
        assert needs <= asked, "it did not ask for what was missing or owed"
        assert needs or not heard or not is_exact or self.may_ask_more, "it asked for what it held"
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
            # An answer that some partition withheld is held in none, and its doubts are not known.
            self.may_ask_more = True
        else:
            after.recheck |= dict.fromkeys(model.withdrawn_cells(after), today)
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
        self.fetched_in_lake, self.twin_is_level = {}, True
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

    @initialize(
        job=jobs, chunk_rows=st.sampled_from([batches.CHUNK_ROWS] * 3 + [1]), uri=st.booleans()
    )
    def first_run(self, job, chunk_rows, uri):
        self.twin_uses_uri, self.clock.sends_date = uri, True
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
        if publish:  # A journal that was lost or restored learns from the lake what was fetched.
            for cell, day in self.fetched_in_lake.items():
                self.model.fetched[cell] = max(day, self.model.fetched.get(cell) or day)
            self.model.recheck = self.model.recheck if self.model.is_exact else {}
            self.model.owed = self.model.owed if self.model.is_exact else set()
        # The lake, or an older file, may bring back what is lost, and then CCEE need not.
        lost, self.model.lost = self.model.lost, set() if publish or hurt else self.model.lost
        needs, self.model.lost, self.world.lies = self.needs([job], refresh), lost, lies
        lake = self.held(self.lake)

        result = self.harvest_with_twin(
            job,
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
        self.fetched_in_lake = {cell: day for cell, day in self.model.fetched.items() if day}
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
        self.twin_is_level, self.may_ask_more = False, True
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
        self.twin_is_level = False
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
        self.files_are_hurt, self.twin_is_level = True, False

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
        self.journal_is_hurt, self.past_is_whole, self.twin_is_level = True, False, False

    @precondition(lambda self: self.is_sound() and self.root.exists())
    @rule(job=jobs, next_job=jobs, revised=st.lists(revisions, max_size=2))
    def new_machine(self, job, next_job, revised):
        """Rule 10: an empty folder carries on from the lake, with the whole past."""
        self.run(job, [], False, True, 0, True, 0)
        for folder in (self.root, self.home / "backup"):
            shutil.rmtree(folder, ignore_errors=True)
        if not self.past_is_whole:
            # The lake dates by their arrival the commits that it had to merge with its own.
            self.history.clear()
        self.backup, self.model.archived = None, set()
        self.twin_is_level, self.journal_is_hurt = False, True
        self.model.is_exact, was_exact = False, self.model.is_exact
        needs = self.needs([job], refresh=False)
        self.run(job, [], False, True, 0, True, 0)
        assert needs or self.may_ask_more or not was_exact or not self.desk.sandbox.requests
        self.model.archived = set()
        self.run(next_job, revised, True, True, 0, True, 0)

    @precondition(lambda self: self.is_sound() and self.root.exists())
    @rule(job=jobs, revised=st.lists(revisions, min_size=1, max_size=2), has_lake=st.booleans())
    def restore_everything(self, job, revised, has_lake):
        """Rule 12: the whole folder goes back to a backup, which a lake may bring up to date."""
        job, backup = job | {"period": "all", "ids": IDS}, self.home / "whole backup"
        self.run(job, [("restore", 1, FIRST, 2)], True, True, 0, has_lake, 0)
        shutil.copytree(self.root, backup)
        then = self.model.copy()
        self.run(job, [*revised, ("restate", 1, FIRST, 9)], True, True, 0, has_lake, 1)
        self.clock.skip(10)
        shutil.rmtree(self.root)
        backup.rename(self.root)
        self.twin_is_level = self.past_is_whole = False
        self.backup = None
        shutil.rmtree(self.home / "backup", ignore_errors=True)
        self.the_past_is_as_it_was()
        if has_lake:
            self.model.archived, self.journal_is_hurt = set(), True
            self.run(job, [], False, True, 0, True, 0)
            self.model.archived = set()
        else:
            self.model = then

    @precondition(lambda self: self.is_sound() and self.root.exists())
    @rule(
        job=jobs,
        revised=st.lists(revisions, min_size=1, max_size=2),
        error=st.sampled_from([60, DAY, 365 * DAY]),
        sign=st.sampled_from([1, -1]),
        has_date=st.booleans(),
        times=st.integers(1, 2),
    )
    def wrong_clock(self, job, revised, error, sign, has_date, times):
        """Rules 11 and 12: the machine's clock jumps, for one run or for several."""
        self.run(job, [], False, True, 0, False, 0)
        self.clock.skip(120)
        self.clock.sends_date, self.may_ask_more, self.past_is_whole = has_date, True, False
        for number in range(times):
            self.revise([*revised, ("restate", job["ids"][0], self.months_of(job)[1], 10 + number)])
            first, last, _ = self.months_of(job)
            fixed, self.clock.error = job | {"period": (first, last)}, sign * error
            result = self.harvest_with_twin(fixed, refresh=True, accept_withdrawals=True)
            self.clock.error, asked = 0, cells_in(self.world.heard)
            assert any("clock" in w for w in result.warnings) == (has_date and error > 60)
            self.judge(set(), result, accepted=True)
            if not has_date and error > 60:
                self.model.recheck.clear()
                # With no Date header, a time in the future is unknown, and so is not settled.
                self.model.fetched |= dict.fromkeys(asked if sign > 0 else (), None)
        self.clock.sends_date = True
        self.run(
            job, [("restate", job["ids"][0], self.months_of(job)[1], 20)], True, True, 0, False, 0
        )
        if error == 60:  # Within the tolerance, a moment this close to the run may go either way.
            del self.history[-1 - times :]
        self.clock.skip(2 * DAY)

    @precondition(lambda self: self.is_sound() and self.model.is_exact and self.files())
    @rule(ids=some_ids, period=st.tuples(months, months))
    def drop(self, ids, period):
        first, last = sorted(period)
        arguments = ["drop", self.kind.dataset, f"--{self.kind.by}", ",".join(map(str, ids))]
        arguments += ["--periods", f"{name_of(first)}..{name_of(last)}", "--yes", "--output"]
        self.clock.skip(10)
        for root in (self.root, *[self.twin] * self.twin_is_level):
            assert self.desk.command(*arguments, root).exit_code == 0
        dropped = set(range(first, last + 1))
        self.fetched_in_lake = {
            c: day
            for c, day in self.fetched_in_lake.items()
            if not (c[1] in ids and c[2] in dropped)
        }
        self.move_on(self.model.after_drop(ids, dropped), self.held())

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
        for number, (moment, rows) in enumerate(self.history[-4:-1] + self.history[:1]):
            for root in (self.root, *[self.twin] * (self.twin_is_level and number % 2)):
                try:
                    assert self.read(root, as_of=moment) == rows, "as_of gave other rows"
                except harvester.OutputError:
                    assert not self.past_is_whole or self.files_are_hurt or self.model.lost

    @invariant()
    def the_twin_has_the_same_changes(self):
        if self.twin_is_level and self.twin.exists():
            assert self.changes(self.twin) == self.changes(self.root), "the twin has other changes"


@pytest.mark.parametrize("kind", [Series(), Register(), Snapshot()], ids=lambda k: type(k).__name__)
def test_any_history_keeps_the_rules(desk, monkeypatch, kind):
    monkeypatch.setattr("tempfile.tempdir", str(desk.folder))
    monkeypatch.setenv("CCEE_URL", "http://127.0.0.1:1")
    clock = VirtualTime(desk.sandbox, monkeypatch)
    search = settings(
        max_examples=HISTORIES,
        stateful_step_count=5,
        deadline=None,
        database=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    run_state_machine_as_test(seed(SEED)(lambda: Output(desk, clock, kind)), settings=search)
