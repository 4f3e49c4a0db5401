"""Streams batches of rows into one file, in the format that its name asks for."""

from collections.abc import Callable, Iterable, Iterator
from itertools import accumulate
from pathlib import Path

import pyarrow as pa

from harvester.export.cells import EXCEL_ROWS, in_batches, with_offsets
from harvester.export.formats import format_of
from harvester.export.progress import progress_bar
from harvester.export.text_files import write_csv, write_jsonl
from harvester.export.workbook import Sheet, too_many_rows, write_workbook
from harvester.store.opening import Place
from harvester.store.saving import saved_as


def write_table(
    root: Place,
    to: Path,
    title: str,
    schema: pa.Schema,
    tables: Iterable[pa.Table],
    counts: Callable[[], Iterable[int]],
    excel_br: bool,
    notice: str | None,
) -> int:
    """Returns the number of rows written. `counts` add up to it beforehand, more cheaply."""
    format, count = format_of(to, excel_br), 0
    for_excel = excel_br or format == ".xlsx"
    if for_excel and any(n > EXCEL_ROWS for n in accumulate(counts())):
        raise too_many_rows(to)

    def batches() -> Iterator[pa.Table]:
        nonlocal count
        for rows in tables:
            for batch in in_batches(rows):
                yield shaped(batch)
                show_progress(count := count + len(batch))

    def shaped(rows: pa.Table) -> pa.Table:
        return with_offsets(rows) if for_excel else rows

    schema = shaped(schema.empty_table()).schema
    with saved_as(to, root) as file, progress_bar(lambda: sum(counts())) as show_progress:
        if format == ".xlsx":
            write_workbook(file, [Sheet(title, schema.names, batches())], notice)
        elif format == ".csv":
            write_csv(file, schema, batches(), excel_br)
        else:
            write_jsonl(file, batches())
    return count
