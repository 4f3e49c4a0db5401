"""Writes a selection of a dataset to one file of another format."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from harvester.export.tables import write_table
from harvester.store.opening import Place
from harvester.store.read.rows import Selection, read_batches


def export(root: Place, selection: Selection, to: Path, excel_br: bool, notice: str | None) -> int:
    """Returns the number of rows written."""
    dataset = selection.dataset

    def counts() -> Iterator[int]:
        return map(len, read_batches(root, replace(selection, columns=dataset.key[:1])))

    rows = read_batches(root, selection)
    return write_table(root, to, dataset.name, selection.schema, rows, counts, excel_br, notice)
