"""Finds out how the service interprets a request's fields, and how it structures a contract."""

from collections.abc import Iterator
from datetime import datetime

from lxml import etree

from harvester.catalog.model import End
from harvester.catalog.values import Row
from harvester.check.probe.sampler import Finding, Sampler, Unsettled, unit_around, with_filters
from harvester.job.model import Task
from harvester.soap.reply import local_name
from harvester.timeline import HOUR, Span, Unit, advance, floor

_MOST_PATHS = 60


async def nao_validados(sampler: Sampler, task: Task) -> Finding:
    """Find out whether `nao_validados: true` also returns the validated amounts."""
    sample = await sampler.sample(task)
    query = sample.query.during(unit_around(sample))

    async def amounts(unvalidated: bool) -> list[Row]:
        page = await sampler.page(with_filters(query, nao_validados=unvalidated), sample.size)
        return [{**row, "nao_validados": None} for row in page.rows]

    validated, asked = await amounts(False), await amounts(True)
    if not validated:
        raise Unsettled("the contract that was tried has no validated amount")
    if any(row in asked for row in validated):
        return Finding("true also brings the validated amounts")
    if not asked:
        return Finding("true brings only unvalidated amounts, of which this contract has none")
    return Finding("true brings only unvalidated amounts")


async def fim(sampler: Sampler, task: Task) -> Finding:
    """Find out whether the end of a period, `fim`, is inclusive.

    It requests a period that ends where a known row starts, and looks for that row in the reply.
    """
    sample, windows = await sampler.sample(task), task.dataset.windows
    assert windows

    async def starts_in(window: Span) -> list[int]:
        return (await sampler.page(sample.query.during(window), sample.size)).starts

    edges = [start for start in sample.starts if start == floor(start, windows.grain)]
    if not edges:
        raise Unsettled("no row that was seen says when it starts")
    if windows.end is End.LAST_HOUR:
        day = Span(min(edges), advance(min(edges), Unit.DAY))
        page = await sampler.page(sample.query.during(day), sample.size)
        if page.count == page.size or day.end - 2 * HOUR not in page.starts:
            raise Unsettled("the end of the day that was tried did not come")
        comes = day.end - HOUR in page.starts
        return Finding("inclusive" if comes else "exclusive: a period's last hour is MISSING")
    edge = max(edges)
    before = advance(edge, windows.grain, -1)
    around = Span(before, advance(edge, windows.grain))
    if windows.may_ignore_end and edge not in await starts_in(around):
        return Finding("ignored: the answer is for inicio alone; the run allows for it")
    return Finding("inclusive" if edge in await starts_in(Span(before, edge)) else "exclusive")


async def tipos(sampler: Sampler, task: Task) -> Finding:
    """Find out whether contracts can be listed without giving their types."""
    typed = sampler.trials.trial(task)
    untyped = with_filters(typed.query, tipos=None, codigos_tipo=None, subtipo=None)
    if (await sampler.page_or_smaller(untyped, typed.page_size)).query.template == untyped.template:
        return Finding("may be left out")
    if "tipos" in task.options:
        return Finding("required")
    return Finding(
        "required. The run falls back to 10185 and 10186: list any other type of yours in `tipos`"
    )


async def layout(sampler: Sampler, task: Task) -> Finding:
    """List the XML elements of a contract, and say whether its id and dates were found."""
    sample = await sampler.sample(task)
    assert sample.reply
    paths = sorted({path for record in sample.reply.records for path in _leaf_paths(record)})
    if any(row["contrato_id"] is None for row in sample.rows):
        verdict = "the contract's id is NOT where it is expected"
    elif sample.starts:
        verdict = "ids and vigência dates are read"
    else:
        verdict = "ids are read, and no vigência date is found"
    listed = "".join(f"\n    {sampler.report.masked(path)}" for path in paths[:_MOST_PATHS])
    return Finding(f"{verdict}. Its elements:{listed}")


def _leaf_paths(element: etree._Element) -> Iterator[str]:
    """Yield the path of each element below this one that has no children, without namespaces."""
    for child in element.iterchildren(etree.Element):
        name = local_name(child)
        yield from [f"{name}/{path}" for path in _leaf_paths(child)] or [name]


async def vigencias(sampler: Sampler, task: Task) -> Finding:
    """Find out whether a request for one day returns all of a contract's vigências."""
    sample = await sampler.sample(task)
    several = next((row for row in sample.rows if len(_vigencia_starts(row)) > 1), None)
    if several is None:
        raise Unsettled("no contract that was seen has two dated vigências")
    latest = max(_vigencia_starts(several))
    day = Span(advance(latest, Unit.DAY), advance(latest, Unit.DAY, 2))
    for row in (await sampler.page(sample.query.during(day), sample.size)).rows:
        if row["contrato_id"] == several["contrato_id"]:
            has_all = _vigencia_starts(row) >= _vigencia_starts(several)
            return Finding("all come" if has_all else "only those of the period come")
    raise Unsettled("the contract did not come for a day of its own")


def _vigencia_starts(contract: Row) -> set[int]:
    """Return the start of each of a contract's vigências that has one, in epoch seconds."""
    stated = (each["periodo_vigencia_inicio"] for each in contract["vigencias"] or ())
    return {int(datetime.fromisoformat(start).timestamp()) for start in stated if start}
