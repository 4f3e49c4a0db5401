"""Repeats a query with other filters when the service refuses those that the job gives."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from harvester.catalog.model import Fallback
from harvester.catalog.values import Id
from harvester.plan.discovery import rows_found
from harvester.plan.rounds import REFUSALS, Round, Rounds, RoundState
from harvester.plan.wants import Want
from harvester.soap.query import QueryTemplate
from harvester.timeline import ALWAYS, Span, Unit, subtract, widen


def with_fallback(state: RoundState, fallback: Fallback) -> Rounds:
    """Yield a round with the job's filters, and then one with the fallback for what was refused.

    Wants that earlier runs found to be refused use the fallback from the start. With
    `fallback.also_if_empty`, months with no rows use it too. This changes `state.wants` to match,
    and may add the fallback's warning to `state.warnings`.
    """
    others = {
        want: want.under(filters)
        for want in state.wants
        if (filters := fallback.filters(want.template.filters))
    }
    known = _refused_before(state, fallback, others)
    tried = [want for want in others if want not in known]
    templates = {want.template for want in tried}
    state.wants[:] = [others[want] if want in known else want for want in state.wants]
    first = Round(
        list(state.wants), lambda q, why: q.template in templates and why.code in REFUSALS
    )
    yield first

    refused: dict[QueryTemplate, set[Id]] = defaultdict(set)
    for query in first.excused:
        refused[query.template].update(query.ids)
    again = [others[want].among(refused[want.template]) for want in tried]
    if fallback.also_if_empty:
        answered = [w for w in tried if not refused[w.template] and not first.failed[w.template]]
        again += [replace(others[want], spans=spans) for want, spans in _empty(state, answered)]
    again = [want for want in again if want.ids]
    kept = (want.without(refused[want.template]) for want in state.wants)
    state.wants[:] = [*(want for want in kept if want.ids), *again]
    second = Round(again)
    if again:
        yield second

    if fallback.warning and (known or any(w.without(second.failed[w.template]).ids for w in again)):
        state.warnings.append(f"{state.dataset.name}: {fallback.warning}")


def _refused_before(
    state: RoundState, fallback: Fallback, others: Mapping[Want, Want]
) -> set[Want]:
    """Return the wants that needed the fallback in earlier runs, except those being refreshed.

    `others` maps each want to the same want with the fallback's filters.
    """
    lacking = _lacking(state, list(others))
    candidates = [
        want
        for want in others
        if want.template in lacking
        and not any(state.freshness.refreshes(state.dataset, span) for span in want.spans)
    ]
    instead = [others[want] for want in candidates]
    still_lacking = _lacking(state, instead)
    # A refusal also applies to other periods and profiles. An empty answer does not.
    served = set() if fallback.also_if_empty else _with_rows(state, [*candidates, *instead])
    return {
        want
        for want, other in zip(candidates, instead, strict=True)
        if other.template not in still_lacking
        or (other.template.filters_json in served and want.template.filters_json not in served)
    }


def _lacking(state: RoundState, wants: list[Want]) -> set[QueryTemplate]:
    """Return the query templates of those wants that still have anything to fetch."""
    return {want.template for want in state.missing(wants).missing} if wants else set()


def _with_rows(state: RoundState, wants: Sequence[Want]) -> set[str]:
    """Return the filters of these wants, as JSON, that have returned a row for any period."""
    ever = rows_found(state.output, [replace(want, spans=(ALWAYS,)) for want in wants])
    return {found.template.filters_json for found in ever}


def _empty(state: RoundState, wants: Sequence[Want]) -> Iterator[tuple[Want, tuple[Span, ...]]]:
    """Yield each want with its time in the months for which its query template has no row.

    A want that has rows in all its months is skipped.
    """
    with_rows: dict[QueryTemplate, set[Span]] = defaultdict(set)
    for found in rows_found(state.output, wants):
        with_rows[found.template].update(widen(span, Unit.MONTH) for span in found.asked_during)
    for want in wants:
        if spans := subtract(want.spans, with_rows[want.template]):
            yield want, tuple(spans)
