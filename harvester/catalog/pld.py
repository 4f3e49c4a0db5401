"""Declares listarPLD, which gives the settlement price of differences (PLD) by submarket."""

from harvester.catalog.columns import Column, Computed, Shifted, Type, field, group, period
from harvester.catalog.common import INTERVAL, SUBMARKET_FIELDS, SUBMARKET_FROM_NAME, interval
from harvester.catalog.model import Dataset, End, Evidence, Kind, Service, Windows, window_slots
from harvester.timeline import DAY, HOUR, Unit, advance

SERVICE = Service(
    "PLD", "listarPLD", "plds/pld", namespaces="v1", endpoint="/ws/prec/PLDBSv1", message_depth=2
)

_VALUES = group(
    "valores/valor",
    *SUBMARKET_FIELDS,
    field("tipo"),
    field("patamar"),
    field("valor/valor", Type.DECIMAL, "valor"),
    field("valor/codigo"),
    field("indicadorRedeEletrica", Type.BOOL),
)


def _day_after(last_day: int | None) -> int | None:
    """Return the start of the day after `last_day`. Both times are in epoch microseconds."""
    return None if last_day is None else advance(last_day // 1_000_000, Unit.DAY) * 1_000_000


def _prices(
    name: str,
    summary: str,
    kind: str,
    evidence: Evidence,
    labels: tuple[Column, Column],
    windows: Windows,
) -> Dataset:
    """Declare a series of PLD prices, with one row for each submarket, interval, type and patamar.

    `kind` is the type of price that the request names. `labels` are the columns with the start and
    end of the interval, and `evidence` says how the layout of the replies is known.
    """
    return Dataset(
        name,
        summary,
        SERVICE,
        Kind.SERIES,
        evidence,
        (*window_slots("plds/pld/vigencia"), ("plds/pld/valores/valor/tipo", kind)),
        (_VALUES, SUBMARKET_FROM_NAME, *period("vigencia"), *labels),
        key=("submercado_id", "intervalo_inicio", "tipo", "patamar"),
        key_may_lack=("tipo", "patamar"),
        span=INTERVAL,
        windows=windows,
        partitions=Unit.YEAR,
        rows_from=_VALUES.name,
        measures=(("valor", "valor_codigo"),),
        is_price=True,
    )


DATASETS = (
    _prices(
        "pld_horario",
        "The hourly price in each submarket; before 2021 a shadow price",
        "HORARIO",
        Evidence.EXAMPLE,
        interval("vigencia_inicio", 0, HOUR),
        Windows(
            step=Unit.MONTH, longest=12, end=End.LAST_DAY, record_seconds=HOUR, within_year=True
        ),
    ),
    _prices(
        "pld_semanal",
        "The weekly price in each submarket and patamar, and the week's mean",
        "SEMANAL",
        Evidence.EXAMPLE,
        (
            Shifted("intervalo_inicio", "vigencia_inicio", 0, "start of the week"),
            Computed(
                "intervalo_fim",
                Type.TIME,
                ("vigencia_fim",),
                _day_after,
                "end of the week's last day, not included",
            ),
        ),
        # Eleven months and both margins still fit in a year.
        Windows(step=Unit.MONTH, longest=11, record_seconds=7 * DAY, margin_days=6),
    ),
)
