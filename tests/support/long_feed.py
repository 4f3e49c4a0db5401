"""A feed that is left alone while everything that can happen to it does."""

import random
import time
from collections import Counter
from dataclasses import replace
from datetime import date, timedelta
from pathlib import Path

import harvester
from harvester.sandbox import Outage
from harvester.timeline import DAY, add_months
from tests.support.desk import HOURLY, MONTHLY
from tests.support.feed import OTHER_POINT, POINT, READINGS

REPORTS = "resultados_relatorio"
COMPARED = (HOURLY, MONTHLY, READINGS, REPORTS)
ENTRIES = (*COMPARED[:3], {REPORTS: {"relatorios": "SUM001", "quadros": "Q1", "tipos_evento": 1}})
IDS = {"contracts": [1, 2], "pontos": [POINT, OTHER_POINT], "agentes": 520}
FIRST_DAY = date(2022, 1, 1)
_CLOCK_ERRORS = (365 * DAY, -DAY, DAY, -365 * DAY)
_INCIDENTS = ("rerun", "outage", "skipped days", "wrong clock", "false withdrawal")


class LongFeed:
    """Each incident comes in turn, one every `interval` runs, on days and ids chosen by chance."""

    def __init__(self, feed, monkeypatch, lookback, interval, seed=0):
        self.feed, self.market, self.behaviour = feed, feed.desk.market, feed.desk.behaviour
        self.lookback, self.interval = lookback, interval
        self.output = (feed.desk.folder / "lake").as_uri()
        self.chance, self.counts = random.Random(seed), Counter()
        self.today, self.clock_error = FIRST_DAY, 0
        self._set_only_the_machines_clock_wrong(monkeypatch)
        keys = {"recheck": "taper", "follow_reruns": True, "lookback": lookback}
        feed.write(*ENTRIES, periods="this month", **keys, **IDS)

    def live(self, count, step=1):
        last = FIRST_DAY + timedelta(count)
        while self.today < last:
            self.counts["runs"] += 1
            turn, rest = divmod(self.counts["runs"], self.interval)
            self._day(None if rest else _INCIDENTS[turn % len(_INCIDENTS)])
            self.today += timedelta(step)
        # The second day confirms whatever the first one withdrew.
        for _ in range(2):
            self.today += timedelta(1)
            self._day(None)

    def differences(self):
        """Return the number of settled rows, and the datasets that differ from a fresh download."""
        end = add_months(self.today, -self.lookback).replace(day=1) - timedelta(1)
        periods, rows, different = f"{FIRST_DAY}..{end}", 0, []
        assert self.feed.desk.run(
            self.feed.desk.job(*ENTRIES, periods=periods, output="fresh", **IDS)
        ).complete
        for dataset in COMPARED:
            held, fresh = (
                harvester.read(dataset, output, periods=periods).drop_columns(
                    ["_transaction_id", "_harvested_at"]
                )
                for output in (self.output, "fresh")
            )
            rows += len(held)
            different += [dataset] * (not len(fresh) or held != fresh)
        return rows, different

    def troubles(self):
        return self.feed.troubles("--output", self.output)

    def _day(self, incident):
        self.counts[incident] += 1
        if incident == "skipped days":
            self.today += timedelta(self.chance.randint(2, 12))
        self.feed.go_to(self.today)
        self.feed.readings_end_before(self.today)
        self._restate(self.today - timedelta(self.chance.randint(1, 28 * self.lookback - 1)))
        if incident == "rerun":
            self._rerun()
        elif incident == "outage":
            self.behaviour.outage = Outage(after=self.chance.randint(0, 6))
        elif incident == "wrong clock":
            self.clock_error = _CLOCK_ERRORS[(self.counts[incident] - 1) % len(_CLOCK_ERRORS)]
        elif incident == "false withdrawal":
            self.behaviour.script = lambda r: "3001" if r.dataset == READINGS else None
        # Nothing but the job and the lake is kept from one day to the next.
        assert {path.name for path in Path().iterdir()} <= {"feed.yaml", "lake", "state"}
        result = self._run()
        assert result.complete or incident in ("outage", "false withdrawal"), result.failures
        assert any("clock" in each for each in result.warnings) == bool(self.clock_error)
        self.counts["requests"] += result.requests
        self.counts["restatements"] += result.restatements
        self.behaviour.outage = self.behaviour.script = None
        self.clock_error = 0

    def _run(self):
        self.feed.desk.sandbox.requests.clear()
        return harvester.run("feed.yaml", output=self.output, allow_incomplete=True)

    def _restate(self, day):
        dataset = self.chance.choice(COMPARED[:3])
        id = self.chance.choice(IDS["pontos" if dataset == READINGS else "contracts"])
        at = day.replace(day=1) if dataset == MONTHLY else day
        self.market.restate(dataset, id, at, value=str(self.chance.randint(1, 999)))

    def _rerun(self):
        """CCEE corrects a month that has ended, however long ago, and announces that."""
        if (ended := (self.today.replace(day=1) - FIRST_DAY).days) > 0:
            day = FIRST_DAY + timedelta(self.chance.randrange(ended))
            self._restate(day)
            self.market.rerun(day.year, day.month)

    def _set_only_the_machines_clock_wrong(self, monkeypatch):
        true_time, link = time.time, self.feed.clock
        receive, post = link.sandbox._desk.receive, link._post

        def receive_at_the_true_time(call):
            error, self.clock_error = self.clock_error, 0
            try:
                return receive(call)
            finally:
                self.clock_error = error

        async def post_with_a_date_header(*arguments):
            response = await post(*arguments)
            return replace(response, date=int(true_time()))

        monkeypatch.setattr(link, "_post", post_with_a_date_header)
        monkeypatch.setattr(link.sandbox._desk, "receive", receive_at_the_true_time)
        monkeypatch.setattr(time, "time", lambda: true_time() + self.clock_error)
        monkeypatch.setattr(time, "time_ns", lambda: int(time.time() * 1e9))
