"""Writes restatements as a flat table: a line for each value that differs."""

from collections.abc import Iterator
from datetime import datetime
from decimal import Decimal, InvalidOperation
from itertools import islice
from pathlib import Path

import orjson
import pyarrow as pa

from harvester.catalog import DATASETS
from harvester.export.cells import BATCH_ROWS
from harvester.export.tables import write_table
from harvester.soap.schema import TIME, schema_of
from harvester.store.opening import Place
from harvester.store.read.changes import Change, Changes

_NUMBER = pa.decimal128(38, 12)
_SCHEMA = pa.schema(
    {
        "seen_at": TIME,
        **dict.fromkeys(("dataset", "kind", "id", "time", "key", "column"), pa.string()),
        **dict.fromkeys(("old", "new"), _NUMBER),
        **dict.fromkeys(("old_text", "new_text"), pa.string()),
        **dict.fromkeys(("old_transaction_id", "new_transaction_id"), pa.string()),
    }
)


def export_changes(
    root: Place, changes: Changes, to: Path, excel_br: bool, notice: str | None
) -> int:
    """Returns the number of lines written."""

    def batches() -> Iterator[pa.Table]:
        lines = (line for change in changes for line in _lines(change))
        while batch := list(islice(lines, BATCH_ROWS)):
            yield pa.Table.from_pylist(batch, _SCHEMA)

    def least() -> Iterator[int]:
        return (tally.rows for tally in changes.tallies())

    return write_table(root, to, "changes", _SCHEMA, batches(), least, excel_br, notice)


def _lines(change: Change) -> Iterator[dict[str, object]]:
    """Of a row that came or went whole, only the main values."""
    about = vars(change) | {
        "seen_at": datetime.fromisoformat(change.seen_at),
        "id": None if change.id is None else str(change.id),
        "key": orjson.dumps(change.key).decode(),
    }
    schema = schema_of(DATASETS[change.dataset])
    for name in change.columns:
        type = schema.field(name).type if name in schema.names else pa.string()
        line = about | {"column": name}
        for side, row in (("old", change.old), ("new", change.new)):
            value = (row or {}).get(name)
            line[side] = number = _number(value) if _is_amount(type) else None
            if number is None and value is not None:
                line[f"{side}_text"] = (
                    value if isinstance(value, str) else orjson.dumps(value).decode()
                )
        yield line


def _is_amount(type: pa.DataType) -> bool:
    return bool(pa.types.is_decimal(type) or pa.types.is_floating(type))


def _number(value: object) -> Decimal | None:
    """None for what the column cannot hold exactly."""
    try:
        return pa.scalar(Decimal(str(value)), _NUMBER).as_py()  # type: ignore[no-any-return]
    except (InvalidOperation, pa.ArrowException, TypeError):
        return None
