"""Finds the withdrawals that must be asked about again, even outside the job's periods."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from harvester.job.model import Discovered
from harvester.plan.wants import Want
from harvester.soap.query import QueryTemplate
from harvester.store.journal.coverage import LASTING_REFUSALS, State
from harvester.store.output import Output
from harvester.timeline import Span, day_of, subtract

UNCONFIRMED_CODES = ("withdrawal", "unconfirmed")
"""The codes of pending entries whose rows are kept although CCEE no longer returns them."""


def recheck_wants(output: Output, wants: Sequence[Want], now: int) -> Iterator[Want]:
    """Yield a want for each withdrawal of these wants' ids that must be requested again today.

    A withdrawal is a row that CCEE stopped returning, and it may be outside the wants' periods. If
    a query template's ids are discovered, the withdrawals of every id are included, because
    discovery stops finding old ids. `wants` must not be empty.
    """
    dataset = wants[0].template.dataset
    alike: dict[object, list[Want]] = defaultdict(list)
    for want in wants:
        alike[_kind(want.template)].append(want)
    for template in output.journal.templates(dataset).values():
        if not (own := alike.get(_kind(template))) or not (due := _due(output, template, now)):
            continue
        task, ids = own[0].task, {id for want in own for id in want.ids}
        takes_any_id = any(isinstance(w.task.lists.get(template.by or ""), Discovered) for w in own)
        for text, spans in due.items():
            if takes_any_id or template.id_of(text) in ids:
                yield Want(task, template, (template.id_of(text),), tuple(template.windows(spans)))


def _kind(template: QueryTemplate) -> object:
    """Return a key to match templates by. It omits a lookup's filters, which change every month."""
    return (template.by, template.profile) if template.dataset.lookup else template


def _due(output: Output, template: QueryTemplate, now: int) -> dict[str, list[Span]]:
    """Return each id's spans that must be requested today because CCEE stopped returning rows.

    They are the unconfirmed deletions, and the rechecks that were not recorded today. Rechecks that
    CCEE refuses permanently are left out.
    """
    due: dict[str, list[Span]] = defaultdict(list)
    for id, own in output.coverage.entries(template, State.RECHECK).items():
        due[id] += [each.span for each in own if day_of(each.at) != day_of(now)]
    for id, own in output.coverage.entries(template, State.PENDING).items():
        # Otherwise a client who has left would fail the job on every later day.
        refused = [each.span for each in own if each.code in LASTING_REFUSALS]
        kept = [each.span for each in own if each.code in UNCONFIRMED_CODES]
        due[id] = [*subtract(due[id], refused), *kept]
    return {id: spans for id, spans in due.items() if spans}
