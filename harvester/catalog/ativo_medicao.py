"""Declares the four small services that list an agent's ativos and how they are metered."""

from collections.abc import Iterator

from harvester.catalog.columns import Asked, Type, coded, field, group, period, texts
from harvester.catalog.common import (
    NOT_RELATED,
    PERIODO_VIGENCIA,
    REFERENCE_MONTH,
    RELATIONSHIP,
    RELATIONSHIP_SLOT,
    SNAPSHOT_WINDOWS,
    asked_id,
)
from harvester.catalog.lookup import Findings, Lookup, MonthRequest
from harvester.catalog.model import (
    Dataset,
    DiscoveryRules,
    Edge,
    Evidence,
    Filter,
    Ids,
    Kind,
    Option,
    Selector,
    Service,
    window_slots,
)
from harvester.catalog.participante_mercado import profiles_by_month
from harvester.catalog.values import Filters, Row
from harvester.timeline import Unit

_ATIVO_TYPES = ("CARGA", "USINA")
_EXPRESSION_TYPES = ("EXPRESSAO", "SUB_EXPRESSAO")
_RELATIONS = ("AGENTE_CONECTADO", "AGENTE_CONECTANTE", "AGENTE_MEDICAO", "AGENTE_USO_FIO")
_MAIN_METER = {"medidores": ("ponto_id", "P")}
_POINTS = group(
    "ativoMedicao/pontos/pontoMedicao", field("codigo", name="ponto_id"), field("tipo/nome")
)


def _types(doc: str, known: tuple[str, ...]) -> Option:
    """Declare the option `tipos`, with one request for each type. Its default is all `known`."""
    return Option(
        "tipos", doc, known, many=True, one_per_request=True, known=known, aliases=("tipo",)
    )


def _ativo_type(row: Row, filters: Filters) -> dict[str, str]:
    """Return the ativo's `tipo_ativo` property if the row says CARGA or USINA, or else nothing."""
    stated = (row["tipo_descricao"] or "").upper()
    return {"tipo_ativo": stated} if stated in _ATIVO_TYPES else {}


def _each_profile(found: Findings) -> Iterator[MonthRequest]:
    """Yield a request for each agent, month and set of filters, with its profiles as the ids."""
    for (agent, month), profiles in profiles_by_month(found).items():
        for filters in found.variants:
            yield MonthRequest({**filters, "agente": str(agent)}, month, tuple(profiles))


def _may_read_meters(row: Row) -> list[int]:
    """Return the profiles that may read a point's meters, with the connecting agent's first."""
    return [
        profile["codigo"]
        for relation in ("AGENTE_CONECTANTE", "AGENTE_MEDICAO")
        for agent in row["agentes_relacionados"] or ()
        if agent["tipo_relacao_nome"] == relation
        for profile in agent["perfis"] or ()
        if profile["codigo"] is not None
    ]


DATASETS = (
    Dataset(
        "ativos",
        "A profile's loads and plants",
        Service("AtivoMedicao", "listarAtivoMedicao", "ativosMedicao/ativo", version="2.1"),
        Kind.SNAPSHOT,
        Evidence.EXAMPLE,
        (
            ("ativoMedicao/nome", Filter("nome")),
            ("ativoMedicao/nomeReduzido", Filter("nome_reduzido")),
            ("ativoMedicao/tipo/descricao", Filter("tipos")),
            ("ativoMedicao/vigencia/inicio", Edge.START),
            ("ativoMedicao/parcelasAtivo/parcelaAtivo/participanteMercado/codigo", Ids("perfis")),
        ),
        (
            field("codigo", Type.INT, "ativo_id"),
            REFERENCE_MONTH,
            Asked("agente_id", Type.INT, "the agent, if the job gave `agentes`", option="agente"),
            *texts("nome", "nomeReduzido", "ceg"),
            *coded("tipo"),
            *coded("situacao"),
            *period("vigencia"),
            asked_id("perfil_id"),
        ),
        key=("ativo_id", "mes_referencia", "vigencia_inicio"),
        key_may_lack=("vigencia_inicio",),
        span=("mes_referencia",),
        selectors=(Selector("perfis"), Selector("agentes")),
        options=(
            _types("The types of ativo to list", _ATIVO_TYPES),
            Option("nome", "Only full names that contain this text"),
            Option(
                "nome_reduzido",
                "Only short names that contain this text. Only one of the two names may be partial",
            ),
        ),
        windows=SNAPSHOT_WINDOWS,
        partitions=Unit.MONTH,
        lookup=Lookup(
            ("perfis",), _each_profile, {"tipos": "CARGA"}, through="agentes", by="perfis"
        ),
        discovery=DiscoveryRules(owner="perfil_id", traits=_ativo_type),
        if_empty="the profile owned no ativo in that month, or the code is an agent's",
    ),
    Dataset(
        "topologias",
        "The metering points of an ativo",
        Service(
            "Topologia", "listarTopologia", "topologias/topologia", paging_before_security=True
        ),
        Kind.REGISTER,
        Evidence.EXAMPLE,
        (
            ("parcelaAtivo/ativoMedicao/numero", Ids("ativos")),
            *window_slots("periodo"),
            RELATIONSHIP_SLOT,
        ),
        (field("ativoMedicao/numero", Type.INT, "ativo_id"), _POINTS),
        key=("ativo_id", "ponto_id"),
        selectors=(Selector("ativos"),),
        options=(RELATIONSHIP,),
        rows_from=_POINTS.name,
        discovery=DiscoveryRules(suffixed=_MAIN_METER),
        if_empty=NOT_RELATED,
    ),
    Dataset(
        "expressoes_contabeis",
        "The formulas that turn readings into a parcela's accounted energy",
        Service(
            "ExpressaoContabil", "listarExpressaoContabil", "expressoesContabeis/expressaoContabil"
        ),
        Kind.REGISTER,
        Evidence.EXAMPLE,
        (
            ("parcelaAtivo/ativoMedicao/numero", Ids("ativos")),
            ("parcelaAtivo/numeroSequencial", Ids("parcelas")),
            *window_slots("periodoVigencia"),
            ("tipo/nome", Filter("tipos")),
            RELATIONSHIP_SLOT,
        ),
        (
            field("parcelaAtivo/ativoMedicao/numero", Type.INT, "ativo_id"),
            field("parcelaAtivo/numeroSequencial", Type.INT, "parcela_id"),
            *texts("tipo/nome", "nome", "formula", "formulaProcessada", "situacao/nome"),
            *period("periodoVigencia"),
        ),
        key=("ativo_id", "parcela_id", "tipo_nome", "nome", "periodo_vigencia_inicio"),
        span=PERIODO_VIGENCIA,
        selectors=(Selector("ativos"), Selector("parcelas")),
        options=(_types("The types of expression to list", _EXPRESSION_TYPES), RELATIONSHIP),
        if_empty=NOT_RELATED,
    ),
    Dataset(
        "pontos_medicao",
        "The metering points related to a profile, with their agents",
        Service("PontoMedicao", "listarPontoMedicao", "pontosMedicao/pontoMedicao"),
        Kind.REGISTER,
        Evidence.EXAMPLE,
        (("tiposRelacoes/tipo*/nome", Filter("relacoes")),),
        (
            field("codigo", name="ponto_id"),
            asked_id("perfil_id"),
            *texts("nome", "tipoColeta/codigo"),
            group(
                "agentesRelacionados/participanteMercadoRelacionado",
                field("parte/pessoaJuridica/nomeEmpresarial"),
                group("perfis/perfil", field("codigo", Type.INT)),
                field("tipoRelacao/nome"),
            ),
        ),
        key=("ponto_id",),
        selectors=(Selector("perfis", as_profile=True),),
        options=(
            Option(
                "relacoes",
                "How the profile relates to the point",
                default=_RELATIONS,
                many=True,
                known=_RELATIONS,
                aliases=("tipos_relacoes",),
            ),
        ),
        windows=None,
        always_asked=True,
        discovery=DiscoveryRules(suffixed=_MAIN_METER, owner_choices=_may_read_meters),
        if_empty="the profile is related to no point in those ways",
    ),
)
