"""Lays the stored cells of a settlement report out as CCEE's own tables."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import pyarrow as pa
import pyarrow.compute as pc

from harvester.catalog.evento_contabil import run_of
from harvester.catalog.quoted import distinct_names, has_unit, is_blank
from harvester.errors import JobError
from harvester.job.problems import shown
from harvester.store.opening import Place
from harvester.store.read.rows import Selection, read_batches
from harvester.text import abridged, counted, fold, printable

CELLS = "resultados_relatorio"
_LEAD = ("evento_id", "agente_id")
_NAMES = ("relatorio", "quadro")
_COLUMNS = (*_LEAD, *_NAMES, "linha", "posicao", "coluna", "texto", "valor", "_extra")
_NAMES_SHOWN = 40

_Heading = tuple[str, int]
"""A heading as it is compared, and how many times it came before in its table."""


@dataclass(frozen=True)
class Quadro:
    name: str
    headings: tuple[str, ...]
    """As CCEE writes them. The table's own column names number those that repeat."""
    table: pa.Table
    unfit_rows: int = 0

    @property
    def warning(self) -> str | None:
        rows = counted(self.unfit_rows, "row")
        note = f"{self.name}: the cells of {rows} do not match the header, and are in _extra alone"
        return note if self.unfit_rows else None


def is_report_name(name: str) -> bool:
    """Letters and then digits, as in SUM001. No dataset is named so."""
    return re.fullmatch(r"[a-z]+[0-9]+[a-z0-9]*", fold(name)) is not None


def report_selection(periods: object, agentes: object) -> Selection:
    return Selection.of(CELLS, {"agentes": agentes}, periods, None)


def read_quadros(
    root: Place | None, selection: Selection, relatorio: str, quadro: str | None, events: str
) -> list[Quadro]:
    """That quadro, or each that has rows. Never an empty list: one with no rows stands in."""
    if events not in ("latest", "all"):
        raise JobError(f"events is {shown(str(events))}: use latest or all")
    selection = replace(selection, columns=_COLUMNS)
    by_quadro = defaultdict(list)
    for batch in read_batches(root, selection) if root else ():
        cells = _named(batch, "relatorio", relatorio)
        for name in pc.unique(cells["quadro"]).drop_null().to_pylist():
            if quadro is None or fold(name) == fold(quadro):
                by_quadro[fold(name)].append(cells.filter(pc.equal(cells["quadro"], name)))
    if not by_quadro:
        if root:
            _refuse_unknown(root, relatorio, quadro)
        empty = selection.schema.empty_table().select(_LEAD)
        return [Quadro(quadro or relatorio, _LEAD, empty)]
    tables = (pa.concat_tables(by_quadro[name]) for name in sorted(by_quadro, key=_naturally))
    return [_laid_out(_latest(cells) if events == "latest" else cells) for cells in tables]


def _naturally(name: str) -> list[str]:
    return [part.zfill(9) if part.isdigit() else part for part in re.split("([0-9]+)", name)]


def _named(rows: pa.Table, column: str, name: str) -> pa.Table:
    present = pc.unique(rows[column]).drop_null().to_pylist()
    spellings = pa.array([each for each in present if fold(each) == fold(name)], pa.string())
    return rows.filter(pc.is_in(rows[column], spellings))


def _refuse_unknown(root: Place, relatorio: str, quadro: str | None) -> None:
    """A name that CCEE listed is no mistake, even if it has no rows."""
    known = {
        (row["relatorio"], row["quadro"])
        for dataset in ("relatorios", CELLS)
        for rows in read_batches(root, Selection.of(dataset, {}, None, _NAMES))
        for row in rows.group_by(_NAMES).aggregate([]).drop_null().to_pylist()
    }
    own = {name for report, name in known if fold(report) == fold(relatorio)}
    if known and not own:
        found = _listed(report for report, _ in known)
        raise JobError(f"{root} has no report {shown(relatorio)}: it knows {found}")
    if own and quadro is not None and fold(quadro) not in map(fold, own):
        raise JobError(f"{shown(relatorio)} has no quadro {shown(quadro)}: it has {_listed(own)}")


def _listed(names: Iterable[str]) -> str:
    in_order = sorted(set(names), key=_naturally)
    return printable(abridged(in_order, _NAMES_SHOWN))


def _latest(cells: pa.Table) -> pa.Table:
    """For each month, kind and agent, the last run that has rows."""
    tables = list(zip(*(cells[name].to_pylist() for name in _LEAD), strict=True))
    last = {(event - run_of(event), agent): (event, agent) for event, agent in sorted(set(tables))}
    kept = set(last.values())
    return cells.filter(pa.array([table in kept for table in tables]))


def _laid_out(cells: pa.Table) -> Quadro:
    cells = cells.sort_by([(name, "ascending") for name in (*_LEAD, "linha", "posicao")])
    firsts: list[int] = []
    places: dict[_Heading, dict[int, int]] = defaultdict(dict)
    layouts: dict[tuple[str, ...], list[_Heading]] = {}
    for first, headings in _rows(cells):
        # Moved to the end, so that the newest layout is the last.
        layouts[headings] = layouts.pop(headings, []) or list(_compared(headings))
        for offset, heading in enumerate(layouts[headings]):
            places[heading][len(firsts)] = first + offset
        firsts.append(first)

    names: dict[_Heading, str] = {}
    for headings, compared in reversed(layouts.items()):
        names |= {h: text for h, text in zip(compared, headings, strict=True) if h not in names}
    lines = cells.take(firsts)
    columns = [lines[name] for name in _LEAD]
    for heading, text in names.items():
        own = pa.array([places[heading].get(row) for row in range(len(firsts))], pa.int64())
        columns.append(_column(text, cells["texto"].take(own), cells["valor"].take(own)))
    headings, is_unfit = (*_LEAD, *names.values()), lines["posicao"].is_null()
    if unfit := lines["posicao"].null_count:
        headings += ("_extra",)
        columns.append(pc.if_else(is_unfit, lines["_extra"], None))
    table = pa.table(columns, names=distinct_names(headings))
    return Quadro(cells["quadro"][0].as_py(), headings, table, unfit)


def _rows(cells: pa.Table) -> Iterator[tuple[int, tuple[str, ...]]]:
    """Where each row's cells begin, and their headings. A row that did not fit has none."""
    headings = cells["coluna"].to_pylist()
    firsts = pc.indices_nonzero(pc.equal(cells["posicao"].fill_null(1), 1)).to_pylist()
    for first, end in zip(firsts, [*firsts[1:], len(cells)], strict=True):
        yield first, () if headings[first] is None else tuple(headings[first:end])


def _compared(headings: Iterable[str]) -> Iterator[_Heading]:
    seen = Counter[str]()
    for name in map(fold, headings):
        yield name, seen[name]
        seen[name] += 1


def _column(heading: str, texts: pa.ChunkedArray, numbers: pa.ChunkedArray) -> pa.ChunkedArray:
    """Numbers only if every filled cell is one: a stray word must not vanish as a null."""
    blanks = [text for text in pc.unique(texts).drop_null().to_pylist() if is_blank(text)]
    texts = pc.if_else(pc.is_in(texts, pa.array(blanks, pa.string())), None, texts)
    is_empty = texts.null_count == len(texts)
    are_numbers = has_unit(heading) if is_empty else numbers.null_count == texts.null_count
    return numbers if are_numbers else texts
