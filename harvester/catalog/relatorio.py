"""Declares listarRelatorio and listarResultadoRelatorio: settlement reports and their tables."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime

from harvester.catalog.columns import Asked, Column, Parsed, Type, field, group, period
from harvester.catalog.common import LINE_NUMBER, REFERENCE_MONTH, asked_id
from harvester.catalog.evento_contabil import (
    ACCOUNTING,
    EVENT_COLUMNS,
    EVENT_SLOT,
    EVERY_MONTH,
    event_filter,
    is_of_kind,
    kinds_option,
    late_reruns,
    rerun_news,
)
from harvester.catalog.lookup import Findings, Lookup, MonthRequest
from harvester.catalog.model import (
    ComputedValues,
    Dataset,
    Evidence,
    Fallback,
    Filter,
    Ids,
    Kind,
    Line,
    Option,
    Selector,
    Service,
    TablePaths,
    listed,
)
from harvester.catalog.quoted import number_in
from harvester.catalog.values import Filters, Row
from harvester.text import abridged, fold
from harvester.timeline import Span, Unit

_DEFAULT_REPORTS = ("SUM001", "LFN001", "GFN001", "LFRES001")
_AGENT, _EVENT = "CODIGO_AGENTE", "CODIGO_EVENTO_CONTABIL"
_EVENT_ONLY, _NO_AGENT = "so_evento", "sem_agente"
_NAMES_SHOWN = 40
_KINDS = kinds_option(None)
_QUADROS = group(
    "quadros/quadro",
    field("nome", name="quadro"),
    field("id", Type.INT, "quadro_id"),
    field("descricao", name="quadro_descricao"),
    group("parametros/parametro", field("nome")),
)


def _each_event(found: Findings) -> Iterator[MonthRequest]:
    """Yield a request for each accounting event that was found, if the job wants its kind."""
    kinds, late = listed(found.options, _KINDS.name), late_reruns(found)
    for row, month in found.rows["eventos_contabeis"]:
        if (event := row["evento_id"]) is not None and is_of_kind(event, kinds):
            yield MonthRequest(event_filter(event, month), month, first_seen=late.get(event))


def _each_quadro(found: Findings) -> Iterator[MonthRequest]:
    """Yield a request for each event and each chosen quadro (table) of the chosen reports.

    Only a report's current version is used. A quadro that needs a parameter other than the agent
    and the event is left out, and a warning is added to `found`.
    """
    every = [
        (row, month)
        for row, month in found.rows["relatorios"]
        if None not in (row["relatorio"], row["relatorio_id"], row["quadro"], row["quadro_id"])
    ]
    reports, late = _chosen(found, every, "relatorio", _DEFAULT_REPORTS), late_reruns(found)
    for row, month in _chosen(found, _current_versions(reports), "quadro", None):
        parameters = {parameter["nome"] for parameter in row["parametros"] or ()}
        if unknown := sorted(parameters - {_AGENT, _EVENT}):
            found.warnings.append(
                f"{row['relatorio']} {row['quadro']} was not asked for: it takes "
                f"{abridged(unknown)}, which the harvester cannot fill in"
            )
            continue
        filters = {name: str(row[name]) for name in ("relatorio", "quadro")}
        filters |= {name: str(row[name]) for name in ("relatorio_id", "quadro_id")}
        # It is not known whether a quadro that lists only the event also needs the agent.
        unsure = {} if _AGENT in parameters else {_EVENT_ONLY: True}
        asked = {**event_filter(row["evento_id"], month), **filters, **unsure}
        yield MonthRequest(asked, month, found.ids, late.get(row["evento_id"]))


def _chosen(
    found: Findings,
    rows: Sequence[tuple[Row, Span]],
    column: str,
    default: tuple[str, ...] | None,
) -> Sequence[tuple[Row, Span]]:
    """Return the rows whose `column`, "relatorio" or "quadro", has a name that the job asks for.

    If the job names none, `default` is used, or else all rows are kept. A name in the job that no
    row has adds an error to `found`. For one of the default names it adds only a warning, because
    that report may appear later.
    """
    named = listed(found.options, f"{column}s")
    present = {fold(row[column]): row[column] for row, _ in rows}
    for name in named or () if rows else ():
        if fold(name) not in present:
            names = abridged(sorted(present.values()), _NAMES_SHOWN)
            may_come_later = name.upper() in (default or ())
            (found.warnings if may_come_later else found.errors).append(
                f"no event of these periods has the {column} {name}: those found are {names}"
            )
    wanted = set(map(fold, named or default or present))
    return [(row, month) for row, month in rows if fold(row[column]) in wanted]


def _current_versions(rows: Iterable[tuple[Row, Span]]) -> list[tuple[Row, Span]]:
    """Keep one version of each event's report: the latest one that covers the event's month."""
    versions = defaultdict(list)
    for row, month in rows:
        versions[row["evento_id"], fold(row["relatorio"])].append((row, month))
    current = []
    for own in versions.values():
        best, _ = max(own, key=lambda each: _version_rank(*each))
        current += [(row, m) for row, m in own if row["relatorio_id"] == best["relatorio_id"]]
    return current


def _version_rank(row: Row, month: Span) -> tuple[bool, bool, float, int]:
    """Return a sort key by which the best version of a report for this month is the largest."""
    start, end = (
        datetime.fromisoformat(row[name]).timestamp() if row[name] else default
        for name, default in (("periodo_inicio", float("-inf")), ("periodo_fim", float("inf")))
    )
    return start < month.end, end > month.start, start, row["relatorio_id"]


def _without_agent(filters: Filters) -> Filters | None:
    """Return filters that omit the agent from the request, or None if the quadro needs it."""
    return {**filters, _NO_AGENT: True} if _EVENT_ONLY in filters else None


def _cell_rows(line: Line) -> list[Row]:
    """Return one row for each cell of a line, with its position, heading, text and number.

    A line whose cells do not match the headings gives one empty row.
    """
    if line.cells is None:
        return [{}]
    cells = enumerate(zip(line.headings, line.cells, strict=True), 1)
    return [
        {"posicao": position, "coluna": heading, "texto": cell, "valor": number_in(cell, heading)}
        for position, (heading, cell) in cells
    ]


def _asked_or_stated(path: str, name: str, type: Type = Type.TEXT) -> tuple[Column, Column]:
    """Declare a column with the value at `path`, or else that of the request's filter `name`."""
    return field(path, type, name), Asked(name, type, "else the value in the request", option=name)


DATASETS = (
    Dataset(
        "relatorios",
        "The quadros of each report that an event has, with their ids",
        Service("Relatorio", "listarRelatorio", "relatorios/relatorio"),
        Kind.SNAPSHOT,
        Evidence.EXAMPLE,
        (EVENT_SLOT,),
        (
            *EVENT_COLUMNS,
            field("nome", name="relatorio"),
            field("id", Type.INT, "relatorio_id"),
            field("descricao"),
            *period("periodo"),
            _QUADROS,
        ),
        key=("evento_id", "relatorio_id", "quadro_id"),
        span=(REFERENCE_MONTH.name,),
        options=(_KINDS,),
        windows=EVERY_MONTH,
        partitions=Unit.MONTH,
        page_size=100,
        rows_from=_QUADROS.name,
        lookup=Lookup(("eventos_contabeis",), _each_event, ACCOUNTING),
        often_empty=True,
        caveat="A report's ids change between its versions, but its names do not.",
    ),
    Dataset(
        "resultados_relatorio",
        "The cells of an agent's settlement reports",
        Service(
            "ResultadoRelatorio",
            "listarResultadoRelatorio",
            "resultados/resultadoRelatorio",
            table=TablePaths("cabecalho", "valores/valor"),
        ),
        Kind.SNAPSHOT,
        Evidence.EXAMPLE,
        (
            EVENT_SLOT,
            ("quadro/id", Filter("quadro_id")),
            (
                "quadro/parametros/parametro/nome",
                ComputedValues(
                    lambda filters, ids, month: () if _NO_AGENT in filters else [_AGENT]
                ),
            ),
            ("quadro/parametros/parametro/valor", Ids("agentes", unless=_NO_AGENT)),
            ("relatorio/id", Filter("relatorio_id")),
        ),
        (
            *EVENT_COLUMNS,
            *_asked_or_stated("relatorio/nome", "relatorio"),
            *_asked_or_stated("relatorio/quadros/quadro/nome", "quadro"),
            asked_id("agente_id"),
            LINE_NUMBER,
            Parsed("posicao", Type.INT, "the cell's place in its row, from 1"),
            Parsed("coluna", Type.TEXT, "the heading of the cell's column"),
            Parsed("texto", Type.TEXT, "the cell as sent"),
            Parsed("valor", Type.WIDE_DECIMAL, "the cell, where it is a number and not a code"),
            *_asked_or_stated("relatorio/id", "relatorio_id", Type.INT),
            *_asked_or_stated("relatorio/quadros/quadro/id", "quadro_id", Type.INT),
        ),
        key=("agente_id", "evento_id", "relatorio", "quadro", "linha", "posicao"),
        key_may_lack=("posicao",),
        table_key=("agente_id", "evento_id", "relatorio", "quadro"),
        span=(REFERENCE_MONTH.name,),
        selectors=(Selector("agentes"),),
        options=(
            Option(
                "relatorios",
                "The reports, by name",
                _DEFAULT_REPORTS,
                many=True,
                aliases=("relatorio",),
            ),
            Option("quadros", "Only these quadros, by name", many=True, aliases=("quadro",)),
            _KINDS,
        ),
        windows=EVERY_MONTH,
        partitions=Unit.MONTH,
        page_size=100,
        rows_of_line=_cell_rows,
        lookup=Lookup(
            ("eventos_contabeis", "relatorios"),
            _each_quadro,
            {**ACCOUNTING, "relatorio_id": "1", "quadro_id": "1"},
            through="agentes",
            by="agentes",
            passes=(_KINDS.name,),
            news=rerun_news,
        ),
        fallback=Fallback(_without_agent, also_if_empty=True),
        if_empty="a report takes an agent's code, not a profile's, and only one that you represent",
        caveat="It is unknown whether a re-run has full values or differences. "
        "`harvester.read_report` gives the cells as tables.",
    ),
)
