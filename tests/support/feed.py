"""A job file that is run day after day on the virtual clock."""

import json
import time
from datetime import date, datetime, timedelta

from harvester.timeline import ZONE
from tests.support.virtual import VirtualTime

POINT, OTHER_POINT = "SINTET3101-01", "SINTET3102-01"
READINGS = "medidas_finais"
IMPATIENT = {"attempts": 2, "first_wait": 0.005, "max_wait": 0.02, "patience": 0.1}


def days(first, count):
    return [first + timedelta(n) for n in range(count)]


class Feed:
    def __init__(self, desk, monkeypatch):
        self.desk = desk
        self.clock = VirtualTime(desk.sandbox, monkeypatch)

    def write(self, *datasets, name="feed.yaml", **keys):
        return self.desk.write(self.desk.job(*datasets, **{"retry": IMPATIENT, **keys}), name)

    def go_to(self, day):
        self.clock.skip(
            datetime(day.year, day.month, day.day, 6, tzinfo=ZONE).timestamp() - time.time()
        )

    def run(self, day, job="feed.yaml", **options):
        self.go_to(day)
        return self.desk.run(job, **options)

    def asked_days(self, dataset=None):
        """The days that the last run's requests were about."""
        return {
            day
            for request in self.desk.sandbox.requests
            if request.start and dataset in (None, request.dataset)
            for last in [
                (request.end - timedelta(seconds=1) if request.end else request.start).date()
            ]
            for day in days(request.start.date(), (last - request.start.date()).days + 1)
        }

    def asked_months(self, dataset):
        return sorted({f"{day:%Y-%m}" for day in self.asked_days(dataset)})

    def held_days(self, dataset=READINGS):
        return sorted({row["intervalo_inicio"].date() for row in self.desk.rows(dataset)})

    def status(self, *arguments):
        return json.loads(self.desk.command("status", "--json", *arguments).stdout)

    def troubles(self, *arguments):
        return {each["kind"]: each["cases"] for each in self.status(*arguments)["troubles"]}

    def readings_end_before(self, day: date):
        """Like CCEE, the sandbox then has no reading of that day or of a later one."""
        self.desk.behaviour.stalled_points = dict.fromkeys(self.desk.market.all_pontos, day)
