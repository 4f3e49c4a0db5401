from datetime import UTC, date, datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from harvester.errors import JobError
from harvester.job import periods
from harvester.job.periods import parse_period, parse_periods
from harvester.timeline import HOUR, Span

TODAY = date(2024, 3, 15)


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("2023", "2023"),
        *(
            (month, "2021-01")
            for month in (
                "2021-01",
                "2021-1",
                "2021/01",
                "01/2021",
                "1/2021",
                "202101",
                "jan/2021",
                "JAN-2021",
                "jan./2021",
                "Janeiro de 2021",
                "January 2021",
                "2021\u201301",
            )
        ),
        ("março/2021", "2021-03"),
        ("dez/2021", "2021-12"),
        ("31/01/2021", "2021-01-31"),
        ("01/02/2021", "2021-02-01"),
        ("1.2.2021", "2021-02-01"),
        ("1 de fev. de 2021", "2021-02-01"),
        ("2021-02-01 00:00:00", "2021-02-01"),
        ("2019-01..2023-12", "2019..2023"),
        ("jan/2021 .. 15/02/2021", "2021-01-01..2021-02-15"),
        ("01/2021 até 03/2021", "2021-01..2021-03"),
        ("2023-05..2023", "2023-05..2023-12"),
        ("today", "2024-03-15"),
        ("yesterday", "2024-03-14"),
        ("This  Month", "2024-03"),
        ("last month", "2024-02"),
        ("last 1 month", "2024-02"),
        ("last 3 months", "2023-12..2024-02"),
        ("last 3 months..today", "2023-12-01..2024-03-15"),
        ("last 7 days", "2024-03-08..2024-03-14"),
        ("this year", "2024"),
        ("last 2 years", "2022..2023"),
        ("2024..today", "2024-01-01..2024-03-15"),
    ],
)
def test_period_is_read_as_meant(written, meant):
    assert str(parse_period(written, TODAY)) == meant


@pytest.mark.parametrize(
    ("written", "said"),
    [
        ("2023-02-30", "February 2023 has days 1 to 28"),
        ("01/31/2021", "day first"),
        ("2021-13", "no month 13"),
        ("2023..2021", "Did you mean 2021..2023"),
        ("2023..", "one start and one end"),
        ("2019-2023", "did you mean 2019..2023"),
        ("jan/21", "four digits"),
        ("2021.1", "not a period"),  # a semester, to many Brazilians
        ("0", "not a period"),
        ("0000", "1990 to 2100"),
        ("2023..9999", "1990 to 2100"),
        ("last 99999 months", "1990 to 2100"),
        ("last 0 months", "count from 1"),
        ("last mont", "did you mean last month"),
        ("2021, 2022", "in a list"),
        ("", "no value"),
    ],
)
def test_bad_period_is_refused_with_its_cause(written, said):
    with pytest.raises(JobError, match=said):
        parse_period(written, TODAY)


def test_periods_of_every_python_type_are_merged_and_sorted():
    given = [2023, {"from": date(2021, 1, 1), "to": "2021-06"}, "2021-05..2021-08", "2022-12"]
    assert list(map(str, parse_periods(given))) == ["2021-01..2021-08", "2022-12..2023-12"]


@pytest.mark.parametrize("value", [[], None, {"from": 2023}, {"from": 2023, "to": None}, True])
def test_periods_that_say_nothing_are_refused(value):
    with pytest.raises(JobError):
        parse_periods(value)


def test_month_of_a_clock_change_has_its_real_hours():
    start, end = parse_period("nov/2018")
    assert (end - start) // HOUR == 719


def test_today_is_brasilias(monkeypatch):
    late_evening = datetime(2024, 3, 1, 1, tzinfo=UTC)
    monkeypatch.setattr(periods.time, "time", late_evening.timestamp)
    assert str(parse_period("today")) == "2024-02-29"
    assert str(*parse_periods(late_evening)) == "2024-02-29"


@given(st.lists(st.dates(date(1990, 1, 1), date(2100, 12, 31)), min_size=2, max_size=2))
def test_span_reads_back_from_its_own_text(days):
    span = Span.of_days(min(days), max(days))
    assert parse_period(str(span)) == span
