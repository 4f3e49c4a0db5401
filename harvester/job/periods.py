"""Periods as people write them, read as spans of calendar days in Brasília."""

import calendar
import re
import time
from contextlib import suppress
from datetime import date, datetime, timedelta

from harvester.job.model import Periods
from harvester.job.nodes import Node, from_python
from harvester.job.problems import Mistake, Problems, closest, shown
from harvester.job.section import Section
from harvester.text import fold
from harvester.timeline import ZONE, Span, add_months, day_of, merge

FIRST_YEAR = 1990
LAST_YEAR = 2100

Days = tuple[date, date]
"""The first and the last, both included."""

# Not from `calendar`, whose names follow the locale.
_ENGLISH = "January February March April May June July August September October November December"
_PORTUGUESE = "janeiro fevereiro marco abril maio junho julho agosto setembro outubro novembro"
_MONTHS = {
    spelling: number
    for names in (_ENGLISH.lower(), _PORTUGUESE + " dezembro")
    for number, name in enumerate(names.split(), 1)
    for spelling in (name, name[:3], name[:4])
}

_YEAR, _MONTH, _DAY = "(?P<year>[0-9]{4})", "(?P<month>[0-9]{1,2})", "(?P<day>[0-9]{1,2})"
_NAMED_MONTH, _GAP = r"(?P<month>[a-z]{3,9})\.?", "(?: de |[-/ ])"
_MIDNIGHT = "(?:[t ]00:00(?::00)?)?"
_FORMS = [
    re.compile(form)
    for form in (
        _YEAR,
        f"{_YEAR}[-/]{_MONTH}",
        f"{_YEAR}(?P<month>0[1-9]|1[0-2])",
        f"{_MONTH}[-/.]{_YEAR}",
        f"{_NAMED_MONTH}{_GAP}?{_YEAR}",
        f"{_YEAR}{_GAP}{_NAMED_MONTH}",
        f"{_YEAR}[-/.]{_MONTH}[-/.]{_DAY}{_MIDNIGHT}",
        f"{_DAY}[-/.]{_MONTH}[-/.]{_YEAR}{_MIDNIGHT}",
        f"{_DAY}{_GAP}{_NAMED_MONTH}{_GAP}{_YEAR}",
    )
]
_RELATIVE = ("today", "yesterday", "this month", "last month", "this year", "last year")
_LAST = re.compile("last (?:(?P<count>[0-9]{1,5}) )?(?P<unit>day|month|year)s?")
_JOINT = re.compile(r" ?\.\.\.? ?| (?:to|a|ate) ")


def parse_period(text: str, today: date | None = None) -> Span:
    problems = Problems()
    with problems.at(""):
        span = _span(_ends(from_python(text), problems), today or current_day())
    problems.raise_any()
    return span


def parse_periods(value: object, today: date | None = None) -> tuple[Span, ...]:
    """One period or a list of them, merged and sorted."""
    problems = Problems()
    with problems.at(""):
        spans = read_periods(from_python(value), today or current_day(), problems)
    problems.raise_any()
    return spans


def parse_moment(text: str) -> float:
    """An ISO time, in Brasília unless it has an offset, or else the start of a period."""
    with suppress(ValueError):
        if ":" in text:
            written = datetime.fromisoformat(text.strip())
            return written.replace(tzinfo=written.tzinfo or ZONE).timestamp()
    return parse_period(text).start


def read_periods(node: Node, today: date, problems: Problems) -> Periods:
    spans, relative = [], {}
    for item in node.as_list("periods"):
        with problems.at(item.place):
            ends = _ends(item, problems)
            spans.append(_span(ends, today))
            if any(_relative(end, today) for end in ends):
                relative["..".join(ends)] = spans[-1]
    periods = Periods(merge(spans))
    periods.relative = relative
    return periods


def current_day() -> date:
    return day_of(time.time())


def _span(ends: list[str], today: date) -> Span:
    if len(ends) > 2 or not all(ends):
        raise Mistake(f"{shown('..'.join(ends))} needs one start and one end, as in 2023..today")
    first, last = _days(ends[0], today)[0], _days(ends[-1], today)[1]
    if last < first:
        written, remedy = "..".join(ends), "..".join(reversed(ends))
        raise Mistake(f"{written} is reversed: it ends before it starts. Did you mean {remedy}?")
    return Span.of_days(first, last)


def _ends(node: Node, problems: Problems) -> list[str]:
    if node.pairs is None:
        return _JOINT.split(fold(node.text("a period")))
    section = Section(node, "a period", ("from", "to"), problems)
    if not (section.attempts("from") and section.attempts("to")):
        raise Mistake("a period needs both ends, as in {from: 2023-01, to: today}")
    ends = [fold(section.read(end, Node.text, "")) for end in ("from", "to")]
    if not all(ends):
        raise Mistake  # already reported
    return ends


def _days(text: str, today: date) -> Days:
    text = re.sub("[\u2010-\u2015\u2212]", "-", text)
    if days := _relative(text, today):
        return days
    for form in _FORMS:
        if match := form.fullmatch(text):
            return _absolute(text, **match.groupdict())
    raise Mistake(f"{shown(text)} is not a period: {_remedy(text)}")


def _absolute(text: str, year: str, month: str = "", day: str = "") -> Days:
    _check_year(text, int(year))
    if not month:
        return date(int(year), 1, 1), date(int(year), 12, 31)
    first = date(int(year), _month_number(text, month, bool(day)), 1)
    length = calendar.monthrange(first.year, first.month)[1]
    if not day:
        return first, first.replace(day=length)
    if not 1 <= int(day) <= length:
        name = _ENGLISH.split()[first.month - 1]
        raise Mistake(f"{text} is not a date: {name} {year} has days 1 to {length}")
    return first.replace(day=int(day)), first.replace(day=int(day))


def _month_number(text: str, month: str, has_day: bool) -> int:
    number = int(month) if month.isdigit() else _MONTHS.get(month, 0)
    if 1 <= number <= 12:
        return number
    remedy = "months go from 1 to 12, or from jan to dez"
    if has_day and month.isdigit():
        remedy = "write day/month/year, day first, or year-month-day"
    raise Mistake(f"{text} is not a date: there is no month {month}; {remedy}")


def _check_year(text: str, year: int) -> None:
    if not FIRST_YEAR <= year <= LAST_YEAR:
        raise Mistake(f"{text} is out of range: years go from {FIRST_YEAR} to {LAST_YEAR}")


def _relative(text: str, today: date) -> Days | None:
    if text == "today":
        return today, today
    if text == "this month":
        return _absolute(text, str(today.year), str(today.month))
    if text == "this year":
        return _absolute(text, str(today.year))
    if match := _LAST.fullmatch("last day" if text == "yesterday" else text):
        return _before(text, today, int(match["count"] or 1), match["unit"])
    return None


def _before(text: str, today: date, count: int, unit: str) -> Days:
    """The `count` whole days, months or years before the current one."""
    if count == 0:
        raise Mistake(f"{text} is no time at all: count from 1")
    if unit == "day":
        current, first = today, today - timedelta(days=count)
    else:
        months = count * (12 if unit == "year" else 1)
        _check_year(text, today.year - months // 12)
        current = today.replace(day=1, month=1 if unit == "year" else today.month)
        first = add_months(current, -months)
    _check_year(text, first.year)
    return first, current - timedelta(days=1)


def _remedy(text: str) -> str:
    if match := re.fullmatch("([0-9]{4}) ?[-/] ?([0-9]{4})|(.{4,30}) - (.{4,30})", text):
        return f"did you mean {'..'.join(filter(None, match.groups()))}?"
    if re.fullmatch("([0-9]{1,2}[-/. ])?([0-9]{1,2}|[a-z]{3,9})[-/. ][0-9]{2}", text):
        return "write the year with four digits"
    if re.search("[,;]", text):
        return "put several periods in a list, as in [2021, 2023-05]"
    if close := closest(text, (*_RELATIVE, "last N months")):
        return f"did you mean {close}?"
    return "write 2023, 2023-05, 2023-05-17, 17/05/2023 or last month, or two joined by `..`"
