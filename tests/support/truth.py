"""Compares harvested amounts with what the sandbox holds, without the product's catalog."""

from datetime import date, datetime
from decimal import Decimal

from tests.support.desk import HOURLY

MARCH = date(2021, 3, 1), date(2021, 4, 1)


def held_amounts(desk, dataset=HOURLY):
    """Sorted (contract, epoch second, value) for each row on disk. A doubled row shows twice."""
    if not (desk.output / dataset).is_dir():
        return []
    table = desk.table(dataset)
    seconds = [
        micros // 10**6 for micros in table["periodo_referencia_inicio"].cast("int64").to_pylist()
    ]
    columns = (table["contrato_id"].to_pylist(), seconds, table["quantidade_valor"].to_pylist())
    return sorted(zip(*columns, strict=True))


def true_amounts(desk, contracts, start, end, dataset=HOURLY, **filters):
    """The same from the sandbox, for the days from `start` up to `end`."""
    return sorted(
        (
            int(record["contrato"]["id"]),
            int(datetime.fromisoformat(record["periodoReferencia"]["inicio"]).timestamp()),
            Decimal(record["quantidade"]["valor"]),
        )
        for record in desk.market.truth(dataset, contracts, start, end, **filters)
    )


def assert_holds_truth(desk, contracts, start, end, dataset=HOURLY):
    truth = true_amounts(desk, contracts, start, end, dataset)
    assert truth
    held = held_amounts(desk, dataset)
    assert len(held) == len(truth)
    assert next(((a, b) for a, b in zip(held, truth, strict=True) if a != b), None) is None
