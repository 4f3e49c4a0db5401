"""Streams a selection of a dataset into one file of another format."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import accumulate
from pathlib import Path

import pyarrow as pa

from harvester.errors import JobError
from harvester.export.cells import EXCEL_ROWS, with_offsets
from harvester.export.progress import progress_bar
from harvester.export.text_files import write_csv, write_jsonl
from harvester.export.workbook import Sheet, too_many_rows, write_workbook
from harvester.job.problems import either
from harvester.store.read import Selection, read_batches
from harvester.store.saving import saved_as

_FORMATS = (".csv", ".xlsx", ".jsonl")
_BATCH_ROWS = 8192


def export(root: Path, selection: Selection, to: Path, excel_br: bool, notice: str | None) -> int:
    """Returns the number of rows written."""
    format = to.suffix.lower()
    if format not in _FORMATS:
        raise JobError(f"--to {to}: the name must end in {either(_FORMATS)}")
    if excel_br and format == ".jsonl":
        raise JobError(f"--excel-br is for a .csv file, not {to}: leave it out")
    for_excel = excel_br or format == ".xlsx"
    if for_excel and any(n > EXCEL_ROWS for n in accumulate(_row_counts(root, selection))):
        raise too_many_rows(to)
    count = 0

    def batches() -> Iterator[pa.Table]:
        nonlocal count
        for rows in read_batches(root, selection):
            for start in range(0, len(rows), _BATCH_ROWS):
                yield shaped(batch := rows.slice(start, _BATCH_ROWS))
                show_progress(count := count + len(batch))

    def shaped(rows: pa.Table) -> pa.Table:
        return with_offsets(rows) if for_excel else rows

    schema = shaped(selection.schema.empty_table()).schema
    with (
        saved_as(to, root) as file,
        progress_bar(lambda: sum(_row_counts(root, selection))) as show_progress,
    ):
        if format == ".xlsx":
            write_workbook(file, [Sheet(selection.dataset.name, schema.names, batches())], notice)
        elif format == ".csv":
            write_csv(file, schema, batches(), excel_br)
        else:
            write_jsonl(file, batches())
    return count


def _row_counts(root: Path, selection: Selection) -> Iterator[int]:
    return map(len, read_batches(root, replace(selection, columns=selection.dataset.key[:1])))
