"""Delivers the rows of `fetch` and `totals`: to a file, to a terminal, or as CSV to a pipe."""

import shutil
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from tempfile import SpooledTemporaryFile

import click
import pyarrow as pa

from harvester.catalog.model import Dataset
from harvester.export.cells import in_batches, with_offsets
from harvester.export.tables import write_table
from harvester.export.terminal import ROWS_SHOWN, table_lines
from harvester.export.text_files import write_csv
from harvester.store.opening import Place
from harvester.store.parquet import SYNTHETIC_NOTICE
from harvester.store.read.rows import is_synthetic
from harvester.text import counted, printable

_BYTES_IN_MEMORY = 8 * 2**20


def deliver(
    place: Place,
    dataset: Dataset,
    schema: pa.Schema,
    batches: Iterable[pa.Table],
    to: Path | None,
    excel_br: bool,
) -> int:
    """Write the rows where the user asked, and return how many there are."""
    notice = SYNTHETIC_NOTICE if is_synthetic(place) else None
    # Every row is computed before the first is printed, so that an error never leaves a partial
    # answer in a pipe.
    with SpooledTemporaryFile(_BYTES_IN_MEMORY) as spool:
        count = 0
        with pa.ipc.new_stream(spool, schema) as stream:
            for rows in batches:
                stream.write_table(rows)
                count += len(rows)
        spool.seek(0)
        tables = (pa.Table.from_batches([batch]) for batch in pa.ipc.open_stream(spool))
        if to:
            write_table(place, to, dataset.name, schema, tables, lambda: [count], excel_br, notice)
            click.echo(printable(f"Wrote {counted(count, 'row')} to {to}", 2000))
        elif sys.stdout.isatty():
            first, width = _first_rows(schema, tables), shutil.get_terminal_size().columns
            for line in table_lines(first, count, dataset.key[:2], width):
                click.echo(line)
        else:
            _print_csv(schema, tables, excel_br)
            return count
    if notice:
        click.echo(notice)
    return count


def _first_rows(schema: pa.Schema, tables: Iterator[pa.Table]) -> pa.Table:
    first = schema.empty_table()
    while len(first) < ROWS_SHOWN and (rows := next(tables, None)) is not None:
        first = pa.concat_tables([first, rows])
    return first.slice(0, ROWS_SHOWN)


def _print_csv(schema: pa.Schema, tables: Iterable[pa.Table], excel_br: bool) -> None:
    if excel_br:
        schema, tables = with_offsets(schema.empty_table()).schema, map(with_offsets, tables)
    batches = (batch for rows in tables for batch in in_batches(rows))
    write_csv(sys.stdout.buffer, schema, batches, excel_br)
    sys.stdout.buffer.flush()
