"""Declares listarModelagemAtivo: the requests to add, change or remove an ativo's modelling."""

from collections.abc import Sequence
from dataclasses import replace

from harvester.catalog.columns import Computed, Type, field, fields, group, texts
from harvester.catalog.common import RELATIONSHIP, asked_id
from harvester.catalog.model import (
    Dataset,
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
from harvester.catalog.values import Row

_RELATIONSHIPS = group(
    "ativoMedicao/relacionamentos/relacionamento",
    field("perfilParticipanteMercado/codigo", Type.INT, "perfil_id"),
    field("tipo/id"),
)


def _profile_in(role: str) -> Computed:
    """Declare the column `perfil_<role>`, with the profile of the first relationship in `role`."""

    def pick(relationships: Sequence[Row] | None) -> int | None:
        return next((r["perfil_id"] for r in relationships or () if r["tipo_id"] == role), None)

    name = f"perfil_{role.lower()}"
    return Computed(name, Type.INT, (_RELATIONSHIPS.name,), pick, f"profile related as {role}")


_OPTIONS = (
    Option(
        "situacoes",
        "The situations to list",
        default=("EM_ANDAMENTO", "FINALIZADAS"),
        many=True,
        one_per_request=True,
        known=("EM_ANDAMENTO", "FINALIZADAS"),
        aliases=("situacao",),
    ),
    replace(
        RELATIONSHIP,
        known=("PROPRIETARIO", "REPRESENTANTE_OPERACIONAL"),
        aliases=(*RELATIONSHIP.aliases, "papel", "papeis"),
    ),
    Option(
        "tipo_data",
        "The date that `periods` applies to. By default, no date is filtered",
        known=("DATA_APTA",),
    ),
    Option("tipo_ativo", "Only this type of ativo", known=("CARGA", "USINA")),
    Option(
        "tipos",
        "Only these types of request",
        many=True,
        known=("INCLUSAO", "ALTERACAO"),
        aliases=("tipos_modelagem",),
    ),
    Option(
        "indicadores",
        "Only requests with these indicators",
        many=True,
        known=("ADESAO", "DESLIGAMENTO", "DHC", "PONTO_MEDICAO"),
    ),
    Option(
        "concessionario",
        "Only this concessionaire's area, by its code",
        type=int,
        aliases=("agente_concessionario",),
    ),
)

DATASETS = (
    Dataset(
        "modelagens",
        "Modelling requests for ativos, pending and finished",
        Service("ModelagemAtivo", "listarModelagemAtivo", "modelagens/modelagemAtivo"),
        Kind.REGISTER,
        Evidence.MANUAL,
        (
            ("agenteConcessionario/codigo", Filter("concessionario")),
            ("agentesProprietarios/participanteMercado*/codigo", Ids("agentes")),
            ("ativosMedicao/ativo*/codigo", Ids("ativos")),
            ("indicadores/indicador*/id", Filter("indicadores")),
            *window_slots("periodo"),
            ("situacaoModelagem/identificador", Filter("situacoes")),
            ("tipoAtivoMedicao/identificador", Filter("tipo_ativo")),
            ("tipoData", Filter("tipo_data")),
            ("tipoRelacionamento/id", Filter("relacionamento")),
            ("tiposModelagem/tipo*/identificador", Filter("tipos")),
        ),
        (
            field("ativoMedicao/codigo", Type.INT, "ativo_id"),
            asked_id("agente_id"),
            *texts("ativoMedicao/tipo/descricao", "tipo/descricao", "situacao/nome"),
            _RELATIONSHIPS,
            *map(_profile_in, ("PROPRIETARIO", "REPRESENTADO")),
            *map(_profile_in, ("CONCESSIONARIO", "CONCESSIONARIO_INFLUENCIADO")),
            *texts("declaracaoHistoricoConsumo/situacao/nome", "comunhao/situacao/nome"),
            *fields(Type.BOOL, "pendenciaAdesao", "pendenciaPonto"),
            *fields(Type.BOOL, "pendenciaDesligamento", "pendenciaOutras"),
            *fields(Type.TIME, "dataSolicitada", "dataApta", "dataAutorizada", "dataRealizada"),
            *fields(Type.TIME, "dataLimiteAprovacao", "dataLimiteValidacao"),
            *fields(Type.TIME, "dataUltimaAlteracao", "dataFinalizada"),
            Computed(
                "data_ultima_alteracao",
                Type.TIME,
                ("data_ultima_alteracao", "data_finalizada"),
                lambda changed, finished: finished if changed is None else changed,
                "else `dataFinalizada`, the manual's name for it",
            ),
        ),
        key=("ativo_id", "data_solicitada"),
        whole_record_key=True,
        # A reply does not name the agent, so each request has only one.
        selectors=(Selector("ativos", per_request=50), Selector("agentes")),
        ids_optional=True,
        options=_OPTIONS,
        windows=Windows(only_with="tipo_data"),
        always_asked=True,
        often_empty=True,
        caveat="The manual's lists of codes are incomplete, and a reply carries no id of its own.",
    ),
)
