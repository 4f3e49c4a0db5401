"""Rows that have no key of their own: they are told apart by their place in a table."""

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any

import pyarrow as pa

from harvester.catalog.common import LINE_NUMBER
from harvester.catalog.model import Dataset, Line
from harvester.soap.cells import Table
from harvester.soap.identity import contents_of
from harvester.soap.query import Query
from harvester.soap.walk import Cells, walk

_LINE = LINE_NUMBER.name
_PAGE = b"page"


def table_cells(query: Query, tables: Sequence[Table]) -> Cells:
    """Convert the lines of a page's report tables into columns of text.

    A line may give several rows. Each row has its line's number, counted from 1 through the page. A
    line that does not match its header is kept whole for `_extra`.
    """
    dataset, paths = query.dataset, query.dataset.service.table
    assert paths and dataset.rows_of_line
    records = walk(dataset, [table.record for table in tables])
    rows: list[dict[str, Any]] = []
    extras, number = {}, 0
    for position, table in enumerate(tables):
        shared = {name: column[position] for name, column in records.columns.items()}
        unknown = records.extras.get(position, {})
        unknown = {p: t for p, t in unknown.items() if p not in (paths.header, paths.lines)}
        for text, cells in table.lines:
            number += 1
            whole = {paths.header: [table.header], paths.lines: [text]} if cells is None else {}
            line = Line(table.headings, cells, query.template.filters, query.ids)
            for row in dataset.rows_of_line(line):
                if unknown or whole:
                    extras[len(rows)] = {**unknown, **whole}
                rows.append({**shared, **row, _LINE: number})
    names = {name for row in rows for name in row}
    columns = {name: [_str_or_none(row.get(name)) for row in rows] for name in names}
    return Cells(len(rows), columns, dict.fromkeys(names, paths.lines) | records.paths, extras)


def _str_or_none(value: object) -> str | None:
    return None if value is None else str(value)


def on_page(rows: pa.Table, number: int | None) -> pa.Table:
    """Return the rows with their page's number, if it has one, in the schema's metadata.

    `numbered` uses it to see that a page was fetched more than once.
    """
    return rows if number is None else rows.replace_schema_metadata({_PAGE: str(number)})


def line_contents(dataset: Dataset, page: pa.Table) -> list[str]:
    """Return one text for each report line of a page. Lines with equal data get equal texts."""
    return [content for content, _ in _lines(dataset, page)]


def _lines(dataset: Dataset, page: pa.Table) -> Iterator[tuple[str, list[int]]]:
    """Yield each report line's data as one text, with the positions of the rows that it gave.

    The text leaves out the line's number, so equal lines have equal texts.
    """
    numbers = page[_LINE].to_pylist()
    contents = contents_of(dataset, _with_numbers(page, [0] * len(page))).to_pylist()
    for _, own in groupby(range(len(page)), numbers.__getitem__):
        rows = list(own)
        yield "\x1e".join(contents[row] for row in rows), rows


def numbered(dataset: Dataset, pages: Sequence[pa.Table]) -> pa.Table:
    """Join the pages of a report, and number the lines of each of its tables from 1.

    Equal lines are kept. But if any page was fetched more than once, a line is kept only as many
    times as it appears on any one page.
    """
    numbers = [(page.schema.metadata or {}).get(_PAGE) for page in pages]
    if None not in numbers and len(set(numbers)) < len(numbers):
        pages = list(_without_second_sightings(dataset, pages))
    counts, through = Counter[tuple[object, ...]](), list[int]()
    for page in pages:
        tables = zip(*(page[name].to_pylist() for name in dataset.table_key), strict=True)
        for (_, table), rows in groupby(zip(page[_LINE].to_pylist(), tables, strict=True)):
            counts[table] += 1
            through += [counts[table]] * len(list(rows))
    whole = pa.concat_tables(pages).replace_schema_metadata().combine_chunks()
    return _with_numbers(whole, through)


def _without_second_sightings(dataset: Dataset, pages: Sequence[pa.Table]) -> Iterator[pa.Table]:
    """Yield each page without the lines that earlier pages already gave.

    Equal lines are kept as many times as they appear on the page that has the most of them.
    """
    kept = Counter[str]()
    for page in pages:
        shown, new = Counter[str](), list[int]()
        for content, rows in _lines(dataset, page):
            shown[content] += 1
            if shown[content] > kept[content]:
                new += rows
        kept |= shown
        yield page.take(pa.array(new, pa.int64()))


def _with_numbers(rows: pa.Table, numbers: Sequence[int]) -> pa.Table:
    """Return the rows with `numbers` as their column of line numbers."""
    return rows.set_column(rows.schema.get_field_index(_LINE), _LINE, pa.array(numbers, pa.int64()))
