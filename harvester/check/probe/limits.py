"""Finds how much one request may ask for, and whether the order of the pages is stable."""

from collections.abc import Awaitable, Callable

from harvester.check.probe.sampler import (
    Finding,
    Page,
    Refused,
    Sampler,
    Unsettled,
    takes_lists,
    unit_around,
)
from harvester.check.report import Setting
from harvester.job.model import Task
from harvester.plan.limits import wanted_page_size
from harvester.plan.wants import spans_of
from harvester.soap.query import Query
from harvester.text import counted
from harvester.timeline import DAY, Span, Unit, advance, cut

_ROUND = (2, 5, 10, 20, 25, 30, 31, 50, 60, 90, 99, 100, 180, 200, 250, 365, 366, 500, 1000)
_LARGER_PAGE = 1000
_OPTIONAL = "optional: the run would learn this by itself"


async def _largest(accepts: Callable[[int], Awaitable[bool]], good: int, bad: int) -> int:
    """Find the largest amount that `accepts` allows, by a search that tries round numbers first.

    `good` is known to be accepted, and `bad` is known to be refused.
    """
    while bad - good > 1:
        likely = [n for n in _ROUND if good < n < bad] or [good + 1] * (good in _ROUND)
        amount = likely[len(likely) // 2] if likely else (good + bad) // 2
        good, bad = (amount, bad) if await accepts(amount) else (good, amount)
    return good


async def _unless_refused(sampler: Sampler, query: Query, size: int | None) -> Page | None:
    """Fetch the query's first page, or return None if the service says that it asks too much."""
    try:
        return await sampler.page(query, size)
    except Refused:
        return None


def _longest_window(sampler: Sampler, task: Task) -> Span:
    """Return the longest window that a run of this task would request.

    Raise `Unsettled` if all the job's periods are in the future.
    """
    windows, spans = task.dataset.windows, list(spans_of(task, sampler.trials.now))
    if windows and windows.step:
        years = [y for s in spans for y in cut(s, Unit.YEAR)] if windows.within_year else spans
        spans = [piece for span in years for piece in cut(span, windows.step, windows.longest)]
    if not spans:
        raise Unsettled("the job's periods are all in the future")
    return max(reversed(spans), key=lambda span: span.end - span.start)


async def _fullest(sampler: Sampler, task: Task) -> Page:
    """Return the first page of the largest answer that a few requests can find."""
    sample = await sampler.sample(task)
    if not takes_lists(task) or (sample.total or 0) > _LARGER_PAGE:
        return sample
    ids = (*sample.query.ids, *sampler.ids_beside(task, sample.query)[:9])
    wide = sample.query.during(_longest_window(sampler, task))
    for query in (wide.about(ids), wide, sample.query.about(ids)):
        found = await _unless_refused(sampler, query, sample.size)
        if found and (found.total or found.count) >= (sample.total or sample.count):
            return found
    return sample


async def page(sampler: Sampler, task: Task) -> Finding:
    """Find the largest page that the service returns, and suggest `page_size` if it differs."""
    first, wanted = await _fullest(sampler, task), wanted_page_size(task)
    query, accepted = first.query, first.size
    assert wanted and accepted

    async def accepts(size: int) -> bool:
        return await _unless_refused(sampler, query, size) is not None

    has_more = first.count == accepted and first.total != first.count
    tried = max(wanted, _LARGER_PAGE) if has_more and accepted == wanted else wanted
    size = tried if await accepts(tried) else await _largest(accepts, accepted, tried)
    found = await sampler.page(query, size)
    if await _is_cut(sampler, found):
        largest, text = found.count, f"a page of {size} is cut to {found.count}"
    elif size < tried:
        largest, text = size, f"a page of {size} is accepted, and a larger one refused"
    elif found.count < size:
        largest = max(found.count, wanted)
        text = f"a page of {size} is accepted; the result is too short to show a cut"
    else:
        largest, text = size, f"a page of {size} is accepted, and comes full"
    if largest < wanted:
        return Finding(text, (Setting(task, "page_size", largest, _OPTIONAL),))
    if largest > wanted and task.page_size != "max":
        return Finding(text, (Setting(task, "page_size", "max", "optional: fewer requests"),))
    return Finding(text)


async def _is_cut(sampler: Sampler, first: Page) -> bool:
    """Return True if the service sent fewer records than requested although it has more.

    If the reply states no total, it requests the second page to find out.
    """
    if not 0 < first.count < (first.size or 0):
        return False
    if first.total is not None:
        return first.count < first.total
    second = await sampler.page(first.query, first.size, 2)
    return bool(second.count) and second.keys != first.keys


async def order(sampler: Sampler, task: Task) -> Finding:
    """Find out whether the service keeps its records in the same order between requests.

    It fetches a page, then the same records as two pages of half the size, and compares their keys.
    The finding also says if the page number is ignored or the total changes. Raise `Unsettled` if
    there are fewer than four records, or if they are tables.
    """
    whole = await _fullest(sampler, task)
    if whole.count < 4 or whole.query.dataset.service.table:
        raise Unsettled("there are too few records to make two pages of")
    first, second = [await sampler.page(whole.query, whole.count // 2, n) for n in (1, 2)]
    header = "" if first.total is not None else "; replies do not state their total"
    if first.keys == second.keys:
        return Finding(f"the page number is ignored{header}")
    if not second.count:
        return Finding(f"a second page that should exist has no data{header}")
    if first.total != second.total:
        return Finding("the total changes between pages")
    keys = [*first.keys, *second.keys]
    holds = keys == whole.keys[: len(keys)]
    return Finding(f"{'holds' if holds else 'changes'} between requests{header}")


async def id_list(sampler: Sampler, task: Task) -> Finding:
    """Find how many ids the service reads in one request, and suggest `ids_per_request` if needed.

    An id that has rows is put last in the list. If its rows come, the whole list was read. Raise
    `Unsettled` if there is no other id to put before it.
    """
    sample = await sampler.sample(task)
    query, ids = sample.query.during(unit_around(sample)), sample.query.template.id_list
    assert ids
    wanted = task.ids_per_request or task.dataset.selector(ids.name).per_request
    (known,), others = query.ids, sampler.ids_beside(task, query)[: wanted - 1]
    if not others:
        raise Unsettled("the job asks for one id at a time")
    refused = set()

    async def is_read_to_the_end(count: int) -> bool:
        """Return True if the service reads the last of `count` ids. Note a refusal in `refused`."""
        before = tuple(others[: count - 1])
        found = await _unless_refused(sampler, query.about((*before, known)), sample.size)
        if found is None:
            refused.add(count)
            return False
        if any(row[ids.column] == known for row in found.rows):
            return True
        if found.total is None and found.count == found.size:
            raise Unsettled("replies do not state their total")
        if found.total is None or found.total <= found.count:
            return False
        return found.total > ((await sampler.page(query.about(before), sample.size)).total or 0)

    count = len(others) + 1
    if await is_read_to_the_end(count):
        return Finding(f"a list of {count} is read to its end")
    known_first = await _unless_refused(sampler, query.about((known, *others)), sample.size)
    if known_first and not known_first.count:
        return Finding("one id with no data makes the whole list answer 3001")
    largest = await _largest(is_read_to_the_end, 1, count)
    beyond = "a longer one is refused" if largest + 1 in refused else "further ids are ignored"
    setting = Setting(task, "ids_per_request", largest, _OPTIONAL)
    return Finding(f"a list of {largest} is read, and {beyond}", (setting,))


async def period(sampler: Sampler, task: Task) -> Finding:
    """Find how many days one request may cover, up to the longest window that the job needs."""
    sample, window = await sampler.sample(task), _longest_window(sampler, task)
    assert task.dataset.windows
    margins = 2 * task.dataset.windows.margin_days

    async def accepts(days: int) -> bool:
        shorter = Span(advance(window.end, Unit.DAY, margins - days), window.end)
        return await _unless_refused(sampler, sample.query.during(shorter), sample.size) is not None

    def days_in(span: Span) -> int:
        return round((span.end - span.start) / DAY) + margins

    if await accepts(longest := days_in(window)):
        return Finding(f"{counted(longest, 'day')}, the longest that the job needs, is accepted")
    days = await _largest(accepts, min(days_in(sample.query.window), longest - 1), longest)
    return Finding(f"{counted(days, 'day')} is accepted, and more is refused; the run adapts")
