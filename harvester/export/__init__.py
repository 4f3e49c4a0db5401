"""Streams a selection of a dataset into one file of another format."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import pyarrow as pa

from harvester.errors import JobError
from harvester.export.cells import with_offsets
from harvester.export.text_files import write_csv, write_jsonl
from harvester.job.problems import either
from harvester.store.read import Selection, read_batches
from harvester.store.saving import saved_as

_FORMATS = (".csv", ".xlsx", ".jsonl")
_BATCH_ROWS = 8192
EXCEL_ROWS = 1_048_575
"""Below the header."""


def export(root: Path, selection: Selection, to: Path, excel_br: bool, notice: str | None) -> int:
    """Returns the number of rows written."""
    format = to.suffix.lower()
    if format not in _FORMATS:
        raise JobError(f"--to {to}: the name must end in {either(_FORMATS)}")
    if excel_br and format == ".jsonl":
        raise JobError(f"--excel-br is for a .csv file, not {to}: leave it out")
    for_excel = excel_br or format == ".xlsx"
    if for_excel:
        _refuse_past_excel(root, selection, to)
    count = 0

    def batches() -> Iterator[pa.Table]:
        nonlocal count
        for rows in read_batches(root, selection):
            count += len(rows)
            for start in range(0, len(rows), _BATCH_ROWS):
                yield shaped(rows.slice(start, _BATCH_ROWS))

    def shaped(rows: pa.Table) -> pa.Table:
        return with_offsets(rows) if for_excel else rows

    schema = shaped(selection.schema.empty_table()).schema
    with saved_as(to, root) as file:
        if format == ".xlsx":
            from harvester.export.workbook import write_workbook

            write_workbook(file, selection.dataset.name, schema, batches(), notice)
        elif format == ".csv":
            write_csv(file, schema, batches(), excel_br)
        else:
            write_jsonl(file, batches())
    return count


def _refuse_past_excel(root: Path, selection: Selection, to: Path) -> None:
    count = 0
    for rows in read_batches(root, replace(selection, columns=selection.dataset.key[:1])):
        count += len(rows)
        if count > EXCEL_ROWS:
            raise JobError(
                f"{to}: this is more than the {EXCEL_ROWS:,} rows that an Excel sheet holds: "
                "narrow it with --periods or an id list, or export to a plain .csv or .jsonl"
            )
