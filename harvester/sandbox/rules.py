"""Each service's own rules: which dataset a request means, and what its period covers."""

import time
from collections.abc import Callable
from dataclasses import replace
from datetime import datetime

from harvester.sandbox import clock
from harvester.sandbox.behaviour import Behaviour
from harvester.sandbox.faults import Fault
from harvester.sandbox.market import acronyms, reports
from harvester.sandbox.query import Query, Values, as_values

Rule = Callable[[Values, Behaviour], Query]

AMOUNT_KINDS = {
    "MONTANTE_MEDIO": "montantes_medios",
    "MONTANTE_MODULARIZADO": "montantes_modularizados",
    "MONTANTE_ENERGIA_ANUAL": "montantes_anuais",
    "MONTANTE_ENERGIA_MENSAL": "montantes_mensais",
    "MONTANTE_ANO_CONTRATUAL": "montantes_ano_contratual",
    "MONTANTE_OBRIGACAO_ENTREGA": "montantes_obrigacao_entrega",
}
_KINDS_OF_ANY_CONTRACT = ("montantes_medios", "montantes_modularizados")
_MOST_ACRONYMS_AND_PROFILES = {
    acronyms.MONTHLY: (20, 20),
    acronyms.WEEKLY: (5, 20),
    acronyms.HOURLY: (1, 1),
}


def _demand(condition: object, message: str) -> None:
    if not condition:
        raise Fault(3006, message)


def _instant(values: Values, name: str) -> int | None:
    if name not in values:
        return None
    moment = datetime.fromisoformat(values[name][0])
    ambiguous = moment.tzinfo is None and clock.is_repeated(moment)
    _demand(not ambiguous, f"Horário ambíguo no fim do horário de verão: {values[name][0]}")
    return clock.instant(moment)


def _query(dataset: str, values: Values, inclusive: bool, ordered: bool = True) -> Query:
    start, end = _instant(values, "inicio"), _instant(values, "fim")
    if ordered and start is not None and end is not None:
        _demand(start <= end, "O início do período é posterior ao fim")
    filters = {name: value for name, value in values.items() if name not in ("inicio", "fim")}
    return Query(dataset, filters, start, end + 1 if inclusive and end is not None else end)


def _current_unless_dated(query: Query) -> Query:
    if query.start is not None or query.end is not None:
        return query
    today = clock.day_start(int(time.time()))
    return replace(query, start=today, end=today + 1)


def _with_switches(values: Values, behaviour: Behaviour, *names: str) -> Values:
    return {**values, **as_values(**{name: getattr(behaviour, name) for name in names})}


def plain(dataset: str, *switches: str) -> Rule:
    def rule(values: Values, behaviour: Behaviour) -> Query:
        return _query(
            dataset, _with_switches(values, behaviour, *switches), behaviour.fim_inclusive
        )

    return rule


def amounts(values: Values, behaviour: Behaviour) -> Query:
    dataset = AMOUNT_KINDS.get(values["tipo"][0], "")
    _demand(dataset, f"Tipo de montante desconhecido: {values['tipo'][0]}")
    if dataset not in _KINDS_OF_ANY_CONTRACT:
        _demand(values.get("ambiente") == ("REGULADO",), "Informe ambienteContratacao REGULADO")
    elif behaviour.nao_validados == "also":
        values = {**values, **as_values(also_validated=True)}
    query = _query(dataset, values, behaviour.fim_inclusive or dataset == "montantes_modularizados")
    if query.end is None and query.start is not None:
        return replace(query, end=clock.month_start(clock.month_of(query.start) + 1))
    return query


def parcelas_of_assets(values: Values, behaviour: Behaviour) -> Query:
    dataset = "parcelas_ativo"
    if values.get("proinfa") == ("true",):
        dataset = "parcelas_proinfa"
        _demand(values.get("tipo_contrato") == ("PROINFA",), "Informe o tipo de contrato PROINFA")
    elif values.get("associados") == ("true",):
        dataset = "parcelas_contrato"
        _demand("contracts" in values, "Informe o código do contrato")
    query = _current_unless_dated(_query(dataset, values, behaviour.fim_inclusive))
    if behaviour.parcelas_at_inicio and dataset != "parcelas_contrato" and query.start is not None:
        return replace(query, end=query.start + 1)
    return query


def one_asset_or_parcela(dataset: str) -> Rule:
    def rule(values: Values, behaviour: Behaviour) -> Query:
        _demand(
            ("ativos" in values) != ("parcelas" in values),
            "Informe o número do ativo ou o código da parcela, e apenas um deles",
        )
        return _current_unless_dated(_query(dataset, values, behaviour.fim_inclusive))

    return rule


def topologies(values: Values, behaviour: Behaviour) -> Query:
    # CCEE's own example has its period reversed, so that is no fault here.
    query = _query("topologias", values, behaviour.fim_inclusive, ordered=False)
    return _current_unless_dated(query)


def contracts(values: Values, behaviour: Behaviour) -> Query:
    if behaviour.contratos_need_tipos:
        _demand("tipos" in values, "Campo obrigatório não informado: tipos")
    defaults = {"ambiente": ("LIVRE",), "vigencia": (behaviour.contratos_vigencia,)}
    values = _with_switches(values, behaviour, "contratos_vigencias")
    return _query("contratos", {**defaults, **values}, behaviour.fim_inclusive)


def profiles(values: Values, behaviour: Behaviour) -> Query:
    if behaviour.perfis_need_agente:
        _demand("agentes" in values, "Campo obrigatório não informado: participanteMercado/codigo")
    return _query("perfis", values, inclusive=False)


def assets(values: Values, behaviour: Behaviour) -> Query:
    if "nome" in values and "nome_reduzido" in values:
        raise Fault(4001, "Pesquise por apenas um dos nomes do ativo")
    _demand(values.keys() - {"tipo", "inicio"}, "Informe um filtro além do tipo e da vigência")
    return _query("ativos", values, inclusive=False)


def _with_stalls(values: Values, behaviour: Behaviour) -> Values:
    stalls = behaviour.stalled_points.items()
    return {**values, **as_values(**{f"stalled {p}": clock.instant(day) for p, day in stalls})}


def five_minutes(values: Values, behaviour: Behaviour) -> Query:
    query = _query("medidas_cinco_minutos", _with_stalls(values, behaviour), inclusive=False)
    day = query.start or 0
    return replace(query, start=clock.day_start(day), end=clock.day_start(day, 1))


def readings(values: Values, behaviour: Behaviour) -> Query:
    dataset, ids, element, inclusive = {
        "FINAL": ("medidas_finais", "pontos", "pontoMedicao", True),
        "CONSOLIDADA": ("medidas_consolidadas", "pontos", "pontoMedicao", False),
        "FALTANTES": ("medidas_faltantes", "medidores", "medidor", behaviour.fim_inclusive),
    }[values["tipo"][0]]
    _demand(ids in values, f"Campo obrigatório não informado: {element}/codigo")
    switches = ("hour_label", "readings_chosen_by", "hourly_standard_time", "readings_scale")
    values = _with_switches(_with_stalls(values, behaviour), behaviour, *switches, "missed_hours")
    return _query(dataset, values, inclusive)


def prices(values: Values, behaviour: Behaviour) -> Query:
    is_hourly = values["tipo"] == ("HORARIO",)
    query = _query("pld_horario" if is_hourly else "pld_semanal", values, inclusive=False)
    first, last = query.start or 0, query.end or 0
    if is_hourly:
        same_year = clock.local(first).year == clock.local(last).year
        _demand(same_year, "O período deve estar contido em um único ano")
    return replace(query, start=clock.day_start(first), end=clock.day_start(last, 1))


def one_point(values: Values, behaviour: Behaviour) -> Query:
    if behaviour.obter_ponto_fails:
        raise Fault(4001)
    return Query("medidores", values)


def events(values: Values, behaviour: Behaviour) -> Query:
    _demand(values, "Informe o mês ou o código do evento")
    query = _query("eventos_contabeis", values, inclusive=False)
    return query if query.start is None else replace(query, end=query.start + 1)


def report_results(values: Values, behaviour: Behaviour) -> Query:
    """Wrong parameters are no fault: the quadro just has nothing for them."""
    names = values.get("parametros", ())
    agent = dict(zip(names, values.get("valores", ()), strict=False)).get(reports.AGENT_PARAMETER)
    query = Query("resultados_relatorio", _with_switches(values, behaviour, "event_only_quadro"))
    query = query.having("parametros", names)
    return query.having("agentes", (agent or "",)) if names else query


def acronym_results(values: Values, behaviour: Behaviour) -> Query:
    known = [acronyms.ACRONYMS[id] for id in values["acronimos"] if id in acronyms.ACRONYMS]
    grains = {acronym.grain for acronym in known} or {acronyms.MONTHLY}
    _demand(len(grains) == 1, "Os acrônimos devem ter a mesma dimensão de tempo")
    most_acronyms, most_profiles = _MOST_ACRONYMS_AND_PROFILES[grains.pop()]
    _demand(len(values["acronimos"]) <= most_acronyms, f"No máximo {most_acronyms} acrônimo(s)")
    _demand(len(values["perfis"]) <= most_profiles, f"No máximo {most_profiles} perfil(is)")
    wanted = tuple(acronym.condition for acronym in known if acronym.condition)
    given = values.get("valores", ())
    _demand(
        values.get("condicoes", ()) == wanted and len(given) == len(wanted),
        f"Condições esperadas: {', '.join(wanted) or 'nenhuma'}",
    )
    query = Query("resultados_acronimo", _with_switches(values, behaviour, "acronym_hour"))
    return query.having(acronyms.CONDITION_FILTERS[wanted[0]], given) if wanted else query
