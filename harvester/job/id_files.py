"""Finds a column of ids in a text file or a spreadsheet.

An exported table often has titles above the data, and totals or notes below it. The column is found
by its header, or as the only column. Titles and closing rows are recognised by their words and
skipped. Any other cell that is not a valid id is an error, so that no id is lost silently.
"""

import re
from dataclasses import dataclass
from pathlib import Path

from harvester.catalog.model import IdList
from harvester.catalog.values import Id
from harvester.job.ids import (
    MAX_CODE_LENGTH,
    MAX_IDS,
    METERING_LISTS,
    SPREADSHEET_ERROR,
    clean,
    distinct,
    note_on_thousands,
    parse_id,
)
from harvester.job.problems import Mistake, closest, either, shown
from harvester.job.tables import Row, Table, read_tables
from harvester.job.workbooks import Unreadable
from harvester.text import fold

MAX_BAD_ROWS = 10
HEADER_WITHIN = 50

_HEADER = re.compile(
    "(?:(?:cod|codigo|code|id|numero|contrato|contract|ativo|parcela|perfil|agente|cnpj|mae|ponto"
    "|point|medidor|meter|medicao|scde|ccee|de|do|da)s?|medidores|perfis)+"
)
_TOTAL = re.compile(
    "(sub|grand)?tota(l|is|ls)(geral|gerais|general)?|soma|sum|contagem|count"
    "|(total(de)?)?(registros|linhas|itens|contratos|ativos|pontos|rows|records)"
)
_NOTE = re.compile(
    r"(filtros?|filters?|fonte|source|notas?|notes?|obs|observac\w+|legenda|total[\w ]*)\.? ?:"
    r"|filtros aplicados|applied filters|nenhum filtro|no filters|sem filtros|selection status"
    r"|(\w+ )?(gerad|exportad|emitid|extraid|atualizad)[oa]s? (em|por)\b|(data|hora) d[ae] "
    r"|(\w+ )?(generated|exported|printed|created) (on|at|by)\b|(pagina|page) [0-9]"
    r"|\(?[0-9.,]+ (linhas?|registros?|rows?|records?)\b"
)
_CUT_SHORT = re.compile(r"(exported data|dados exportados) .*(exce[ed]|limit|omit)")
_CODE = re.compile(r"(?=.*[0-9]|[A-Z]+[-_]+[A-Z]{2})(?=.*[A-Za-z]|[0-9]+$)[\w.&+-]{1,30}")
"""Matches the code of a point or a meter, but not a word, a date or an amount."""


@dataclass(frozen=True)
class _Column:
    table: Table
    index: int
    rows: list[Row]
    header: Row | None = None


def read_id_file(
    path: Path,
    kind: IdList,
    column: str | None = None,
    sheet: str | None = None,
    notes: dict[Id, str] | None = None,
) -> tuple[Id, ...]:
    """Read a column of ids. For an id whose text had two meanings, `notes` gets the one chosen."""
    try:
        found = _find(read_tables(path, sheet), kind, column)
    except Mistake as mistake:
        raise Mistake(f"{path}: {mistake}") from None
    return _ids(found, kind, path, {} if notes is None else notes)


def _find(tables: list[Table], kind: IdList, column: str | None) -> _Column:
    """Choose the column of ids among the tables, or raise `Mistake` if the choice is not clear."""
    tables = [table for table in tables if table.rows]
    if not tables:
        raise Mistake(f"is empty: list at least one {kind.noun}")
    for table in tables:
        _refuse_cut_export(table)
    named = [found for table in tables if column and (found := _column_named(table, column))]
    if len(named) == 1:
        return named[0]
    if named or (len(tables) > 1 and not column):
        sheets = either(shown(t.sheet or "") for t in [c.table for c in named] or tables)
        raise Mistake(f"has several sheets that could be meant: set `sheet` to {sheets}")
    if column and not (len(tables) == 1 and _is_bare_list(tables[0], kind)):
        raise Mistake(f"has no column {shown(column)}: {_other_columns(tables, column)}")
    return _only_column(tables[0], kind)


def _refuse_cut_export(table: Table) -> None:
    """Raise `Mistake` if a note in the table says that the export omitted some rows."""
    for row in (*table.rows[:HEADER_WITHIN], *table.rows[-HEADER_WITHIN:]):
        if _CUT_SHORT.search(_first_words(row)):
            raise Mistake(
                f"row {row.number} says that the export was cut short, so ids may be missing:"
                " export it again with fewer rows, or only the column of ids"
            )


def _first_words(row: Row) -> str:
    """Return the start of a row's first cell, in lower case and without accents."""
    return fold(next(iter(row.cells.values()))[:MAX_CODE_LENGTH])


def _normalised(cell: str) -> str:
    """Return a cell's letters and digits, in lower case and without accents."""
    return re.sub(r"[\W_]+", "", fold(cell[:MAX_CODE_LENGTH])) or cell.strip()


def _column_named(table: Table, column: str) -> _Column | None:
    """Return the column with this header, or None if the first rows do not have it."""
    found = None
    for position, row in enumerate(table.rows[:HEADER_WITHIN]):
        matches = [i for i, cell in row.cells.items() if _normalised(cell) == _normalised(column)]
        if len(matches) > 1:
            raise Mistake(f"row {row.number} has two columns named {shown(column)}: rename one")
        if matches:
            found = _Column(table, matches[0], table.rows[position + 1 :], row)
        # A lone cell may be a title that reads like the header still to come.
        if found and len(row.cells) > 1:
            break
    return found


def _is_bare_list(table: Table, kind: IdList) -> bool:
    """Return True if the table is one column of ids with no header."""
    first = next(iter(table.rows[0].cells.values()))
    one_column = len({index for row in table.rows for index in row.cells}) == 1
    return one_column and _has_digit(first) and not _is_heading(first, kind)


def _only_column(table: Table, kind: IdList) -> _Column:
    """Return the table's only column, without the titles and the header above the ids."""
    start = next((i for i, row in enumerate(table.rows) if not _is_above_data(row, kind)), None)
    if start is None:
        raise Mistake(f"has no {kind.noun} in it: is it the right file?")
    # Below a header that we recognise, even a word such as `n/a` is a damaged id.
    start = next((i + 1 for i in reversed(range(start)) if _is_header(table.rows[i])), start)
    rows = table.rows[start:]
    indexes = {index for row in rows for index in row.cells}
    if len(indexes) > 1:
        names = either(map(shown, list(_likely_header(table).cells.values())[:12]))
        raise Mistake(
            f"has {len(indexes)} columns that could be meant: set `column` to the header of one"
            f" (row {_likely_header(table).number} has {names}), or keep one id per line"
        )
    if start == 0 and not kind.numeric:
        _refuse_doubtful_header(rows)
    return _Column(table, indexes.pop(), rows)


def _is_above_data(row: Row, kind: IdList) -> bool:
    return _is_heading(next(iter(row.cells.values())), kind)


def _is_header(row: Row) -> bool:
    """Return True if every cell has only words that are usual in the header of an id column."""
    return all(_HEADER.fullmatch(_normalised(cell)) for cell in row.cells.values())


def _is_heading(cell: str, kind: IdList) -> bool:
    """Return True if a cell is a title or a header, and not an id or a damaged id like `12a`."""
    text = fold(clean(cell))
    if isinstance(cell, Unreadable) or SPREADSHEET_ERROR.fullmatch(cell.strip()):
        return False
    if not re.match(r"\W*[a-z]", text):
        return False
    if kind.numeric or kind.name == "cnpjs":
        is_title = re.match(r"\W*[a-z]{3,}\W*[ _]", text) and not re.search("[0-9]{5}$", text)
        return bool(is_title) or not _has_digit(text)
    is_phrase = " " in text and not (cell.isupper() and _has_digit(text))
    return is_phrase or bool(_HEADER.fullmatch(_normalised(text)))


def _refuse_doubtful_header(rows: list[Row]) -> None:
    """Raise `Mistake` if only the first cell has no digit, as it may be a header or a code."""
    first, *rest = (next(iter(row.cells.values())) for row in rows[:HEADER_WITHIN])
    if rest and not _has_digit(first) and all(map(_has_digit, rest)):
        raise Mistake(
            f"row {rows[0].number} has {shown(first)}, which could be a header or a code:"
            " set `column` to the header, adding one if there is none"
        )


def _has_digit(text: str) -> bool:
    return bool(re.search("[0-9]", text))


def _likely_header(table: Table) -> Row:
    return max(table.rows[:HEADER_WITHIN], key=lambda row: len(row.cells))


def _other_columns(tables: list[Table], column: str) -> str:
    """Suggest the headers that the user may have meant by `column`."""
    headers = [cell for table in tables for cell in _likely_header(table).cells.values()]
    if close := closest(column, (header[:MAX_CODE_LENGTH] for header in headers)):
        return f"did you mean {shown(close)}?"
    return f"use {either(map(shown, headers[:12]))}"


def _ids(column: _Column, kind: IdList, path: Path, notes: dict[Id, str]) -> tuple[Id, ...]:
    """Parse a column's ids, or raise a `Mistake` that lists the bad rows."""
    source = f"{path}, sheet {shown(column.table.sheet)}" if column.table.sheet else str(path)
    ids: list[Id] = []
    errors = []
    closing = _closing_start(column, kind)
    for position, row in enumerate(column.rows):
        if position % MAX_IDS == 0:
            distinct(ids, kind)  # refuses a list past the limit without reading all of it
        try:
            if position >= closing:
                _refuse_doubtful_total(row, column.index, ids)
            elif cell := _cell(column, row):
                ids.append(_id_in(cell, kind))
                notes |= note_on_thousands(cell, ids[-1])
        except Mistake as mistake:
            errors.append(f"{source}, row {row.number}: {mistake}")
        if len(errors) == MAX_BAD_ROWS:
            raise Mistake(*errors, f"{source}: stopped after {MAX_BAD_ROWS} bad rows")
    if errors or not ids:
        raise Mistake(*errors or [f"{source}: the column is empty: list at least one {kind.noun}"])
    return distinct(ids, kind)


def _id_in(cell: str, kind: IdList) -> Id:
    id = parse_id(cell, kind)
    if kind.name in METERING_LISTS and not _CODE.fullmatch(str(id)):
        raise Mistake(
            f"{shown(cell)} does not look like the code of a {kind.noun}, such as ABCDEFGH01-01:"
            " delete the row, or if it is one, write it in the job itself"
        )
    return id


def _closing_start(column: _Column, kind: IdList) -> int:
    """Return the position of the first row of the totals and notes that end an export."""
    start = len(column.rows)
    for position in reversed(range(max(start - HEADER_WITHIN, 0), start)):
        row = column.rows[position]
        cell = row.cells.get(column.index, "")
        if _is_total(row):
            start = position
        elif _is_id(cell, kind):
            break
        elif _NOTE.match(_first_words(row)):
            start = position
        elif cell and (isinstance(cell, Unreadable) or not re.search(r"[^\W\d]{3}.* ", cell[:200])):
            break
    return start


def _is_id(cell: str, kind: IdList) -> bool:
    try:
        return bool(_id_in(cell, kind))
    except Mistake:
        return False


def _is_total(row: Row) -> bool:
    return bool(_TOTAL.fullmatch(_normalised(_first_words(row))))


def _refuse_doubtful_total(row: Row, index: int, ids: list[Id]) -> None:
    """Raise `Mistake` if a closing row named "Total" might hold a real id.

    A client may be named Total. The row is surely a total if its number is the ids' sum or count.
    """
    if not _is_total(row) or index == min(row.cells) or not _has_digit(row.cells.get(index, "")):
        return
    totals = (sum(each for each in ids if isinstance(each, int)), len(ids), len(set(ids)))
    if re.sub(r"[.,]00?$|\W", "", row.cells[index]) not in map(str, totals):
        raise Mistake("it looks like a row of totals: delete it, or move it up if it is not")


def _cell(column: _Column, row: Row) -> str | None:
    """Return a row's cell in the id column, or None if it is blank or repeats the header."""
    cell, header = row.cells.get(column.index), column.header
    if isinstance(cell, Unreadable):
        raise Mistake(f"the cell holds {cell}")
    if header and row.cells == header.cells:  # two exports, one pasted under the other
        return None
    if header and column.table.delimiter == "," and max(row.cells) > max(header.cells):
        whole = ",".join(row.cells.values())
        if len(header.cells) > 1 or not re.fullmatch(r"[0-9.]+,(00?|[0-9]+[eE]\+[0-9]+)", whole):
            raise Mistake("it has more cells than the header: put quotes around values with commas")
        return whole
    return cell
