"""Rows of settlement results as the platform writes them: quoted cells, under their header."""

from collections.abc import Iterable
from itertools import groupby
from operator import itemgetter

from harvester.sandbox.behaviour import Behaviour
from harvester.sandbox.market.datasets import DATASETS
from harvester.sandbox.market.revisions import edited
from harvester.sandbox.paging import Page
from harvester.sandbox.records import Record, Rows, Run, element

REPORTS, ACRONYMS = TABLES = ("resultados_relatorio", "resultados_acronimo")


def paged_items(dataset: str, rows: Rows, behaviour: Behaviour) -> Rows:
    """What the pages count: the rows themselves, or each acronym with all of its rows."""
    if dataset != ACRONYMS or behaviour.acronym_paging == "rows":
        return rows
    return Rows([Run.of({"rows": table} for table in _by_acronym(rows))])


def page_xml(dataset: str, tag: str, items: Rows, page: Page, behaviour: Behaviour) -> str:
    on_page = (items[index] for index in page.indexes)
    rows = [row for item in on_page for row in item.get("rows", [item])]
    if rows and behaviour.unfit_value:
        rows[0] = edited(rows[0], {str(DATASETS[dataset].value_path): "N/D"})
    if rows and behaviour.ragged_row and page.number == 1:
        cells = rows[0]["celulas"]
        ragged = cells[:-1] if behaviour.ragged_row == "short" else [cells[0], "sobra", *cells[1:]]
        rows[0] = rows[0] | {"celulas": ragged}
    if dataset == REPORTS:
        return element(tag, _report(items.heading or {}, rows, behaviour))
    return element(tag, [_acronym(table, behaviour) for table in _by_acronym(rows)])


def _by_acronym(rows: Iterable[Record]) -> list[list[Record]]:
    return [list(table) for _, table in groupby(rows, itemgetter("acronimo_id"))]


def _quoted(cells: list[str], behaviour: Behaviour, separator: str = ",") -> str:
    if behaviour.apostrophes == "doubled":
        cells = [cell.replace("'", "''") for cell in cells]
    return "'" + f"'{separator}'".join(cells) + "'"


def _report(heading: Record, rows: list[Record], behaviour: Behaviour) -> Record:
    quadro = {"id": heading["quadro_id"], "nome": heading["quadro"]}
    return {
        "cabecalho": _quoted((rows[0] if rows else heading)["cabecalho"], behaviour),
        "relatorio": {
            "id": heading["relatorio_id"],
            "nome": heading["relatorio"],
            "quadros": {"quadro": quadro},
        },
        "valores": {"valor": [_quoted(row["celulas"], behaviour) for row in rows]},
    }


def _acronym(rows: list[Record], behaviour: Behaviour) -> Record:
    first = rows[0]
    return {
        "acronimos": {"acronimo": {"id": first["acronimo_id"], "nome": first["acronimo"]}},
        "nomes": {"nome": _quoted(first["cabecalho"], behaviour, ", ")},
        "valores": {"valor": {"Item": [_quoted(row["celulas"], behaviour) for row in rows]}},
    }
