"""The services: where each is, what its request may hold and in what order, how it replies."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

from harvester.sandbox import namespaces, rules
from harvester.sandbox.schema import Leaf, Schema, date_time, flag, integer, one_of, year_month


@dataclass(frozen=True)
class Service:
    name: str
    action: str
    collection: str | None
    record_tag: str
    rule: rules.Rule
    leaves: tuple[Leaf, ...]
    versao: Literal["required", "optional", "refused"] = "refused"
    v1_path: str | None = None
    request_suffix: str = "Request"
    paged: bool = True
    needs_paging: bool = False
    largest_page: int | None = None

    @property
    def version(self) -> int:
        return 1 if self.v1_path else 2

    @property
    def path(self) -> str:
        return self.v1_path or f"/ws/v2/{self.name}BSv2"

    @property
    def request_tag(self) -> str:
        return f"{{{namespaces.messages(self.version)}}}{self.action}{self.request_suffix}"

    @cached_property
    def schema(self) -> Schema:
        outer, inner = namespaces.messages(self.version), namespaces.objects(self.version)
        return Schema(self.leaves, outer, inner)


def _period(path: str, start_required: bool = False, end_required: bool = False) -> list[Leaf]:
    return [
        Leaf(f"{path}/inicio", "inicio", date_time, start_required),
        Leaf(f"{path}/fim", "fim", date_time, end_required),
    ]


_RELATIONSHIP = Leaf("tipoRelacionamento/nome", "relacionamento", required=True)
_PARCELA_OR_ASSET = (
    Leaf("parcelaAtivo/codigo", "parcelas", integer),
    Leaf("parcelaAtivo/ativoMedicao/numero", "ativos", integer),
    *_period("parcelaAtivo/vigencia"),
    _RELATIONSHIP,
)
_EVENT = Leaf("eventoContabil/codigo", "eventos", integer, required=True)
_CONDITION = "acronimos/acronimo*/parametroPesquisa/condicoes/codicao*"
_READING_STATUSES = ("HCC", "HCI", "HEC", "HEI", "HIF", "HE", "HEE", "HEA", "HR")

SERVICES = (
    Service(
        "MontanteEnergia",
        "listarMontanteEnergia",
        "montantes",
        "bo:montanteEnergia",
        rules.amounts,
        (
            Leaf("contratos/contrato*/id", "contracts", integer, required=True),
            *_period("periodoReferencia", start_required=True),
            Leaf("tipos/tipoMontanteEnergia/nome", "tipo", required=True),
            Leaf("listarMontantesNaoValidados", "nao_validados", flag),
            Leaf("ambienteContratacao/nome", "ambiente"),
        ),
        versao="required",
    ),
    Service(
        "ParcelaAtivo",
        "listarParcelaAtivo",
        "parcelasAtivo",
        "bo:parcelaAtivo",
        rules.parcelas_of_assets,
        (
            Leaf("listarContratosAssociados", "associados", flag),
            Leaf("listarContratosProinfa", "proinfa", flag),
            Leaf("codigoMae", "codigos_mae"),
            *_period("periodoReferencia"),
            Leaf("contrato/id", "contracts", integer),
            Leaf("contrato/tipo/codigo", "tipo_contrato"),
            Leaf("parcelaAtivo/codigo", "parcelas"),
            Leaf("parcelaAtivo/participanteMercado/perfis/perfil/codigo", "perfis", integer),
            Leaf("parcelaAtivo/ativoMedicao/codigo", "ativos"),
            Leaf("parcelaAtivo/identificacao/numero", "cnpjs"),
        ),
    ),
    Service(
        "ParcelaUsina",
        "listarParcelaUsina",
        "parcelasUsina",
        "bo:parcelaUsina",
        rules.one_asset_or_parcela("parcelas_usina"),
        _PARCELA_OR_ASSET,
    ),
    Service(
        "ParcelaCarga",
        "listarParcelaCarga",
        "parcelasCarga",
        "bo:parcelaCarga",
        rules.one_asset_or_parcela("parcelas_carga"),
        _PARCELA_OR_ASSET,
    ),
    Service(
        "ParticipanteMercado",
        "listarParticipanteMercado",
        "participantesMercado",
        "bo:participanteMercado",
        rules.plain("participantes"),
        (
            Leaf("participantesMercado/participanteMercado*/codigo", "agentes"),
            Leaf("identificacoes/identificacao*/numero", "cnpjs"),
            Leaf("sigla", "sigla"),
            Leaf("classe/codigo", "classe"),
            Leaf("nomeEmpresarial", "nome_empresarial"),
            Leaf("periodoReferencia/inicio", "inicio", date_time),
        ),
        versao="optional",  # CCEE has an example with it and one without
    ),
    Service(
        "ModelagemAtivo",
        "listarModelagemAtivo",
        "modelagens",
        "bo:modelagemAtivo",
        rules.plain("modelagens"),
        (
            Leaf("agenteConcessionario/codigo", "concessionario", integer),
            Leaf("agentesProprietarios/participanteMercado*/codigo", "agentes", integer),
            Leaf("ativosMedicao/ativo*/codigo", "ativos", integer),
            Leaf("indicadores/indicador*/id", "indicadores"),
            *_period("periodo"),
            Leaf("situacaoModelagem/identificador", "situacao", required=True),
            Leaf("tipoAtivoMedicao/identificador", "tipo_ativo"),
            Leaf("tipoData", "tipo_data"),
            Leaf("tipoRelacionamento/id", "relacionamento", required=True),
            Leaf("tiposModelagem/tipo*/identificador", "tipos"),
        ),
    ),
    Service(
        "Contrato",
        "listarContrato",
        "contratos",
        "bo:contrato",
        rules.contracts,
        (
            Leaf("ambienteContratacao/nome", "ambiente", one_of("LIVRE", "REGULADO")),
            Leaf("listarMontantesNaoValidados", "nao_validados", flag),
            *_period("periodoReferencia", start_required=True),
            Leaf("tipos/tipoContrato*/codigo", "tipos"),
            Leaf("tipos/tipoContrato*/id", "tipos"),
            Leaf("tipos/tipoContrato*/subTipo/id", "subtipos"),
            Leaf("perfis/perfil*/id", "perfis", integer),
            Leaf("papel", "papel", one_of("COMPRADOR", "VENDEDOR")),
        ),
        versao="required",
    ),
    Service(
        "Representacao",
        "listarRepresentacao",
        "representacoes",
        "bo:representacao",
        rules.plain("representados", "represents_self"),
        (),
    ),
    Service(
        "PerfilParticipanteMercado",
        "listarPerfilParticipanteMercado",
        "perfis",
        "bo:perfil",
        rules.profiles,
        (
            Leaf("perfilParticipanteMercado/classe/codigo", "classe"),
            Leaf("perfilParticipanteMercado/codigo", "perfis", integer),
            Leaf("perfilParticipanteMercado/fonteEnergia/tipo/id", "fonte"),
            Leaf("perfilParticipanteMercado/periodoVigencia/inicio", "inicio", date_time),
            Leaf("perfilParticipanteMercado/sigla", "sigla"),
            Leaf("perfilParticipanteMercado/participanteMercado/codigo", "agentes", integer),
        ),
        versao="required",
    ),
    Service(
        "AtivoMedicao",
        "listarAtivoMedicao",
        "ativosMedicao",
        "bo:ativo",
        rules.assets,
        (
            Leaf("ativoMedicao/nome", "nome"),
            Leaf("ativoMedicao/nomeReduzido", "nome_reduzido"),
            Leaf("ativoMedicao/tipo/descricao", "tipo", one_of("CARGA", "USINA"), required=True),
            Leaf("ativoMedicao/vigencia/inicio", "inicio", date_time),
            Leaf(
                "ativoMedicao/parcelasAtivo/parcelaAtivo/participanteMercado/codigo",
                "perfis",  # whatever the element's name suggests
                integer,
            ),
        ),
        versao="required",
        needs_paging=True,
        largest_page=99,
    ),
    Service(
        "Topologia",
        "listarTopologia",
        "topologias",
        "bo:topologia",
        rules.topologies,
        (
            Leaf("parcelaAtivo/ativoMedicao/numero", "ativos", integer, required=True),
            *_period("periodo"),
            _RELATIONSHIP,
        ),
    ),
    Service(
        "ExpressaoContabil",
        "listarExpressaoContabil",
        "expressoesContabeis",
        "bo:expressaoContabil",
        rules.one_asset_or_parcela("expressoes_contabeis"),
        (
            Leaf("parcelaAtivo/ativoMedicao/numero", "ativos", integer),
            Leaf("parcelaAtivo/numeroSequencial", "parcelas", integer),
            *_period("periodoVigencia"),
            Leaf("tipo/nome", "tipo", one_of("EXPRESSAO", "SUB_EXPRESSAO"), required=True),
            _RELATIONSHIP,
        ),
    ),
    Service(
        "PontoMedicao",
        "listarPontoMedicao",
        "pontosMedicao",
        "bo:pontoMedicao",
        rules.plain("pontos_medicao"),
        (Leaf("tiposRelacoes/tipo*/nome", "relacoes"),),
    ),
    Service(
        "MedidaCincoMinutos",
        "listarMedidaCincoMinutos",
        "medidas",
        "bo:medida",
        rules.five_minutes,
        (
            Leaf("dataReferencia", "inicio", date_time, required=True),
            Leaf("medidor/codigo", "medidores", required=True),
        ),
    ),
    Service(
        "ListarMedida",
        "listarMedida",
        "medidas",
        "bm:medida",
        rules.readings,
        (
            Leaf(
                "relacionamentoAgentePonto",
                "relacionamento",
                one_of("MEDICAO", "CONECTANTE", "CONECTADO"),
            ),
            Leaf("pontoMedicao/codigo", "pontos"),
            Leaf("medidor/codigo", "medidores"),
            Leaf("tipoMedida", "tipo", one_of("FINAL", "CONSOLIDADA", "FALTANTES"), required=True),
            Leaf("tipoMedicao", "tipo_medicao", one_of("COLETA", "INSPECAO")),
            Leaf("statusMedida", "status", one_of(*_READING_STATUSES)),
            *_period("periodo", start_required=True, end_required=True),
        ),
        v1_path="/ws/medc/ListarMedidaBSv1",
        request_suffix="",
        paged=False,
    ),
    Service(
        "PLD",
        "listarPLD",
        "plds",
        "bm:pld",
        rules.prices,
        (
            *_period("plds/^pld/vigencia", start_required=True, end_required=True),
            Leaf("plds/^pld/valores/valor/tipo", "tipo", one_of("HORARIO", "SEMANAL"), True),
        ),
        v1_path="/ws/prec/PLDBSv1",
    ),
    Service(
        "PontoMedicao",
        "obterPontoMedicao",
        None,
        "bm:pontoMedicao",
        rules.one_point,
        (Leaf("pontoMedicao/codigo", "pontos", required=True),),
        paged=False,
    ),
    Service(
        "DivulgacaoEventoContabil",
        "listarDivulgacaoEventoContabil",
        "resultadoDivulgacaoEventoContabil",
        "bo:divulgacaoEventoContabil",
        rules.events,
        (
            Leaf("divulgacaoEventoContabil/eventoContabil/codigo", "eventos", integer),
            Leaf(
                "divulgacaoEventoContabil/eventoContabil/periodoReferencia/mesAno",
                "inicio",
                year_month,
            ),
        ),
        versao="required",
    ),
    Service(
        "Relatorio",
        "listarRelatorio",
        "relatorios",
        "bo:relatorio",
        rules.plain("relatorios", "report_versions"),
        (_EVENT,),
    ),
    Service(
        "ResultadoRelatorio",
        "listarResultadoRelatorio",
        "resultados",
        "bo:resultadoRelatorio",
        rules.report_results,
        (
            _EVENT,
            Leaf("quadro/id", "quadros", integer, required=True),
            Leaf("quadro/parametros/parametro*/nome", "parametros"),
            Leaf("quadro/parametros/parametro*/valor", "valores"),
            Leaf("relatorio/id", "relatorios", integer, required=True),
        ),
    ),
    Service(
        "Acronimo",
        "listarAcronimo",
        "acronimos",
        "bo:acronimo",
        rules.plain("acronimos"),
        (Leaf("acronimo/id", "acronimos", integer),),
    ),
    Service(
        "Resultado",
        "listarResultado",
        "resultados",
        "bo:resultado",
        rules.acronym_results,
        (
            Leaf("acronimos/acronimo*/id", "acronimos", integer, required=True),
            Leaf(f"{_CONDITION}/nome", "condicoes"),
            Leaf(f"{_CONDITION}/valor", "valores"),
            Leaf("agentes/agente/codigo", "agentes", integer, required=True),
            _EVENT,
            Leaf("participantesMercado/participanteMercado*/codigo", "perfis", integer, True),
        ),
        needs_paging=True,
    ),
)
NAME_AT = {service.path: service.name for service in SERVICES}
OPERATIONS = {(service.path, service.action): service for service in SERVICES}
