"""Declares listarMontanteEnergia, which gives a contract's energy amounts."""

from dataclasses import replace

from harvester.catalog.columns import Asked, Column, Type, field, period, quantity
from harvester.catalog.common import INTERVAL, PERIODO_VIGENCIA, interval
from harvester.catalog.model import (
    Dataset,
    End,
    Evidence,
    Filter,
    Ids,
    Kind,
    Option,
    Selector,
    Service,
    Slot,
    Windows,
    window_slots,
)
from harvester.timeline import DAY, HOUR, Unit

SERVICE = Service(
    "MontanteEnergia", "listarMontanteEnergia", "montantes/montanteEnergia", version="2.1"
)

_BY_CONTRACT = (Selector("contracts", per_request=50),)
_UNVALIDATED = Option(
    "nao_validados",
    "Ask for amounts that are not validated yet. Whether the validated ones come too is unknown",
    default=False,
    type=bool,
)
_UNVALIDATED_COLUMN = Asked("nao_validados", Type.BOOL, "the filter", option="nao_validados")
_CONTRACT = field("contrato/id", Type.INT)
_AMOUNT = (
    *period("periodoVigencia"),
    *quantity("quantidade"),
    field("situacao/id", Type.INT),
    field("situacao/nome"),
    field("tipo/id", Type.INT),
    field("tipo/nome"),
)
_REFERENCE = field("periodoReferencia/inicio", Type.TIME, also=("periodoReferencia/mesAno",))
_YEAR = field("periodoReferencia/ano", Type.INT)
_CERTIFIED = field("periodoCertificado/inicio", Type.TIME)
_POWER = quantity("potenciaAssociada", "pontenciaAssociada")
_QUANTITY = (("quantidade_valor", "quantidade_unidade_medida"),)

_SUPPLY = period("montanteAnoContratual/periodoSuprimento")

_MONTHLY = Windows(Unit.MONTH, Unit.YEAR, longest=10, record_seconds=365.25 * DAY / 12)
_YEARLY = Windows(Unit.YEAR, Unit.YEAR, longest=30, record_seconds=365.25 * DAY)


def _limit(path: str, name: str = "") -> tuple[Column, ...]:
    """Return the columns of a modulation limit, which comes with or without a `valor` child."""
    return (
        field(f"{path}/valor", Type.DECIMAL, name, also=(path,)),
        field(f"{path}/unidadeMedida"),
    )


def _request(kind: str, last: Slot) -> tuple[Slot, ...]:
    """Declare a request for the amounts of type `kind`, by contracts and period.

    `last` is the request's final element.
    """
    return (
        ("contratos/contrato*/id", Ids("contracts")),
        *window_slots("periodoReferencia"),
        ("tipos/tipoMontanteEnergia/nome", kind),
        last,
    )


def _regulated(
    name: str,
    summary: str,
    kind: str,
    windows: Windows,
    columns: tuple[Column, ...],
    in_force: tuple[str, ...] = (),
    measures: tuple[tuple[str, str], ...] = _QUANTITY,
) -> Dataset:
    """Declare a series of the energy amounts of type `kind` of regulated contracts.

    `columns` are added to the usual ones. `in_force` names the start and end columns of a row that
    covers only part of its period, and that start joins the key. `measures` has the value and unit
    columns that the status page charts.
    """
    time = _YEAR if windows.grain is Unit.YEAR else _REFERENCE
    subdivided_by = in_force[:1]
    return Dataset(
        name,
        summary,
        SERVICE,
        Kind.SERIES,
        Evidence.MANUAL,
        _request(kind, ("ambienteContratacao/nome", "REGULADO")),
        (_CONTRACT, time, *_AMOUNT, *columns),
        key=("contrato_id", time.name, *subdivided_by),
        key_may_lack=subdivided_by,
        span=(*in_force, time.name),
        selectors=_BY_CONTRACT,
        windows=windows,
        partitions=Unit.YEAR,
        page_size=100,
        measures=measures,
        needs={"ambiente": "REGULADO"},
        if_empty="only regulated contracts have these amounts, and a free one has none",
    )


DATASETS = (
    Dataset(
        "montantes_medios",
        "A contract's average amount for each vigência",
        SERVICE,
        Kind.REGISTER,
        Evidence.MANUAL,
        _request(
            "MONTANTE_MEDIO",
            ("listarMontantesNaoValidados", Filter("nao_validados", omit_false=True)),
        ),
        (
            _CONTRACT,
            *_AMOUNT,
            *_limit("montanteMinimoModulacao"),
            *_limit("montanteMaximoModulacao"),
            field("versoes/auditoria/dataModificacao", Type.TIME),
            field("versoes/auditoria/autorModificacao"),
            _CERTIFIED,
            _UNVALIDATED_COLUMN,
        ),
        key=("contrato_id", "periodo_vigencia_inicio", "nao_validados"),
        span=PERIODO_VIGENCIA,
        selectors=_BY_CONTRACT,
        options=(_UNVALIDATED,),
        page_size=100,
        if_empty="the contract may be mistyped, another profile's, or not in force then",
    ),
    Dataset(
        "montantes_modularizados",
        "A contract's amount for each hour",
        SERVICE,
        Kind.SERIES,
        Evidence.MANUAL,
        _request("MONTANTE_MODULARIZADO", ("listarMontantesNaoValidados", Filter("nao_validados"))),
        (
            _CONTRACT,
            _REFERENCE,
            *_AMOUNT,
            *_limit("montanteMaximoModulacao", "montante_maximo_modulacao"),
            _CERTIFIED,
            _UNVALIDATED_COLUMN,
            *interval(_REFERENCE.name, 0, HOUR),
        ),
        key=("contrato_id", "intervalo_inicio", "nao_validados"),
        versions=("nao_validados",),
        span=INTERVAL,
        selectors=_BY_CONTRACT,
        options=(_UNVALIDATED,),
        windows=Windows(step=Unit.MONTH, longest=12, end=End.LAST_HOUR, record_seconds=HOUR),
        partitions=Unit.MONTH,
        page_size=500,
        measures=_QUANTITY,
        if_empty="hourly amounts exist only for contracts with declared modulation, and a flat "
        "or load-modulated one has montantes_medios alone",
        caveat="Only a contract whose modulation is declared has hourly amounts. The manual has "
        "a field table for them, but no example reply.",
    ),
    _regulated(
        "montantes_anuais",
        "A regulated contract's energy for each year",
        "MONTANTE_ENERGIA_ANUAL",
        _YEARLY,
        (
            *quantity("montanteEnergiaAnual/potenciaMaxima"),
            *quantity("montanteEnergiaAnual/cotaGarantiaFisica/fatorRateio"),
            *quantity("montanteEnergiaAnual/cotaGarantiaFisica/montanteAnual"),
        ),
    ),
    _regulated(
        "montantes_mensais",
        "A regulated contract's energy for each month",
        "MONTANTE_ENERGIA_MENSAL",
        _MONTHLY,
        _POWER,
    ),
    _regulated(
        "montantes_ano_contratual",
        "A regulated contract's average amount for each contractual year",
        "MONTANTE_ANO_CONTRATUAL",
        # One contractual year can supply several calendar years.
        replace(_YEARLY, sparse=True),
        (
            *_SUPPLY,
            *quantity(
                "montanteAnoContratual/montanteMedioComercializado",
                "montanteEnergiaAnual/montanteMedioComercializado",
            ),
            *_POWER,
        ),
        in_force=tuple(end.name for end in _SUPPLY),
        measures=(
            (
                "montante_ano_contratual_montante_medio_comercializado_valor",
                "montante_ano_contratual_montante_medio_comercializado_unidade_medida",
            ),
        ),
    ),
    _regulated(
        "montantes_obrigacao_entrega",
        "A regulated contract's delivery obligation for each month",
        "MONTANTE_OBRIGACAO_ENTREGA",
        _MONTHLY,
        (),
    ),
)
