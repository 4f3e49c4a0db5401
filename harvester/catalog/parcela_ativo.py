"""Declares listarParcelaAtivo: the shares (parcelas) of an ativo, and their contracts."""

from harvester.catalog.columns import Column, Type, coded, field, fields, group, period, texts
from harvester.catalog.common import SUBMARKET_FIELDS, SUBMARKET_FROM_NAME, VIGENCIA, asked_id
from harvester.catalog.model import (
    Dataset,
    DiscoveryRules,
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

SERVICE = Service("ParcelaAtivo", "listarParcelaAtivo", "parcelasAtivo/parcelaAtivo")

# None of CCEE's example requests by parcela or by profile sends `fim`, so it may be ignored.
_PERHAPS_AT_START = Windows(may_ignore_end=True)
_PROFILE = "participanteMercado/perfis/perfil/codigo"
_CONTRACTS = group(
    "contratosAssociado/contratoAssociado",
    field("id", Type.INT, "contrato_id"),
    *period("periodoAssociado"),
)
_COLUMNS: tuple[Column, ...] = (
    field("codigo", Type.INT, "parcela_id"),
    _CONTRACTS,
    field("ativoMedicao/codigo", Type.INT, "ativo_id"),
    field(_PROFILE, Type.INT, "perfil_id"),
    *texts("nome", "nomeReduzido"),
    *coded("ativoMedicao/tipo"),
    *coded("modalidade"),
    *coded("status"),
    *fields(Type.DECIMAL, "capacidadeTotal", "garantiaFisica"),
    *SUBMARKET_FIELDS,
    SUBMARKET_FROM_NAME,
    *period("vigencia"),
    field("identificacao/numero", name="cnpj"),
)
_BY_PARCELA_OR_PROFILE: tuple[Slot, ...] = (
    ("parcelaAtivo/codigo", Ids("parcelas")),
    (f"parcelaAtivo/{_PROFILE}", Ids("perfis")),
)


def _with_contracts(
    name: str,
    summary: str,
    request: tuple[Slot, ...],
    lists: tuple[str, ...],
    windows: Windows,
    options: tuple[Option, ...] = (),
) -> Dataset:
    """Declare a register with one row for each parcela, contract and period in which they are tied.

    `lists` names the id lists that it can be requested by.
    """
    return Dataset(
        name,
        summary,
        SERVICE,
        Kind.REGISTER,
        Evidence.MANUAL,
        request,
        _COLUMNS,
        key=("parcela_id", "contrato_id", "periodo_associado_inicio"),
        span=("periodo_associado_inicio", "periodo_associado_fim"),
        selectors=tuple(map(Selector, lists)),
        options=options,
        windows=windows,
        page_size=100,
        rows_from=_CONTRACTS.name,
        often_empty=True,
    )


DATASETS = (
    Dataset(
        "parcelas_ativo",
        "The parcelas of ativos, with owner, capacity and submarket",
        SERVICE,
        Kind.REGISTER,
        Evidence.MANUAL,
        (
            ("codigoMae", Ids("codigos_mae")),
            *window_slots("periodoReferencia"),
            *_BY_PARCELA_OR_PROFILE,
            ("parcelaAtivo/ativoMedicao/codigo", Ids("ativos")),
            ("parcelaAtivo/identificacao/numero", Ids("cnpjs")),
        ),
        (*_COLUMNS, asked_id("codigo_mae", Type.TEXT)),
        key=("parcela_id", "vigencia_inicio"),
        span=VIGENCIA,
        selectors=tuple(map(Selector, ("ativos", "parcelas", "perfis", "cnpjs", "codigos_mae"))),
        windows=_PERHAPS_AT_START,
        page_size=100,
        discovery=DiscoveryRules(owner="perfil_id", shared_within="ativo_id"),
        if_empty="the id may be mistyped, or had no parcela then",
    ),
    _with_contracts(
        "parcelas_contrato",
        "The parcelas tied to a contract",
        (
            ("listarContratosAssociados", "true"),
            *window_slots("periodoReferencia"),
            ("contrato/id", Ids("contracts")),
            ("contrato/tipo/codigo", Filter("tipo_contrato")),
        ),
        ("contracts",),
        Windows(),
        (Option("tipo_contrato", "Only contracts of this type", known=("PROINFA",)),),
    ),
    _with_contracts(
        "parcelas_proinfa",
        "The PROINFA contracts tied to a parcela",
        (
            ("listarContratosProinfa", "true"),
            *window_slots("periodoReferencia"),
            ("contrato/tipo/codigo", "PROINFA"),
            *_BY_PARCELA_OR_PROFILE,
        ),
        ("parcelas", "perfis"),
        _PERHAPS_AT_START,
    ),
)
