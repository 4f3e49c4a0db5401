"""Declares listarDivulgacaoEventoContabil, which lists the accounting events.

Every settlement result belongs to an event. An event's code is its month as YYYYMM, three digits
for its kind, and three for its run, which is 0 for the original and then counts the re-runs.
"""

from collections.abc import Container
from datetime import datetime

from harvester.catalog.columns import Asked, Computed, Type, field
from harvester.catalog.common import REFERENCE_MONTH
from harvester.catalog.lookup import Findings
from harvester.catalog.model import (
    ComputedValues,
    Dataset,
    Evidence,
    Kind,
    Option,
    Service,
    Slot,
    Windows,
)
from harvester.catalog.values import Filters
from harvester.timeline import Span, Unit, day_of

EVERY_MONTH = Windows(grain=Unit.MONTH, step=Unit.MONTH, past_only=True, every_month=True)
ACCOUNTING_KIND = 1
ACCOUNTING = {"evento": "001000"}
"""The filter for a month's first accounting."""


def kind_of(event: int) -> int:
    """Return the kind of an accounting event, which is KKK in its code YYYYMMKKKRRR."""
    return event // 1000 % 1000


def run_of(event: int) -> int:
    """Return an event's run, the last three digits of its code: 0 for the original, then 1, 2..."""
    return event % 1000


def event_filter(event: int, month: Span) -> Filters:
    """Return the `evento` filter: the event's code without its leading year and month.

    So one query template serves all months. A code that does not begin with `month` is kept whole,
    after "=".
    """
    code = str(event)
    return {"evento": code[6:] if code[:-6] == _digits(month) else f"={code}"}


def _event(filters: Filters, month: Span) -> int:
    """Return the event's full code, from the filter that `event_filter` made and the month."""
    text = str(filters["evento"])
    return int(text[1:] if text.startswith("=") else _digits(month) + text)


def _digits(month: Span) -> str:
    """Return the month in which the span starts, as YYYYMM."""
    return f"{day_of(month.start):%Y%m}"


def rerun_news(filters: Filters, month: Span) -> str | None:
    """Return a notice that names the filters' event if it is a re-run, or None if it is not."""
    event = _event(filters, month)
    return f"re-run {event} of {month}" if run_of(event) else None


def late_reruns(found: Findings) -> dict[int, float]:
    """Return the re-runs that their month's first listing lacked, and when each was first seen."""
    seen = {
        row["evento_id"]: (month, datetime.fromisoformat(row["_harvested_at"]).timestamp())
        for row, month in found.rows["eventos_contabeis"]
        if row["evento_id"] is not None
    }
    first = dict(sorted(seen.values(), reverse=True))
    return {event: at for event, (month, at) in seen.items() if run_of(event) and at > first[month]}


def is_of_kind(event: int, kinds: Container[str] | None) -> bool:
    """Return True if the event's kind is one of `kinds`, or if `kinds` is None."""
    return kinds is None or str(kind_of(event)) in kinds


def kinds_option(default: tuple[str, ...] | None) -> Option:
    """Declare the option `tipos_evento`, which keeps only the events of some kinds."""
    return Option(
        "tipos_evento",
        "Only events of these kinds: 1 accounting, 9 its adjustments, 10 short-term settlement, "
        "98 guarantee calculation, 8 guarantee deposit, 29 reserve energy, 18 and 31 penalties",
        default,
        type=int,
        many=True,
        aliases=("tipo_evento",),
    )


EVENT_SLOT: Slot = (
    "eventoContabil/codigo",
    ComputedValues(lambda f, ids, month: [_event(f, month)]),
)
EVENT_COLUMNS = (Asked("evento_id", Type.INT, "the event asked for", of=_event), REFERENCE_MONTH)

DATASETS = (
    Dataset(
        "eventos_contabeis",
        "Each month's accounting events, re-runs included",
        Service(
            "DivulgacaoEventoContabil",
            "listarDivulgacaoEventoContabil",
            "resultadoDivulgacaoEventoContabil/divulgacaoEventoContabil",
            version="2.1",
        ),
        Kind.SNAPSHOT,
        Evidence.EXAMPLE,
        (
            (
                "divulgacaoEventoContabil/eventoContabil/periodoReferencia/mesAno",
                ComputedValues(lambda filters, ids, month: [f"{day_of(month.start):%Y-%m}"]),
            ),
        ),
        (
            field("eventoContabil/codigo", Type.INT, "evento_id"),
            field("eventoContabil/nome", name="nome"),
            field("eventoContabil/periodoReferencia/mesAno", Type.TIME, REFERENCE_MONTH.name),
            REFERENCE_MONTH,
            Computed(
                "tipo_evento",
                Type.INT,
                ("evento_id",),
                lambda event: event and kind_of(event),
                "the kind: the three digits after the code's month",
            ),
            Computed(
                "sequencia",
                Type.INT,
                ("evento_id",),
                lambda event: event and run_of(event),
                "the run: 0 at first, then one more for each re-run",
            ),
        ),
        key=("evento_id",),
        span=(REFERENCE_MONTH.name,),
        windows=EVERY_MONTH,
        partitions=Unit.MONTH,
        page_size=100,
        always_asked=True,
        caveat="The events' names are free text, so select them by `tipo_evento`. Both the "
        "original event and its re-runs are listed: do not add their results together.",
    ),
)
