"""Declares listarMedida and listarMedidaCincoMinutos, which give meter readings."""

from dataclasses import replace

from harvester.catalog.columns import (
    Asked,
    Column,
    Computed,
    Type,
    field,
    fields,
    period,
    quantity,
    texts,
)
from harvester.catalog.common import INTERVAL, interval
from harvester.catalog.model import (
    ID_LISTS,
    Dataset,
    Edge,
    End,
    Evidence,
    Filter,
    Ids,
    Kind,
    Option,
    Selector,
    Service,
    Windows,
    window_slots,
)
from harvester.catalog.values import Filters
from harvester.timeline import HOUR, Span, Unit, wall_clock

_HOURLY_SERVICE = Service(
    "ListarMedida",
    "listarMedida",
    "medidas/medida",
    namespaces="v1",
    endpoint="/ws/medc/ListarMedidaBSv1",
    request_suffix="",
)
_FIVE_MINUTES = 300
_HOUR_MICROS = HOUR * 1_000_000


def _start(inicio: int | None, fim: int | None, hour_label: str | None) -> int | None:
    """Return the start of a reading's hour, in epoch microseconds.

    It is `inicio`, unless that is missing, or equals `fim` while `hour_label` is set. Then it is
    `fim`, or one hour before `fim` if `hour_label` is "end".
    """
    if inicio is not None and (hour_label is None or inicio != fim):
        return inicio
    return fim - _HOUR_MICROS if fim is not None and hour_label == "end" else fim


def _end(inicio: int | None, fim: int | None, hour_label: str | None) -> int | None:
    """Return a reading's end: `fim` if it is after `inicio`, or else one hour after its start."""
    if inicio is not None and fim is not None and inicio < fim:
        return fim
    start = _start(inicio, fim, hour_label)
    return None if start is None else start + _HOUR_MICROS


def _reach(filters: Filters, window: Span) -> Span:
    """Return the window to request so that the answer has all the hours of `window`.

    The service may read a period in standard time, and may select hours by their labels.
    """
    early = HOUR if wall_clock(window.start).dst() else 0
    late = HOUR if filters.get(_HOUR_LABEL.name) == "end" else 0
    return Span(window.start - early, window.end + late)


def _wsdl_filter(name: str, doc: str, known: tuple[str, ...], alias: str) -> Option:
    """Declare an option that allows only the `known` codes, with one request for each value."""
    return Option(
        name, doc, many=True, one_per_request=True, known=known, closed=True, aliases=(alias,)
    )


_HOUR_LABEL = Option(
    "hour_label",
    "Whether `periodo/fim` is the start or the end of its hour",
    default="start",
    known=("start", "end"),
    closed=True,
    implicit=True,
    relabels=True,
)
_RELATIONSHIP = _wsdl_filter(
    "relacionamento_agente_ponto",
    "How the asking profile relates to the point",
    ("MEDICAO", "CONECTANTE", "CONECTADO"),
    "relacionamento",
)
_STATUSES = ("HCC", "HCI", "HEC", "HEI", "HIF", "HE", "HEE", "HEA", "HR")
TRUSTED_STATUSES = ("HCC", "HE")
"""The statuses of an hourly reading that is not reported as flagged."""
_STATUS = replace(
    _wsdl_filter("status_medida", "Only readings with this status", _STATUSES, "status"),
    makes_sparse=True,
)
_LABELLED = (_HOUR_LABEL.name,)
_LABELS = ("periodo_inicio", "periodo_fim")
_HOURLY_COLUMNS: tuple[Column, ...] = (
    field("pontoMedicao/codigo", name="ponto_id"),
    field("medidor/codigo", name="medidor_id"),
    *period("periodo"),
    Computed("intervalo_inicio", Type.TIME, _LABELS, _start, "start of the hour", _LABELLED),
    Computed("intervalo_fim", Type.TIME, _LABELS, _end, "end of the hour, not included", _LABELLED),
    *texts("tipoMedicao", "tipo", "subTipo", "status"),
    Asked("tipo_medicao", Type.TEXT, "else the filter", option="tipo_medicao"),
    *fields(Type.DOUBLE, "geracaoAtiva", "geracaoReativo", "consumoAtivo", "consumoReativo"),
    field("unidade/valor", Type.DECIMAL),
    field("unidade/codigo"),
)
_ACTIVE_ENERGY = (("consumo_ativo", "unidade_codigo"), ("geracao_ativa", "unidade_codigo"))
_NO_READINGS = "CCEE answers only to the profile of the point's connecting or metering agent"
_WSDL_ALONE = "The fields are the WSDL's; there is no example reply."
_LAYOUT_FROM = {
    "FINAL": "The fields are the WSDL's, and agree with a reply that a third party kept."
}


def _hourly(
    name: str,
    summary: str,
    kind: str,
    by: str,
    evidence: Evidence,
    measurement: tuple[str, ...] | None = None,
) -> Dataset:
    """Declare a dataset of hourly meter readings, requested by the id list `by`.

    `kind` is the request's `tipoMedida`, `measurement` is the default of the option `tipo_medicao`,
    and `evidence` says how the layout of the replies is known.
    """
    return Dataset(
        name,
        summary,
        _HOURLY_SERVICE,
        Kind.SERIES,
        evidence,
        (
            ("relacionamentoAgentePonto", Filter(_RELATIONSHIP.name)),
            ("pontoMedicao/codigo", Ids("pontos")),
            ("medidor/codigo", Ids("medidores")),
            ("tipoMedida", kind),
            ("tipoMedicao", Filter("tipo_medicao")),
            ("statusMedida", Filter(_STATUS.name)),
            *window_slots("periodo"),
        ),
        _HOURLY_COLUMNS,
        key=(ID_LISTS[by].column, "intervalo_inicio", "sub_tipo", "tipo_medicao"),
        key_may_lack=("sub_tipo", "tipo_medicao"),
        versions=("sub_tipo", "tipo_medicao"),
        span=INTERVAL,
        selectors=(Selector(by),),
        options=(
            Option(
                "tipo_medicao",
                "The way the readings were taken",
                default=measurement,
                many=True,
                one_per_request=True,
                known=("COLETA", "INSPECAO"),
                closed=True,
            ),
            _STATUS,
            _RELATIONSHIP,
            _HOUR_LABEL,
        ),
        windows=Windows(
            step=Unit.MONTH,
            end=End.LAST_SECOND,
            record_seconds=HOUR,
            past_only=True,
            sparse=kind == "FALTANTES",
            reach=_reach,
        ),
        partitions=Unit.MONTH,
        page_size=None,
        measures=_ACTIVE_ENERGY if by == "pontos" else (),
        if_empty=_NO_READINGS,
        often_empty=kind == "FALTANTES",
        has_temporary_rows=kind == "FALTANTES",
        caveat=f"{_LAYOUT_FROM.get(kind, _WSDL_ALONE)} We take `periodo/fim` as the start of the "
        "hour, based on a single report. Other clients take it as the end: for that, set "
        "`hour_label: end`.",
    )


DATASETS = (
    _hourly(
        "medidas_finais", "A point's final hourly readings", "FINAL", "pontos", Evidence.REPORT
    ),
    _hourly(
        "medidas_consolidadas",
        "A point's consolidated hourly readings",
        "CONSOLIDADA",
        "pontos",
        Evidence.REPORT,
        ("COLETA",),
    ),
    _hourly(
        "medidas_faltantes",
        "The readings that a meter failed to deliver",
        "FALTANTES",
        "medidores",
        Evidence.REPORT,
    ),
    Dataset(
        "medidas_cinco_minutos",
        "A meter's readings for every five minutes",
        Service("MedidaCincoMinutos", "listarMedidaCincoMinutos", "medidas/medida"),
        Kind.SERIES,
        Evidence.EXAMPLE,
        (("dataReferencia", Edge.START), ("medidor/codigo", Ids("medidores"))),
        (
            field("medidor/codigo", name="medidor_id"),
            field("data", Type.TIME),
            *interval("data", -_FIVE_MINUTES, 0),
            *texts("tipoEnergia/codigo", "coletaMedicao/tipo/nome"),
            *quantity("energiaAtiva/consumo"),
            *quantity("energiaAtiva/geracao"),
            *quantity("energiaReativa/consumo"),
            *quantity("energiaReativa/geracao"),
        ),
        key=("medidor_id", "intervalo_inicio", "tipo_energia_codigo"),
        key_may_lack=("tipo_energia_codigo",),
        versions=("tipo_energia_codigo",),
        span=INTERVAL,
        selectors=(Selector("medidores"),),
        windows=Windows(
            step=Unit.DAY, record_seconds=_FIVE_MINUTES, past_only=True, standard_time=True
        ),
        partitions=Unit.MONTH,
        page_size=500,
        measures=tuple(
            (f"energia_ativa_{flow}_valor", f"energia_ativa_{flow}_unidade_medida")
            for flow in ("consumo", "geracao")
        ),
        if_empty="a meter's code is its point's plus P or R, and CCEE answers only to an agent "
        "that is related to the point",
        caveat="We take `data` as the end of the five minutes, as a third party reports. The "
        "service's days seem to ignore summer time, so for a period that starts in summer time the "
        "day before is also requested.",
    ),
)
