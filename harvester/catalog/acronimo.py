"""Declares listarAcronimo and listarResultado: the market rules' variables and their values."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import TypeVar

import orjson

from harvester.catalog.columns import Parsed, Type, field, group, texts
from harvester.catalog.common import LINE_NUMBER, REFERENCE_MONTH, asked_id, submarket_named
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
    Dataset,
    Evidence,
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
from harvester.catalog.participante_mercado import profiles_by_month
from harvester.catalog.quoted import distinct_names, number_in
from harvester.catalog.values import Filters, Row
from harvester.text import abridged, fold
from harvester.timeline import Span, Unit

T = TypeVar("T")

_PER_REQUEST = {"MENSAL": (20, 20), "SEMANAL": (5, 20)}
"""The most acronyms and profiles in one request. Any other grain takes one of each."""
_CONTRACT, _PARCELA, _SUBMARKET = "CD_CNTR", "NU_SEQL_PARC_ATIV", "NM_SMER"
_LIST_FOR = {_CONTRACT: "contracts", _PARCELA: "parcelas"}
_SUBMARKETS = ("SUDESTE", "SUL", "NORDESTE", "NORTE")
_ACCOUNTING_ALONE = ("1",)
_HOUR = re.compile(r"(\d\d)/(\d\d)/(\d{4}) +(\d\d:\d\d(?::\d\d)?) *([+-]\d\d:\d\d)?", re.ASCII)
_NAMES_SHOWN = 40
_CONDITION = "acronimos/acronimo/parametroPesquisa/condicoes/codicao"


def _symbol(row: Row) -> str:
    """Return an acronym's name without its indices, such as `CQ` for `CQ e,j`."""
    words = (row["nome"] or "").split()
    return next((word for word in words if not word.startswith("(")), "")


def _grain(row: Row) -> str:
    """Return an acronym's type in upper case with no accents, such as `MENSAL` (monthly)."""
    return fold(row["tipo_descricao"] or "").upper()


def _chosen(found: Findings) -> list[Row]:
    """Return the acronyms that the job names, or all the monthly ones if it names none.

    A job may name one by its id, its symbol or its full name. An unknown name adds an error to
    `found`.
    """
    every = {row["acronimo_id"]: row for row, _ in found.rows["acronimos"] if row["acronimo_id"]}
    named = listed(found.options, "acronimos")
    if named is None:
        return [row for _, row in sorted(every.items()) if _grain(row) == "MENSAL"]
    chosen = set()
    for name in named:
        own = [
            id
            for id, row in every.items()
            if fold(name) in (str(id), fold(_symbol(row)), fold(row["nome"] or ""))
        ]
        if not own:
            known = [f"{id} {_symbol(row)}" for id, row in sorted(every.items())]
            found.errors.append(
                f"CCEE lists no acronym {name}: those found, which the dataset acronimos holds, "
                f"are {abridged(known, _NAMES_SHOWN) or 'none'}"
            )
        chosen.update(own)
    return [every[id] for id in sorted(chosen)]


def _acronym_groups(found: Findings) -> Iterator[tuple[tuple[str, ...], int, str | None]]:
    """Yield each request's acronyms, the most profiles that it can take, and its condition.

    An acronym that has a condition is requested alone. If the condition cannot be filled in, the
    acronym is left out and an error is added to `found`.
    """
    by_grain = defaultdict(list)
    for row in _chosen(found):
        id, conditions = str(row["acronimo_id"]), [c["nome"] for c in row["condicoes"] or ()]
        about = f"acronym {id} ({_symbol(row)})"
        if not conditions:
            by_grain[_grain(row)].append(id)
        elif len(conditions) > 1 or conditions[0] not in (*_LIST_FOR, _SUBMARKET):
            found.errors.append(
                f"{about} takes {' and '.join(conditions)}, which the harvester cannot fill in"
            )
        elif (needed := _LIST_FOR.get(conditions[0])) and needed not in found.conditions:
            found.errors.append(f"{about} needs {needed}: add that list, to the job or to it")
        else:
            yield (id,), 1, conditions[0]
    for grain, ids in by_grain.items():
        acronyms, profiles = _PER_REQUEST.get(grain, (1, 1))
        yield from ((some, profiles, None) for some in _in_groups(ids, acronyms))


def _in_groups(values: Sequence[T], size: int) -> Iterator[tuple[T, ...]]:
    return (tuple(values[start : start + size]) for start in range(0, len(values), size))


def _each_request(found: Findings) -> Iterator[MonthRequest]:
    """Yield a request for each agent, event, group of acronyms, group of profiles and condition."""
    kinds = listed(found.options, "tipos_evento") or _ACCOUNTING_ALONE
    events = defaultdict(set)
    for row, month in found.rows["eventos_contabeis"]:
        if row["evento_id"] is not None and is_of_kind(row["evento_id"], kinds):
            events[month].add(row["evento_id"])
    groups, late = list(_acronym_groups(found)), late_reruns(found)
    for (agent, month), profiles in profiles_by_month(found).items():
        for event, (acronyms, most_profiles, condition) in product(sorted(events[month]), groups):
            filters = {**event_filter(event, month), "acronimos": acronyms}
            for number, some in enumerate(_in_groups(profiles, most_profiles), 1):
                # This label separates rows that name no profile. It does not change when the agent
                # gains a profile.
                part = (
                    f"perfil={some[0]}" if most_profiles == 1 else f"lote={number}" * (number > 1)
                )
                asked = {**filters, "perfis": tuple(map(str, some)), "parte": part}
                for narrowed in _conditions(found, condition, some[0], month):
                    yield MonthRequest({**asked, **narrowed}, month, (agent,), late.get(event))


def _conditions(found: Findings, name: str | None, profile: int, month: Span) -> list[Filters]:
    """Return the filters for each value of the condition `name`, or one empty set if it is None.

    The values are the four submarkets, or the task's contracts or parcelas for that profile and
    month.
    """
    if name is None:
        return [{}]
    values = (
        _SUBMARKETS if name == _SUBMARKET else found.conditions[_LIST_FOR[name]](profile, month)
    )
    return [{"condicao": name, "valor": str(value)} for value in values]


def _code(text: object) -> int | None:
    """Return the code in a cell, or None. CCEE writes a negative code for "does not apply"."""
    digits = str(text).strip()
    return int(digits) if digits.isascii() and digits.isdigit() and len(digits) < 19 else None


def _profile(cells: Mapping[str, str], agent: object) -> int | None:
    """Return a line's profile. For a contract, it is the one of the two that the agent has."""
    if "CODIGO_PERFIL_AGENTE" in cells:
        return _code(cells["CODIGO_PERFIL_AGENTE"])
    own = {
        _code(cells.get(f"CODIGO_PERFIL_AGENTE_{side}"))
        for side in ("VENDEDOR", "COMPRADOR")
        if _code(cells.get(f"CODIGO_AGENTE_{side}")) == agent
    }
    return own.pop() if len(own) == 1 else None


def _submarket(cells: Mapping[str, str]) -> int | None:
    """Return a line's submarket from its name, because CCEE's examples disagree on the codes."""
    headings = ("SUBMERCADO", "SUBMERCADO_DESTINO", "SUBMERCADO_ORIGEM")
    return next(filter(None, (submarket_named(cells.get(name, "")) for name in headings)), None)


def _hour(cell: str) -> str | None:
    """Return a cell such as `31/01/2024 23:00` in ISO 8601, or None if it has another form."""
    if not (match := _HOUR.fullmatch(cell.strip())):
        return None
    day, month, year, clock, offset = match.groups("")
    return f"{year}-{month}-{day}T{clock}{offset}"


def _value_rows(line: Line) -> list[Row]:
    """Turn a line of an acronym's table into a list of one row, whose value is the first cell.

    The other cells are kept as JSON in `dimensoes`. The profile, contract, parcela, submarket and
    hour come from them or from the request. A line whose cells do not match the headings gives a
    row with no value.
    """
    filters = line.filters
    condition = {filters["condicao"]: filters["valor"]} if "condicao" in filters else {}
    by_name = dict(zip(distinct_names(line.headings)[1:], (line.cells or ())[1:], strict=False))
    profile = _profile(by_name, line.ids[0])
    # A contract or a parcela has one table, whichever of the agent's profiles asked for it.
    asked = [f"{name}={value}" for name, value in condition.items()]
    if profile is None and not condition.keys() & _LIST_FOR:
        asked.append(str(filters.get("parte", "")))
    row = {
        "perfil_id": profile,
        "consulta": " ".join(asked).strip() or None,
        "contrato_id": _code(by_name.get("CODIGO_CONTRATO", condition.get(_CONTRACT))),
        "parcela_id": _code(by_name.get("CODIGO_PARCELA_ATIVO", condition.get(_PARCELA))),
        "submercado_id": _submarket(by_name) or submarket_named(str(condition.get(_SUBMARKET))),
        "hora": _hour(by_name.get("HORA", "")),
    }
    if line.cells is None:
        return [row]
    value = {"coluna": line.headings[0], "texto": line.cells[0], "valor": number_in(line.cells[0])}
    return [{**row, **value, "dimensoes": orjson.dumps(by_name).decode()}]


DATASETS = (
    Dataset(
        "acronimos",
        "The acronyms whose values can be asked for, with their grain and condition",
        Service("Acronimo", "listarAcronimo", "acronimos/acronimo"),
        Kind.REGISTER,
        Evidence.EXAMPLE,
        (("acronimo/id", Filter("acronimo")),),
        (
            field("id", Type.INT, "acronimo_id"),
            *texts("nome", "descricao"),
            field("tipo/id", Type.INT),
            field("tipo/descricao"),
            group("parametroPesquisa/condicoes/codicao", field("nome"), name="condicoes"),
        ),
        key=("acronimo_id",),
        options=(
            Option(
                "acronimo",
                "Only the acronyms with these ids",
                type=int,
                many=True,
                one_per_request=True,
                aliases=("acronimos", "id"),
            ),
        ),
        windows=None,
        page_size=100,
    ),
    Dataset(
        "resultados_acronimo",
        "The values that CCEE computed for an agent's profiles, by acronym",
        Service(
            "Resultado",
            "listarResultado",
            "resultados/resultado",
            table=TablePaths("nomes/nome", "valores/valor/Item"),
        ),
        Kind.SNAPSHOT,
        Evidence.EXAMPLE,
        (
            ("acronimos/acronimo*/id", Filter("acronimos")),
            (f"{_CONDITION}/nome", Filter("condicao")),
            (f"{_CONDITION}/valor", Filter("valor")),
            ("agentes/agente/codigo", Ids("agentes")),
            EVENT_SLOT,
            ("participantesMercado/participanteMercado*/codigo", Filter("perfis")),
        ),
        (
            *EVENT_COLUMNS,
            field("acronimos/acronimo/id", Type.INT, "acronimo_id"),
            field("acronimos/acronimo/nome", name="acronimo"),
            asked_id("agente_id"),
            Parsed(
                "perfil_id",
                Type.INT,
                "the profile; for a contract, the one that belongs to the agent",
            ),
            Parsed("contrato_id", Type.INT, "CODIGO_CONTRATO, else the request's condition"),
            Parsed("parcela_id", Type.INT, "CODIGO_PARCELA_ATIVO, else the request's condition"),
            Parsed("submercado_id", Type.INT, "from the submarket's name"),
            Parsed("hora", Type.TIME, "HORA, which may be the hour's start or its end"),
            Parsed("valor", Type.WIDE_DECIMAL, "the first cell, where it is a number"),
            Parsed("texto", Type.TEXT, "the first cell as sent"),
            Parsed("coluna", Type.TEXT, "the heading of the cell's column"),
            Parsed("dimensoes", Type.TEXT, "the other cells, as a JSON object by heading"),
            Parsed(
                "consulta",
                Type.TEXT,
                "the request's condition; with no profile, also whom the request was for",
            ),
            LINE_NUMBER,
        ),
        key=("agente_id", "evento_id", "acronimo_id", "perfil_id", "consulta", "linha"),
        key_may_lack=("perfil_id", "consulta"),
        table_key=("agente_id", "evento_id", "acronimo_id", "perfil_id", "consulta"),
        span=(REFERENCE_MONTH.name,),
        selectors=(
            Selector("agentes"),
            *(Selector(name, as_condition=condition) for condition, name in _LIST_FOR.items()),
        ),
        options=(
            Option(
                "acronimos",
                "The acronyms, by id or by name, as in 3 or CQ. By default all the monthly ones",
                many=True,
                aliases=("acronimo",),
            ),
            kinds_option(_ACCOUNTING_ALONE),
        ),
        windows=EVERY_MONTH,
        partitions=Unit.MONTH,
        page_size=100,
        rows_of_line=_value_rows,
        lookup=Lookup(
            ("eventos_contabeis", "acronimos", "perfis"),
            _each_request,
            {**ACCOUNTING, "acronimos": ("99",), "perfis": ("1",)},
            through="agentes",
            by="agentes",
            news=rerun_news,
        ),
        if_empty="CCEE gives results only for an agent that you represent, and not every event "
        "has every acronym",
        caveat="It is unknown whether a re-run has full values or differences, and how the "
        "condition NM_SMER spells a submarket.",
    ),
)
