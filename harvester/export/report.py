"""Writes a settlement report as CCEE lays it out."""

from collections.abc import Sequence
from pathlib import Path

import pyarrow as pa

from harvester.errors import JobError
from harvester.export.cells import EXCEL_ROWS, in_batches
from harvester.export.formats import format_of
from harvester.export.text_files import write_csv, write_jsonl
from harvester.export.workbook import Sheet, too_many_rows, write_workbook
from harvester.store.opening import Place
from harvester.store.read.reports import Quadro
from harvester.store.saving import saved_as
from harvester.text import abridged, printable


def export_report(
    root: Place, quadros: Sequence[Quadro], to: Path, excel_br: bool, notice: str | None
) -> int:
    """Returns the number of rows written."""
    format, first = format_of(to, excel_br), quadros[0]
    if format != ".xlsx" and len(quadros) > 1:
        names = printable(abridged([quadro.name for quadro in quadros], 20))
        raise JobError(
            f"{to} can hold one table, and this report has {names}: "
            "choose one with --quadro, or export to .xlsx for a sheet each"
        )
    if (excel_br or format == ".xlsx") and any(len(q.table) > EXCEL_ROWS for q in quadros):
        raise too_many_rows(to)
    with saved_as(to, root) as file:
        if format == ".xlsx":
            sheets = [Sheet(q.name, q.headings, in_batches(q.table)) for q in quadros]
            write_workbook(file, sheets, notice)
        elif format == ".csv":
            schema = pa.schema(zip(first.headings, first.table.schema.types, strict=True))
            write_csv(file, schema, in_batches(first.table), excel_br)
        else:
            write_jsonl(file, in_batches(first.table))
    return sum(len(quadro.table) for quadro in quadros)
